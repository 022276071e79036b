"""From a file to rows of text cells: encodings, delimiters, title rows and ways of writing numbers."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bayesfanova._errors import InputError, check_choice, unknown

MISSING = frozenset(["", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n", ".", "-", "--", "?", "–", "—"])
_SPACES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None, "\u2212": "-"}
)
_WIDE = str.maketrans("．，－＋", ".,-+")  # Python reads full-width digits, but not these
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass
class Table:
    """Equally long rows of trimmed cells, with the line that each came from and notes on what was skipped."""

    rows: list[list[str]]
    lines: list[int]
    decimal: str
    notes: list[str] = field(default_factory=list)

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN for a missing one, None for text."""
        cell = cell if cell.isascii() else cell.translate(_WIDE)
        if _NUMBER[self.decimal].fullmatch(cell):
            other = "," if self.decimal == "." else "."
            return float(cell.replace(other, "").replace(" ", "").replace("'", "").replace(",", "."))
        return np.nan if cell.casefold() in MISSING else None

    def numbers(self, cells: list[str]) -> np.ndarray | None:
        """The values of many cells, or None if one is text."""
        if self.decimal == "." and "_" not in "".join(cells):  # Python would read 1_2 as 12
            try:
                return np.array(cells, dtype=float)
            except ValueError:
                pass
        values = [self.number(cell) for cell in cells]
        return None if None in values else np.array(values, dtype=float)


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for bom, name in _BOMS if raw.startswith(bom)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1] == 0 else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Common ones are utf-8, cp1252 and utf-16."
        ) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {encoding or marked or 'UTF-8'} text, and a code page cannot be told from the file. "
            "Name it with encoding= (--encoding): cp1252 for Western European Windows, cp1250, cp1251, mac-roman."
        ) from None
    if "\0" in text.rstrip("\0"):
        raise InputError("This is not a text table. Save it as CSV, TSV or xlsx.")
    return text.rstrip("\0\x1a").lstrip("\ufeff")


def _split(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read ({error}). Is a quotation mark left open?"
        ) from None


def _delimiter(text: str) -> str:
    """The first candidate found in most lines. Commas come late, since they may be decimal marks."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in text[:20_000_000].splitlines()[:60] if line.strip()]
    for candidate in "\t;|,":
        counts = [line.count(candidate) for line in sample]
        rival = candidate != "," and np.median([line.count(",") for line in sample]) > 2 * (max(counts) + 1)
        header_too = any(count and line.count(",") <= count + 1 for count, line in zip(counts[:10], sample))
        if (
            np.mean(np.array(counts) > 0) > 0.5
            and not rival
            and (candidate == "," or header_too and all(counts[-2:-1]))
        ):
            return candidate
    return " "


def _text_rows(
    raw: bytes, encoding: str | None, delimiter: str | None
) -> tuple[list[tuple[int, list[str]]], str]:
    text = _decode(raw, encoding)
    if not text.strip():
        raise InputError("The file is empty.")
    if declared := re.match(r"sep=(.)(\r\n|\r|\n)", text):
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_SPACES))
    return list(_split(text, delimiter)), delimiter


def _sheet_rows(raw: bytes, sheet: str | None, decimal: str | None) -> list[tuple[int, list[str]]]:
    import openpyxl

    try:
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), data_only=cached) for cached in (True, False)
        )
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise InputError(f"Cannot read this workbook ({error}). Save it again as xlsx or CSV.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown("sheet", sheet, book.sheetnames)
    filled = [page.title for page in book.worksheets if page.max_row > 1 and page.max_column > 1]
    if sheet is None and len(filled) > 1:
        raise InputError(f"The workbook has tables on the sheets {filled}. Choose one with sheet= (--sheet).")
    name = sheet or (filled or book.sheetnames)[0]
    rows = []
    for line, (values, written) in enumerate(zip(book[name].values, formulas[name].values), 1):
        cells = []
        for value, source in zip(values, written):
            value = source if value is None else value  # a formula with no stored result stays text
            text = "" if value is None else unicodedata.normalize("NFC", str(value).translate(_SPACES))
            cells.append(text.replace(".", decimal or ".") if isinstance(value, float) else text)
        rows.append((line, cells))
    return rows


def _decimal(rows: list[list[str]], delimiter: str) -> str:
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
    if cell := doubtful.get(",") or (doubtful.get(".", "") if delimiter == ";" else ""):
        raise InputError(
            f"{cell!r} may have a decimal mark or a thousands separator. Settle it with decimal=',' or "
            "decimal='.' (--decimal)."
        )
    return "."


def read_table(
    path: Path, encoding: str | None, delimiter: str | None, decimal: str | None, sheet: str | None
) -> Table:
    """Read a delimited text file or a workbook, whichever its content shows it to be."""
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook. Save it as xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        numbered, delimiter = _sheet_rows(raw, sheet, decimal), ""
    else:
        numbered, delimiter = _text_rows(raw, encoding, delimiter)
    numbered = [(line, [cell.strip() for cell in row]) for line, row in numbered]
    numbered = [(line, row) for line, row in numbered if any(row)]
    if not numbered:
        raise InputError("The file is empty.")

    filled = [len(row) - row.count("") for _, row in numbered]
    typical = np.median(filled)
    width = int(np.median([len(row) for _, row in numbered]))
    notes = []

    def is_remark(i: int, most: int) -> bool:
        row = numbered[i][1]
        if row[0].startswith("#") and len(row) != width:
            return True
        return bool(
            (filled[i] <= most or len(row) < width / 2) and filled[i] < typical / 1.4 and typical >= 2
        )

    first, last = 0, len(numbered) - 1
    while first < last and is_remark(first, 2 if typical > 4 else 1):
        first += 1
    # Only a line of prose is a footnote: a short last row with numbers in it is a cut-off file.
    while (
        last > first
        and filled[last] == 1
        and is_remark(last, 1)
        and re.search(r"^#|\S \S", "".join(numbered[last][1]))
    ):
        last -= 1
    labels = [row[0].casefold() for _, row in numbered[first : last + 1]]
    if re.fullmatch(r"(grand )?(total|sum|mean|average)s?:?", labels[-1]) and labels.count(
        labels[-1]
    ) == 1 < len(labels):
        last -= 1
    for line, row in numbered[:first] + numbered[last + 1 :]:
        notes.append(f"line {line} skipped as a title, note or total ({' '.join(row).strip()[:40]!r})")
    lines, rows = (list(part) for part in zip(*numbered[first : last + 1]))

    if (
        len(rows) > 1
        and all(len(row) == len(rows[0]) + 1 for row in rows[1:])
        and any(row[-1] for row in rows[1:])
    ):
        rows[0].insert(0, "")  # R's write.table gives row names no header
    used = max(len(row) - next(i for i, cell in enumerate(reversed(row)) if cell) for row in rows)
    for line, row in zip(lines, rows):
        if len(row) < used:
            longest = lines[int(np.argmax([len(r) for r in rows]))]
            raise InputError(
                f"Line {line} has {len(row)} cells, but line {longest} has {used}. Leave a missing value as an empty "
                "cell, and check the delimiter (--delimiter) and that the file is whole."
            )
    blank = [j for j in range(used) if not rows[0][j] and not any(row[j] for row in rows)]
    rows = [
        [cell for j, cell in enumerate(row[:used]) if j not in blank] if blank else row[:used] for row in rows
    ]
    return Table(rows, lines, decimal or _decimal(rows, delimiter), notes)
