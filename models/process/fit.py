"""The fits of the Dirichlet models that a user holds. No answer depends on the atoms' labels, which switch."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri

from bayesfanova._errors import InputError, check_choice, check_probability
from bayesfanova.api.fit import Fit
from bayesfanova.core.steps import At
from bayesfanova.design.predictors import Level
from bayesfanova.models.process.posterior import ProcessPosterior
from bayesfanova.posterior.convergence import intervals
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.measures import window_weights
from bayesfanova.posterior.overlay import plot_together
from bayesfanova.runtime.limits import require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bayesfanova.plots.style import Drawn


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


class DirichletFit(Fit):
    """A fitted SDP, HDP or nested HDP. It also has everything that `Fit` has."""

    internals: ProcessPosterior

    @property
    def _items(self) -> str:
        return f"{self.internals.items}, by group"

    def cluster_counts(self) -> xr.DataArray:
        """Draws (chain, draw, group) of the number of atoms in use. The last group, "overall", is all the data."""
        used = self.internals.occupied(self.internals.item_group, len(self.internals.problem.cells.levels))
        counts = np.column_stack([used.sum(axis=2), used.any(axis=1).sum(axis=1)])
        return self.internals.labelled(
            counts, ("group",), {"group": [*self.internals.problem.cells.levels, "overall"]}
        ).rename("clusters")

    def coclustering(self) -> pd.DataFrame:
        """For each pair of groups (SDP), curves (HDP) or points (nested HDP), the probability of sharing an atom."""
        z = self.internals.draws["z"]
        require_memory(16.0 * z.shape[1] ** 2, "The co-clustering matrix", "Use atoms().members instead.")
        z, together = (
            z if z.shape[1] <= 500 else z[self.internals.draws.some(400)],
            np.zeros((z.shape[1],) * 2, np.int32),
        )
        for labels in z:
            together += labels[:, None] == labels
        names = self.internals.draws.dataset["z"][self.internals.draws.dataset["z"].dims[-1]].to_index()
        return pd.DataFrame(together / len(z), names, names)

    def _overlap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        count = self.internals.problem.count
        return np.bincount(first.astype(int) * count + second, minlength=count**2).reshape(count, count)

    @cached_property
    def _matching(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The reference partition, and for each draw and each of its clusters the atom and the weights."""
        z = self.internals.draws["z"]
        some = z[self.internals.draws.some(100)]
        pairs = np.array([[(self._overlap(a, b) ** 2).sum() for b in some] for a in some])
        reference = some[np.argmin(pairs.diagonal() - 2 * pairs.mean(axis=1))]
        sizes = np.bincount(reference)
        members = np.argsort(np.argsort(-sizes, kind="stable"))[reference]
        count = members.max() + 1
        chosen = np.empty((len(z), count), int)
        weights = np.empty((*self.internals.pi.shape[:2], count))
        for draw, labels in enumerate(z):
            overlap, rows = self._overlap(members, labels)[:count], np.arange(count)
            matched = linear_sum_assignment(overlap, maximize=True)[1]
            chosen[draw] = matched = np.where(overlap[rows, matched] > 0, matched, overlap.argmax(axis=1))
            shared = overlap[rows, matched]
            weights[draw] = (
                self.internals.pi[draw][:, matched] * shared / np.bincount(matched, shared)[matched]
            )
        return members, chosen, weights

    def partition(self) -> pd.DataFrame:
        """A point estimate of the partition: the drawn one that is closest to the others in Binder's loss.

        The default HDP often merges kinds of curve that lie under five of their own standard deviations apart.

        Returns
        -------
        DataFrame
            A row for each group (SDP), curve (HDP) or point (nested HDP): its ``group``, its ``cluster``, largest
            first, and the ``probability`` that it belongs there. Where a draw merges two clusters, the members of
            each count by their share of the whole.
        """
        (members, chosen, _), z = self._matching, self.internals.draws["z"]
        sizes = np.bincount(members)
        share = sizes / ((chosen[:, :, None] == chosen[:, None]) @ sizes)
        probability = ((z == chosen[:, members]) * share[:, members]).mean(axis=0)
        group = np.array(self.internals.problem.cells.levels)[self.internals.item_group]
        return pd.DataFrame({"group": group, "cluster": members, "probability": probability})

    def atoms(self) -> Atoms:
        """The atoms and their weights, matched across draws.

        In each draw, the clusters of `partition` are matched to the atoms that share most members with them. Where
        two of them are merged in a draw, both take that atom's curve and its weight is divided by their shares.
        """
        members, chosen, weights = self._matching

        def curve(k: int) -> FunctionPosterior:
            def values() -> np.ndarray:
                return np.vstack(
                    [
                        self.internals.atom_values(draw, draw_curves[k : k + 1])
                        for draw, draw_curves in enumerate(chosen)
                    ]
                )

            return self.internals.function(
                lambda: self.internals.problem.units.restore(values()), f"atom {k}"
            )

        return Atoms(
            [curve(k) for k in range(members.max() + 1)],
            self.internals.labelled(weights, ("group", "atom")).rename("weight"),
            members,
        )

    def variance_decomposition(self) -> pd.DataFrame:
        """Appendix 3: the share of the base measure's variance that each level of the hierarchy takes.

        Rows are "G0", then "group" and "local" where the model has them, then "individual", the remainder. In
        the SDP a whole group draws one atom, so there the remainder is the "group" row, and "individual" is zero.
        """
        left, shares = np.ones(len(self.internals.pi)), {}
        for level, name in (("G0", "gamma"), ("group", "alpha"), ("local", "alpha_local")):
            if name in self.internals.prior.laws:
                shares[level] = left * (
                    1 / (1 + self.internals.hyperparameter(name).reshape(len(left), -1))
                ).mean(axis=1)
                left = left - shares[level]
        if "group" not in shares:
            shares["group"], left = left, 0 * left
        return (
            pd.DataFrame(shares | {"individual": left})
            .describe(percentiles=[0.025, 0.975])
            .T[["mean", "2.5%", "97.5%"]]
        )

    def plot_atoms(self, *, ax: Axes | None = None) -> Axes:
        """Draw the largest `atoms` with their bands; returns the Axes."""
        atoms = self.atoms()
        shown = {
            f"{k}: {np.mean(atoms.members == k):.0%} of members": f for k, f in enumerate(atoms.curves[:7])
        }
        return plot_together(shown, f"{len(shown)} of {len(atoms.curves)} atoms", 0.95, ax)

    def plot_counts(self, *, ax: Axes | None = None) -> Axes:
        """Draw the posterior of `cluster_counts`; returns the Axes."""
        from bayesfanova.plots.clusters import plot_counts

        return plot_counts(self.cluster_counts(), ax)

    def plot_coclustering(self, *, ax: Axes | None = None) -> Axes:
        """Draw `coclustering`, in order of group; returns the Axes."""
        return self._plot_pairs(self.coclustering().to_numpy(), "probability of sharing an atom", 1.0, ax)

    def _plot_pairs(self, matrix: np.ndarray, label: str, vmax: float | None, ax: Axes | None) -> Axes:
        from bayesfanova.plots.clusters import plot_pairs

        order = np.lexsort([self.atoms().members, self.internals.item_group])
        sizes, names = np.bincount(self.internals.item_group), self.internals.problem.cells.levels
        return plot_pairs(matrix[np.ix_(order, order)], sizes, names, self._items, label, vmax, ax)

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        yield "Atoms", self.plot_atoms()
        yield "Number of clusters", self.plot_counts()
        yield "Co-clustering", self.plot_coclustering()

    def tables(self) -> dict[str, pd.DataFrame]:
        counts = self.cluster_counts()
        table = intervals(counts.values, counts["group"].values.tolist())
        found = self.partition()
        members = pd.crosstab(found["cluster"], found["group"]).rename_axis(index=None, columns=None)
        members["mean probability"] = found.groupby("cluster")["probability"].mean()
        return super().tables() | {"Number of clusters": table, "Members of each cluster": members}


