"""What the curves show that their formula leaves out: units that respond in their own ways, curved effects, and
effects that rest on one curve.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from bayesfanova._errors import listing
from bayesfanova.assumptions.residuals import ALARM, spanned, standardised
from bayesfanova.core.problem import Problem
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order, spread_out
from bayesfanova.data.images import surface_of
from bayesfanova.design.design import Design
from bayesfanova.design.syntax import quoted, write
from bayesfanova.design.terms import INTERCEPT, Term
from bayesfanova.estimates.residuals import coarsest, groupings, leverages, rows_by_unit, unexplained
from bayesfanova.runtime.display import plain, position

# Enough to see what matters, at a cost that does not grow.
MOST_UNITS, MOST_ROWS, MOST_POINTS = 40, 2400, 128
MOVED = 2.0  # standard errors, by which one curve must move an effect to be named
PLAIN = 0.1  # the share of the residual variance at some x that a curved effect must explain


def some_rows(values: np.ndarray, unit: Factor) -> np.ndarray:
    """Of units with several curves, whatever their labels and the order of the rows."""
    members = [rows for rows in rows_by_unit(canonical_order(values), unit) if len(rows) > 2]
    members = [members[i] for i in spread_out(len(members), MOST_UNITS)]
    chosen = [rows[spread_out(len(rows), MOST_ROWS // len(members))] for rows in members]
    return np.concatenate([np.zeros(0, int), *chosen])


def beyond(columns: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the ``columns`` add to an orthonormal ``basis``."""
    directions, sizes, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    return directions[:, sizes > 1e-8]


def chance_alike(added: np.ndarray, left: np.ndarray, dof: int) -> float:
    """The p-value of an F test that is summed over x, with Satterthwaite's degrees of freedom; 1 for a slight effect.

    ``left`` (rows, T) are residuals with ``dof`` degrees of freedom, and ``added`` the orthonormal columns to test.
    """
    first, second = added.shape[1], dof - added.shape[1]
    if not first or second < 2 or not left.size:
        return 1.0
    explained = added.T @ left
    left = left - added @ explained
    products = left.T @ left
    if not (total := products.trace()) > 1e-20:
        return 0.0
    ratio = (explained**2).sum() / first / (total / second)
    squares = ((products**2).sum() - total**2 / second) / ((second - 1) * (second + 2))
    dimension = np.clip((total / second) ** 2 / max(squares, 1e-300), 1, 30)
    return float(special.fdtrc(first * dimension, second * dimension, ratio)) if ratio > 1.25 else 1.0


def _own_responses(design: Design, values: np.ndarray, unit: Factor) -> Iterator[tuple[float, Term]]:
    """Each term that varies within the units, with the chance of responses so unlike if they were all alike."""
    if len(terms := design.within_terms(unit)) < 2 or not len(rows := some_rows(values, unit)):
        return
    basis, member = linalg.orth(spanned(design, rows)), unit.codes[rows, None] == np.unique(unit.codes[rows])
    left = standardised(values[rows] - basis @ (basis.T @ values[rows]))
    for term in terms:
        crossed = member[:, :, None] * term.matrix(None, len(values))[rows, None]
        if (added := beyond(crossed.reshape(len(rows), -1), basis)).size:
            yield chance_alike(added, left, len(rows) - basis.shape[1]), term


def _with_term(design: Design, unit: Factor, term: Term) -> str:
    """The formula, with a response of each unit to the term."""
    columns = next((random.group_columns for random in design.random if random.group is unit), (unit.name,))
    text, group = design.formula.text, ":".join(map(quoted, columns))
    if not term.variables:
        return f"{text} + (1|{group})"
    if all(isinstance(variable, Factor) for variable in term.variables):
        shown = ":".join(map(quoted, term.frame_columns))
        whole, extra = f"(1|{group}/{shown})", f"(1|{group}:{shown})"
        whole = whole if len(term.variables) == len(columns) == 1 else f"(1|{group}) + {extra}"
    else:
        shown = ":".join(
            f"C({quoted(variable.name)})" if isinstance(variable, Factor) else write(variable.expression)
            for variable in term.variables
        )
        whole, extra = f"({shown}|{group})", f"(0 + {shown}|{group})"
    name = re.escape(group)
    found = list(
        re.finditer(rf"\(\s*1\s*\|\s*{name}\s*\)|\bC\({name}\)|(?<![|:/*\w]){name}(?![|:/*\w])", text)
    )
    if len(found) == 1 and text[: found[0].start()].count("(") == text[: found[0].start()].count(")"):
        return text[: found[0].start()] + whole + text[found[0].end() :]
    return f"{text} + {extra}"


