"""C3D files, through ezc3d: points, analog channels and events."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.labs.recording import Event, Recording, check_length, distinct
from bayesfanova.data.readers.text import decoded

Group = Mapping[str, Any]  # of ezc3d's parameters
BLOCK, KEY, MOST_FRAMES = 512, 0x50, 65535
CHANNELS = {4: 6, 6: 12, 7: 8}  # by the type of a force plate whose calibration matrix is square


def _text(value: object) -> str:
    """ezc3d passes on the bytes that are not UTF-8, as in the µ of a unit."""
    text = str(value).strip()
    return text if text.isascii() else decoded(text.encode(errors="surrogateescape"), None)[0]


def _texts(group: Group, name: str) -> list[str]:
    """Past 255, a list goes on in NAME2, NAME3, ..."""
    parts = takewhile(group.__contains__, (f"{name}{i}" if i > 1 else name for i in count(1)))
    return [_text(text) for part in parts for text in group[part]["value"]]


def _block(
    values: np.ndarray, names: Sequence[str], units: Sequence[str], start: float, rate: float
) -> Frame:
    names = distinct(["time", *names])
    data = pd.DataFrame(np.vstack([start + np.arange(values.shape[1]) / rate, values]).T, columns=names)
    return Frame(data, units=dict(zip(names, ["s", *units])))


def _point_units(group: Group, labels: Sequence[str]) -> list[str]:
    """A model's angles, forces and so on are stored as points, with units of their own."""
    units = dict.fromkeys(labels, "".join(_texts(group, "UNITS")[:1]))
    for kind in ("ANGLE", "FORCE", "MOMENT", "POWER", "SCALAR"):
        units |= dict.fromkeys(_texts(group, f"{kind}S"), "".join(_texts(group, f"{kind}_UNITS")[:1]))
    return [units[label] for label in labels]


def _events(header: Group, group: Group) -> list[Event]:
    """Older programs put them in the header, and newer ones in a group of parameters."""
    if not (labels := _texts(group, "LABELS")) or "TIMES" not in group:
        pairs = zip(header["events_label"], header["events_time"])
        return [Event(name, float(time)) for label, time in pairs if (name := _text(label).strip("\0 "))]
    minutes, seconds = np.reshape(group["TIMES"]["value"], (2, -1))
    contexts, subjects = (_texts(group, name) + [""] * len(labels) for name in ("CONTEXTS", "SUBJECTS"))
    return [
        Event(f"{context} {label}".strip(), float(time), subject)
        for context, label, time, subject in zip(contexts, labels, 60 * minutes + seconds, subjects)
    ]


def _calibrate(parameters: Group, analogs: np.ndarray, labels: list[str], units: list[str]) -> list[str]:
    """In place, from what some types of force plate store to forces and moments. Returns notes."""
    plates, notes = dict(parameters).get("FORCE_PLATFORM", {}), []
    length = "".join(_texts(parameters["POINT"], "UNITS")[:1]) or "mm"
    for plate, kind in enumerate(
        np.ravel(plates["TYPE"]["value"])[: _used(plates)] if "TYPE" in plates else ()
    ):
        if kind in (1, 2, 3):  # these store calibrated values
            continue
        rows = (
            np.reshape(plates["CHANNEL"]["value"], (len(plates["CHANNEL"]["value"]), -1))[:, plate].astype(
                int
            )
            - 1
        )
        rows = rows[(rows >= 0) & (rows < len(analogs))][: CHANNELS.get(kind)]
        matrices = np.atleast_3d(plates.get("CAL_MATRIX", {}).get("value", []))
        matrix = matrices[: len(rows), : len(rows), plate : plate + 1]
        if len(rows) == CHANNELS.get(kind) and matrix.size == len(rows) ** 2 and matrix.any():
            analogs[rows] = matrix[..., 0] @ analogs[rows]
            for place, row in enumerate(rows):
                units[row] = f"N{length}" if kind == 4 and place >= 3 else "N"
            notes.append(f"plate {plate + 1} calibrated by its matrix")
        else:
            for row in rows:
                labels[row] += " uncalibrated"
            notes.append(f"plate {plate + 1} is of type {kind}, and has no calibration that can be applied")
    return notes


