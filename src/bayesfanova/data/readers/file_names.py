"""Which files are trials, and the design in their names."""

from __future__ import annotations

import glob
import re
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn
from bayesfanova.data.readers import labs
from bayesfanova.data.readers.frames import Frame, text_column
from bayesfanova.runtime.files import as_path

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".gz", ".parquet", ".npy")


def files_of(source: object, pattern: str | None) -> list[Path] | None:
    """The files of a folder, a glob or a list of paths; None for any other source."""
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
    texts = [re.escape(piece).replace(r"\*", "[^/]*").replace(r"\?", "[^/]") for piece in pieces[::2]]
    return re.compile("([^/]+?)".join(texts) + r"(?:\.[A-Za-z]+|\.c3d)*", re.I)


def _named(
    files: Sequence[Path], pattern: str | None, others: Sequence[str] = labs.SUFFIXES
) -> tuple[list[int], pd.DataFrame]:
    """Which files are trials, and their design."""
    names = ["/".join(file.parts[-1 - (pattern or "").count("/") :]) for file in files]
    if pattern is None:  # a folder may hold a lab's own files beside tables exported from them
        kinds: list[Sequence[str]] = [_TABLES, *([suffix] for suffix in others)]
        # An instrument may give plain text an ending of its own.
        endings = Counter(file.suffix.lower() for file in files)
        if not any(suffix in endings for kind in kinds for suffix in kind):
            kinds = [[max(sorted(endings), key=endings.__getitem__)]]
        kept = max(
            ([i for i, file in enumerate(files) if file.suffix.lower() in kind] for kind in kinds), key=len
        )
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
    return kept, design


def trial_files(
    files: Sequence[Path], pattern: str | None, others: Sequence[str] = labs.SUFFIXES
) -> tuple[list[Path], pd.DataFrame, list[str]]:
    """The files that are trials, their design, and a note of the rest. ``others`` are endings beside tables'."""
    if len(files) == 1 and pattern is None and labs.is_export(files[0]):
        return list(files), pd.DataFrame({"file": [files[0].name]}), []
    chosen, design = _named(files, pattern, others)
    kept, notes = [files[i] for i in chosen], []
    if skipped := sorted(set(files) - set(kept)):
        reason = "matching the pattern" if pattern else "tables of the same kind"
        notes.append(f"skipped {listing(file.name for file in skipped)}, as not {reason}")
        warn(f"Only {len(kept)} of the {len(files)} files are read: {notes[-1]}.")
    return kept, design, notes


def is_for_inner_names(files: Sequence[Path], pattern: str | None) -> bool:
    """Whether the pattern is meant for the trials within one file, as it does not fit the file's own name."""
    if pattern is None or len(files) > 1 or "/" in pattern:
        return False
    return labs.is_export(files[0]) and not _expression(pattern).fullmatch(files[0].name)


def with_inner_names(design: pd.DataFrame, names: list[str], pattern: str | None) -> pd.DataFrame:
    """For files that hold several trials, each with a name such as walk2.c3d."""
    # In one file, the trials' own names stand for files, as in a folder.
    design = design.assign(**{"file" if design["file"].nunique() == 1 else "trial_name": names})
    if pattern is not None:
        kept, named = _named(list(map(Path, names)), pattern)
        if len(kept) < len(names):
            raise InputError(f"The trial {listing(np.delete(names, kept))} does not match {pattern!r}.")
        design = design.join(named.drop(columns="file"))
    tasks = [re.sub(r"[\s_.-]*\d*(\.c3d)?$", "", name, flags=re.I) for name in names]
    if pattern is None and "task" not in design and 1 < len(set(tasks)) < len(set(names)):
        design["task"] = tasks
    repeat = design.groupby(["file", pd.Series(names)]).cumcount() + 1
    return design.assign(repeat=repeat) if repeat.max() > 1 else design
