"""Nguyen and Gelfand's functional ANOVA by Gaussian and Dirichlet processes."""
