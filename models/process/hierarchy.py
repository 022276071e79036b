"""Summaries of the fits in which each group has a distribution over the atoms."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp, ndtr, ndtri

from bayesfanova._errors import InputError, check_choice, check_probability
from bayesfanova.core.fit import At, Level
from bayesfanova.models.process.clusters import DirichletFit
from bayesfanova.models.process.fit import ProcessFit
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.measures import window_weights


class HierarchicalFit(DirichletFit):
    """A `DirichletFit` in which each group has a distribution G_u over the atoms."""

    @cached_property
    def log_pi(self) -> np.ndarray:
        return log_softmax(self.draws["log_weight"], axis=-1)

    @cached_property
    def pi(self) -> np.ndarray:
        return np.exp(self.log_pi)

    def distance(
        self,
        kind: str,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        r: float = 2,
    ) -> xr.DataArray:
        """Draws (chain, draw) of a distance between two levels' distributions G, averaged over the other factor.

        G is over the atoms, so groups that differ only in their curves' own variation are at distance zero.

        Parameters
        ----------
        kind : {"variational", "kl", "lr"}
            Half of sum |pi - pi'|; sum pi log(pi / pi'), whose tail is so long that only its quantiles mean
            anything; or the L^r norm of the difference of the mean functionals.
        variable, first, second, at
            As in `contrast`.
        r : float
            The power, for "lr".
        """
        check_choice("distance", kind, ("variational", "kl", "lr"))
        if kind == "lr":
            if not r >= 1:
                raise InputError(f"r must be at least 1, not {r}.")
            f = self.mean_functional({**(at or {}), variable: first}) - self.mean_functional(
                {**(at or {}), variable: second}
            )
            return ((abs(f.draws) ** r).dot(window_weights(f.grid, None, None, None)) ** (1 / r)).rename(kind)
        a, b = (
            logsumexp(self.log_pi, axis=1, b=self.weights({**(at or {}), variable: level})[:, None])
            for level in (first, second)
        )
        terms = np.abs(np.exp(a) - np.exp(b)) / 2 if kind == "variational" else np.exp(a) * (a - b)
        return self.labelled(terms.sum(axis=1)).rename(kind)

    def mean_of_G(self, weights: np.ndarray) -> np.ndarray:
        return ProcessFit.on_grid(self, weights)

    def mean_functional(self, at: At = None) -> FunctionPosterior:
        """The mean of G, sum_k pi_k atoms_k, for the groups in ``at``. For the HDP this is `mean_curve`."""
        values = self.mean_of_G(self.weights(at))
        return self.function(
            lambda: self.posed.units.restore(values), f"mean of G, {self.mean_curve(at).name}"
        )

    def quantile_curve(self, q: float, at: At = None, *, noise: bool = True) -> FunctionPosterior:
        """At each x, the q-quantile of a new value of the groups in ``at``, as in `mean_curve`.

        ``noise=False`` leaves out a curve's own deviation and noise, which gives the quantile of the atoms under G.
        """
        check_probability("q", q)
        weights, units = self.weights(at), self.posed.units

        def at_draw(draw: int) -> np.ndarray:
            mix = weights[:, None] * self.pi[draw]
            group, atom = np.nonzero(mix > 1e-6)
            share = mix[group, atom] / mix[group, atom].sum()
            centre = units.restore(self.atom_values(draw, atom, group))
            sd = (self.noise_sd(draw)[:, group] + 1e-12 * units.size) * (1 if noise else 1e-9)
            ends = centre + sd * ndtri(q)  # a mixture's quantile lies among those of its parts
            low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
            for _ in range(20):
                below = share @ ndtr(((middle := (low + high) / 2) - centre) / sd).mean(axis=0) < q
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            return (low + high) / 2

        values = np.array(self.draws.map(at_draw, "Finding quantiles"))
        return self.function(lambda: values, f"{q:g}-quantile, {self.mean_curve(at).name}")
