"""Functional ANOVA of points sampled at levels of x: Nguyen and Gelfand's equation (9)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.curves import Curves, Points, bin_points
from bayesfanova.models._pymc import pm, pt
from bayesfanova.models.gp import nested_sweep
from bayesfanova.models.gp.base import TRUNCATION, ProcessModel
from bayesfanova.models.gp.nested_fit import NestedHDPFit
from bayesfanova.models.gp.sticks import dirichlet_variable
from bayesfanova.posterior.model import Prior, spread_of

MOST_UNBINNED, DEFAULT_BINS = 50, 25
MOST_UNEVEN = 8.0  # the ratio of spreads along x that one scale is left to cover


class NestedHDPANOVA(ProcessModel):
    """The nested HDP, in which every point chooses its own atom (eq. 9).

    ::

        y_ui(x) ~ N(atoms[z_ui](x), tau2_u w(x)²),  z_ui(x) ~ omega_ux,  omega_ux ~ DP(alpha_local_u, pi_u)
        pi_u ~ DP(alpha, beta),  beta ~ GEM(gamma),  atoms_k ~ N(mu, sigma2 w K w)

    mu is fixed at the mean of all points at each x. A group's mean curve is the expected value of a
    point, sum_k omega_uxk atoms_k(x). At new x, and in ``mean_functional``, pi_u takes the place of omega_ux.

    Parameters
    ----------
    formula : str
        One or two factors.
    data : Points or Curves
        Curves are taken apart into their points.
    bins : int or array_like, optional
        A number of equal bins of x, or their edges. By default x is left alone if it has at most 50
        values, and put in 25 bins otherwise.
    spread : {"auto", "local", "common"}
        "common" is the paper's w = 1. "local" makes w(x) proportional to the points' standard deviation at x,
        which "auto" does when that varies more than eightfold.
    kernel, truncation
        As for `HDPANOVA`.
    priors : dict, optional
        As for `GPANOVA`, for ``length``, ``sigma2``, ``tau2``, ``gamma``, ``alpha`` and ``alpha_local``.
    """

    _kind, _title, _fit_class, _takes = (
        "nested-hdp",
        "Nested HDP ANOVA",
        NestedHDPFit,
        frozenset({"missing", "points"}),
    )
    _names, _top_names, _default_thin = nested_sweep.NAMES, ("gamma", "alpha"), 6

    def __init__(
        self,
        formula: str,
        data: Points | Curves,
        *,
        bins: Any = None,
        spread: str = "auto",
        kernel: str = "matern32",
        priors: Mapping[str, Any] | None = None,
        truncation: int = TRUNCATION,
    ) -> None:
        if not isinstance(data, Points | Curves):
            raise InputError(
                f"NestedHDPANOVA needs Points or Curves, not {type(data).__name__}: use read_points or read_curves."
            )
        check_choice("spread", spread, ("auto", "local", "common"))
        super().__init__(
            formula,
            data,
            {"bins": bins, "spread": spread, "kernel": kernel, "priors": priors, "truncation": truncation},
        )
        if isinstance(data, Curves):
            self._row, column = np.nonzero(np.isfinite(data.values))
            self._points = Points(data.grid[column], data.values[self._row, column])
        else:
            self._row, self._points = np.arange(len(data)), data
        self._bins = DEFAULT_BINS if bins is None and len(np.unique(self._points.x)) > MOST_UNBINNED else bins
        self._grid, self._place = bin_points(self._points, self._bins)
        self._group = self._cells.codes[self._row]
        self._check_grid("Ask for fewer bins. ")

    @cached_property
    def _y(self) -> np.ndarray:
        return (self._points.y - self._prior["centre"]) / self._prior["scale"]

    def _local_spread(self, residual: np.ndarray) -> np.ndarray:
        """w, with a mean square of 1. Each x borrows a little from its neighbours, as it may have few points."""
        m, rule = len(self._grid), self._options["spread"]
        squares, sizes = (
            np.bincount(self._place, residual**2, m),
            (np.bincount(self._place, minlength=m) - 1).clip(0),
        )
        borrow = (
            np.eye(m)
            + 0.05 ** np.abs(np.subtract.outer(range(m), range(m))).clip(1, 200) * (sizes < 10)[:, None] * 10
        )
        if rule == "common" or not squares.any():
            return np.ones(m)
        variance = borrow @ squares / (borrow @ sizes)
        w = np.sqrt((variance / variance.mean()).clip(1e-6))
        low, high = np.quantile(w, [0.1, 0.9])
        return w if rule == "local" or high > MOST_UNEVEN * low else np.ones(m)

    def _learn(self) -> Prior:
        centre, scale = spread_of(self._points.y)
        y, place = (self._points.y - centre) / scale, self._place
        seen = np.unique(place)
        mean = np.interp(self._grid, self._grid[seen], np.bincount(place, y)[seen] / np.bincount(place)[seen])
        w = self._local_spread(y - mean[place])
        spread = max((((y - mean[place]) / w[place]) ** 2).mean(), 1e-6)
        defaults = {
            "length": ["lognormal", 0.2, 1.0],
            "sigma2": ["lognormal", spread, 1.0],
            "tau2": ["lognormal", spread / 4, 1.5],
            "alpha_local": ["gamma", 2.0, 1.0],
        }
        return {
            "centre": centre,
            "scale": scale,
            "mean": mean,
            "spread": w,
            "laws": self._laws(defaults, scale),
        }

    def _build(self) -> Any:
        group, place, w = self._group, self._place, self._prior["spread"]
        with pm.Model(coords=self._coords() | {"point": range(len(group))}) as model:
            h = self._hyper_variables()
            atoms = pm.MvNormal(
                "atoms", self._prior["mean"], cov=h["sigma2"] * h["K"] * np.outer(w, w), dims=("atom", "x")
            )
            local = dirichlet_variable(
                "log_local",
                (h["alpha_local"][:, None] * self._weight_variables(h))[:, None],
                ("group", "x", "atom"),
            )
            z = pm.Categorical("z", pt.special.softmax(local, axis=-1)[group, place], dims="point")
            pm.Normal(
                "y", atoms[z, place], pt.sqrt(h["tau2"][group]) * w[place], observed=self._y, dims="point"
            )
        return model

    def _sweeper(self, observed: np.ndarray | None = None) -> nested_sweep.NestedSweeper:
        assert self._top is not None
        y = self._y if observed is None else observed
        return nested_sweep.NestedSweeper(
            y,
            self._group,
            self._place,
            self._prior["mean"],
            self._prior["spread"],
            self._geometry,
            self._hyper,
            self._top,
            self._count,
        )

    def _describe(self) -> list[str]:
        w = self._prior["spread"]
        binned = f"x is put in {len(self._grid)} bins, and results are given at their centres."
        local = (
            f"Atoms and noise are scaled by the spread at each x, which varies {w.max() / w.min():.0f}-fold."
        )
        return super()._describe() + [binned] * (self._bins is not None) + [local] * bool(np.ptp(w))
