"""Functional ANOVA of points, by a nested hierarchical Dirichlet process."""
