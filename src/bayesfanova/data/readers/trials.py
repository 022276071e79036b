"""Curves from a file for each trial, or from a lab's file of several."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.alike import check_alike, units_in
from bayesfanova.data.factors import matching, plain_name
from bayesfanova.data.readers import cells, headings, labs
from bayesfanova.data.readers.array_files import variables_of
from bayesfanova.data.readers.file_names import is_for_inner_names, trial_files, with_inner_names
from bayesfanova.data.readers.frames import ROW, Frame, is_monotone, loop_error, turns_back
from bayesfanova.data.readers.labs.recording import CLOCKS
from bayesfanova.data.readers.opening import read_frame
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.data.samples import Samples
from bayesfanova.data.selection import Conditions
from bayesfanova.data.times import as_positions
from bayesfanova.runtime.progress import collect


def _labels(frame: Frame) -> dict[str, object]:
    """Columns of text that are the same all through a trial."""
    return {
        name: values.iloc[0]
        for name, values in frame.data.items()
        if values.dtype.kind not in "iuf" and values.nunique() == 1
    }


def _frame(file: Path, header: bool | None, options: FileOptions) -> Frame:
    if file.suffix.lower() == ".npy":
        values = np.atleast_2d(np.asarray(variables_of(file)["y"]).T)
        return Frame(
            pd.DataFrame({"y" + str(c + 1) * (len(values) > 1): column for c, column in enumerate(values)})
        )
    frame = read_frame(file, header, options)
    if header is None and all(cells.number(name, frame.decimal) is not None for name in frame.names):
        return read_frame(file, False, options)  # a trial has no grid across its top
    return frame


def _is_counter(frame: Frame, name: str) -> bool:
    """Whether a column counts rows, by its values as well as its name. A spectrometer's "Sample" does not."""
    if not headings.counts_rows(frame, name) or frame.data[name].dtype.kind not in "iuf":
        return headings.counts_rows(frame, name)
    steps = frame.data[name].diff().dropna()
    return steps.nunique() <= 2 or bool(((steps >= 0) & (steps <= 1)).all())


def _trial(
    frame: Frame, x: str | None, y: Sequence[str], clocks: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray, str, tuple[str, ...]]:
    """Positions, values and the labels of both."""
    by_rows = x == ROW and not matching(frame.names, ROW)
    given, x = x, None if by_rows else headings.position_column(frame, x)
    if (
        given is None
        and x is not None
        and {"x", "y"} <= set(map(plain_name, frame.names))
        and plain_name(x) == "x"
    ):
        # Beside y, x is a coordinate unless it runs one way.
        x = x if is_monotone(frame.numbers([x])[:, 0]) and len(frame.names) == 2 else None
    if x is None and len(frame.names) > 1 and not by_rows:
        first = frame.data.iloc[:, 0].to_numpy()
        x = (
            frame.names[0]
            if first.dtype.kind in "iuf" and is_monotone(first) and plain_name(frame.names[0]) != "x"
            else None
        )
    names = [headings.column_named(frame, name) for name in y]
    names = names or [
        name
        for name in frame.names
        if name not in (x, *_labels(frame), *clocks) and not _is_counter(frame, name)
    ]
    if not names:
        raise InputError("It has no column of values.")
    positions, x_label, _ = as_positions(
        range(len(frame.data)) if x is None else frame.positions(x), "x", frame.label(x or "x")
    )
    if turns_back(positions):
        raise loop_error(str(x))
    if len(np.unique(positions)) < len(positions):
        raise InputError(f"{x!r} repeats a position, so this is not one trial.")
    return positions, frame.numbers(names), x_label.partition(" since")[0], tuple(map(frame.label, names))


