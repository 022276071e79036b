"""Visual3D's text export. Five lines give each column's trial, signal, type, folder and component."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd

from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.labs.recording import SHARE, Recording, block, padded, rows_of
from bayesfanova.data.readers.tables import FileOptions

HEADER = re.compile(r"(?:[\t,;].*\n){4}ITEM(?P<delimiter>[\t,;])")
SLOWER = 1.8  # rates differ by a whole factor, and a marker may be lost before a trial ends


def _shortest_names(paths: set[str]) -> dict[str, str]:
    """Each file's name, with as many of its folders as tell the files apart."""
    parts = {path: PureWindowsPath(path).parts for path in paths}
    distinct = len(set(parts.values()))
    depth = next(
        depth for depth in count(1) if len({pieces[-depth:] for pieces in parts.values()}) == distinct
    )
    return {path: "/".join(pieces[-depth:]) for path, pieces in parts.items()}


def _by_rate(data: pd.DataFrame) -> list[pd.DataFrame]:
    """A trial's columns end in blanks. Each spans the trial, so one that is far shorter has a lower rate."""
    seen = data.drop(columns="ITEM").notna()
    lengths = (seen.cumsum().idxmax() + 1).where(seen.any())
    lengths = lengths.fillna(lengths.max()).fillna(1)
    blocks = []
    while len(lengths):
        length = int(lengths.max())
        together = lengths.index[lengths > length / SLOWER]
        blocks.append(data[["ITEM", *together]][:length])
        lengths = lengths.drop(together)
    return (
        [part.assign(**{SHARE: np.linspace(0, 1, len(part))}) for part in blocks]
        if len(blocks) > 1
        else blocks
    )


def _with_time(frame: Frame) -> Frame:
    """With seconds from the block's own clock, if it was exported."""
    clock = next((name for name in ("TIME:X", "ANALOGTIME:X") if name in frame.names), None)
    if clock is None:
        return frame
    return replace(frame, data=frame.data.assign(time=frame.data[clock]), units={"time": "s"})


def read(text: str, delimiter: str, options: FileOptions) -> list[Recording]:
    rows = rows_of(text, delimiter)
    width = len(rows[4][1])
    table = block(["ITEM", *map(str, range(1, width))], [], rows[5:], options)
    columns = list(zip(*(padded(row, width)[1:] for _, row in rows[:5])))
    homes = Counter(signal for signal, *_ in {column[1:4] for column in columns})
    trials, seen = dict[tuple[str, int], dict[str, str]](), Counter[tuple[str, ...]]()
    for place, (trial, signal, kind, folder, part) in enumerate(columns, 1):
        seen[columns[place - 1]] += 1  # a signal comes again for each cycle of its trial
        name = ":".join([*([kind, folder] if homes[signal] > 1 else []), signal, part])
        trials.setdefault((trial, seen[columns[place - 1]]), {})[str(place)] = name

    short = _shortest_names({trial for trial, _ in trials})

    def recording(trial: str, names: dict[str, str]) -> Recording:
        table.refuse_errors(list(names))
        data = table.data[["ITEM", *names]].rename(columns=names)
        blocks = [replace(table, data=part, errors={}) for part in _by_rate(data)]
        rate = None
        if "TIME:X" in data and (step := data["TIME:X"].diff().median()) > 0:
            rate, blocks = 1 / step, [_with_time(part) for part in blocks]
        return Recording(blocks, "ITEM", "Visual3D", short[trial], rate=rate)

    return [recording(trial, names) for (trial, _), names in trials.items()]
