"""The fit of an exact Markov grove, as a user holds it. A matrix normal fit answers the same questions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count
from bayesfanova.core.fit import Fit
from bayesfanova.core.model import model_of
from bayesfanova.core.steps import At, Level
from bayesfanova.design.design import INTERCEPT
from bayesfanova.exact.grove.posterior import GrovePosterior
from bayesfanova.exact.grove.search import Given
from bayesfanova.exact.permutation import Blocks, Permutations, PermutationTest
from bayesfanova.exact.posterior import ExactPosterior
from bayesfanova.posterior import discoveries
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfanova.plots.style import Drawn


class _ByTerm(dict[str, float]):
    """A dict by term that also takes a term as the formula spells it, such as "C(subject)"."""

    def __init__(self, values: pd.Series, term_name: Callable[[str], str]) -> None:
        super().__init__(values.items())
        self._term_name = term_name

    def __missing__(self, key: str) -> float:
        if self._term_name(key) not in self:
            raise KeyError(key)
        return self[self._term_name(key)]


class ExactFit(Fit):
    """A fitted `MarkovGrove` or `MatrixNormal`. It also has everything that `Fit` has.

    ``pmap``, ``calls``, ``plot_pmap``, ``hyperparameters`` and ``converged`` are about single coefficients
    and their tree. A matrix normal model has none, so there they are answered by `grove`.
    """

    internals: ExactPosterior

    @property
    def evidence(self) -> pd.DataFrame:
        """By term: ``prior_null``, ``pjap``, ``log_bayes_factor`` and ``pjap_shape``."""
        return self.internals.evidence

    @property
    def log_evidence(self) -> float:
        """The log marginal density of the curves in their own units, at the fitted hyperparameters.

        A matrix normal model has none. There this is a common constant plus its terms' log Bayes factors, so set it
        only against other formulas of that model, as `bayes_factors` does.
        """
        return self.internals.log_evidence

    @property
    def pjap(self) -> Mapping[str, float]:
        """By term, the posterior probability of an effect anywhere."""
        return _ByTerm(self.evidence["pjap"], self.internals.problem.design.term_name)

    @property
    def pjap_shape(self) -> Mapping[str, float]:
        """By term, Ma and Soriano's PJAP, which leaves out a vertical shift."""
        return _ByTerm(self.evidence["pjap_shape"], self.internals.problem.design.term_name)

    @property
    def log_bayes_factor(self) -> Mapping[str, float]:
        """By term, the natural log of the Bayes factor for an effect; it stays finite where PJAP rounds to 1."""
        return _ByTerm(self.evidence["log_bayes_factor"], self.internals.problem.design.term_name)

    def permutation_test(
        self,
        term: str,
        permutations: int = 199,
        *,
        within: Blocks = None,
        between: Blocks = None,
        random_seed: Seed = None,
        executor: Executor = None,
    ) -> PermutationTest:
        """Test a term by its log Bayes factor, refitting the hyperparameters for each permutation.

        With a random term, whole subjects are exchanged, or the signs of their own effects are flipped. The statistic
        takes the groups' spreads to be equal.

        Parameters
        ----------
        term : str
        permutations : int
        within : str or list of str, optional
            Permute only inside these blocks, as for conditions that every subject meets. By default the
            blocks are the other factors' cells, where those leave enough to permute.
        between : str or list of str, optional
            Exchange whole blocks, as for groups of subjects with several curves each.
        random_seed : int, optional
        executor : optional
            A Dask client, a scheduler address or a ``concurrent.futures.Executor``.
        """
        design = self.internals.problem.design
        index = design.terms.index(design.term_name(term))
        if design.terms[index] == INTERCEPT:
            raise InputError("The intercept has no labels to permute. Name a factor or covariate.")
        check_count("permutations", permutations)
        return self.internals.permuted(
            index, Permutations(permutations, within, between, resolve_seed(random_seed), executor)
        )

    def contrast(
        self,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        x: ArrayLike | None = None,
        shape_only: bool = False,
        channel: str | None = None,
    ) -> FunctionPosterior:
        """As `Fit.contrast`; ``shape_only`` leaves out the scaling coefficient, so that each draw has mean zero."""
        f = super().contrast(variable, first, second, at=at, x=x)
        if not shape_only:
            return f.channel(channel)

        centred = self.internals.problem.data.domain.centred
        shape = self.internals.function(
            lambda: centred(f.flat.draws.values[0]), f"{f.name} (shape)", centred(f.flat.mean.values)
        )
        return shape.as_difference().channel(channel)

    def loo(self) -> pd.Series:
        """Exact log p(curve i | the other curves) in the data's units, under the prior that all the curves set.

        That flatters a matrix normal model, whose prior has a scale at each x. `compare` learns it without curve i.
        """
        return pd.Series(self.internals.exact_loo(), name="elpd").rename_axis("curve")

    @property
    def _grove(self) -> GrovePosterior:
        posterior = self.internals.grove
        assert isinstance(posterior, GrovePosterior)
        return posterior

    @cached_property
    def grove(self) -> ExactFit:
        """The exact Markov grove of the same formula and curves."""
        return self if self._grove is self.internals else ExactFit(model_of(self._grove.engine), self._grove)

    @property
    def hyperparameters(self) -> Given:
        """The values used, in a form that ``MarkovGrove(hyperparameters=...)`` takes."""
        return dict(self._grove.prior.hyperparameters)

    @property
    def converged(self) -> bool:
        """Whether the hyperparameter search converged."""
        return self._grove.prior.converged

    @cached_property
    def pmap(self) -> pd.DataFrame:
        """P(term on | data): a column for each term, and a row for each node, indexed by ``level`` and ``k``.

        Level 0 is the root, and level -1 the scaling coefficient.
        """
        tier, starts = self._grove.problem.transform.tier, self._grove.problem.transform.starts
        index = pd.MultiIndex.from_arrays(
            [tier - 1, np.arange(len(tier)) - starts[tier]], names=["level", "k"]
        )
        return pd.DataFrame(self._grove.exact.pmap.T, index=index, columns=self._grove.problem.design.terms)

    def calls(self, term: str, fdr: float = 0.1) -> pd.DataFrame:
        """The nodes at which ``term`` is called at a Bayesian FDR: ``level``, ``k``, position ``x`` and ``pmap``."""
        problem, grid = self._grove.problem, self._grove.problem.grid
        table = self.pmap[problem.design.term_name(term)].rename("pmap").reset_index()
        table.insert(
            2, "x", np.interp(problem.transform.location * len(grid) - 0.5, np.arange(len(grid)), grid)
        )
        table = table if problem.options.shift else table.iloc[1:]
        return table[discoveries.flag(table["pmap"].to_numpy(), fdr)].reset_index(drop=True)

    def plot_pmap(self, term: str, *, ax: Axes | None = None) -> Axes:
        """Draw a term's PMAP by location and scale; returns the Axes."""
        from bayesfanova.plots.wavelet import plot_pmap

        problem, term = self._grove.problem, self._grove.problem.design.term_name(term)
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
        problem, prior, tier = self._grove.problem, self._grove.prior, self._grove.problem.transform.tier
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
        for term in (
            self.internals.problem.design.terms[1:] if isinstance(self.internals, GrovePosterior) else ()
        ):
            yield f"Probability of an effect of {term}", self.plot_pmap(term)
