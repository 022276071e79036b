"""What stands behind a fit with a closed form: the evidence for each term."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.core.posterior import Posterior
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.design.design import INTERCEPT
from bayesfanova.exact.permutation import Permutations, PermutationTest, Statistic, permutation_test


class ExactPosterior(Posterior):
    problem: WaveletProblem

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
        terms = self.problem.design.terms
        first = int(terms[0] == INTERCEPT)
        rows = [(*self.null_test(t), self.shape_probability(t)) for t in range(first, len(terms))]
        columns = ["prior_null", "pjap", "log_bayes_factor", "pjap_shape"]
        return pd.DataFrame(rows, index=pd.Index(terms[first:], name="term"), columns=columns, dtype=float)

    def log_bayes_factors(self) -> dict[str, float]:
        return self.evidence["log_bayes_factor"].to_dict()

    def permuted(self, term: int, plan: Permutations) -> PermutationTest:
        return permutation_test(self.problem, term, self.statistic(term), plan)

    @property
    def draw_bytes(self) -> float:
        return 8.0 * self.run.draws * len(self.problem.grid) * (len(self.problem.term) + 3)

    def groups_to_save(self, draws: bool) -> dict[str, xr.Dataset]:
        # Past a few megabytes the seed stands in for the draws.
        return {"posterior": self.draws.dataset} if draws or self.draw_bytes < 8e6 else self.groups

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"Evidence for each term": self.evidence} if len(self.evidence) else {}

    def headline(self) -> dict[str, object]:
        return {
            "log_evidence": self.log_evidence if np.isfinite(self.log_evidence) else None,
            "pjap": self.evidence["pjap"].to_dict(),
            "log_bayes_factor": self.log_bayes_factors(),
        }
