"""TRC files of markers: a line of settings under their names, a line of markers, and X, Y and Z for each."""

from __future__ import annotations

import re

from bayesfanova._errors import InputError
from bayesfanova.data.readers.labs.recording import Recording, block, check_length, rows_of
from bayesfanova.data.readers.tables import FileOptions

HEADER = re.compile(r"\s*PathFileType(?:(?:.*\n){1,5}?Frame#?)? *(?P<delimiter>[\t,; ])")


def read(text: str, delimiter: str, options: FileOptions) -> list[Recording]:
    rows = [(line, row) for line, row in rows_of(text, delimiter) if row]
    if len(rows) < 5 or not rows[3][1][0].startswith("Frame"):
        raise InputError("The fourth line of a TRC file must start with Frame#, and name the markers.")
    settings, markers = dict(zip(rows[1][1], rows[2][1])), filter(None, rows[3][1][2:])
    names = [f"{marker}:{axis}" for marker in markers for axis in "XYZ"]
    frame = block(
        ["Frame", "time", *names], ["", "s", *[settings.get("Units", "")] * len(names)], rows[5:], options
    )
    check_length(settings.get("NumFrames", ""), frame)
    return [Recording([frame], "time", "TRC")]
