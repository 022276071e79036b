"""Writing files, so that nothing is lost or left half written."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

from bayesfanova._errors import InputError, worded

Place = str | PathLike[str]


def as_path(place: Place) -> Path:
    return Path(os.path.expanduser(place))


def check_folder(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse now what would otherwise be refused after long work."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Name a folder for the results.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write in {existing}. Name another folder.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if path.exists() and not overwrite:
            advice = worded("overwrite=True", "--overwrite")
            raise InputError(f"{path} exists. Choose another place, or replace it with {advice}.")


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary file that takes the place of ``path`` only once it is whole."""
    check_folder(path.parent, [path.name], overwrite)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def together(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> Iterator[None]:
    """The files take their places once all are written and the block has ended well."""
    with ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(atomic(folder / name, overwrite)).write_bytes(content)
        yield


def write_all(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> None:
    with together(folder, files, overwrite):
        return
