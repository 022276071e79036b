"""A `Frame`: named columns of numbers or labels, and where they came from."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.readers import cells
from bayesfanova.data.readers.tables import skipping_advice
from bayesfanova.data.times import as_time

ROW = "row"  # as x, where no column has that name: the order of the rows
_IDENTIFIER = re.compile(r"^(0\d+|\d{16,})$", re.M)


@dataclass(frozen=True, eq=False)
class Frame:
    """A table with distinct text names for its columns.

    ``errors`` has the rows and texts of each column's spreadsheet errors, which are missing in ``data``.
    ``row_labels`` is the column that was a DataFrame's index or had no name, and ``row_numbers`` an unnamed integer
    index that is not 0, 1, ... ``levels`` has a row for each column that had several levels of names.
    """

    data: pd.DataFrame
    notes: tuple[str, ...] = ()
    headed: bool = True
    decimal: str = "."
    lines: Sequence[int] = ()
    errors: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    row_labels: str | None = None
    row_numbers: np.ndarray | None = None
    levels: pd.DataFrame | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    facts: Mapping[str, str] = field(
        default_factory=dict
    )  # what else its file says, such as the unit of angles
    rows: Sequence[int] = ()  # their places in a DataFrame from which some were left out

    def label(self, name: str) -> str:
        """With its unit."""
        return f"{name} ({self.units[name]})" if self.units.get(name) else name

    @property
    def names(self) -> list[str]:
        return list(self.data.columns)

    def place(self, row: int) -> str:
        return (
            f"Line {self.lines[row]}" if self.lines else f"Row {(self.rows[row] if self.rows else row) + 1}"
        )

    def first_error(self, name: str) -> str:
        row, cell = next(iter(self.errors[name].items()))
        return f"{self.place(row)}, column {name!r} holds {cells.describe_error(cell)}"

    def refuse_errors(self, names: Sequence[str]) -> None:
        for name in names:
            if name in self.errors:
                raise InputError(f"{self.first_error(name)}. Correct it, or empty the cell if it is missing.")

    def numbers(self, names: list[str]) -> np.ndarray:
        """Columns that must be numbers, shape (rows, len(names)); the first cell that is not is named."""
        self.refuse_errors(names)
        block = self.data[names]
        numeric = np.array([dtype.kind in "iuf" for dtype in block.dtypes], dtype=bool)
        result = np.empty(block.shape)
        result[:, numeric] = block.loc[:, numeric].to_numpy(dtype=float)
        for j in np.flatnonzero(~numeric):
            result[:, j] = [self._number(cell, i, names[j]) for i, cell in enumerate(block.iloc[:, j])]
        if np.isinf(result).any():
            row, col = np.argwhere(np.isinf(result))[0]
            raise InputError(
                f"{self.place(row)}, column {names[col]!r} is infinite. Correct it or leave the cell empty."
            )
        return result

    def _number(self, cell: object, row: int, name: str) -> float:
        value = np.nan if pd.isna(cell) is True else cells.value(str(cell).strip(), self.decimal)
        if value is not None:
            return value
        advice = (
            "Correct it, leave the cell empty if the value is missing, or set the decimal mark with "
            f"{worded('decimal=', '--decimal')}."
        )
        if re.match(r"\d+[-/.]\d+[-/.]\d+|\d+:\d\d", str(cell)):
            advice = "Only positions can be times, and then all must be written like 2024-01-31 or 13:05:00."
        elif self.lines and row < 0.5 * len(self.lines) and self.lines[row] < 100:
            advice += f" {skipping_advice()}"
        raise InputError(f"{self.place(row)}, column {name!r}: {cell!r} is not a number. {advice}")

    def positions(self, name: str) -> pd.Series:
        """A complete column of numbers or of times."""
        self.refuse_errors([name])
        values = self.data[name] if self.holds_times(name) else pd.Series(self.numbers([name])[:, 0])
        if values.isna().any():
            raise InputError(
                f"{self.place(values.isna().argmax())} has no position in column {name!r}. If such rows hold settings "
                f"and not readings, keep the others with {worded('where=', '--where')}, as in 'Kind = reading'."
            )
        return values

    def holds_values(self, name: str) -> bool:
        """Whether the column has numbers, or TRUE and FALSE."""
        values = self.data[name]
        return values.dtype.kind in "iufb" or {str(cell).casefold() for cell in values.dropna().unique()} <= {
            "true",
            "false",
        }

    def kept(self, rows: np.ndarray, note: str) -> Frame:
        """The rows in the mask ``rows``, which messages still call by their places in the source."""
        place = np.cumsum(rows) - 1
        errors = {
            name: {int(place[i]): text for i, text in faults.items() if rows[i]}
            for name, faults in self.errors.items()
        }
        return replace(
            self,
            data=self.data[rows].reset_index(drop=True),
            notes=(*self.notes, note),
            lines=np.asarray(self.lines)[rows].tolist() if self.lines else (),
            rows=np.asarray(self.rows or range(len(rows)))[rows].tolist(),
            errors={name: faults for name, faults in errors.items() if faults},
            row_numbers=None if self.row_numbers is None else self.row_numbers[rows],
        )

    def with_inner_names(self) -> Frame | None:
        """Without the upper row of a header, if the lower alone tells the columns apart."""
        if self.levels is None or list(self.levels.index) != self.names:
            return None
        inner = dict(zip(self.names, self.levels.iloc[:, -1].map(str)))
        if not all(inner.values()) or len(set(inner.values())) < len(inner):
            return None
        return replace(
            self,
            data=self.data.rename(columns=inner),
            levels=None,
            errors={inner[name]: faults for name, faults in self.errors.items()},
            units={inner[name]: unit for name, unit in self.units.items()},
        )

    def holds_times(self, name: str) -> bool:
        if self.data[name].dtype.kind in "iuf":
            return False
        present = self.data[name].dropna().drop_duplicates()
        return len(present) > 0 and all(as_time(value) is not None for value in present)

    def design(self, without: Sequence[str] = (), rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """The other columns, with whole numbers as integers. Warns of spreadsheet errors in them."""
        design = self.data.drop(columns=list(without)).iloc[rows].reset_index(drop=True)
        for name, values in design.items():
            if name in self.errors:
                warn(
                    f"{self.first_error(name)}. Such cells ({len(self.errors[name])} here) are read as missing."
                )
            # A file gives its labels no order.
            if self.lines and isinstance(values.dtype, pd.CategoricalDtype):
                design[name] = values.to_numpy()
            elif values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
                design[name] = values.astype("int64")
        return design


def is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool((steps > 0).all() or (steps < 0).all())


def turns_back(x: np.ndarray) -> bool:
    """Whether positions go up and down again over the same stretch in long runs, as in a loop. Shuffled ones do not."""
    steps = np.sign(np.diff(x))
    runs = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1)
    long = [run for run in runs if len(run) >= 3 and steps[run[0]]]
    up, down = (np.array([x[i] for run in long if steps[run[0]] == sign for i in run]) for sign in (1, -1))
    if not len(up) or not len(down) or len(up) + len(down) < 0.8 * len(steps) or len(x) < 9:
        return False
    return bool(min(up.max(), down.max()) - max(up.min(), down.min()) > np.ptp(x) / 4)


def loop_error(x: str) -> InputError:
    return InputError(
        f"{x!r} turns back within a curve, as in a loop of loading and unloading, so sorting by it would mix the two "
        f"ways. To go by the order of the rows, give {worded(f'x={ROW!r}', f'--x {ROW}')}."
    )


def errors_in(values: Sequence[object] | pd.Series) -> dict[int, str]:
    return {i: str(cell) for i, cell in enumerate(values) if cells.is_error(cell)}


def text_column(texts: Sequence[str], decimal: str) -> tuple[np.ndarray, dict[int, str]]:
    """The column as numbers or labels, and its spreadsheet errors."""
    numbers = cells.numbers(texts, decimal)
    if numbers is None and (errors := errors_in(texts)):
        return text_column(["" if i in errors else text for i, text in enumerate(texts)], decimal)[0], errors
    if numbers is None and decimal == "," and not any("," in text for text in texts):
        numbers = cells.numbers(texts, ".")  # one column may have kept its decimal points
    # 01 and 1 may be different labels, and long identifiers do not fit a float.
    if numbers is not None and not _IDENTIFIER.search("\n".join(texts[:2000])):
        return numbers, {}
    labels = [None if text.casefold() in cells.MISSING_LABELS else text for text in texts]
    return np.array(labels, dtype=object), {}


def with_columns(frame: Frame, names: list[str], columns: Sequence[tuple[object, dict[int, str]]]) -> Frame:
    """Fill the frame, leaving out a first column of row numbers and naming those without a name."""
    if re.fullmatch(r"(Unnamed: \d+)?", names[0]):
        first = pd.Series(columns[0][0])
        if first.dtype.kind in "iuf" and first.iloc[0] in (0, 1) and (np.diff(first) == 1).all():
            names, columns = names[1:], columns[1:]
            frame = replace(frame, notes=(*frame.notes, "unnamed column of row numbers skipped"))
        else:
            frame = replace(frame, row_labels=names[0] or "unnamed1")
    if not names:
        raise InputError("The table is empty.")
    names = [name or f"unnamed{j + 1}" for j, name in enumerate(names)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        way = worded("layout='columns'", "--layout columns")
        raise InputError(
            f"The header repeats {listing(repeated)}. Give each column its own name or position. If each is a curve, "
            f"under several rows that describe it, say {way}."
        )
    errors = {name: found for name, (_, found) in zip(names, columns) if found}
    notes = [f"spreadsheet errors in {listing(errors)} read as missing"] if errors else []
    data = pd.DataFrame({name: values for name, (values, _) in zip(names, columns)})
    return replace(frame, data=data, errors=errors, notes=(*frame.notes, *notes))
