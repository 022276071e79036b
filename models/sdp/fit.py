"""A fitted SDP."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayesfanova.models.process.clusters import DirichletFit
from bayesfanova.models.process.curve_fit import CurveFit


class SDPFit(DirichletFit, CurveFit):
    """A fitted `SDPANOVA`. It also has everything that `DirichletFit`, `ProcessFit` and `Fit` have."""

    items = "group"

    @property
    def item_group(self) -> np.ndarray:
        return np.arange(len(self.posed.cells.levels))

    @cached_property
    def pi(self) -> np.ndarray:
        return np.eye(self.posed.count)[self.draws["z"]]

    def tie_probability(self) -> pd.DataFrame:
        """For each pair of groups, the posterior probability that their mean curves are the same."""
        return self.coclustering()

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"Probability of a tie": self.tie_probability()}
