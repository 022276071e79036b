"""The factor model for curves that lack most of their points, which are integrated out and never imputed."""
