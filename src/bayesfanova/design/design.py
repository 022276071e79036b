"""The design matrices of a formula on a table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from bayesfanova._errors import InputError, check_choice, listing, unknown
from bayesfanova.data.factors import Factor, column
from bayesfanova.design import warnings
from bayesfanova.design.covariates import Covariate
from bayesfanova.design.formula import Formula, parse
from bayesfanova.design.predictors import Categorical, Numeric, Predictor
from bayesfanova.design.smooth import Bends, is_smooth
from bayesfanova.design.syntax import Node, read_random_term, read_term, unwrapped, write
from bayesfanova.design.terms import (
    INTERCEPT,
    RandomTerm,
    Term,
    Variable,
    coded_terms,
    random_term,
    without_overlap,
)

__all__ = ["INTERCEPT", "Design", "RandomTerm"]
MOST_COLUMNS = 1000


class Design:
    """The fixed effects and the random terms of a formula.

    Parameters
    ----------
    formula : str or Formula
    frame : DataFrame
        A row for each curve.
    coding : {"symmetric", "treatment"}
        Orthonormal contrasts, or differences from the first level.

    Attributes
    ----------
    X : ndarray, shape (n, p)
        Of full rank. ``columns`` names its columns, and ``term_of_column`` gives their places in ``terms``.
    random : list of RandomTerm
    penalised : list of int
        The places of the terms that hold the bends of an s().
    factors, numeric : dict
        The fixed effects' factors, and their numeric columns, by name. `predictors` has both.
    variables : dict
        Each factor and covariate by name, with those of random slopes.
    """

    def __init__(self, formula: str | Formula, frame: pd.DataFrame, coding: str = "symmetric") -> None:
        check_choice("coding", coding, ("symmetric", "treatment"))
        self.formula = formula if isinstance(formula, Formula) else parse(formula)
        self.frame = frame
        if not self.formula.fixed:
            raise InputError(f"The formula {self.formula.text!r} has no fixed effects. Keep the intercept.")
        self.variables: dict[str, Variable] = {}
        products = [tuple(dict.fromkeys(map(self._variable, read_term(term)))) for term in self.formula.fixed]
        self._terms = without_overlap(coded_terms(products, coding))
        used = [variable for term in self._terms for variable in term.variables]
        self.factors = {variable.name: variable for variable in used if isinstance(variable, Factor)}
        numeric = {name: v.predictor(name) for v in used if isinstance(v, Covariate) for name in v.columns}
        self.numeric: dict[str, Numeric] = dict(sorted(numeric.items()))
        for factor in self.factors.values():
            if len(factor.levels) < 2:
                raise InputError(
                    f"Factor {factor.name!r} has the one level {factor.levels[0]!r}. Leave it out."
                )
        widest = max(self._terms, key=lambda term: len(term.column_names))
        if (count := sum(len(term.column_names) for term in self._terms)) > MOST_COLUMNS:
            raise InputError(
                f"The formula has {count} fixed effects, most of them for {widest.name!r}, and the limit is "
                f"{MOST_COLUMNS}. A column of identifiers belongs in a random effect, as in (1|{widest.name})."
            )
        blocks = [term.matrix(None, len(frame)) for term in self._terms]
        self.X: np.ndarray = np.hstack(blocks)
        self.terms = [term.name for term in self._terms]
        self.columns = [name for term in self._terms for name in term.column_names]
        self.term_of_column: np.ndarray = np.repeat(
            np.arange(len(blocks)), [block.shape[1] for block in blocks]
        )
        self.penalised = [
            t for t, term in enumerate(self._terms) if any(isinstance(v, Bends) for v in term.variables)
        ]
        self.random = self._random_terms(coding)
        self._check_rank()

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        """Each column of the table that the fixed effects use."""
        return {**{name: Categorical(name, factor) for name, factor in self.factors.items()}, **self.numeric}

    @cached_property
    def column_weights(self) -> np.ndarray:
        """(p,): how much each column says of its term's size. Of an s(), only the gentlest bends say much."""
        weights = np.ones(self.X.shape[1])
        for columns in (self.term_of_column == term for term in self.penalised):
            squares = (self.X[:, columns] ** 2).mean(axis=0)
            weights[columns] = (squares / squares.max()) ** 2
        return weights

    def _variable(self, node: Node) -> Variable:
        inner = unwrapped(node)
        name = dict(self.formula.names).get(write(node), write(inner, backticks=False))
        is_factor = inner is not node
        if node.kind == "name":
            is_factor = column(self.frame, name).dtype.kind not in "iuf"
        if name not in self.variables and is_smooth(node):
            self.variables[name] = Bends.of(self.frame, name, node, self._factors_with(node))
        if name not in self.variables:
            self.variables[name] = (
                Factor.read(self.frame, name) if is_factor else Covariate.read(self.frame, name, node)
            )
        variable = self.variables[name]
        if isinstance(variable, Factor) != is_factor:
            raise InputError(f"The formula uses {name!r} both as a factor and as a number. Choose one.")
        if isinstance(variable, Covariate) and variable.expression != node:
            raise InputError(f"{name!r} stands for two different covariates. Rename the column.")
        return variable

    def _factors_with(self, node: Node) -> list[str]:
        """Those in an interaction with the node."""
        terms = (term for term in map(read_term, self.formula.fixed) if node in term)
        others = (self._variable(other) for term in terms for other in term if not is_smooth(other))
        return sorted({other.name for other in others if isinstance(other, Factor)})

    def _random_terms(self, coding: str) -> list[RandomTerm]:
        by_group: dict[tuple[str, ...], dict[tuple[Variable, ...], int]] = {}
        for text, block in zip(self.formula.random, self.formula.blocks, strict=True):
            nodes, columns = read_random_term(text)
            by_group.setdefault(columns, {})[tuple(map(self._variable, nodes))] = block
        result = []
        for columns, blocks in by_group.items():
            group = Factor.crossing(self.frame, columns)
            for term in coded_terms(blocks, coding):
                result.append(random_term(term, group, columns, blocks[term.variables]))
        return result

    def _check_rank(self) -> None:
        norms = np.linalg.norm(self.X, axis=0)
        null = null_space(np.linalg.qr(self.X / np.where(norms > 0, norms, 1), mode="r"), rcond=1e-9)
        if null.size:
            involved = np.flatnonzero(np.abs(null).max(axis=1) > 1e-6)
            terms = dict.fromkeys(self.terms[t] for t in self.term_of_column[involved])
            raise InputError(
                f"The design is rank deficient: the columns {listing(self.columns[i] for i in involved)} "
                f"(terms {listing(terms)}) are constant or linearly dependent. Drop a term. An interaction needs "
                "every combination of levels, and subjects nested in groups belong in a random effect, (1|subject)."
                + (" A smooth term may need fewer knots, as in s(age, k=4)." if self.penalised else "")
            )

    def refuse_unreplicated(self) -> None:
        """For what a user asks. A refit of some of the rows may be left so, and then rests on its priors."""
        for term in self.random:
            if term.group is not None and len(term.group.levels) == len(self.X):
                raise InputError(
                    f"Each level of {term.group.name!r} has one curve, so ({term.name}) cannot be told from the "
                    "residual. The curves are already independent: leave that term out."
                )

    def term_variables(self, index: int) -> tuple[str, ...]:
        """The columns of ``frame`` that the fixed term at ``index`` involves."""
        return self._terms[index].frame_columns

    def within_terms(self, unit: Factor) -> list[Term]:
        """An intercept, and the part of each fixed and random term that varies within the levels of ``unit``."""
        first = np.unique(unit.codes, return_index=True)[1][unit.codes]

        def varies(variable: Variable) -> bool:
            values = variable.codes if isinstance(variable, Factor) else variable.values
            return not np.allclose(values, values[first], rtol=0, atol=1e-9 * np.ptp(values))

        terms = [*self._terms, *(random.term for random in self.random if random.term)]
        products = [tuple(filter(varies, term.variables)) for term in terms]
        return without_overlap(coded_terms([(), *products], "symmetric"))

    def term_name(self, name: str) -> str:
        """The term as the design spells it: without C() or backticks, in the formula's order."""
        if name in self.terms:
            return name
        name = re.sub(r"^(s\(.*?),\s*by\s*=\s*(.*)\)$", r"\1):\2", str(name))
        for ignored in (r"`| (?=:|$)|(?<=:) |^ ", r"[\s`]", r"[\s`()]"):
            found = [term for term in self.terms if _spelling(term, ignored) == _spelling(str(name), ignored)]
            if len(found) == 1:
                return found[0]
        raise unknown("term", name, self.terms)

    def variable_name(self, key: str) -> str:
        """A fixed-effect column, which may be written as in the formula."""
        name = key if key in self.frame else re.sub(r"^C\((.*)\)$", r"\1", str(key)).strip("`")
        check_choice("fixed-effect variable", name, self.predictors)
        return name

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """Design rows for new curves, in the fitted coding."""
        return np.hstack([term.matrix(frame, len(frame)) for term in self._terms])

    def setting(self, at: Mapping[str, object] | None) -> pd.DataFrame:
        """A one-row table for ``at``, with the covariates that it leaves out at their means.

        Where a term has no value at the means, as with I(1/x) at 0, they take the nearest curve's values.
        """
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f"Give a dict from column to level, such as {{'group': 'control'}}, not {at!r}.")
        given = {self.variable_name(key): value for key, value in (at or {}).items()}
        for name, value in given.items():
            if name in self.numeric and not isinstance(value, int | float | np.number):
                raise InputError(
                    f"{name!r} was read as a number, so it has no level {value!r}. Write C({name})."
                )
        observed = self.frame[list(self.numeric)].astype(float)
        means = observed.mean().clip(observed.min(), observed.max())  # rounding can leave the range
        at_means = pd.DataFrame([means.to_dict() | given], index=[0])
        if given.keys() >= set(self.numeric) or self.is_defined(at_means):
            return at_means
        distance = (((observed - means) / observed.std()) ** 2).sum(axis=1)
        return pd.DataFrame([observed.iloc[distance.argmin()].to_dict() | given], index=[0])

    def is_defined(self, frame: pd.DataFrame) -> bool:
        with suppress(InputError):
            self.rows(frame)
            return True
        return False

    def describe(self) -> list[str]:
        """How each variable was read."""
        lines = [predictor.describe() for predictor in self.predictors.values()]
        return lines + [f"({term.name}): {len(term.levels)} random effects" for term in self.random]

    def warnings(self) -> list[str]:
        """Signs that the formula does not say what its author meant."""
        found = [text for predictor in self.predictors.values() for text in predictor.warnings()]
        for variable in self.variables.values():
            if isinstance(variable, Factor):
                found += warnings.about_factor(variable)
        modelled = {*self.variables, *(name for term in self.random for name in term.group_columns)}
        for name, values in self.frame.items():
            if name not in modelled:
                found += warnings.about_unused_column(name, values)
        return found


def _spelling(term: str, ignored: str) -> list[str]:
    plain = re.sub(r"\bC\((.*?)\)", r"\1", term).replace("^", "**")
    return sorted(re.sub(ignored, "", plain).split(":"))
