"""A fitted HDP."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from bayesfanova.models.process.curve_fit import CurveFit
from bayesfanova.models.process.hierarchy import HierarchicalFit
from bayesfanova.posterior.measures import window_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HDPFit(HierarchicalFit, CurveFit):
    """A fitted `HDPANOVA`. It also has everything that `HierarchicalFit` has."""

    items = "curves, by group"

    @property
    def item_group(self) -> np.ndarray:
        return self.posed.cells.codes

    def atom_of_curve(self, draw: int) -> np.ndarray:
        return self.draws["z"][draw].astype(np.int64)

    def plot_curve_distances(
        self, start: float | None = None, end: float | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Draw the mean of d1 on [start, end] between the atoms of each pair of curves; returns the Axes."""
        root = np.sqrt(window_weights(self.posed.grid, start, end, None).values)
        draws = self.draws.some(200)
        total = np.zeros((len(self.posed.data),) * 2)
        for draw in draws:
            atoms = self.posed.units.restore(self.atom_values(draw, slice(None)), 0.0) * root
            z = self.atom_of_curve(draw)
            total += cdist(atoms, atoms, "sqeuclidean")[np.ix_(z, z)]
        return self.plot_pairs(total / len(draws), "d1 between the curves' atoms", None, ax)
