"""A file for each trial, with the design in the files' names."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.factors import plain_name
from bayesfanova.data.readers import cells, headings
from bayesfanova.data.readers.array_files import variables_of
from bayesfanova.data.readers.frames import Frame, is_monotone, text_column
from bayesfanova.data.readers.opening import read_frame
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.data.samples import Samples
from bayesfanova.data.times import as_positions
from bayesfanova.runtime.files import as_path
from bayesfanova.runtime.progress import collect

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".gz", ".parquet", ".npy")


def files_of(source: object, pattern: str | None) -> list[Path] | None:
    """Those of a folder, a glob or a list of paths; None for any other source."""
    if (
        isinstance(source, list | tuple)
        and source
        and all(
            isinstance(item, PathLike) or (isinstance(item, str) and as_path(item).is_file())
            for item in source
        )
    ):
        return [as_path(item) for item in source]
    if not isinstance(source, str | PathLike):
        return None
    path = as_path(source)
    if path.is_dir():
        found = list(path.glob("/".join("*" * (1 + (pattern or "").count("/")))))
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
    else:
        return None if pattern is None else [path]
    files = sorted(file for file in found if file.is_file() and not file.name.startswith((".", "~$")))
    if not files:
        raise InputError(f"There are no files in {source}.")
    return files


def _expression(pattern: str) -> re.Pattern[str]:
    pieces = re.split(r"\{([^{}]*)\}", pattern)
    names = pieces[1::2]
    if not names or not all(names) or len(set(names)) < len(names) or not all(pieces[2:-1:2]):
        raise InputError(
            "A pattern has distinct names in braces, with text between them, as in "
            f"'{{subject}}_{{speed}}.csv'; not {pattern!r}."
        )
    texts = [re.escape(piece).replace(r"\*", "[^/]*") for piece in pieces[::2]]
    return re.compile("([^/]+?)".join(texts) + r"(?:\.[A-Za-z]+)*", re.I)


def _named(files: Sequence[Path], pattern: str | None) -> tuple[list[Path], pd.DataFrame]:
    """The files that are trials, and their design."""
    names = ["/".join(file.parts[-1 - (pattern or "").count("/") :]) for file in files]
    if pattern is None:
        kept = [i for i, file in enumerate(files) if file.suffix.lower() in _TABLES]
        columns = {}
    else:
        matches = list(map(_expression(pattern).fullmatch, names))
        kept = [i for i, match in enumerate(matches) if match]
        greedy = re.compile(_expression(pattern).pattern.replace("+?", "+"), re.I)
        for match in filter(None, matches):
            if (other := greedy.fullmatch(match[0])) and other.groups()[:-1] != match.groups()[:-1]:
                warn(f"{match[0]!r} fits the pattern in two ways, and is read as {listing(match.groups())}.")
                break
        parts = zip(*(match.groups() for match in matches if match))
        columns = {
            name: text_column(texts, ".")[0] for name, texts in zip(re.findall(r"\{(.*?)\}", pattern), parts)
        }
    if not kept:
        raise InputError(
            f"None of the files {listing(names, 4)} {f'matches {pattern!r}' if pattern else 'is a table'}."
        )
    design = Frame(pd.DataFrame({"file": [names[i] for i in kept]} | columns)).design()
    return [files[i] for i in kept], design


def _labels(frame: Frame) -> dict[str, object]:
    """Columns of text that are the same all through a trial."""
    return {
        name: own.iloc[0]
        for name, own in frame.data.items()
        if own.dtype.kind not in "iuf" and own.nunique() == 1
    }


def _frame(file: Path, header: bool | None, options: FileOptions) -> Frame:
    if file.suffix.lower() == ".npy":
        values = np.atleast_2d(variables_of(file)["y"].T)
        return Frame(
            pd.DataFrame({"y" + str(c + 1) * (len(values) > 1): own for c, own in enumerate(values)})
        )
    frame = read_frame(file, header, options)
    if header is None and all(cells.number(name, frame.decimal) is not None for name in frame.names):
        return read_frame(file, False, options)  # a trial has no grid across its top
    return frame


def _trial(
    frame: Frame, x: str | None, y: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, str, tuple[str, ...]]:
    """Positions, values and the labels of both."""
    given, x = x, headings.position_column(frame, x)
    if (
        given is None
        and x is not None
        and {"x", "y"} <= set(map(plain_name, frame.names))
        and plain_name(x) == "x"
    ):
        # Beside y, x is a coordinate unless it runs one way.
        x = x if is_monotone(frame.numbers([x])[:, 0]) and len(frame.names) == 2 else None
    if x is None and len(frame.names) > 1:
        first = frame.data.iloc[:, 0].to_numpy()
        x = (
            frame.names[0]
            if first.dtype.kind in "iuf" and is_monotone(first) and plain_name(frame.names[0]) != "x"
            else None
        )
    names = [headings.column_named(frame, name) for name in y]
    names = names or [
        name
        for name in frame.names
        if name not in (x, *_labels(frame)) and not headings.counts_rows(frame, name)
    ]
    if not names:
        raise InputError("It has no column of values.")
    positions, x_label, _ = as_positions(
        range(len(frame.data)) if x is None else frame.positions(x), "x", frame.label(x or "x")
    )
    if len(np.unique(positions)) < len(positions):
        raise InputError(f"{x!r} repeats a position, so this is not one trial.")
    return positions, frame.numbers(names), x_label.partition(" since")[0], tuple(map(frame.label, names))


def read_trials(
    files: Sequence[Path],
    pattern: str | None,
    x: str | None,
    y: Sequence[str],
    header: bool | None,
    options: FileOptions,
) -> Samples:
    kept, design = _named(files, pattern)
    notes: dict[str, None] = {f"a file for each of {len(kept)} trials": None}
    if skipped := sorted(set(files) - set(kept)):
        notes[
            f"skipped {listing(file.name for file in skipped)}, as not "
            f"{'matching the pattern' if pattern else 'tables'}"
        ] = None
        warn(f"Only {len(kept)} of the {len(files)} files are read: {list(notes)[-1]}.")

    labels: list[dict[str, object]] = []

    def read(file: Path) -> tuple[np.ndarray, np.ndarray, str, tuple[str, ...]]:
        try:
            frame = _frame(file, header, options)
            labels.append(_labels(frame))
            notes.update(dict.fromkeys(f"in {file.name}, {note}" for note in frame.notes if len(notes) < 6))
            return _trial(frame, x, y)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    xs, ys, x_labels, names = zip(*collect(map(read, kept), len(kept), "Reading trials"))
    for file, x_label, own in zip(kept, x_labels, names):
        if sorted(own) != sorted(names[0]) or x_label != x_labels[0]:
            raise InputError(
                f"{file.name} has the columns {listing([x_label, *own])}, but {kept[0].name} has "
                f"{listing([x_labels[0], *names[0]])}. Choose those that all share with "
                f"{worded('x= and y=', '--x and --y')}."
            )
    values = np.vstack([part[:, [own.index(name) for name in names[0]]] for part, own in zip(ys, names)])
    design = design.join(pd.DataFrame(labels).drop(columns=design.columns, errors="ignore"))
    row = np.repeat(np.arange(len(kept)), [len(part) for part in xs])
    return Samples(row, np.concatenate(xs), values, design, x_labels[0], names[0], tuple(notes))
