"""The columns of each term. The coding is symmetric in a factor's levels and free of a covariate's units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfanova._errors import InputError
from bayesfanova.data.factors import Factor
from bayesfanova.design.covariates import Covariate

INTERCEPT = "Intercept"
Variable = Factor | Covariate


@dataclass(frozen=True, eq=False)
class Term:
    """A product of variables. ``reduced`` marks those whose margin is in the model, as in R.

    Where that would repeat columns of earlier terms, as in a:b beside an intercept alone, ``parts`` lists the sets
    of factors whose contrasts are new, and the term has columns for each set.
    """

    variables: tuple[Variable, ...]
    reduced: tuple[bool, ...]
    coding: str
    parts: tuple[frozenset[Factor], ...] = ()

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables) or INTERCEPT

    @property
    def frame_columns(self) -> tuple[str, ...]:
        """The columns of the design table that it is computed from."""
        each = [v.columns if isinstance(v, Covariate) else [v.name] for v in self.variables]
        return tuple(dict.fromkeys(name for names in each for name in names))

    @property
    def column_names(self) -> list[str]:
        names = []
        for part in self.parts or [None]:
            each = [self._coding(v, part)[1] if isinstance(v, Factor) else v.names for v in self.variables]
            names += [":".join(filter(None, pieces)) or INTERCEPT for pieces in product(*each)]
        return names

    def matrix(self, frame: pd.DataFrame | None, rows: int) -> np.ndarray:
        """Rows for the fitted data (None) or for ``frame``, averaging over factors that it lacks."""
        blocks = []
        for part in self.parts or [None]:
            block = np.ones((rows, 1))
            for variable in self.variables:
                columns = self._columns(variable, part, frame)
                block = (block[:, :, None] * columns[:, None, :]).reshape(rows, -1)
            blocks.append(block)
        return np.hstack(blocks)

    def _is_reduced(self, variable: Variable) -> bool:
        return self.reduced[self.variables.index(variable)]

    def _coding(self, factor: Factor, part: frozenset[Factor] | None) -> tuple[np.ndarray, list[str]]:
        if part is None:
            return factor.coding(self.coding if self._is_reduced(factor) else "full")
        if factor in part:
            return factor.coding(self.coding)
        # Of unit length, so that the parts together are orthonormal over the cells.
        count = len(factor.levels)
        return np.full((count, 1), count**-0.5 if self.coding == "symmetric" else 1.0), [""]

    def _columns(
        self, variable: Variable, part: frozenset[Factor] | None, frame: pd.DataFrame | None
    ) -> np.ndarray:
        if isinstance(variable, Covariate):
            values = variable.values if frame is None else variable.evaluate(frame)
            return variable.standardise(values, self._is_reduced(variable))
        coding = self._coding(variable, part)[0]
        if frame is None:
            return coding[variable.codes]
        if variable.name in frame:
            return coding[[variable.index(level) for level in frame[variable.name]]]
        return coding.mean(axis=0, keepdims=True)


def coded_terms(products: Iterable[tuple[Variable, ...]], coding: str) -> list[Term]:
    """Distinct terms from low order to high, each reduced by the margins that are among them."""
    present = {frozenset(variables): variables for variables in products}
    has_constant = frozenset() in present
    terms = []
    for variables in sorted(present.values(), key=len):
        reduced = [frozenset(variables) - {variable} in present for variable in variables]
        if len(variables) == 1 and isinstance(variables[0], Factor):
            reduced = [has_constant]
            has_constant = True
        terms.append(Term(variables, tuple(reduced), coding))
    return terms


def without_overlap(terms: list[Term]) -> list[Term]:
    """The same span, with no term repeating the contrasts of an earlier one.

    A term spans its covariates times the contrasts of each subset of its factors.
    """
    spanned: set[frozenset[Variable]] = set()
    result = []
    for term in terms:
        factors = [variable for variable in term.variables if isinstance(variable, Factor)]
        covariates = frozenset(term.variables).difference(factors)
        reduced = {variable for variable, flag in zip(term.variables, term.reduced) if flag} - covariates
        subsets = [frozenset(chosen) for k in range(len(factors) + 1) for chosen in combinations(factors, k)]
        coded = [subset for subset in subsets if reduced <= subset]
        new = [subset for subset in subsets if covariates | subset not in spanned]
        spanned.update(covariates | subset for subset in subsets)
        result.append(term if new == coded else Term(term.variables, term.reduced, term.coding, tuple(new)))
    return result


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Random effects that share a variance: ``Z`` has a column for each level and each column of ``term``.

    Terms with the same ``block`` are correlated in lme4's sense.
    """

    name: str
    Z: sparse.csr_array
    levels: tuple[str, ...]
    group: Factor | None = None
    term: Term | None = None
    group_columns: tuple[str, ...] = ()
    block: int = 0

    @property
    def unit_of_curve(self) -> np.ndarray:
        """For a raw matrix, the column in which each row is largest."""
        return np.ravel(abs(self.Z).argmax(axis=1)) if self.group is None else self.group.codes


def random_term(term: Term, group: Factor, columns: tuple[str, ...], block: int) -> RandomTerm:
    """The effects of ``term`` within each level of ``group``, which crosses ``columns``."""
    name = f"{term.name if term.variables else 1}|{group.name}"
    n = len(group.codes)
    if len(group.levels) < 2:
        raise InputError(f"{group.name!r} has one level, so it cannot be a random effect. Leave it out.")
    values = term.matrix(None, n)
    width = values.shape[1]
    row = np.repeat(np.arange(n), width)
    col = (group.codes[:, None] * width + np.arange(width)).ravel()
    Z = sparse.csr_array((values.ravel(), (row, col)), shape=(n, len(group.levels) * width))
    suffixes = [""] if width == 1 else [f" {column}" for column in term.column_names]
    levels = tuple(level + suffix for level in group.levels for suffix in suffixes)
    return RandomTerm(name, Z, levels, group, term, columns, block)
