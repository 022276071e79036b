"""What fits with a closed form can say about each term."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, check_count
from bayesfanova.core.fit import At, Level
from bayesfanova.core.wavelet_fit import WaveletFit
from bayesfanova.design.design import INTERCEPT
from bayesfanova.exact.permutation import Blocks, Permutations, PermutationTest, Statistic, permutation_test
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor


class _ByTerm(dict[str, float]):
    """A dict by term that also takes a term as the formula spells it, such as "C(subject)"."""

    def __init__(self, values: pd.Series, term_name: Callable[[str], str]) -> None:
        super().__init__(values.items())
        self._term_name = term_name

    def __missing__(self, key: str) -> float:
        if self._term_name(key) not in self:
            raise KeyError(key)
        return self[self._term_name(key)]


class EvidenceFit(WaveletFit):
    """An exact fit. It also has everything that `Fit` has."""

    @property
    @abstractmethod
    def log_evidence(self) -> float:
        """The log marginal density of the curves in their own units."""

    @abstractmethod
    def null_test(self, term: int) -> tuple[float, float, float]:
        """A term's prior null probability, PJAP and log Bayes factor."""

    @abstractmethod
    def term_factor(self, term: int, given: Collection[int]) -> float:
        """A term's log Bayes factor, where the only other terms are those ``given``."""

    @abstractmethod
    def evidence_of(self, terms: Collection[int]) -> float:
        """The `log_evidence`, had the formula only these terms."""

    def log_factor(self, terms: Collection[int], given: Collection[int]) -> float:
        """The log Bayes factor for adding ``terms`` to those ``given``.

        They are added in turn, the strongest first, since a large effect that is left out would hide a small one.
        """
        if not (factors := {term: self.term_factor(term, given) for term in terms}):
            return 0.0
        first = max(factors, key=factors.__getitem__)
        return factors[first] + self.log_factor(set(terms) - {first}, {*given, first})

    @abstractmethod
    def shape_probability(self, term: int) -> float:
        """The PJAP, with a vertical shift counting as no effect."""

    @abstractmethod
    def statistic(self, term: int) -> Statistic:
        """The term's log Bayes factor as a function of X, which can be sent to other processes."""

    @abstractmethod
    def exact_loo(self) -> np.ndarray: ...

    @cached_property
    def evidence(self) -> pd.DataFrame:
        terms = self.posed.design.terms
        first = int(terms[0] == INTERCEPT)
        rows = [(*self.null_test(t), self.shape_probability(t)) for t in range(first, len(terms))]
        columns = ["prior_null", "pjap", "log_bayes_factor", "pjap_shape"]
        return pd.DataFrame(rows, index=pd.Index(terms[first:], name="term"), columns=columns, dtype=float)

    @property
    def pjap(self) -> Mapping[str, float]:
        """By term, the posterior probability of an effect anywhere."""
        return _ByTerm(self.evidence["pjap"], self.posed.design.term_name)

    @property
    def pjap_shape(self) -> Mapping[str, float]:
        """By term, Ma and Soriano's PJAP, which leaves out a vertical shift."""
        return _ByTerm(self.evidence["pjap_shape"], self.posed.design.term_name)

    @property
    def log_bayes_factor(self) -> Mapping[str, float]:
        """By term, the natural log of the Bayes factor for an effect; it stays finite where PJAP rounds to 1."""
        return _ByTerm(self.evidence["log_bayes_factor"], self.posed.design.term_name)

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
        design = self.posed.design
        index = design.terms.index(design.term_name(term))
        if design.terms[index] == INTERCEPT:
            raise InputError("The intercept has no labels to permute. Name a factor or covariate.")
        check_count("permutations", permutations)
        return self.permuted(
            index, Permutations(permutations, within, between, resolve_seed(random_seed), executor)
        )

    def permuted(self, term: int, plan: Permutations) -> PermutationTest:
        return permutation_test(self.posed, term, self.statistic(term), plan)

    def contrast(
        self,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        shape_only: bool = False,
        channel: str | None = None,
    ) -> FunctionPosterior:
        """As `Fit.contrast`; ``shape_only`` leaves out the scaling coefficient, so that each draw has mean zero."""
        f = super().contrast(variable, first, second, at=at)
        if not shape_only:
            return f.channel(channel)

        def centred(values: np.ndarray) -> np.ndarray:
            each = values.reshape(*values.shape[:-1], -1, len(self.posed.data.axis))
            return (each - each.mean(axis=-1, keepdims=True)).reshape(values.shape)

        shape = self.function(lambda: centred(f.draws.values[0]), f"{f.name} (shape)", centred(f.mean.values))
        return shape.as_difference().channel(channel)

    @property
    def draw_bytes(self) -> float:
        return 8.0 * self.run.draws * len(self.posed.grid) * (len(self.posed.term) + 3)

    def groups_to_save(self, draws: bool) -> dict[str, xr.Dataset]:
        # Past a few megabytes the seed stands in for the draws.
        return {"posterior": self.draws.dataset} if draws or self.draw_bytes < 8e6 else self.groups

    def loo(self) -> pd.Series:
        """Exact log p(curve i | the other curves) in the data's units, at the fitted hyperparameters."""
        return pd.Series(self.exact_loo(), name="elpd").rename_axis("curve")

    def headline(self) -> dict[str, object]:
        return {
            "log_evidence": self.log_evidence if np.isfinite(self.log_evidence) else None,
            "pjap": dict(self.pjap),
            "log_bayes_factor": dict(self.log_bayes_factor),
        }
