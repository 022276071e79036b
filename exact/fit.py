"""What a user can ask of any fit with a closed form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count
from bayesfanova.api.fit import Fit
from bayesfanova.core.steps import At
from bayesfanova.design.design import INTERCEPT
from bayesfanova.design.predictors import Level
from bayesfanova.exact.permutation import Blocks, Permutations, PermutationTest
from bayesfanova.exact.posterior import ExactPosterior
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor

if TYPE_CHECKING:
    pass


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
    """A fitted `MarkovGrove` or `MatrixNormal`. It also has everything that `Fit` has."""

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
