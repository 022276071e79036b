"""A PyMC model of the user's own."""
