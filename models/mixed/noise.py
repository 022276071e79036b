"""The law of a mixed model's errors, and the first estimates that suit it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayesfanova.estimates.residuals import unexplained
from bayesfanova.models.mixed import winsorising

DROPPED_DF = 4.0  # of the coefficients that compression takes from the robust model


@dataclass(frozen=True)
class Noise:
    """Normal errors, which allow least squares and closed forms."""

    df: float | None = None  # of heavy tails; None samples it, and 0 stands for the Laplace
    normal = True

    @property
    def samples_df(self) -> bool:
        return False

    def outlier_scales(
        self, values: np.ndarray, X: np.ndarray, groupings: Sequence[np.ndarray]
    ) -> np.ndarray:
        """A factor on each curve's squared scale."""
        return np.ones(len(values))

    def residuals(self, values: np.ndarray, X: np.ndarray, outlier_scale: np.ndarray) -> np.ndarray:
        return unexplained(values, X)

    def effects(self, values: np.ndarray, X: np.ndarray, outlier_scale: np.ndarray) -> np.ndarray:
        """A first estimate of B."""
        root = np.sqrt(outlier_scale)[:, None]
        return np.linalg.lstsq(X / root, values / root)[0]

    def spread(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coefficient's centre, its energy about that, and the squared scale of its `dropped_law`."""
        return d.mean(axis=0), d.var(axis=0), d.var(axis=0, ddof=1)

    @property
    def dropped_law(self) -> stats.rv_continuous:
        """At unit scale, of the coefficients that compression leaves out."""
        return stats.norm()


@dataclass(frozen=True)
class HeavyTails(Noise):
    """Student's t, or the Laplace."""

    normal = False

    @property
    def samples_df(self) -> bool:
        return self.df is None

    def outlier_scales(
        self, values: np.ndarray, X: np.ndarray, groupings: Sequence[np.ndarray]
    ) -> np.ndarray:
        return winsorising.outlier_scales(values, X, groupings)

    def residuals(self, values: np.ndarray, X: np.ndarray, outlier_scale: np.ndarray) -> np.ndarray:
        return winsorising.winsorised_residuals(values, X, outlier_scale)

    def effects(self, values: np.ndarray, X: np.ndarray, outlier_scale: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(X, winsorising.huber_fit(values, X))[0]

    def spread(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centre = np.median(d, axis=0)
        energy = np.median((d - centre) ** 2, axis=0)
        return centre, energy, energy / self.dropped_law.ppf(0.75) ** 2

    @property
    def dropped_law(self) -> stats.rv_continuous:
        return stats.t(DROPPED_DF)
