"""The algebra of linear mixed models, for many responses at once. It knows nothing of curves or priors on effects."""
