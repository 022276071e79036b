"""Headers of several rows: a row of units, and names above names."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfanova.data.readers import cells
from bayesfanova.data.times import as_time

_SYMBOL = r"([GMkcmµμunp]?(m|s|g|N|Nm|Pa|Hz|V|A|W|J|l|L|mol|M|rad|K|S|T)"
_SYMBOL += r"|min|h|hr|d|sec|seconds?|deg|degrees?|days?|years?|BW|dB|ppm|dbar|counts?|a\.?u\.?|frames?)"
_DASHES = ("-", "--", "–", "—", "[-]", "(-)")
_UNIT = re.compile(rf"[(\[].*[)\]]|.*[%°].*|(1|{_SYMBOL})(\^?-?[\d²³])?([*./·\s]{_SYMBOL}(\^?-?[\d²³])?)*")


def _names_above(top: Sequence[str], below: Sequence[str]) -> bool:
    """Whether ``top`` has gaps or repeats that ``below`` fills out, as "Hip,,,Knee,," does with "X,Y,Z,X,Y,Z"."""
    pairs = list(zip(spread(top), below))
    return len(set(top)) < len(top) and len(set(pairs)) == len(pairs)


def spread(row: Sequence[str]) -> list[str]:
    """A name stands for the empty cells to its right."""
    return pd.Series([cell or None for cell in row], dtype=object).ffill().fillna("").tolist()


def split_header(rows: list[list[str]], decimal: str) -> tuple[list[list[str]], list[str]]:
    """The rows of names, and the row of units if there is one."""
    body = rows[3:9] or rows[-1:]
    numeric = [cells.numbers(column, decimal) is not None and any(column) for column in zip(*body)]

    def is_text(row: Sequence[str]) -> bool:
        present = [
            cell for cell, number in zip(row, numeric) if number and cell.casefold() not in cells.MISSING
        ]
        words = [cell for cell in present if cells.number(cell, decimal) is None and not cells.is_error(cell)]
        return len(words) == len(present) and len(words) >= max(1, sum(numeric) / 3)

    def repeats_a_grid(row: Sequence[str]) -> bool:
        present = [
            cell for cell, number in zip(row, numeric) if number and cells.number(cell, decimal) is not None
        ]
        counts = np.unique(present, return_counts=True)[1]
        return len(counts) > 3 and bool(counts.min() == counts.max() > 1)

    def is_header(row: Sequence[str]) -> bool:
        """A row of data with words for its values has labels that come again."""
        below = zip(*(other for other in rows[2:50] if other is not row))
        labels = [(cell, column) for cell, column, number in zip(row, below, numeric) if cell and not number]
        return row != rows[0] and is_text(row) and not any(cell in column for cell, column in labels)

    def holds_units(row: Sequence[str]) -> bool:
        return is_header(row) and any(_UNIT.fullmatch(cell) for cell, number in zip(row, numeric) if number)

    def holds_no_units(row: Sequence[str]) -> bool:
        """Dashes stand for quantities without a unit, and a row of data would have some label or value."""
        return set(row) <= {"", *_DASHES} and any(row)

    names = rows[:1]
    if len(rows) > 2 and (is_header(rows[1]) or repeats_a_grid(rows[1])) and _names_above(*rows[:2]):
        names = [spread(rows[0]), rows[1]]
    elif (
        len(rows) > 2
        and is_header(rows[1])
        and not holds_units(rows[1])
        and 2 < len(set(rows[1])) < len(rows[1])
    ):
        names = rows[:2]  # such as each column's group
    has_units = len(rows) > len(names) + 1 and any(
        test(rows[len(names)]) for test in (holds_units, holds_no_units)
    )
    return names, [
        "" if cell in _DASHES else cell.strip("()[] ") for cell in rows[len(names)]
    ] if has_units else []


def stacked_rows(rows: list[list[str]]) -> range:
    """Over curves in columns, the rows that describe them, such as a person, a day and a trial; or none.

    They end where the first column turns to positions. A header of two rows of text is left to `split_header`.
    """

    def is_position(cell: str) -> bool:
        return bool(cell) and (
            any(cells.number(cell, mark) is not None for mark in ".,") or as_time(cell) is not None
        )

    end = next((i for i, row in enumerate(rows[:50]) if is_position(row[0])), 0)
    filled = [i for i in range(end) if any(rows[i][1:])]
    if len(filled) < 2 or (len(filled) == 2 and not any(map(is_position, rows[filled[-1]][1:]))):
        return range(0)
    last = [cell for cell in rows[filled[-1]][1:] if cell]
    is_units = all(_UNIT.fullmatch(cell) and not is_position(cell) for cell in last)
    return (
        range(0) if len(set(last)) == len(last) or (is_units and len(filled) == 3) else range(filled[0], end)
    )
