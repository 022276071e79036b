"""Functional ANOVA by a hierarchical Dirichlet process."""