class _Trial(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_label: str
    names: tuple[str, ...]  # of the channels
    labels: dict[str, object]  # for the design
    events: Mapping[str, np.ndarray]  # in the units of x
    notes: Sequence[str]
    name: str = ""  # its own, in a file of several
    facts: Mapping[str, str] = {}
    rate: float | None = None  # in Hz, where x counts frames


def _recorded(recording: labs.Recording, x: str | None, y: Sequence[str]) -> _Trial:
    frame = recording.frame(y)
    if not y:
        frame.numbers(frame.names)  # text would otherwise pass for a label
    positions, values, x_label, names = _trial(frame, x or recording.x, y, CLOCKS)
    events = {}
    for name, times in recording.events_of(names).items():
        seconds = frame.numbers(["time"])[:, 0]
        inside = np.array([time for time in times if seconds[0] - 1e-4 <= time <= seconds[-1] + 1e-4])
        events[name] = np.interp(inside, seconds, positions)
    rate = None if x_label.startswith("time") else recording.rate
    return _Trial(
        positions, values, x_label, names, {}, events, frame.notes, recording.name, frame.facts, rate
    )


def _in_file(
    file: Path, x: str | None, y: Sequence[str], header: bool | None, options: FileOptions
) -> list[_Trial]:
    try:
        if recordings := labs.recordings(file, options):
            kept = [recording for recording in recordings if recording.holds(y)] or recordings
            if len(kept) < len(recordings):  # as when one leg has more cycles than the other
                warn(
                    f"{file.name}: {len(recordings) - len(kept)} of its trials lack {listing(y)}, and are left out."
                )
            return [_recorded(recording, x, y) for recording in kept]
        frame = _frame(file, header, options)
        return [_Trial(*_trial(frame, x, y), _labels(frame), {}, frame.notes)]
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _alike(trials: Sequence[_Trial], files: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """All the values, with the channels in one order, and their names."""
    names = [trial.names for trial in trials]
    if len(set(map(frozenset, names))) > 1:  # Vicon starts a marker's name with its subject's
        short = [tuple(re.sub(r"^[^:]+:(?=.+:)", "", name) for name in channels) for channels in names]
        names = (
            short if len(set(map(frozenset, short))) == 1 and len(set(short[0])) == len(short[0]) else names
        )
    check_alike(
        (file, {**trial.facts, **units_in([trial.x_label, *channels])})
        for file, trial, channels in zip(files, trials, names)
    )
    for file, trial, channels in zip(files, trials, names):
        if sorted(channels) != sorted(names[0]) or trial.x_label != trials[0].x_label:
            raise InputError(
                f"{file} has the columns {listing([trial.x_label, *channels])}, but {files[0]} has "
                f"{listing([trials[0].x_label, *names[0]])}. Choose those that all share with "
                f"{worded('x= and y=', '--x and --y')}."
            )
    return np.vstack(
        [trial.y[:, [channels.index(name) for name in names[0]]] for trial, channels in zip(trials, names)]
    ), names[0]


def _notes(trials: Sequence[_Trial], files: Sequence[str]) -> list[str]:
    """The notes that all share, and a few of the others."""
    shared = [note for note in trials[0].notes if all(note in trial.notes for trial in trials)]
    others = (
        f"in {file}, {note}"
        for file, trial in zip(files, trials)
        for note in trial.notes
        if note not in shared
    )
    events = dict.fromkeys(name for trial in trials for name in trial.events)
    return [
        *shared,
        *list(dict.fromkeys(others))[:5],
        *([f"the events are {listing(events)}"] if events else []),
    ]


def read_trials(
    files: Sequence[Path],
    pattern: str | None,
    x: str | None,
    y: Sequence[str],
    header: bool | None,
    options: FileOptions,
    where: Conditions,
) -> tuple[Samples, pd.DataFrame]:
    """The trials, and a row for each event that their files hold: its ``file``, ``name`` and position ``x``."""
    inner = is_for_inner_names(files, pattern)
    kept, design, notes = trial_files(files, None if inner else pattern)
    if len(kept) > 1 and (met := where.meeting(design)):  # in a single file, its trials stand for files
        kept, design, notes = list(compress(kept, met[0])), design[met[0]], [*notes, met[1]]

    def read(x: str | None) -> list[list[_Trial]]:
        return collect((_in_file(file, x, y, header, options) for file in kept), len(kept), "Reading trials")

    each = read(x)
    rates = {
        f"{trial.rate:.5g} Hz": file.name for file, held in zip(kept, each) for trial in held if trial.rate
    }
    if len(rates) > 1:
        stated = ", and ".join(f"{name} at {rate}" for rate, name in rates.items())
        if x is not None:
            raise InputError(
                f"{x!r} counts frames, but the rates differ: {stated}. Leave out {worded('x=', '--x')}."
            )
        each, notes = read("time"), [*notes, f"lined up by time, since the rates differ: {stated}"]
    trials = [trial for held in each for trial in held]
    design = design.iloc[np.repeat(np.arange(len(kept)), list(map(len, each)))].reset_index(drop=True)
    sources, labels = design["file"].tolist(), pd.DataFrame([trial.labels for trial in trials])
    values, names = _alike(trials, sources)
    design = design.join(labels.drop(columns=design.columns, errors="ignore"))
    if all(trial.name for trial in trials):
        design = with_inner_names(design, [trial.name for trial in trials], pattern if inner else None)
    elif inner:
        raise InputError(f"The file {files[0].name!r} does not match {pattern!r}.")

    count = f"a file for each of {len(kept)} trials" if len(kept) == len(trials) else f"{len(trials)} trials"
    row = np.repeat(np.arange(len(trials)), [len(trial.x) for trial in trials])
    positions = np.concatenate([trial.x for trial in trials])
    notes = [count, *notes, *_notes(trials, sources)]
    events = [
        (file, name, at)
        for file, trial in zip(sources, trials)
        for name in trial.events
        for at in trial.events[name]
    ]
    samples = Samples(row, positions, values, design, trials[0].x_label, names, tuple(notes))
    return samples, pd.DataFrame(events, columns=["file", "name", "x"])