class Advice(NamedTuple):
    formula: str
    reason: str


def fuller_formula(design: Design, curves: Curves, warning: bool = False) -> Advice | None:
    """The formula with the units' own responses and slopes, if their replicates show any that it leaves out.

    Terms are added one at a time: the simplest first, and of those the clearest. A ``warning`` needs more evidence,
    since a needless term costs little. It also takes fixed factors that are named like subjects for units.
    """
    if not groupings(design, by_name=warning):
        return None
    values = fill_gaps(curves)
    values, added = values[:, spread_out(values.shape[1], MOST_POINTS)], dict[str, list[str]]()
    while tests := [
        (len(unit.levels), len(term.variables), chance, unit, term)
        for unit in groupings(design, by_name=warning).values()
        for chance, term in _own_responses(design, values, unit)
        if term.name not in added.get(unit.name, [])
    ]:
        if not (shown := [test for test in tests if test[2] * len(tests) < (0.01 if warning else 0.05)]):
            break
        *_, unit, term = min(shown, key=lambda test: test[:3])
        added.setdefault(unit.name, []).append(term.name)
        design = Design(_with_term(design, unit, term), design.frame)
    each = []
    for name, terms in added.items():
        responses = [term for term in terms if term != INTERCEPT]
        each += [f"the levels of {name!r} differ in their mean curves"] if INTERCEPT in terms else []
        each += [f"the levels of {name!r} respond differently to {listing(responses)}"] if responses else []
    return (
        Advice(design.formula.text, f"The replicates show that {', and that '.join(each)}") if added else None
    )


def _lone_levels(design: Design, unit: Factor) -> Iterator[str]:
    first = np.unique(unit.codes, return_index=True)[1]
    for name, factor in design.factors.items():
        if name not in unit.name.split(":") and (factor.codes[first][unit.codes] == factor.codes).all():
            counts = np.bincount(factor.codes[first])
            if lone := [level for level, count in zip(factor.levels, counts) if count == 1]:
                yield (
                    f"Level {listing(lone)} of {name!r} rests on one {unit.name} each, so its effect cannot "
                    f"be told from that {unit.name}'s own."
                )


def about_units(problem: Problem, own_responses: bool = False) -> list[str]:
    """Units that respond in their own ways, unless the model allows for that; and levels that rest on one unit."""
    design, data = problem.design, problem.data
    if not isinstance(data, Curves):
        return []
    found = [
        warning for unit in groupings(design, by_name=True).values() for warning in _lone_levels(design, unit)
    ]
    if not own_responses and (advice := fuller_formula(design, data, warning=True)):
        found.append(
            f"{advice.reason}, and the formula leaves that out, so its bands are too narrow. Use the formula "
            f"{advice.formula}"
        )
    return found


