"""A number or a class from a curve."""
