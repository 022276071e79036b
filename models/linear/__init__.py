"""The algebra of linear mixed models, for many coefficients at once."""
