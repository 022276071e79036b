"""Design columns read as labels, with their codings."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from bayesfanova._errors import InputError, listing, unknown, worded

UNIT_NAMES = re.compile(
    r"(subj(ect)?|participant|patient|person|individual|animal|rat|mouse|id)s?([_ .]?id)?", re.I
)


def curve_named(design: pd.DataFrame, row: int) -> str:
    """How a message calls a curve: by its labels, where it has some."""
    labels = [
        f"{name} = {label(values.iloc[row])}"
        for name, values in design.items()
        if values.dtype.kind != "f" and pd.notna(values.iloc[row])
    ]
    return f"the curve with {', '.join(labels[:5])}" if labels else f"curve '{row + 1}' (counting from 1)"


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A design column that exists and is complete."""
    if name not in frame.columns:
        raise unknown("column", name, frame.columns)
    values = frame[name]
    missing = np.flatnonzero(values.isna().to_numpy())
    if len(missing):
        remedy = worded(f"curves.dropna({name!r})", "--drop-missing")
        raise InputError(
            f"Column {name!r} is missing in {len(missing)} of {len(frame)} rows (first in data row "
            f"{missing[0] + 1}). Fill it in, remove those rows with {remedy}, or leave it out of the formula."
        )
    return values


def plain_numbers(values: pd.Series) -> pd.Series:
    """A column of objects that are all numbers or missing as a numeric one; any other column itself."""
    if values.dtype != object:
        return values
    present = values.dropna()
    if present.empty or not all(isinstance(v, Real | Decimal) and not isinstance(v, bool) for v in present):
        return values
    numbers = values.where(values.notna(), np.nan).infer_objects()
    return numbers.astype(float) if numbers.dtype == object else numbers


def label(value: object) -> str:
    """A level as text, with 12, 12.0 and "12" all spelt alike."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def key(value: object) -> str:
    """A label for matching two tables, in which 01 is 1."""
    return re.sub(r"^0+(?=\d+$)", "", label(value))


def plain_name(name: str) -> str:
    """Without its unit, as in "Time (s)" or "time [ms]", and without case."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", name).casefold()


def matching(names: Sequence[str], name: str) -> list[str]:
    """What ``name`` may stand for. It may lack a unit, or the first parts of a name such as "Plate:Force:Fz"."""
    plain = plain_name(str(name))
    return (
        [candidate for candidate in names if candidate == name]
        or [candidate for candidate in names if plain_name(candidate) == plain]
        or [candidate for candidate in names if plain_name(candidate).endswith(f":{plain}")]
    )


def one_of(kind: str, names: Sequence[str], name: str) -> str:
    if len(found := matching(names, name)) > 1:
        raise InputError(f"The {kind} {name!r} could be {listing(found)}. Give more of its name.")
    if not found:
        raise unknown(kind, name, names)
    return found[0]


def channel_index(channels: Sequence[str], name: str) -> int:
    return channels.index(one_of("channel", channels, name))


def is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _natural(text: str) -> tuple[object, ...]:
    """Sorts numbers by value and first, and s2 before s10."""
    if is_number(text):
        return (0, float(text), text)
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
    def crossing(cls, frame: pd.DataFrame, names: str | Sequence[str]) -> Factor:
        """The combinations of several columns that occur."""
        factors = [cls.read(frame, name) for name in ([names] if isinstance(names, str) else names)]
        cells, codes = np.unique(np.column_stack([f.codes for f in factors]), axis=0, return_inverse=True)
        levels = tuple(":".join(f.levels[i] for f, i in zip(factors, cell)) for cell in cells)
        return cls(":".join(f.name for f in factors), levels, codes.ravel())

    def index(self, level: object) -> int:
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
