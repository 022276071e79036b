"""The factor model for curves with a few points each, whose missing points are integrated out."""
