"""Numeric columns, and expressions in them. The tree is walked, so nothing reaches Python's evaluator."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # loads its slow modules only on use

from bayesfanova._errors import InputError, listing, unknown
from bayesfanova.data.factors import column
from bayesfanova.design.predictors import Numeric
from bayesfanova.design.syntax import CONSTANTS, Node

Transform = Callable[[np.ndarray], np.ndarray]


def _center(x: np.ndarray) -> Transform:
    return lambda new: new - x.mean()


def _scale(x: np.ndarray) -> Transform:
    return lambda new: (new - x.mean()) / x.std()


def _whole(name: str, value: float | None, least: int, most: int) -> int:
    if value is None or value % 1 or not least <= value <= most:
        raise ValueError(
            f"{name} must be a whole number, at least {least}, and the data allow at most {most}"
        )
    return int(value)


def _poly(x: np.ndarray, degree: float = 1, raw: bool = False) -> Transform:
    """Powers of x, or the polynomials that are orthonormal on x."""
    powers = np.arange(_whole("degree", degree, 1, len(np.unique(x)) - 1) + 1)
    if raw:
        return lambda new: new[:, None] ** powers[1:]

    def chebyshev(new: np.ndarray) -> np.ndarray:  # far better conditioned than plain powers
        return np.polynomial.chebyshev.chebvander(2 * (new - x.min()) / np.ptp(x) - 1, len(powers) - 1)

    triangle = np.linalg.qr(chebyshev(x), mode="r")
    weights = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
    return lambda new: chebyshev(new) @ weights[:, 1:]


def _bs(
    x: np.ndarray,
    df: float | None = None,
    knots: None = None,
    degree: float = 3,
    intercept: bool | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    center: bool = True,
    anchored: bool = False,
) -> Transform:
    """B-splines with knots at quantiles of x. Without the constant, they have mean zero or start at zero."""
    if knots is not None:
        raise ValueError("the knots lie at quantiles, so give df alone, as in bs(age, df=4)")
    constant = not center if intercept is None else bool(intercept)
    order = _whole("degree", degree, 0, len(x)) + 1
    dropped = int(not constant)
    count = _whole("df", df, max(order - dropped, 1), len(x)) + dropped
    inner = np.quantile(x, np.linspace(0, 1, count - order + 2)[1:-1])
    low = x.min() if lower_bound is None else lower_bound
    high = x.max() if upper_bound is None else upper_bound
    if low >= high or (inner < low).any() or (inner > high).any():
        raise ValueError("the bounds must differ, and enclose the knots")
    basis = scipy.interpolate.BSpline(np.r_[[low] * order, inner, [high] * order], np.eye(count), order - 1)
    weights = np.eye(count)
    if not constant and not anchored:
        weights = np.linalg.qr(basis(x).mean(axis=0)[:, None], mode="complete").Q
    return lambda new: basis(new) @ weights[:, dropped:]


# A transform learns from the fitted data, and then treats new data alike.
_TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "bs": _bs,
    "center": _center,
    "poly": _poly,
    "scale": _scale,
}
_FUNCTIONS: dict[str, Transform] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp", "sin", "cos")
}
_UNARY: dict[str, Transform] = {"+": np.positive, "-": np.negative, "I": np.asarray}
_BINARY: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def _argument(node: Node, fitted: pd.DataFrame) -> object:
    return CONSTANTS[node.text] if node.kind == "constant" else _evaluate(node, fitted, fitted)


def _transform(node: Node, fitted: pd.DataFrame, frame: pd.DataFrame) -> np.ndarray:
    learn = _TRANSFORMS[node.text]
    positional = [child for child in node.children if child.kind != "keyword"]
    named = {child.text: child.children[0] for child in node.children if child.kind == "keyword"}
    if len(positional) + len(named) < len(node.children):
        raise ValueError("an argument is given twice")
    options = dict(inspect.signature(learn).bind(*positional, **named).arguments)
    x = options.pop("x")
    seen = _evaluate(x, fitted, fitted)
    if not np.isfinite(seen).all():
        return seen  # the caller names the row
    transform = learn(seen, **{name: _argument(option, fitted) for name, option in options.items()})
    return transform(_evaluate(x, fitted, frame))


def _evaluate(node: Node, fitted: pd.DataFrame, frame: pd.DataFrame) -> np.ndarray:
    if node.kind == "name":
        return column(frame, node.text).to_numpy(dtype=float)
    if node.kind in ("number", "constant"):
        return np.array(CONSTANTS.get(node.text, node.text), dtype=float)
    if node.kind == "keyword":
        raise ValueError(f"there is no argument {node.text!r}")
    if node.text in _TRANSFORMS:
        return _transform(node, fitted, frame)
    operands = [_evaluate(child, fitted, frame) for child in node.children]
    if len(operands) == 1:
        return (_UNARY | _FUNCTIONS)[node.text.removeprefix("np.")](operands[0])
    if node.kind == "call":
        raise ValueError(f"{node.text}() takes one argument")
    return _BINARY[node.text](*operands).astype(float)


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column or an expression, with the table that it was fitted on and its ``values`` there."""

    name: str
    expression: Node
    fitted: pd.DataFrame
    values: np.ndarray

    @classmethod
    def read(cls, frame: pd.DataFrame, name: str, expression: Node) -> Covariate:
        known = [*_FUNCTIONS, *_TRANSFORMS, "I"]
        for call in (node.text for node in expression.walk() if node.kind == "call"):
            if call in ("C", "s"):
                made = "a factor" if call == "C" else "whole terms"
                raise InputError(f"{call}() makes {made}, so it cannot stand inside {name}.")
            if call not in known and call.removeprefix("np.") not in _FUNCTIONS:
                raise unknown("function", call, ["C", "s", *known])
        fitted = frame.copy()  # later edits to the user's table must not move knots or means
        return cls(name, expression, fitted, _finite_values(name, expression, fitted, fitted))

    @property
    def columns(self) -> list[str]:
        """The design columns that it is computed from."""
        return _columns(self.expression)

    @property
    def names(self) -> list[str]:
        count = self.values.shape[1]
        return [self.name] if count == 1 else [f"{self.name}[{i + 1}]" for i in range(count)]

    def predictor(self, column: str) -> Numeric:
        """How one of its `columns` is compared and described."""
        return Numeric(column, self.fitted[column])

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """Shape (rows, columns), in the covariate's own units."""
        return _finite_values(self.name, self.expression, self.fitted, frame)

    def standardise(self, values: np.ndarray, centred: bool) -> np.ndarray:
        centre = self.values.mean(axis=0) if centred else 0.0
        spread = np.sqrt(((self.values - centre) ** 2).mean(axis=0))
        return (values - centre) / np.where(spread > 0, spread, 1.0)


def _columns(expression: Node) -> list[str]:
    return sorted({node.text for node in expression.walk() if node.kind == "name"})


def _finite_values(name: str, expression: Node, fitted: pd.DataFrame, frame: pd.DataFrame) -> np.ndarray:
    columns = _columns(expression)
    if not columns:
        raise InputError(f"{name} names no column.")
    given = [column(frame, part) for part in columns]
    try:
        numbers = pd.concat(given, axis=1).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} needs numbers in {listing(columns)}.") from None
    try:
        with np.errstate(all="ignore"):
            values = _evaluate(expression, fitted, numbers).reshape(len(frame), -1)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot compute {name}: {error}.") from None
    rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(rows):
        where = ", ".join(f"{part} = {value:g}" for part, value in numbers.iloc[rows[0]].items())
        row = f" in data row {rows[0] + 1}" if len(frame) > 1 else ""
        raise InputError(f"{name} is not finite{row}, where {where}.")
    return values
