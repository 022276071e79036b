"""The contracts of a model and a fit, the registry of families, and saving."""
