"""Read curves and points from tables in the layouts that people keep them in."""

from bayesfanova.data.readers.long_tables import NotCurves
from bayesfanova.data.readers.sources import read_curves, read_points

__all__ = ["NotCurves", "read_curves", "read_points"]
