"""Functional ANOVA by a spatial Dirichlet process."""
