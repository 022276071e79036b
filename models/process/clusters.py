"""Summaries of the Dirichlet-process fits. None depends on the atoms' labels, which switch."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from bayesfanova._errors import worded
from bayesfanova.core.draws import Coords, draws_dataset
from bayesfanova.models.process.fit import ProcessFit
from bayesfanova.models.sampling.fit import intervals
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.overlay import plot_together
from bayesfanova.runtime.limits import require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


class DirichletFit(ProcessFit):
    """A fitted SDP, HDP or nested HDP. It also has everything that `ProcessFit` and `Fit` have."""

    items: ClassVar[str]  # what has a label z

    @property
    @abstractmethod
    def item_group(self) -> np.ndarray:
        """The group of each item."""

    def labelled(
        self, values: np.ndarray, dims: tuple[str, ...] = (), coords: Coords | None = None
    ) -> xr.DataArray:
        known = {"group": self.posed.cells.levels, "x": self.posed.grid, **(coords or {})}
        return draws_dataset({"value": (dims, self.draws.by_chain(values))}, known)["value"]

    def occupied(self, key: np.ndarray, keys: int) -> np.ndarray:
        """Whether each atom has an item with each key, shape (pooled draws, keys, K)."""
        occupied = np.zeros((len(self.pi), keys, self.posed.count), bool)
        for used, z in zip(occupied, self.draws["z"]):
            used[key, z] = True
        return occupied

    def cluster_counts(self) -> xr.DataArray:
        """Draws (chain, draw, group) of the number of atoms in use. The last group, "overall", is all the data."""
        used = self.occupied(self.item_group, len(self.posed.cells.levels))
        counts = np.column_stack([used.sum(axis=2), used.any(axis=1).sum(axis=1)])
        return self.labelled(counts, ("group",), {"group": [*self.posed.cells.levels, "overall"]}).rename(
            "clusters"
        )

    def coclustering(self) -> pd.DataFrame:
        """For each pair of groups (SDP), curves (HDP) or points (nested HDP), the probability of sharing an atom."""
        z = self.draws["z"]
        require_memory(16.0 * z.shape[1] ** 2, "The co-clustering matrix", "Use atoms().members instead.")
        z, together = (
            z if z.shape[1] <= 500 else z[self.draws.some(400)],
            np.zeros((z.shape[1],) * 2, np.int32),
        )
        for labels in z:
            together += labels[:, None] == labels
        names = self.draws.dataset["z"][self.draws.dataset["z"].dims[-1]].to_index()
        return pd.DataFrame(together / len(z), names, names)

    def _overlap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        count = self.posed.count
        return np.bincount(first.astype(int) * count + second, minlength=count**2).reshape(count, count)

    @cached_property
    def _matching(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The reference partition, and for each draw and each of its clusters the atom and the weights."""
        z = self.draws["z"]
        some = z[self.draws.some(100)]
        pairs = np.array([[(self._overlap(a, b) ** 2).sum() for b in some] for a in some])
        reference = some[np.argmin(pairs.diagonal() - 2 * pairs.mean(axis=1))]
        sizes = np.bincount(reference)
        members = np.argsort(np.argsort(-sizes, kind="stable"))[reference]
        count = members.max() + 1
        chosen, weights = np.empty((len(z), count), int), np.empty((*self.pi.shape[:2], count))
        for draw, labels in enumerate(z):
            overlap, rows = self._overlap(members, labels)[:count], np.arange(count)
            matched = linear_sum_assignment(overlap, maximize=True)[1]
            chosen[draw] = matched = np.where(overlap[rows, matched] > 0, matched, overlap.argmax(axis=1))
            shared = overlap[rows, matched]
            weights[draw] = self.pi[draw][:, matched] * shared / np.bincount(matched, shared)[matched]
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
        (members, chosen, _), z = self._matching, self.draws["z"]
        sizes = np.bincount(members)
        share = sizes / ((chosen[:, :, None] == chosen[:, None]) @ sizes)
        probability = ((z == chosen[:, members]) * share[:, members]).mean(axis=0)
        group = np.array(self.posed.cells.levels)[self.item_group]
        return pd.DataFrame({"group": group, "cluster": members, "probability": probability})

    def atoms(self) -> Atoms:
        """The atoms and their weights, matched across draws.

        In each draw, the clusters of `partition` are matched to the atoms that share most members with them. Where
        two of them are merged in a draw, both take that atom's curve and its weight is divided by their shares.
        """
        members, chosen, weights = self._matching

        def curve(k: int) -> FunctionPosterior:
            def values() -> np.ndarray:
                return np.vstack([self.atom_values(draw, own[k : k + 1]) for draw, own in enumerate(chosen)])

            return self.function(lambda: self.posed.units.restore(values()), f"atom {k}")

        return Atoms(
            [curve(k) for k in range(members.max() + 1)],
            self.labelled(weights, ("group", "atom")).rename("weight"),
            members,
        )

    def variance_decomposition(self) -> pd.DataFrame:
        """Appendix 3: the share of the base measure's variance that each level of the hierarchy takes.

        Rows are "G0", then "group" and "local" where the model has them, then "individual", the remainder. In
        the SDP a whole group draws one atom, so there the remainder is the "group" row, and "individual" is zero.
        """
        left, shares = np.ones(len(self.pi)), {}
        for level, name in (("G0", "gamma"), ("group", "alpha"), ("local", "alpha_local")):
            if name in self.prior.laws:
                shares[level] = left * (1 / (1 + self.hyperparameter(name).reshape(len(left), -1))).mean(
                    axis=1
                )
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
        return self.plot_pairs(self.coclustering().to_numpy(), "probability of sharing an atom", 1.0, ax)

    def plot_pairs(self, matrix: np.ndarray, label: str, vmax: float | None, ax: Axes | None) -> Axes:
        from bayesfanova.plots.clusters import plot_pairs

        order = np.lexsort([self.atoms().members, self.item_group])
        sizes, names = np.bincount(self.item_group), self.posed.cells.levels
        return plot_pairs(matrix[np.ix_(order, order)], sizes, names, self.items, label, vmax, ax)

    def partition_figure(self) -> tuple[str, Drawn]:
        return "Co-clustering", self.plot_coclustering()

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        yield "Atoms", self.plot_atoms()
        yield "Number of clusters", self.plot_counts()
        yield self.partition_figure()

    def monitored(self) -> dict[str, np.ndarray]:
        return super().monitored() | {"number of clusters": self.cluster_counts().values[..., -1:]}

    def doubts(self) -> list[str]:
        # The last atom stands for all that an endless stick would go on to break.
        share = (self.draws["z"] == self.posed.count - 1).any(axis=1).mean()
        note = (
            f"{self.model.family.title}: the truncation binds: the last of {self.posed.count} atoms is in "
            f"use in {share:.0%} of draws. Raise {worded('truncation', '--truncation')}."
        )
        return super().doubts() + [note] * bool(share > 0.05)

    def tables(self) -> dict[str, pd.DataFrame]:
        counts = self.cluster_counts()
        table = intervals(counts.values, counts["group"].values.tolist())
        found = self.partition()
        members = pd.crosstab(found["cluster"], found["group"]).rename_axis(index=None, columns=None)
        members["mean probability"] = found.groupby("cluster")["probability"].mean()
        return super().tables() | {"Number of clusters": table, "Members of each cluster": members}
