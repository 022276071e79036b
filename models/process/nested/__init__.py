"""The nested hierarchical Dirichlet process."""
