"""From a formula to design matrices.

formulae parses; the coding is done here because it has to be symmetric in a factor's levels and free
of a covariate's units, and because labels from a file must never reach an evaluator.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import formulae
import numpy as np
import pandas as pd
from scipy.linalg import null_space

from bayesfanova._errors import InputError, check_choice, listing, unknown
from bayesfanova.data.variables import Covariate, Factor

INTERCEPT = "Intercept"
_UNIT_NAMES = re.compile(
    r"(subj(ect)?|participant|patient|person|individual|animal|rat|mouse|id)s?([_ .]?id)?", re.I
)
_LABEL_NAMES = re.compile(r"group|condition|treatment|class|label|batch|site|block|session|sex", re.I)


@dataclass(frozen=True, eq=False)
class Term:
    """A product of variables. ``reduced`` marks those whose margin is in the model, as in R."""

    variables: tuple[Factor | Covariate, ...]
    reduced: tuple[bool, ...]
    coding: str

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables) or INTERCEPT

    def _coding(self, factor: Factor, reduced: bool) -> tuple[np.ndarray, list[str]]:
        return factor.coding(self.coding if reduced else "full")

    @property
    def column_names(self) -> list[str]:
        parts = [
            self._coding(v, reduced)[1] if isinstance(v, Factor) else v.names
            for v, reduced in zip(self.variables, self.reduced)
        ]
        return [":".join(names) or INTERCEPT for names in product(*parts)]

    def matrix(self, frame: pd.DataFrame | None, rows: int) -> np.ndarray:
        """Rows for the fitted data (None) or for ``frame``, averaging over factors that it lacks."""
        result = np.ones((rows, 1))
        for variable, reduced in zip(self.variables, self.reduced):
            if isinstance(variable, Covariate):
                part = variable.standardise(
                    variable.values if frame is None else variable.evaluate(frame), reduced
                )
            elif frame is None:
                part = self._coding(variable, reduced)[0][variable.codes]
            elif variable.name in frame:
                part = self._coding(variable, reduced)[0][[variable.index(v) for v in frame[variable.name]]]
            else:
                part = self._coding(variable, reduced)[0].mean(axis=0, keepdims=True)
            result = (result[:, :, None] * part[:, None, :]).reshape(rows, -1)
        return result


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Random effects that share a variance: ``Z`` has a column for each level and each column of ``term``."""

    name: str
    Z: Any
    levels: tuple[str, ...]
    group: Factor | None = None
    term: Term | None = None
    group_columns: tuple[str, ...] = ()


