"""What a command sets beside the data: new curves, a reference, an effect or a margin.

Whatever was done to the data is done to these too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfanova._errors import InputError, warn, without_warnings
from bayesfanova.cli import loading
from bayesfanova.cli.request import Reading, Request
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.factors import is_number, one_of
from bayesfanova.data.images import Pixels
from bayesfanova.data.readers.images import read_images
from bayesfanova.data.readers.opening import read_frame
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.design.formula import split_response
from bayesfanova.posterior.margins import Margin

Values = float | np.ndarray | Callable[..., np.ndarray | float] | None


def new_curves(request: Request, data: Curves | Points) -> Curves | None:
    """The curves of --new, read as the fitted ones were. --where and --design are for those alone."""
    if request.new is None:
        if request.new_by or request.new_trials:
            raise InputError("--new-by and --new-trials describe the curves of --new. Give that file too.")
        return None
    how = replace(request.reading, file=request.new, where=(), design=None)
    if how.grid and isinstance(data, Curves):  # a number of points alone would span the new curves' own range
        how = replace(how, grid=(data.axis[0], data.axis[-1], len(data.axis)))
    curves = loading.read(replace(request, reading=how))[1]
    assert isinstance(curves, Curves)
    return curves


def _readings(how: Reading, path: Path) -> Iterator[Reading]:
    """As a column of x beside a column for each channel, with a header or without; or as the data were read."""
    plain = Reading(path, layout="columns", missing=how.missing, period=how.period)
    for options in (
        FileOptions(),
        FileOptions(how.encoding, how.delimiter, how.decimal),
        FileOptions(delimiter=","),
    ):
        with suppress(InputError):
            bare = read_frame(path, False, options)
            header = not all(map(bare.holds_values, bare.names))
            x = (read_frame(path, True, options) if header else bare).names[0]
            yield replace(
                plain,
                x=x,
                header=header,
                encoding=options.encoding,
                delimiter=options.delimiter,
                decimal=options.decimal,
            )
    yield replace(how, file=path, where=(), design=None, pattern=None, events=None, grid=(), normalise=None)


def _one_curve(flag: str, request: Request, path: Path, channels: Sequence[str]) -> Curves:
    problem = ""
    for how in _readings(request.reading, path):
        try:
            with without_warnings():
                curves = loading.read_curves_as(how, split_response(request.formula)[0])
        except InputError as error:
            problem = str(error)
            continue
        if len(curves) == 1 and len(curves.axis) > 1:
            return curves
        if how.layout == "columns" and len(curves) == len(channels):
            with suppress(InputError):
                names = [one_of("channel", channels, name) for name in curves.design["curve"]]
                return Curves(curves.values.reshape(1, -1), curves.axis, channels=names)
        problem = f"It holds {len(curves)} curves."
    raise InputError(f"{flag} needs a file with one curve, such as two columns of x and values. {problem}")


def _in_percent(curve: Curves, name: str) -> Curves:
    """For data that were normalised. A file that covers 0 to 100 may be in percent already, and is taken so."""
    first, last = curve.axis[[0, -1]]
    covers = first <= 1e-4 and last >= 100 - 1e-4
    if max(abs(first), abs(last - 100)) > 1e-4:
        taken = "is taken to be in percent already" if covers else "is put on 0 to 100%, as the data's was"
        warn(f"The x of {name} runs from {first:g} to {last:g}. It {taken}.")
    return (
        curve
        if covers
        else curve.changed("normalised", curve.values, 100 * (curve.axis - first) / (last - first))
    )


def _curve(
    flag: str, text: str, request: Request, data: Curves | Points
) -> float | np.ndarray | Callable[[np.ndarray], np.ndarray]:
    """A number, an image, or a file's curve as a function of x."""
    if is_number(text):
        return float(text)
    if not (path := Path(text).expanduser()).is_file():
        raise InputError(f"{flag} is a number or a file, and there is no file {text}.")
    if isinstance(data, Pixels):
        if len(images := read_images(path)) > 1:
            raise InputError(f"{flag} needs a file with one image, and {text} holds {len(images)}.")
        return images.values[0]
    channels = data.channels if isinstance(data, Curves) else ()
    curve = _one_curve(flag, request, path, channels)
    if request.reading.normalise or (request.reading.events and not request.reading.grid):
        curve = _in_percent(curve, text)
    if request.reading.baseline:
        curve = loading.corrected(curve, request.reading, f" of {flag}")
    parts = [curve.channel(name) if curve.channels else curve for name in channels or [data.y_label]]

    def values(grid: np.ndarray) -> np.ndarray:
        found, slack = [], 1e-6 * np.ptp(grid)
        for part, x in zip(parts, np.split(grid, len(parts))):
            seen = np.isfinite(part.values[0])
            if part.axis[seen][0] > x[0] + slack or part.axis[seen][-1] < x[-1] - slack:
                raise InputError(f"The x of {text} must reach from {x[0]:g} to {x[-1]:g}.")
            found.append(np.interp(x, part.axis[seen], part.values[0, seen]))
        return np.concatenate(found)

    return values


def reference(request: Request, data: Curves | Points) -> Values:
    if request.reference is None:
        return None
    given = _curve("--reference", request.reference, request, data)
    if not request.reading.log2 or (request.reading.baseline and callable(given)):
        return given
    whose = " of --reference"
    if isinstance(given, np.ndarray):
        return loading.log2(given, whose)
    return lambda x, *_: loading.log2(given(x) if callable(given) else np.full(len(x), given), whose)


def effect(request: Request, data: Curves | Points) -> Values:
    """It is a difference, and so is already in the units of the analysis."""
    if request.effect in (None, "pilot"):
        return None
    plain = replace(request, reading=replace(request.reading, period=None, baseline=()))
    return _curve("--effect", str(request.effect), plain, data)


def margin(given: Sequence[str]) -> Margin | None:
    """From one SIZE, or from a NAME=SIZE for each channel."""
    pairs = [text.rpartition("=")[::2] for text in given]
    names = [name.strip() for name, _ in pairs]
    if (
        not all(is_number(size) for _, size in pairs)
        or len(set(names)) < len(names)
        or "" in names[len(names) == 1 :]
    ):
        raise InputError(
            "--margin is one number, or is given once for each channel, as in --margin hip=2 --margin knee=5."
        )
    sizes = {name: float(size) for name, (_, size) in zip(names, pairs)}
    return sizes.get("", sizes or None)