class SDPFit(DirichletFit):
    """A fitted `SDPANOVA`. It also has everything that `DirichletFit` and `Fit` have."""

    @property
    def _items(self) -> str:
        return "group"

    def tie_probability(self) -> pd.DataFrame:
        """For each pair of groups, the posterior probability that their mean curves are the same."""
        return self.coclustering()

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"Probability of a tie": self.tie_probability()}


class HDPFit(DirichletFit):
    """A fitted `HDPANOVA` or `NestedHDPANOVA`, in which each group has a distribution G over the atoms.

    It also has everything that `DirichletFit` and `Fit` have.
    """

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
            logsumexp(
                self.internals.log_pi,
                axis=1,
                b=self.internals.weights({**(at or {}), variable: level})[:, None],
            )
            for level in (first, second)
        )
        terms = np.abs(np.exp(a) - np.exp(b)) / 2 if kind == "variational" else np.exp(a) * (a - b)
        return self.internals.labelled(terms.sum(axis=1)).rename(kind)

    def mean_functional(self, at: At = None) -> FunctionPosterior:
        """The mean of G, sum_k pi_k atoms_k, for the groups in ``at``. For the HDP this is `mean_curve`."""
        values = self.internals.mean_of_G(self.internals.weights(at))
        return self.internals.function(
            lambda: self.internals.problem.units.restore(values), f"mean of G, {self.mean_curve(at).name}"
        )

    def quantile_curve(self, q: float, at: At = None, *, noise: bool = True) -> FunctionPosterior:
        """At each x, the q-quantile of a new value of the groups in ``at``, as in `mean_curve`.

        ``noise=False`` leaves out a curve's own deviation and noise, which gives the quantile of the atoms under G.
        """
        check_probability("q", q)
        weights, units = self.internals.weights(at), self.internals.problem.units

        def at_draw(draw: int) -> np.ndarray:
            mix = weights[:, None] * self.internals.pi[draw]
            group, atom = np.nonzero(mix > 1e-6)
            share = mix[group, atom] / mix[group, atom].sum()
            centre = units.restore(self.internals.atom_values(draw, atom, group))
            sd = (self.internals.noise_sd(draw)[:, group] + 1e-12 * units.size) * (1 if noise else 1e-9)
            ends = centre + sd * ndtri(q)  # a mixture's quantile lies among those of its parts
            low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
            for _ in range(20):
                below = share @ ndtr(((middle := (low + high) / 2) - centre) / sd).mean(axis=0) < q
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            return (low + high) / 2

        values = np.array(self.internals.draws.map(at_draw, "Finding quantiles"))
        return self.internals.function(lambda: values, f"{q:g}-quantile, {self.mean_curve(at).name}")

    def plot_curve_distances(
        self, start: float | None = None, end: float | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Draw the mean of d1 on [start, end] between the atoms of each pair of curves; returns the Axes."""
        root = np.sqrt(window_weights(self.internals.problem.grid, start, end, None).values)
        draws = self.internals.draws.some(200)
        total = np.zeros((len(self.internals.item_group),) * 2)
        for draw in draws:
            atoms = (
                self.internals.problem.units.restore(self.internals.atom_values(draw, slice(None)), 0.0)
                * root
            )
            z = self.internals.draws["z"][draw]
            total += cdist(atoms, atoms, "sqeuclidean")[np.ix_(z, z)]
        return self._plot_pairs(total / len(draws), "d1 between the curves' atoms", None, ax)

    def local_cluster_counts(self) -> xr.DataArray:
        """For the nested HDP: draws (chain, draw, group, x) of the number of atoms that a group uses at each x."""
        posterior = self.internals
        return posterior.labelled(posterior.local_counts(), ("group", "x")).rename("local clusters")

    def plot_local_counts(self) -> Figure:
        """Draw `local_cluster_counts` along x for each group; returns the Figure."""
        from bayesfanova.plots.clusters import plot_local_counts

        return plot_local_counts(self.local_cluster_counts(), self.internals.problem.data.x_label)

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        if self.internals.items == "curves":
            yield from super().figures()
        else:  # points are too many for a figure of all their pairs
            yield from islice(super().figures(), 2)
            yield "Local clusters", self.plot_local_counts()
