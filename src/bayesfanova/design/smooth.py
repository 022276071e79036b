"""The term s(z): a natural cubic spline, written as a straight line and its bends.

The line is an ordinary term. The bends are orthogonal to it and to each other, from the gentlest to the sharpest, and
each is scaled so that equal priors on their coefficients penalise  ∫ f''(z)² dz  (Demmler and Reinsch).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # loads its slow modules only on use
from scipy import linalg

from bayesfanova._errors import InputError
from bayesfanova.data.factors import Factor
from bayesfanova.design.covariates import Covariate
from bayesfanova.design.syntax import Node, write

MOST_KNOTS = 10  # by default


def is_smooth(node: Node) -> bool:
    return node.kind == "call" and node.text == "s"


def parts_of(node: Node) -> tuple[Node, Node, Node | None]:
    """The line, the bends, and any variable for whose levels they differ."""
    line, *options = node.children or [node]
    named = {option.text: option for option in options if option.kind == "keyword"}
    if line is node or line.kind == "keyword" or len(named) < len(options) or named.keys() - {"k", "by"}:
        raise InputError(f"Cannot read {write(node)}. Write s(age), s(age, k=5) or s(age, by=sex).")
    by = named.pop("by", None)
    return line, Node("call", "s", (line, *named.values()), node.place), by and by.children[0]


@dataclass(frozen=True, eq=False)
class Bends(Covariate):
    """``spline`` takes the standardised values of the ``line`` to the columns."""

    line: Covariate
    spline: scipy.interpolate.CubicSpline

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str, node: Node, crossed: Sequence[str]) -> Bends:
        """Each level of the factors that it is ``crossed`` with must have enough values for its own curve."""
        inner, *options = node.children
        line = Covariate.read(frame, write(inner, backticks=False), inner)
        if line.values.shape[1] > 1:
            raise InputError(f"{name} takes one number for each curve, and {line.name} gives several.")
        z = line.standardise(line.values, True)[:, 0]
        cell = Factor.crossing(frame, crossed).codes if crossed else np.zeros(len(z))
        distinct = int(pd.Series(z).groupby(cell).nunique().min())
        if distinct < 3:
            where = " in some group" if crossed else ""
            raise InputError(
                f"{name} needs three or more different values, and {line.name} has {distinct}{where}."
            )
        count = min(MOST_KNOTS, distinct, max(distinct // 3, 5))
        for (given,) in (option.children for option in options):
            if not given.text.isdecimal() or not 3 <= (count := int(given.text)) <= distinct:
                raise InputError(f"In {name}, k is the number of knots: a whole number from 3 to {distinct}.")
        knots = np.quantile(np.unique(z), np.linspace(0, 1, count))
        basis = scipy.interpolate.CubicSpline(knots, np.eye(count), bc_type="natural")
        # Second derivatives are straight between knots, so two Gauss points integrate their products exactly.
        half = np.diff(knots) / 2
        points = knots[:-1] + half * (1 + np.array([[-1], [1]]) / np.sqrt(3))
        curvature = (basis(points, 2) * np.sqrt(half)[:, None]).reshape(-1, count)
        roughness, shapes = linalg.eigh(curvature.T @ curvature, basis(z).T @ basis(z) / len(z))
        shapes = shapes[:, 2:] * np.sqrt(roughness[2] / roughness[2:]) * np.where(shapes[-1, 2:] < 0, -1, 1)
        spline = scipy.interpolate.CubicSpline(knots, shapes, bc_type="natural")
        return cls(name, node, line.fitted, spline(z), line, spline)

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """Beyond the data it goes on straight."""
        z = self.line.standardise(self.line.evaluate(frame), True)[:, 0]
        inside = z.clip(*self.spline.x[[0, -1]])
        return self.spline(inside) + (z - inside)[:, None] * self.spline(inside, 1)

    def standardise(self, values: np.ndarray, centred: bool) -> np.ndarray:
        return values
