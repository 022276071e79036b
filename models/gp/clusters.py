"""Summaries of the Dirichlet-process fits. None depends on the atoms' labels, which switch."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import log_softmax, logsumexp

from bayesfanova._errors import InputError, check_choice, check_probability
from bayesfanova._runtime import require_memory
from bayesfanova.models.gp.fit import ProcessFit
from bayesfanova.posterior.fit import draws_dataset
from bayesfanova.posterior.function import FunctionPosterior


class Atoms(NamedTuple):
    """What `DirichletFit.atoms` returns, largest cluster first.

    Attributes
    ----------
    curves : list of FunctionPosterior
    weights : DataArray (chain, draw, group, atom)
    members : ndarray
        The atom of each group (SDP), curve (HDP) or point (nested HDP) in the reference partition.
    """

    curves: list[FunctionPosterior]
    weights: xr.DataArray
    members: np.ndarray


class DirichletFit(ProcessFit):
    """A fitted SDP, HDP or nested HDP. It also has everything that `ProcessFit` and `Fit` have."""

    @property
    def _item_group(self) -> np.ndarray:
        """The group of each item that has a label z."""
        raise NotImplementedError

    def _labelled(self, values: np.ndarray, dims: tuple[str, ...] = (), **coords: Any) -> xr.DataArray:
        coords = {"group": self.model._cells.levels, "x": self._grid} | coords
        return draws_dataset({"value": (dims, self._by_chain(values))}, coords)["value"]

    def _occupied(self, key: np.ndarray, keys: int) -> np.ndarray:
        """Whether each atom has an item with each key, shape (pooled draws, keys, K)."""
        occupied = np.zeros((len(self._pi), keys, self.model._count), bool)
        for used, z in zip(occupied, self._flat("z")):
            used[key, z] = True
        return occupied

    def cluster_counts(self) -> xr.DataArray:
        """Draws (chain, draw, group) of the number of atoms in use. The last group, "overall", is all the data."""
        used = self._occupied(self._item_group, len(self.model._cells.levels))
        counts = np.column_stack([used.sum(axis=2), used.any(axis=1).sum(axis=1)])
        return self._labelled(counts, ("group",), group=[*self.model._cells.levels, "overall"]).rename(
            "clusters"
        )

    def coclustering(self) -> pd.DataFrame:
        """For each pair of groups (SDP), curves (HDP) or points (nested HDP), the probability of sharing an atom."""
        z = self._flat("z")
        require_memory(16.0 * z.shape[1] ** 2, "The co-clustering matrix", "Use atoms().members instead.")
        z, together = (
            z if z.shape[1] <= 500 else z[self._some_draws(400)],
            np.zeros((z.shape[1],) * 2, np.int32),
        )
        for labels in z:
            together += labels[:, None] == labels
        names = self._posterior["z"][self._posterior["z"].dims[-1]].to_index()
        return pd.DataFrame(together / len(z), names, names)

    def _overlap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        count = self.model._count
        return np.bincount(first.astype(int) * count + second, minlength=count**2).reshape(count, count)

    def atoms(self) -> Atoms:
        """The atoms and their weights, matched across draws.

        The reference is the drawn partition closest to the others in Binder's loss. In each draw, its
        clusters are matched to the atoms that share most members with them. Where two of them are merged
        in a draw, both take that atom's curve and its weight is divided by their shares.
        """
        z, prior = self._flat("z"), self.model._prior
        some = z[self._some_draws(100)]
        pairs = np.array([[(self._overlap(a, b) ** 2).sum() for b in some] for a in some])
        reference = some[np.argmin(pairs.diagonal() - 2 * pairs.mean(axis=1))]
        sizes = np.bincount(reference)
        members = np.argsort(np.argsort(-sizes, kind="stable"))[reference]
        count = members.max() + 1
        chosen, weights = np.empty((len(z), count), int), np.empty((*self._pi.shape[:2], count))
        for draw, labels in enumerate(z):
            overlap, rows = self._overlap(members, labels)[:count], np.arange(count)
            matched = linear_sum_assignment(overlap, maximize=True)[1]
            chosen[draw] = matched = np.where(overlap[rows, matched] > 0, matched, overlap.argmax(axis=1))
            shared = overlap[rows, matched]
            weights[draw] = self._pi[draw][:, matched] * shared / np.bincount(matched, shared)[matched]

        def curve(k: int) -> FunctionPosterior:
            return self._function(
                lambda: self._by_chain(
                    prior["centre"]
                    + prior["scale"] * self._flat("atoms")[np.arange(len(z)), chosen[:, k]].astype(float)
                ),
                f"atom {k}",
            )

        return Atoms(
            [curve(k) for k in range(count)],
            self._labelled(weights, ("group", "atom")).rename("weight"),
            members,
        )

    def variance_decomposition(self) -> pd.DataFrame:
        """Appendix 3: the share of the base measure's variance that each level of the hierarchy takes.

        Rows are "G0", then "group" and "local" where the model has them, then "individual", the remainder.
        """
        left, shares = np.ones(len(self._pi)), {}
        for level, name in (("G0", "gamma"), ("group", "alpha"), ("local", "alpha_local")):
            if name in self.model._prior["laws"]:
                shares[level] = left * (1 / (1 + self._hyperparameter(name).reshape(len(left), -1))).mean(
                    axis=1
                )
                left = left - shares[level]
        return (
            pd.DataFrame(shares | {"individual": left})
            .describe(percentiles=[0.025, 0.975])
            .T[["mean", "2.5%", "97.5%"]]
        )

    def plot_atoms(self, *, ax: Any = None) -> Any:
        """Draw the largest `atoms` with their bands; returns the Axes."""
        from bayesfanova.report.clusters import plot_atoms

        return plot_atoms(self, ax)

    def plot_counts(self, *, ax: Any = None) -> Any:
        """Draw the posterior of `cluster_counts`; returns the Axes."""
        from bayesfanova.report.clusters import plot_counts

        return plot_counts(self, ax)

    def plot_coclustering(self, *, ax: Any = None) -> Any:
        """Draw `coclustering`, in order of group; returns the Axes."""
        from bayesfanova.report.clusters import plot_pairs

        return plot_pairs(self, self.coclustering().to_numpy(), "probability of sharing an atom", 1.0, ax)

    def _monitored(self) -> dict[str, np.ndarray]:
        return super()._monitored() | {"number of clusters": self.cluster_counts().values[..., -1:]}

    def _doubts(self) -> list[str]:
        # The last atom stands for all that an endless stick would go on to break.
        share = (self._flat("z") == self.model._count - 1).any(axis=1).mean()
        note = (
            f"The truncation binds: the last of {self.model._count} atoms is in use in {share:.0%} of "
            "draws. Raise truncation (--truncation)."
        )
        return super()._doubts() + [note] * bool(share > 0.05)

    def _tables(self) -> dict[str, pd.DataFrame]:
        counts = self.cluster_counts()
        table = pd.DataFrame(
            np.quantile(counts, [0.5, 0.025, 0.975], axis=(0, 1)).T,
            counts["group"].values,
            ["median", "2.5%", "97.5%"],
        )
        return super()._tables() | {"Number of clusters": table}


class HierarchicalFit(DirichletFit):
    """A `DirichletFit` in which each group has a distribution G_u over the atoms."""

    @cached_property
    def _log_pi(self) -> np.ndarray:
        return log_softmax(self._flat("log_weight"), axis=-1)

    @cached_property
    def _pi(self) -> np.ndarray:
        return np.exp(self._log_pi)

    def distance(
        self,
        kind: str,
        variable: str,
        first: Any,
        second: Any,
        *,
        at: Mapping[str, Any] | None = None,
        r: float = 2,
    ) -> xr.DataArray:
        """Draws (chain, draw) of a distance between two levels' distributions G, averaged over the other factor.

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
            return (f._integrate(abs(f.draws) ** r, None, None, None) ** (1 / r)).rename(kind)
        a, b = (
            logsumexp(self._log_pi, axis=1, b=self._weights({**(at or {}), variable: level})[:, None])
            for level in (first, second)
        )
        terms = np.abs(np.exp(a) - np.exp(b)) / 2 if kind == "variational" else np.exp(a) * (a - b)
        return self._labelled(terms.sum(axis=1)).rename(kind)

    def mean_functional(self, at: Mapping[str, Any] | None = None) -> FunctionPosterior:
        """The mean of G, sum_k pi_k atoms_k, for the groups in ``at``. For the HDP this is `mean_curve`."""
        prior, values = self.model._prior, ProcessFit._on_grid(self, self._weights(at))
        return self._function(
            lambda: self._by_chain(prior["centre"] + prior["scale"] * values),
            f"mean of G, {self.mean_curve(at).name}",
        )

    def quantile_curve(self, q: float, at: Mapping[str, Any] | None = None) -> FunctionPosterior:
        """At each x, the q-quantile of the atoms under G, for the groups in ``at`` as in `mean_curve`."""
        check_probability("q", q)
        values, prior, columns = [], self.model._prior, np.arange(len(self._grid))
        for mix, atoms in zip(self._weights(at) @ self._pi, self._flat("atoms")):
            order = np.argsort(atoms, axis=0)
            values.append(
                atoms[
                    order[(mix[order].cumsum(axis=0) < q).sum(axis=0).clip(0, len(mix) - 1), columns], columns
                ]
            )
        draws = self._by_chain(prior["centre"] + prior["scale"] * np.array(values, float))
        return self._function(lambda: draws, f"{q:g}-quantile, {self.mean_curve(at).name}")
