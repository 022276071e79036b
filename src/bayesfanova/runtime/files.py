"""Writing files, so that nothing is lost or left half written."""

from __future__ import annotations

import io
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from bayesfanova._errors import InputError, worded

if TYPE_CHECKING:
    from typing_extensions import Buffer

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


def _like(temporary: Path, earlier: Path) -> None:
    """Give the new file the owner and the permissions of the one that it replaces."""
    status = earlier.stat()
    for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(PermissionError):  # only root can give a file away
            os.chown(temporary, owner, status.st_gid)
    shutil.copymode(earlier, temporary)


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary file that takes the place of ``path``, or of what that links to, only once it is whole."""
    check_folder(path.parent, [path.name], overwrite)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.touch(0o600 if target.exists() else 0o666)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                _like(temporary, target)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


class _GuardedFile(io.FileIO):
    """A file whose writes never fail. The first error is kept, and small later writes are held in memory."""

    SMALL = 2**16  # bytes; HDF5 reads its own records back, but not the data

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self.error: BaseException | None = None
        self._held: list[tuple[int, bytes]] = []

    def write(self, buffer: Buffer, /) -> int:
        data, start = memoryview(buffer).cast("B"), self.tell()
        try:
            while self.error is None and self.tell() < start + len(data):
                super().write(data[self.tell() - start :])
        except OSError as error:
            self.error = error.with_traceback(None)
        if self.error is not None and len(data) <= self.SMALL:
            self._held.append((start, bytes(data)))
        self.seek(start + len(data))
        return len(data)

    def readinto(self, buffer: Buffer, /) -> int:
        data, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(data) or 0
        if self.error is None:
            return count
        data[count:] = bytes(len(data) - count)
        for place, held in self._held:
            first, end = max(start, place), min(start + len(data), place + len(held))
            if first < end:
                data[first - start : end - start] = held[first - place : end - place]
        return len(data)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextmanager
def for_hdf5(path: Path) -> Iterator[io.FileIO]:
    """HDF5 crashes the process after a failed write. This file hides a failure from it, and raises it afterwards."""
    with _GuardedFile(path) as file:
        # Ctrl-C inside one of the file's methods would be a failed write too.
        can_handle = threading.current_thread() is threading.main_thread() and callable(
            signal.getsignal(signal.SIGINT)
        )
        before = (
            signal.signal(signal.SIGINT, lambda *_: setattr(file, "error", KeyboardInterrupt()))
            if can_handle
            else None
        )
        try:
            yield file
        finally:
            if can_handle:
                signal.signal(signal.SIGINT, before)
            if file.error is not None:
                raise file.error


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
