"""Functional ANOVA by Gaussian processes."""
