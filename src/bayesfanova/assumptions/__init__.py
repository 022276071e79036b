"""Signs that a model does not suit the data."""
