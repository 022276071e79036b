"""Nguyen and Gelfand's models: the paper's GP, and the Dirichlet processes."""
