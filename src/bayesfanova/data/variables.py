"""The variables that a formula names: factors with their codings, and covariates."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulae.environment import Environment
from formulae.transforms import TRANSFORMS
from scipy.linalg import helmert

from bayesfanova._errors import InputError, listing, unknown

_FUNCTIONS = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp", "sin", "cos")
}
_TRANSFORMS = ("I", "bs", "center", "poly", "scale")


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A design column that exists and is complete."""
    if name not in frame.columns:
        raise unknown("column", name, frame.columns)
    values = frame[name]
    missing = np.flatnonzero(values.isna().to_numpy())
    if len(missing):
        raise InputError(
            f"Column {name!r} is missing in {len(missing)} of {len(frame)} rows (first in data row "
            f"{missing[0] + 1}). Fill it in, remove those rows, or leave it out of the formula."
        )
    return values


def label(value: Any) -> str:
    """A level as text, with 12, 12.0 and "12" all spelt alike."""
    return (
        str(int(value))
        if isinstance(value, float | np.floating) and float(value).is_integer()
        else str(value)
    )


def _natural(text: str) -> tuple[Any, ...]:
    try:
        if np.isfinite(float(text)):
            return (0, float(text), text)
    except ValueError:
        pass
    return (1, [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))], text)


@dataclass(frozen=True, eq=False)
class Factor:
    """A column read as labels. Levels are sorted, so that row order cannot matter."""

    name: str
    levels: tuple[str, ...]
    codes: np.ndarray

    @classmethod
    def read(cls, frame: pd.DataFrame, name: str) -> Factor:
        values = column(frame, name)
        labels = [label(value) for value in values.tolist()]
        present = set(labels)
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = [label(value) for value in values.cat.categories if label(value) in present]
        else:
            levels = sorted(present, key=_natural)
        position = {level: i for i, level in enumerate(levels)}
        return cls(name, tuple(levels), np.array([position[text] for text in labels]))

    @classmethod
    def crossing(cls, frame: pd.DataFrame, names: str | list[str] | tuple[str, ...]) -> Factor:
        """The combinations of several columns that occur."""
        factors = [cls.read(frame, name) for name in ([names] if isinstance(names, str) else names)]
        cells, codes = np.unique(np.column_stack([f.codes for f in factors]), axis=0, return_inverse=True)
        levels = tuple(":".join(f.levels[i] for f, i in zip(factors, cell)) for cell in cells)
        return cls(":".join(f.name for f in factors), levels, codes.ravel())

    def index(self, level: Any) -> int:
        if label(level) not in self.levels:
            raise unknown(f"level of {self.name!r}:", level, self.levels)
        return self.levels.index(label(level))

    def coding(self, kind: str) -> tuple[np.ndarray, list[str]]:
        """The (levels, columns) matrix and its column names."""
        count = len(self.levels)
        if kind == "symmetric":
            # Orthonormal contrasts: an i.i.d. prior on them treats all levels alike.
            return helmert(count).T, [f"{self.name}[c{i}]" for i in range(1, count)]
        first = int(kind == "treatment")
        return np.eye(count)[:, first:], [f"{self.name}[{level}]" for level in self.levels[first:]]


def _parts(node: Any) -> Iterator[Any]:
    yield node
    for child in (*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()):
        yield from _parts(child)


class Covariate:
    """A numeric column, or an arithmetic expression in such columns."""

    def __init__(self, name: str, frame: pd.DataFrame, call: Any = None) -> None:
        self.name, self._call = name, call
        self.columns = [name]
        if call is not None:
            for callee in (part.callee for part in _parts(call) if hasattr(part, "callee")):
                if callee.removeprefix("np.") not in _FUNCTIONS and callee not in _TRANSFORMS:
                    raise unknown("function", callee, ["C", *_FUNCTIONS, *_TRANSFORMS])
            self.columns = sorted(
                {part.name for part in _parts(call) if type(part).__name__ == "LazyVariable"}
            )
        self.values = self.evaluate(frame)

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """Shape (rows, columns), in the covariate's own units."""
        try:
            numbers = pd.DataFrame({name: column(frame, name).astype(float) for name in self.columns})
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"{self.name} needs numbers in {listing(self.columns)}.") from None
        if self._call is not None:
            scope = Environment(
                [
                    {
                        **{name: TRANSFORMS[name] for name in _TRANSFORMS},
                        **_FUNCTIONS,
                        "np": SimpleNamespace(**_FUNCTIONS),
                    }
                ]
            )
            try:
                with np.errstate(all="ignore"):
                    numbers = self._call.eval(numbers, scope)
            except (TypeError, ValueError) as error:
                raise InputError(f"Cannot compute {self.name}: {error}") from None
        values = np.asarray(numbers, dtype=float).reshape(len(frame), -1)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.name} is not finite in data row {np.argwhere(~np.isfinite(values))[0, 0] + 1}."
            )
        return values

    @cached_property
    def names(self) -> list[str]:
        count = self.values.shape[1]
        return [self.name] if count == 1 else [f"{self.name}[{i + 1}]" for i in range(count)]

    def standardise(self, values: np.ndarray, centred: bool) -> np.ndarray:
        centre = self.values.mean(axis=0) if centred else 0.0
        spread = np.sqrt(((self.values - centre) ** 2).mean(axis=0))
        return (values - centre) / np.where(spread > 0, spread, 1.0)
