"""From a file to the table in it, without its titles, footnotes and blank rows."""

from __future__ import annotations

import gzip
import io
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesfanova._errors import InputError, check_choice, worded
from bayesfanova.data.factors import matching
from bayesfanova.data.readers.cells import decimal_mark
from bayesfanova.data.readers.headers import stacked_rows
from bayesfanova.data.readers.text import read_text
from bayesfanova.data.readers.workbook import read_sheet
from bayesfanova.runtime.limits import require_memory

LARGEST = 10**9  # bytes
MOST_TITLES = 4  # that the notes quote
TOTAL = re.compile(r"(grand )?(total|sum|mean|average)s?:?")


@dataclass(frozen=True)
class FileOptions:
    """What the user has said about a file. None leaves it to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip: int = 0  # lines above the table
    named: str | None = None  # a column that the header must have
    in_columns: bool = False  # whether each column is said to be a curve


@dataclass(frozen=True)
class Table:
    """Equally long rows of trimmed cells, with the line that each came from and notes on what was skipped."""

    rows: list[list[str]]
    lines: list[int]
    decimal: str
    notes: list[str]
    delimiter: str
    stacked: int = 0  # how many rows describe the curves in its columns, if several do


def skipping_advice() -> str:
    return (
        f"To pass over settings above the table, give their number of lines as {worded('skip=', '--skip')}."
    )


def _expanded(raw: bytes, name: str) -> bytes:
    """In steps, since a small file can expand to more than fits."""
    parts: list[bytes] = []
    with gzip.open(io.BytesIO(raw)) as file:
        while part := file.read(2**25):
            parts.append(part)
            _check_size(sum(map(len, parts)), f"{name}, once expanded,")
    return b"".join(parts)


def _check_size(size: int, name: str) -> None:
    if size > LARGEST:
        raise InputError(
            f"{name} is over {LARGEST / 1e9:g} GB, the limit for a table. Split it, or save it as .npy."
        )
    require_memory(6.0 * size, name, "Split it, or keep fewer points.")


def content(path: str | os.PathLike[str]) -> bytes:
    file = Path(os.path.expanduser(path))
    try:
        _check_size(file.stat().st_size, file.name)
        raw = file.read_bytes()
        raw = _expanded(raw, file.name) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook. Save it as xlsx or CSV.")
    return raw


def _body(rows: list[list[str]]) -> range:
    """The rows between the titles above, and the footnotes and totals below."""
    filled = [len(row) - row.count("") for row in rows]
    # An instrument's settings may outnumber the rows of its table.
    sizes = list(map(len, rows))
    typical, width = (int(max(np.median(counts), np.median(counts[-15:]))) for counts in (filled, sizes))

    def is_remark(i: int, most: int) -> bool:
        comment = rows[i][0].startswith("#") and len(rows[i]) != width
        short = filled[i] <= most or len(rows[i]) < width / 2
        return bool(comment or (short and filled[i] < typical / 1.4 and typical >= 2))

    def is_footnote(i: int) -> bool:
        # Only prose counts: a short last row with numbers in it is a cut-off file.
        return filled[i] == 1 and is_remark(i, 1) and re.search(r"^#|\S \S", "".join(rows[i])) is not None

    first, last = 0, len(rows) - 1
    while first < last and is_remark(first, 2 if typical > 4 else 1):
        first += 1
    names = [cell for cell in rows[first] if cell]
    # The upper row of a header, not a title.
    if first and not rows[first - 1][0] and len(set(names)) < len(names):
        first -= 1
        rows[first] += [""] * (len(rows[first + 1]) - len(rows[first]))
    while last > first and is_footnote(last):
        last -= 1
    *labels, final = (row[0].casefold() for row in rows[first : last + 1])
    if labels and TOTAL.fullmatch(final) and final not in labels:
        last -= 1
    return range(first, last + 1)


def _header_row(rows: list[list[str]], first: int, named: str | None) -> int:
    """The row that has the column which the user named, if the first two rows of the table do not."""
    holding = (i for i, row in enumerate(rows[:500]) if i >= first and named and matching(row, named))
    found = next(holding, first)
    return found if found > first + 1 or (found > first and len(rows[first]) != len(rows[found])) else first


def _rectangular(rows: list[list[str]], lines: list[int]) -> list[list[str]]:
    """The rows without blank columns. A row that ends early is an error."""
    header, *body = rows
    if all(len(row) == len(header) + 1 for row in body) and any(row[-1] for row in body):
        rows = [["", *header], *body]  # R's write.table gives row names no header
    used = max(len(row) - next(i for i, cell in enumerate(reversed(row)) if cell) for row in rows)
    for line, row in zip(lines, rows):
        if len(row) < used:
            longest = lines[int(np.argmax([len(other) for other in rows]))]
            raise InputError(
                f"Line {line} has {len(row)} cells, but line {longest} has {used}. Leave a missing value as an empty "
                f"cell, and check the delimiter ({worded('delimiter=', '--delimiter')}) and that the file is whole. "
                f"{skipping_advice()}"
            )
    kept = [j for j in range(used) if any(row[j] for row in rows)]
    return [row[:used] if len(kept) == used else [row[j] for j in kept] for row in rows]


def table_of(raw: bytes, options: FileOptions) -> Table:
    """Read a delimited text file or a workbook, whichever its content shows it to be."""
    if options.decimal is not None:
        check_choice("decimal mark", options.decimal, ".,")
    require_memory(45.0 * len(raw), f"An irregular table of {len(raw) / 1e6:.0f} MB", "Save it as plain CSV.")
    if raw.startswith(b"PK\x03\x04"):
        cells, notes = read_sheet(raw, options.sheet, options.decimal or ".")
        numbered = list(enumerate(cells, 1))[options.skip :]
        delimiter = ""
    else:
        numbered, delimiter, notes = read_text(raw, options.encoding, options.delimiter, options.skip)
    trimmed = {line: [cell.strip() for cell in row] for line, row in numbered}
    filled = {line: row for line, row in trimmed.items() if any(row)}
    if not filled:
        raise InputError("The file is empty.")
    notes += [f"the first {options.skip} lines skipped"] if options.skip else []
    body = _body(list(filled.values()))
    stacked = stacked_rows(list(filled.values())) if options.in_columns else range(0)
    body = range(
        stacked.start if stacked else _header_row(list(filled.values()), body.start, options.named), body.stop
    )
    lines = []
    for i, (line, row) in enumerate(filled.items()):
        if i in body:
            lines.append(line)
        elif i == 0 and body.start > MOST_TITLES:
            notes.append(
                f"{body.start} lines above the table skipped, from {' '.join(row).strip()[:40]!r} on"
            )
        elif i >= body.stop or body.start <= MOST_TITLES:
            notes.append(f"line {line} skipped as a title, note or total ({' '.join(row).strip()[:40]!r})")
    rows = _rectangular([filled[line] for line in lines], lines)
    return Table(
        rows, lines, options.decimal or decimal_mark(rows, delimiter), notes, delimiter, len(stacked)
    )
