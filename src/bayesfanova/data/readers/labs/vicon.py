"""Vicon Nexus's CSV export. Each block has a title, a rate, a line of devices or markers, their parts and units."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.data.readers.cells import number
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.headers import spread
from bayesfanova.data.readers.labs.recording import Event, Recording, Row, block, padded, rows_of
from bayesfanova.data.readers.tables import FileOptions

HEADER = re.compile(
    r"\s*(?:(?:Events|Gait Cycle Parameters)[\t,; ]*\n(?:.*\n){0,2000}?)?"
    r"[A-Za-z][A-Za-z ]*[\t,;]*\n[\d.,]+[\t,;]*\n.*\nFrame *(?P<delimiter>[\t,;]) *Sub Frame"
)


def _value(line: int, cell: str) -> float:
    if (value := number(cell.replace(",", "."), ".")) is None:
        raise InputError(f"Line {line}: {cell!r} is not a number.")
    return value


def _block(rows: Sequence[Row], options: FileOptions) -> Frame:
    (line, rate), (_, owners), (_, parts), (_, units), *body = rows[1:]
    owners = spread(padded(owners, len(parts)))
    names = [":".join(filter(None, pair)) for pair in zip(owners[2:], parts[2:])]
    frame = block(["Frame", "Sub Frame", *names], padded(units, len(parts)), body, options)
    frames, sub = frame.numbers(["Frame", "Sub Frame"]).T
    if not (hertz := _value(line, "".join(rate[:1]))) > 0 or np.isnan(frames + sub).any():
        raise InputError(f"The block at line {line - 1} lacks its rate, or the number of a frame.")
    each = sub.max() + 1  # samples in a frame of the cameras
    data = frame.data.drop(columns="Sub Frame").assign(
        time=((frames - 1) * each + sub) / hertz, Frame=frames + sub / each
    )
    return replace(frame, data=data, units={**frame.units, "time": "s"})


def read(text: str, delimiter: str, options: FileOptions) -> list[Recording]:
    rows, blocks, events = rows_of(text, delimiter), [], list[Event]()
    titles = [
        i for i, (_, row) in enumerate(rows) if len(row) == 1 and re.fullmatch(r"[A-Za-z][A-Za-z ]*", row[0])
    ]
    for part in (rows[start:end] for start, end in zip(titles, [*titles[1:], None])):
        if part[0][1] == ["Events"]:  # subject, context, name and time
            for line, row in (one for one in part[3:] if len(one[1]) > 3):
                events.append(Event(" ".join(row[1:3]).strip(), _value(line, row[3]), row[0]))
        elif any(row for _, row in part[5:]) and part[3][1][:2] == ["Frame", "Sub Frame"]:
            blocks.append(_block(part, options))
    if not blocks:
        raise InputError("The file has a header and no data.")
    whole_frames = not any((part.data["Frame"] % 1).any() for part in blocks)
    frames, seconds = blocks[0].numbers(["Frame", "time"])[-1]
    rate = (frames - 1) / seconds if seconds else None
    return [Recording(blocks, "Frame" if whole_frames else "time", "Vicon CSV", events=events, rate=rate)]