def _bend(design: Design, values: np.ndarray, z: np.ndarray) -> int | None:
    """The point at which a square and a cube of the column ``z`` most plainly improve the fit, if they do anywhere.

    Each has a t test at each x, with the larger of its usual standard error and one that takes units as wholes.
    """
    X, powers = np.column_stack([design.X, np.ones(len(z))]), z[:, None] ** np.array([2, 3])
    unit = coarsest(design)
    codes = np.arange(len(z)) if unit is None else unit.codes
    member = sparse.csr_array((np.ones(len(z)), (codes, np.arange(len(z)))))

    def within(columns: np.ndarray) -> np.ndarray:
        return columns - (member @ columns / np.bincount(codes)[:, None])[codes]

    if varies := bool((member @ within(z[:, None]) ** 2 > 1e-9).mean() > 0.5):
        X, powers, values = within(X), within(powers), within(values)
    else:  # the units' means are the independent curves
        X, powers, values = (member @ part / np.bincount(codes)[:, None] for part in (X, powers, values))
        member = sparse.eye_array(len(X), format="csr")
    basis = beyond(X, X[:, :0])
    square = beyond(powers[:, :1], basis)
    added = np.hstack([square, beyond(powers[:, 1:], np.hstack([basis, square]))])
    free = len(X) - basis.shape[1] - added.shape[1] - varies * member.shape[0]
    dof = min(member.shape[0] - 1, free)
    if dof < 2 or not added.size:
        return None
    estimates = added.T @ values
    left = values - basis @ (basis.T @ values) - added @ estimates
    squares = (left**2).sum(axis=0) + 1e-24 * (values**2).sum(axis=0).max() + 1e-300
    by_unit = np.array([((member @ (column[:, None] * left)) ** 2).sum(axis=0) for column in added.T])
    t2 = (estimates**2 / np.maximum(squares / free, by_unit * member.shape[0] / dof)).max(axis=0)
    share = 1 - squares / (squares + (estimates**2).sum(axis=0))
    share *= t2 > special.fdtri(1, dof, 1 - ALARM / estimates.size)
    return int(share.argmax()) if share.max() > PLAIN else None


def _place(data: Curves, at: int) -> str:
    surface = surface_of(data)
    where = surface.place(at) if surface else f"{data.x_label} = {position(data.grid[at], data.grid)}"
    return f"{where} in {data.channels[at // len(data.axis)]}" if data.channels else where


def lone_influences(problem: Problem) -> list[str]:
    """Covariates whose effect at some x rests on one outlying curve, among independent ones."""
    design, data, found = problem.design, problem.data, []
    if not isinstance(data, Curves) or isinstance(data, Counts) or design.random or not design.variables:
        return []
    names = [name for name, predictor in design.numeric.items() if predictor.values.nunique() > 2]
    if not names or (dof := len(data) - design.X.shape[1] - 1) < 3:
        return []
    left, leverage = unexplained(fill_gaps(data), design.X), leverages(design.X)
    free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf)[:, None]
    squares = (left**2).sum(axis=0)
    t2 = left**2 / free / ((squares - left**2 / free).clip(0) / dof + 1e-20 * squares.max() + 1e-300)
    t2 *= t2 > special.fdtri(1, dof, 1 - ALARM / t2.size)  # the outliers, by their studentised residuals
    for name in names:
        others = [t for t in range(len(design.terms)) if name not in design.term_variables(t)]
        rest = design.X[:, np.isin(design.term_of_column, others)]
        added = leverage - (beyond(rest, rest[:, :0]) ** 2).sum(axis=1)
        moved = np.sqrt(t2 * added.clip(0)[:, None] / free)
        row, at = divmod(int(moved.argmax()), len(data.grid))
        if moved[row, at] > MOVED:
            found.append(
                f"The curve in data row {row + 1}, with {name} = {plain(design.frame[name].iloc[row])}, lies far from "
                f"the others at {_place(data, at)}. It alone moves the effect of {name} there by {moved[row, at]:.1f} "
                "standard errors. Check it, and see whether the findings hold without it."
            )
    return found


def bend_in(design: Design, data: Curves, name: str) -> int | None:
    """The point at which a covariate's straight line most plainly misfits, if it has one and that does."""
    alone = [t for t in range(len(design.terms)) if design.term_variables(t) == (name,)]
    z = design.X[:, np.isin(design.term_of_column, alone)]
    return _bend(design, fill_gaps(data), z[:, 0]) if z.shape[1] == 1 else None


def misfit_lines(problem: Problem) -> list[str]:
    """Covariates whose effect is plainly curved, where the formula gives them a straight line."""
    design, data, found = problem.design, problem.data, []
    if not isinstance(data, Curves) or isinstance(data, Counts) or not design.variables:
        return []
    for name in design.numeric:
        if (at := bend_in(design, data, name)) is not None:
            line = next(term for t, term in enumerate(design.terms) if design.term_variables(t) == (name,))
            found.append(
                f"A straight line in {line} fits badly: the effect is curved, most plainly at {_place(data, at)}. The "
                f"line can miss it or misstate it. Write s({quoted(name)}), poly({quoted(name)}, 2) or "
                f"bs({quoted(name)}, df=4) in its place."
            )
    return found
