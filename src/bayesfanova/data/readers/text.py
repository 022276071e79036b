"""From the bytes of a delimited file to rows of text cells: its encoding, its delimiter and its quoting."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator

import chardet
import numpy as np

from bayesfanova._errors import InputError, worded
from bayesfanova.data.readers.cells import normalise

_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1254",
    "cp1251",
    "koi8-r",
    "cp932",
    "euc-jp",
    "gb18030",
    "cp949",
    "big5",
]
_NUMBERS = re.compile(r"\s*[-+]?[\d.][-+\d.eE]*[\s,;|][-+\d\s.,;|eE]+")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def decoded(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be assumed."""
    advice, content = worded("encoding=", "--encoding"), raw.rstrip(b"\0\x1a")  # old programs pad their files
    used = (
        encoding
        or chardet.detect(content, max_bytes=len(raw) + 1, include_encodings=_UNICODE + _CODE_PAGES)[
            "encoding"
        ]
    )
    try:
        text = raw.decode(used).rstrip("\0\x1a").lstrip("\ufeff") if used else "\0"
    except LookupError:
        raise InputError(f"Unknown encoding {used!r}. Common ones are utf-8, cp1252 and utf-16.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {used} text. Name the encoding with {advice}: cp1252 for Western European "
            "Windows, cp1250, cp1251, mac-roman."
        ) from None
    if not used or "\0" in text:
        raise InputError("This is not a text table. Save it as CSV, TSV or xlsx.")
    name, label = (
        codecs.lookup(used).name,
        re.search(r"[^,;\t\r\n\"]{0,20}[^\0-\x7f][^,;\t\r\n\"]{0,20}", text[: 10**5]),
    )
    if encoding or name.startswith(("utf", "ascii")):
        return text, []
    example = f", which gives {label[0].strip()!r}" if label else ""
    return text, [f"encoding assumed to be {name}{example}; if labels look wrong, set {advice}"]


def split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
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
    lines = [line for line in text[:20_000_000].splitlines()[:2000] if line.strip()]
    # An instrument's settings come before its first line of numbers.
    first = next((i for i, line in enumerate(lines) if _NUMBERS.fullmatch(line)), 0)
    sample = [
        re.sub(r'"[^"]*"', "", line) for line in lines[first - 2 if 2 < first < len(lines) - 3 else 0 :][:60]
    ]
    commas = [line.count(",") for line in sample]
    for candidate in "\t;|,":
        counts = [line.count(candidate) for line in sample]
        if np.mean(np.array(counts) > 0) <= 0.5:
            continue
        outnumbered = np.median(commas) > 2 * (max(counts) + 1)
        in_header = any(count and comma_count <= count + 1 for count, comma_count in zip(counts[:10], commas))
        near_end = all(counts[-2:-1])
        if candidate == "," or (in_header and near_end and not outnumbered):
            return candidate
    return " "


def read_text(
    raw: bytes, encoding: str | None, delimiter: str | None, skip: int
) -> tuple[list[tuple[int, list[str]]], str, list[str]]:
    """The rows with their line numbers, the delimiter, and notes."""
    text, notes = decoded(raw, encoding)
    if skip:  # they stay as blank lines, so that the others keep their numbers
        text = "\n" * skip + "".join(io.StringIO(text, newline="").readlines()[skip:])
    if not text.strip():
        raise InputError("The file is empty.")
    if declared := re.match(r"sep=(.)(\r\n|\r|\n)", text):
        delimiter = delimiter or declared[1]
        text = "\n" + text[declared.end() :]
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter) if delimiter else _delimiter(text)
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return list(split(normalise(text), delimiter)), delimiter, notes
