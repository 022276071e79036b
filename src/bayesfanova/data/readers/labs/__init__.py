"""What gait labs export. Each format has a reader of its own, and is known by its header."""

from __future__ import annotations

from pathlib import Path

from bayesfanova.data.readers.labs import c3d, opensim, trc, vicon, visual3d
from bayesfanova.data.readers.labs.recording import Recording
from bayesfanova.data.readers.tables import FileOptions, content
from bayesfanova.data.readers.text import decoded

__all__ = ["SUFFIXES", "Recording", "is_export", "recordings"]
SUFFIXES = (".mot", ".sto", ".trc", ".c3d")
_HEAD = 2**18  # bytes that hold any header
_READERS = [(reader.HEADER, reader.read) for reader in (opensim, trc, vicon, visual3d)]


def _head(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_HEAD)
    except OSError:  # the general reader says why
        return ""
    # Headers are known by ASCII words, which UTF-16 only pads with zeros.
    return (
        raw.replace(b"\0", b"")
        .decode("ascii", "ignore")
        .replace('"', "")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )


def is_export(path: Path) -> bool:
    head = _head(path)
    return path.suffix.lower() == ".c3d" or any(header.match(head) for header, _ in _READERS)


def recordings(path: Path, options: FileOptions) -> list[Recording]:
    """The trials in a file, or none if it is in no such format."""
    if path.suffix.lower() == ".c3d":
        return [c3d.read(path)]
    head = _head(path)
    for header, read in _READERS:
        if match := header.match(head):
            return read(
                decoded(content(path), options.encoding)[0], options.delimiter or match["delimiter"], options
            )
    return []