class Design:
    """The fixed effects ``X`` (n, p), the term of each column, and the random terms of a formula."""

    def __init__(self, formula: str, frame: pd.DataFrame, coding: str = "symmetric") -> None:
        check_choice("coding", coding, ("symmetric", "treatment"))
        self.frame, self._coding = frame, coding
        self.variables: dict[str, Factor | Covariate] = {}
        description = _parse(formula)
        self._terms = self._build(description.common_terms)
        if not self._terms:
            raise InputError(f"The formula {formula!r} has no fixed effects. Keep the intercept.")
        self.factors = {v.name: v for term in self._terms for v in term.variables if isinstance(v, Factor)}
        for factor in self.factors.values():
            if len(factor.levels) < 2:
                raise InputError(
                    f"Factor {factor.name!r} has the one level {factor.levels[0]!r}. Leave it out."
                )
        self.covariates = sorted(
            {name for t in self._terms for v in t.variables if isinstance(v, Covariate) for name in v.columns}
        )
        blocks = [term.matrix(None, len(frame)) for term in self._terms]
        self.X: np.ndarray = np.hstack(blocks)
        self.terms = [term.name for term in self._terms]
        self.columns = [name for term in self._terms for name in term.column_names]
        self.term_of_column = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self.random = self._random_terms(description.group_terms)
        self._check_rank()

    def _variable(self, component: Any) -> Factor | Covariate:
        name, call = str(component.name), getattr(component, "call", None)
        if getattr(component, "reference", None) is not None:
            raise InputError(f"{name}[...] is not supported: name the column alone and use fit.contrast.")
        wrapped = call is not None and call.callee == "C"
        if call is not None and wrapped:
            if len(call.args) != 1 or call.kwargs or not hasattr(call.args[0], "name"):
                raise InputError(f"C() takes one column name, as in C(subject), not {name}.")
            name, call = call.args[0].name, None
        if call is None and name not in self.frame:
            raise unknown("column", name, self.frame.columns)
        is_factor = wrapped or (call is None and self.frame[name].dtype.kind not in "iuf")
        if name not in self.variables:
            self.variables[name] = (
                Factor.read(self.frame, name) if is_factor else Covariate(name, self.frame, call)
            )
        if isinstance(self.variables[name], Factor) != is_factor:
            raise InputError(f"The formula uses {name!r} both as a factor and as a number. Choose one.")
        return self.variables[name]

    def _build(self, parsed: list[Any]) -> list[Term]:
        products = [tuple(self._variable(c) for c in getattr(term, "components", ())) for term in parsed]
        present = {frozenset(variables): variables for variables in products}
        terms, spanned = [], frozenset() in present
        for variables in sorted(present.values(), key=len):
            reduced = [frozenset(variables) - {v} in present for v in variables]
            if len(variables) == 1 and isinstance(variables[0], Factor):
                reduced, spanned = [spanned], True
            terms.append(Term(variables, tuple(reduced), self._coding))
        return terms

    def _random_terms(self, parsed: list[Any]) -> list[RandomTerm]:
        from scipy import sparse

        by_group: dict[tuple[str, ...], list[Any]] = {}
        for item in parsed:
            names = (c.call.args[0].name if hasattr(c, "call") else c.name for c in item.factor.components)
            by_group.setdefault(tuple(names), []).append(item.expr)
        result, n = [], len(self.frame)
        for columns, expressions in by_group.items():
            group = Factor.crossing(self.frame, columns)
            if len(group.levels) < 2:
                raise InputError(
                    f"{group.name!r} has one level, so it cannot be a random effect. Leave it out."
                )
            for term in self._build(expressions):
                name = f"{term.name if term.variables else 1}|{group.name}"
                values = term.matrix(None, n)
                width = values.shape[1]
                if len(group.levels) == n:
                    raise InputError(
                        f"Each level of {group.name!r} has one curve, so ({name}) cannot be told from the "
                        "residual. The curves are already independent: leave that term out."
                    )
                where = (
                    np.repeat(np.arange(n), width),
                    (group.codes[:, None] * width + np.arange(width)).ravel(),
                )
                Z = sparse.csr_array((values.ravel(), where), shape=(n, len(group.levels) * width))
                suffixes = [""] if width == 1 else [f" {column}" for column in term.column_names]
                levels = tuple(level + suffix for level in group.levels for suffix in suffixes)
                result.append(RandomTerm(name, Z, levels, group, term, columns))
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
            )

    def term_name(self, name: str) -> str:
        """The term as the design spells it: without C() or backticks, in the formula's order."""
        wanted = sorted(part.strip(" `") for part in re.sub(r"\bC\((.*?)\)", r"\1", str(name)).split(":"))
        for term in self.terms:
            if name == term or sorted(term.split(":")) == wanted:
                return term
        raise unknown("term", name, self.terms)

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """Design rows for new curves, in the fitted coding."""
        return np.hstack([term.matrix(frame, len(frame)) for term in self._terms])

    def setting(self, at: Mapping[str, Any] | None) -> pd.DataFrame:
        """A one-row table for ``at``, with the covariates that it leaves out at their means."""
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f"Give a dict from column to level, such as {{'group': 'control'}}, not {at!r}.")
        values: dict[str, Any] = {name: self.frame[name].mean() for name in self.covariates}
        for key, value in (at or {}).items():
            name = self.variable_name(key)
            if name in self.covariates and not isinstance(value, int | float | np.number):
                raise InputError(
                    f"{name!r} was read as a number, so it has no level {value!r}. Write C({name})."
                )
            values[name] = value
        return pd.DataFrame({name: [value] for name, value in values.items()}, index=[0])

    def variable_name(self, key: str) -> str:
        """A fixed-effect column, which may be written as in the formula."""
        name = key if key in self.frame else re.sub(r"^C\((.*)\)$", r"\1", str(key)).strip("`")
        check_choice("fixed-effect variable", name, [*self.factors, *self.covariates])
        return name

    def describe(self) -> list[str]:
        """How each variable was read."""
        lines = [
            f"{f.name}: factor with {len(f.levels)} levels ({listing(f.levels)})"
            for f in self.factors.values()
        ]
        lines += [f"{name}: covariate with mean {self.frame[name].mean():.4g}" for name in self.covariates]
        return lines + [f"({term.name}): {len(term.levels)} random effects" for term in self.random]

    def doubts(self) -> list[str]:
        """Signs that the formula does not say what its author meant."""
        found = []
        for name in self.covariates:
            values = self.frame[name]
            named = _UNIT_NAMES.fullmatch(name) or _LABEL_NAMES.fullmatch(name)
            counts = (
                2 < values.nunique() <= len(values) / 2
                and values.max() - values.min() + 1 == values.nunique()
            )
            if (values % 1 == 0).all() and values.nunique() > 2 and (named or counts):
                found.append(
                    f"{name!r} is read as a number, but its {values.nunique()} whole values look like labels. "
                    f"If they are, write C({name})."
                )
        for factor in (variable for variable in self.variables.values() if isinstance(variable, Factor)):
            folded = [level.casefold().rstrip(". ") for level in factor.levels]
            if alike := [
                level for level, key in zip(factor.levels, folded) if len(key) > 2 and folded.count(key) > 1
            ]:
                found.append(
                    f"{factor.name!r} has the levels {listing(alike)}, which count as different. Is one mistyped?"
                )
        modelled = {*self.variables, *(name for term in self.random for name in term.group_columns)}
        for name, values in self.frame.items():
            if _UNIT_NAMES.fullmatch(name) and name not in modelled and 1 < values.nunique() < values.count():
                found.append(
                    f"The formula treats {len(values)} curves as independent, but column {name!r} shows that they "
                    f"come from {values.nunique()} units, so bands may be too narrow. Add (1|{name}) in the wfmm "
                    f"or robust model, or C({name}) if each unit meets every condition."
                )
        return found


def _parse(formula: str) -> Any:
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first and is text, such as 'group + (1|subject)', not {type(formula).__name__}."
        )
    text = formula.strip().removeprefix("~").strip()
    if "~" in re.sub("`.*?`", "", text):
        raise InputError(
            f"The curves are the response, so write the right-hand side only: {text.split('~')[-1].strip()!r}."
        )
    try:
        # Intercepts and slopes are independent here, so lme4's || means the same as |.
        return formulae.model_description(text.replace("||", "|"))
    except Exception as error:  # formulae's scanner, parser and resolver share no base class
        raise InputError(
            f"Cannot read the formula {formula!r} ({error}). Write it like 'group * C(time) + (1|subject)', "
            "with backticks around names that contain spaces."
        ) from None
