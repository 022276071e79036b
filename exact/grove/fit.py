"""The fit of an exact Markov grove, as a user holds it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.exact.fit import ExactFit
from bayesfanova.exact.grove.posterior import GrovePosterior
from bayesfanova.exact.grove.search import Given
from bayesfanova.posterior import discoveries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfanova.plots.style import Drawn


class GroveFit(ExactFit):
    """A fitted `MarkovGrove`. It also has everything that `ExactFit` and `Fit` have."""

    internals: GrovePosterior

    @property
    def grove(self) -> GroveFit:
        """Itself, so that ``fit.grove`` is the Markov grove for either closed form."""
        return self

    @property
    def hyperparameters(self) -> Given:
        """The values used, in a form that ``MarkovGrove(hyperparameters=...)`` takes."""
        return dict(self.internals.prior.hyperparameters)

    @property
    def converged(self) -> bool:
        """Whether the hyperparameter search converged."""
        return self.internals.prior.converged

    @cached_property
    def pmap(self) -> pd.DataFrame:
        """P(term on | data): a column for each term, and a row for each node, indexed by ``level`` and ``k``.

        Level 0 is the root, and level -1 the scaling coefficient.
        """
        tier, starts = self.internals.problem.transform.tier, self.internals.problem.transform.starts
        index = pd.MultiIndex.from_arrays(
            [tier - 1, np.arange(len(tier)) - starts[tier]], names=["level", "k"]
        )
        return pd.DataFrame(
            self.internals.exact.pmap.T, index=index, columns=self.internals.problem.design.terms
        )

    def calls(self, term: str, fdr: float = 0.1) -> pd.DataFrame:
        """The nodes at which ``term`` is called at a Bayesian FDR: ``level``, ``k``, position ``x`` and ``pmap``."""
        problem, grid = self.internals.problem, self.internals.problem.grid
        table = self.pmap[problem.design.term_name(term)].rename("pmap").reset_index()
        table.insert(
            2, "x", np.interp(problem.transform.location * len(grid) - 0.5, np.arange(len(grid)), grid)
        )
        table = table if problem.options.shift else table.iloc[1:]
        return table[discoveries.flag(table["pmap"].to_numpy(), fdr)].reset_index(drop=True)

    def plot_pmap(self, term: str, *, ax: Axes | None = None) -> Axes:
        """Draw a term's PMAP by location and scale; returns the Axes."""
        from bayesfanova.plots.wavelet import plot_pmap

        problem, term = self.internals.problem, self.internals.problem.design.term_name(term)
        return plot_pmap(
            self.pmap[term].to_numpy(), problem.transform, problem.grid, problem.data.x_label, term, ax
        )

    def problem(self) -> xr.Dataset:
        """The standardised data and prior whose posterior this is, for checking a sampler of your own.

        Returns
        -------
        Dataset
            ``d`` (curve, node), ``X`` (curve, column), ``term_of_column``, ``parent`` (-1 at a root, whose
            parent counts as off), ``slab`` (term, node), ``p_on`` (term, node, parent_state), and the inverse-gamma
            ``s_shape`` and ``s_rate`` (node). With an infinite nu, ``s`` (node) replaces those two.
        """
        problem, prior, tier = (
            self.internals.problem,
            self.internals.prior,
            self.internals.problem.transform.tier,
        )
        variables: dict[str, object] = {
            "d": (("curve", "node"), problem.d),
            "X": (("curve", "column"), problem.X),
            "term_of_column": ("column", problem.term),
            "parent": ("node", problem.transform.parent),
            "slab": (("term", "node"), prior.slab[tier].T),
            "p_on": (("term", "node", "parent_state"), prior.on[tier].transpose(1, 0, 2)),
        }
        if prior.spread:
            variables |= {
                "s_shape": problem.shape(prior),
                "s_rate": ("node", prior.noise[tier] / prior.spread),
            }
        else:
            variables["s"] = ("node", prior.noise[tier])
        return xr.Dataset(
            variables, coords={"column": problem.design.columns, "term": problem.design.terms}
        ).copy(deep=True)

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        for term in self.internals.problem.design.terms[1:]:
            yield f"Probability of an effect of {term}", self.plot_pmap(term)
