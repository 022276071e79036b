"""OpenSim's .mot and .sto files: lines of settings up to "endheader", then a table whose first column is time."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from bayesfanova._errors import InputError, listing
from bayesfanova.data.factors import label
from bayesfanova.data.readers.labs.recording import Recording, block, check_length, rows_of
from bayesfanova.data.readers.tables import FileOptions

HEADER = re.compile(r"(?:.*\n){0,200}?[ \t]*endheader[\s,;]*\n[ \t]*time *(?P<delimiter>[\t,; ])", re.I)


def read(text: str, delimiter: str, options: FileOptions) -> list[Recording]:
    rows = [(line, row) for line, row in rows_of(text, delimiter) if row]
    end = next(i for i, (_, row) in enumerate(rows) if row[0].casefold().startswith("endheader"))
    settings = dict(re.findall(r"(\w+) *[= ] *(\w+)", "\n".join(" ".join(row) for _, row in rows[:end])))
    (_, names), *body = rows[end + 1 :]
    if short := [line for line, row in body[-1:] if len(row) < len(names)]:
        raise InputError(
            f"Line {short[0]} has fewer cells than the header's {len(names)}. Is the file whole?"
        )
    frame = block(["time", *names[1:]], ["s"], body, options)
    check_length(settings.get("nRows", settings.get("datarows", "")), frame)
    if unit := {"yes": "in degrees", "no": "in radians"}.get(settings.get("inDegrees", "").casefold()):
        frame = replace(frame, notes=(f"any angles are {unit}",), facts={"angles": unit})
    # OpenSim's tools write a row again where one stretch of their work ends and the next begins.
    times = frame.numbers(["time"])[:, 0]
    if (again := np.append(np.diff(times) == 0, False)).any():
        frame = frame.kept(
            ~again, f"kept the last of the rows at time {listing(map(label, times[again]), 3)}"
        )
    return [Recording([frame], "time", "OpenSim")]
