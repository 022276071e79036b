"""C3D files, through ezc3d: points, analog channels and events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.labs.recording import Recording, check_length, distinct

Group = Mapping[str, Any]  # of ezc3d's parameters


def _texts(group: Group, name: str) -> list[str]:
    """Past 255, a list goes on in NAME2, NAME3, ..."""
    parts = takewhile(group.__contains__, (f"{name}{i}" if i > 1 else name for i in count(1)))
    return [str(text).strip() for part in parts for text in group[part]["value"]]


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


def _events(group: Group) -> dict[str, list[float]]:
    events: dict[str, list[float]] = {}
    if (labels := _texts(group, "LABELS")) and "TIMES" in group:
        minutes, seconds = np.reshape(group["TIMES"]["value"], (2, -1))
        for context, label, time in zip(
            _texts(group, "CONTEXTS") + [""] * len(labels), labels, 60 * minutes + seconds
        ):
            events.setdefault(f"{context} {label}".strip(), []).append(float(time))
    return events


def read(path: Path) -> Recording:
    try:
        import ezc3d
    except ImportError:
        raise InputError("A C3D file needs ezc3d: install bayesfanova with its [c3d] extra.") from None
    try:
        file = ezc3d.c3d(str(path))
    except Exception as error:  # its C++ errors arrive as several kinds
        raise InputError(f"Cannot read this as a C3D file ({error}).") from None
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
        blocks.append(_block(analogs, labels, units, start, header["analogs"]["frame_rate"]))
    if not blocks:
        raise InputError("The file has no points and no analog channels.")
    first, last = np.fromfile(path, "<u2", 2, offset=6).tolist()  # ezc3d fits the header to what it finds
    if last - first + 1 > points.shape[2] > 0:
        check_length(str(last - first + 1), blocks[0])
    return Recording(blocks, "time", "C3D", events=_events(dict(parameters).get("EVENT", {})))
