"""What the text of a cell means: a number, a missing value or a spreadsheet's error."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bayesfanova._errors import InputError, worded

MISSING = frozenset(["", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n", ".", "-", "--", "?", "–", "—"])
MISSING_LABELS = MISSING - {"-", "--"}  # a minus sign can be a level
_TRUTH = {"true": 1.0, "false": 0.0}
UNCALCULATED = "#UNCALCULATED!"
# Excel translates its errors (#WERT!, #¡DIV/0!), LibreOffice numbers some, and a narrow column shows ####.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][^\sa-z]+ ?[!?]|#GETTING_DATA|#NV|#N/[BD]|#{3,}|Err:\d{3}")
_SPACES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None, "\u2212": "-"}
)
_WIDE = str.maketrans("．，－＋", ".,-+")  # Python reads full-width digits, but not these
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def normalise(text: str) -> str:
    """One spelling for spaces, minus signs and accents."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_SPACES))


def is_error(cell: object) -> bool:
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def describe_error(cell: str) -> str:
    if cell == UNCALCULATED:
        return "a formula with no stored result (open the workbook in a spreadsheet program and save it)"
    return f"the spreadsheet error {cell}"


def number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN for a missing one, None for text."""
    cell = cell if cell.isascii() else cell.translate(_WIDE)
    if _NUMBER[decimal].fullmatch(cell):
        thousands = "," if decimal == "." else "."
        return float(cell.replace(thousands, "").replace(" ", "").replace("'", "").replace(",", "."))
    return np.nan if cell.casefold() in MISSING else None


def value(cell: str, decimal: str) -> float | None:
    """As `number`, with TRUE and FALSE as 1 and 0. In a design column those stay labels."""
    return _TRUTH.get(cell.casefold(), number(cell, decimal))


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """The values of many cells, or None if one is text."""
    if decimal == "." and "_" not in "".join(cells):  # Python would read 1_2 as 12
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    values = [number(cell, decimal) for cell in cells]
    return None if None in values else np.array(values, dtype=float)


def decimal_mark(rows: list[list[str]], delimiter: str) -> str:
    """The decimal mark, from the cells that can be read in one way only."""
    votes: Counter[str] = Counter()
    doubtful: dict[str, str] = {}
    for cell in (cell for row in rows for cell in row[:2000] if "," in cell or "." in cell):
        marks = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes.total() > 500:
                break
        elif marks:
            doubtful["," if "," in cell else "."] = cell
    if votes:
        return votes.most_common(1)[0][0]
    for mark in ",." if delimiter == ";" else ",":
        if mark in doubtful:
            advice = worded("decimal=',' or decimal='.'", "--decimal ',' or --decimal '.'")
            raise InputError(
                f"{doubtful[mark]!r} may have a decimal mark or a thousands separator. Settle it with {advice}."
            )
    return "."
