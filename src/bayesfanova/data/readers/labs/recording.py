"""One trial from a lab's system: blocks of channels, each at its own rate, and named events."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn
from bayesfanova.data.factors import matching
from bayesfanova.data.readers.cells import number
from bayesfanova.data.readers.frames import Frame, text_column
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.data.readers.text import split

Row = tuple[int, list[str]]  # a line's number, and its cells
SHARE = "share of the trial"  # a clock for blocks that each span their trial, and have no times
CLOCKS = ("time", "Frame", SHARE)  # the columns of a block that are no channels; times are in seconds


class Event(NamedTuple):
    name: str
    time: float
    subject: str = ""


def rows_of(text: str, delimiter: str) -> list[Row]:
    """Without the empty cells that spreadsheets pad rows with. A blank line has none."""
    rows = [(line, [cell.strip() for cell in row]) for line, row in split(text, delimiter)]
    return [
        (line, row[: max((j + 1 for j, cell in enumerate(row) if cell), default=0)]) for line, row in rows
    ]


def padded(row: Sequence[str], width: int) -> list[str]:
    return [*row, *[""] * (width - len(row))]


def distinct(names: Sequence[str]) -> list[str]:
    """A name that comes again gets a number."""
    seen, result = Counter[str](), []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return result


def block(names: Sequence[str], units: Sequence[str], rows: Sequence[Row], options: FileOptions) -> Frame:
    """A row may end early, since these programs write nothing for a marker that was not seen."""
    names, rows = distinct(names), [(line, row) for line, row in rows if row]
    if not rows:
        raise InputError("The file has a header and no data.")
    for line, row in rows:
        if len(row) > len(names):
            raise InputError(f"Line {line} has {len(row)} cells, but the header names {len(names)} columns.")
    cells = [padded(row, len(names)) for _, row in rows]
    decimal = options.decimal or ("," if _has_decimal_commas(cells) else ".")
    columns = dict(zip(names, (text_column(texts, decimal) for texts in zip(*cells))))
    return Frame(
        pd.DataFrame({name: values for name, (values, _) in columns.items()}),
        decimal=decimal,
        lines=[line for line, _ in rows],
        errors={name: errors for name, (_, errors) in columns.items() if errors},
        units=dict(zip(names, units)),
    )


def _has_decimal_commas(cells: list[list[str]]) -> bool:
    """These programs write no thousands separators."""
    return any("," in cell and number(cell, ",") is not None for row in cells[:50] for cell in row)


def check_length(stated: str, frame: Frame) -> None:
    if stated.isdigit() and int(stated) != len(frame.data):
        warn(f"A file's header states {stated} rows, and it has {len(frame.data)}. Was it cut short?")


@dataclass(frozen=True, eq=False)
class Recording:
    blocks: Sequence[Frame]
    x: str  # the column that gives the positions, unless the user names another
    format: str
    name: str = ""  # the trial's own, in a file of several
    events: Sequence[Event] = ()
    rate: float | None = None  # of the frames that ``x`` counts, if it does

    def events_of(self, channels: Sequence[str]) -> dict[str, list[float]]:
        """The times of those of the subject whose channels these are. Failing one, names say whose each is."""
        subjects = {event.subject for event in self.events} - {""}
        owners = {name.partition(":")[0] for name in channels if name.count(":") > 1}
        known = len(owners) == 1 and (owners <= subjects or any(map(self._has_channels_of, subjects)))
        found: dict[str, list[float]] = {}
        for name, time, subject in self.events:
            if not subject or not known or subject in owners:
                plain = known or not subject or len(subjects) == 1
                found.setdefault(name if plain else f"{subject}:{name}", []).append(time)
        return found

    def _has_channels_of(self, subject: str) -> bool:
        return any(name.startswith(f"{subject}:") for part in self.blocks for name in part.names)

    def holds(self, y: Sequence[str]) -> bool:
        return all(any(matching(part.names, name) for part in self.blocks) for name in y)

    def frame(self, y: Sequence[str]) -> Frame:
        """The blocks that hold the channels ``y``, or all, at the times of the slowest."""
        clocks = (*CLOCKS, self.x)
        channels = [name for part in self.blocks for name in part.names if name not in clocks]
        wanted = {found for name in y for found in matching(channels, name)}
        chosen = [part for part in self.blocks if wanted & set(part.names)] if wanted else self.blocks
        slowest, *others = sorted(chosen, key=lambda part: len(part.data))
        data, units, notes = [slowest.data], dict(slowest.units), [f"read as {self.format}", *slowest.notes]
        for other in others:
            names = [name for name in other.names if name not in clocks]
            clock = SHARE if SHARE in other.names else "time"
            times = other.numbers([clock])[:, 0], slowest.numbers([clock])[:, 0]
            nearest = pd.Index(times[0]).get_indexer(
                times[1], "nearest", tolerance=np.ptp(times[0]) / len(times[0])
            )
            data.append(
                pd.DataFrame(other.numbers(names), columns=names).reindex(nearest).reset_index(drop=True)
            )
            units, notes = units | dict(other.units), [*notes, *other.notes]
            if len(other.data) > len(slowest.data):
                notes.append(
                    f"{listing(names, 3)} taken at the {len(slowest.data)} times of the slower channels"
                )
        whole = pd.concat(data, axis=1)
        return replace(
            slowest, data=whole.set_axis(distinct(list(whole)), axis=1), units=units, notes=tuple(notes)
        )