def _used(plates: Group) -> int | None:
    return (
        int(np.ravel(plates["USED"]["value"])[0])
        if "USED" in plates and np.size(plates["USED"]["value"])
        else None
    )


def _data_bytes(path: Path) -> int:
    """How many follow the parameters. ezc3d would crash on a file that ends among those."""
    with path.open("rb") as file:
        head = file.read(BLOCK)
        if len(head) < 2 or head[1] != KEY or not head[0]:
            raise InputError("Cannot read this as a C3D file (it lacks the format's key).")
        file.seek(BLOCK * (head[0] - 1))
        start = file.read(4)
    if len(start) < 4 or (left := path.stat().st_size - BLOCK * (head[0] - 1 + start[2])) <= 0:
        raise InputError(
            "This C3D file is cut short: it ends before its data begin. Copy or export it again."
        )
    return left


def _opened(path: Path) -> Group:
    try:
        import ezc3d
    except ImportError:
        raise InputError("A C3D file needs ezc3d: install bayesfanova with its [c3d] extra.") from None
    try:
        with tempfile.TemporaryDirectory() as folder:  # on Windows, ezc3d opens only paths in ASCII
            return ezc3d.c3d(
                str(path if str(path).isascii() else shutil.copyfile(path, Path(folder, "copy.c3d")))
            )
    except Exception as error:  # its C++ errors arrive as several kinds
        raise InputError(f"Cannot read this as a C3D file ({error}).") from None


def _check_whole(file: Group, size: int) -> None:
    """The header counts frames in 16 bits, and ezc3d stops where it does."""
    points, analogs = file["data"]["points"], file["data"]["analogs"]
    width = 4 if np.ravel(file["parameters"]["POINT"]["SCALE"]["value"])[0] < 0 else 2
    read = width * (points.size + analogs.size)
    last = file["header"]["points"]["last_frame"] + 1
    if read and last >= MOST_FRAMES - 1 and size > read + 2 * BLOCK:
        raise InputError(
            f"This C3D file holds about {size / read * points.shape[2]:.0f} frames, and only {points.shape[2]} can be "
            "read. Export it in parts, or as text."
        )


def read(path: Path) -> Recording:
    try:
        size = _data_bytes(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    _check_whole(file := _opened(path), size)
    header, parameters, blocks = file["header"], file["parameters"], []
    points, analogs = file["data"]["points"][:3], file["data"]["analogs"][0]
    rate = header["points"]["frame_rate"]
    start = header["points"]["first_frame"] / rate if rate else 0.0
    if points.size:
        labels = _texts(parameters["POINT"], "LABELS")[: points.shape[1]]
        names = [f"{label}:{axis}" for label in labels for axis in "XYZ"]
        units = np.repeat(_point_units(parameters["POINT"], labels), 3).tolist()
        blocks.append(_block(points.swapaxes(0, 1).reshape(len(names), -1), names, units, start, rate))
    if analogs.size:
        labels, units = (_texts(parameters["ANALOG"], name)[: len(analogs)] for name in ("LABELS", "UNITS"))
        units += [""] * (len(labels) - len(units))
        notes = _calibrate(parameters, analogs, labels, units)
        blocks.append(
            replace(
                _block(analogs, labels, units, start, header["analogs"]["frame_rate"]), notes=tuple(notes)
            )
        )
    if not blocks:
        raise InputError("The file has no points and no analog channels.")
    first, last = np.fromfile(path, "<u2", 2, offset=6).tolist()  # ezc3d fits the header to what it finds
    if last - first + 1 > points.shape[2] > 0:
        check_length(str(last - first + 1), blocks[0])
    return Recording(
        blocks, "time", "C3D", events=_events(header["events"], dict(parameters).get("EVENT", {}))
    )
