"""Signs that the values themselves mislead."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayesfanova._errors import worded

CODES = (-99999, -9999, -999.99, -999.9, -999, -99, 999, 999.9, 9999, 99999)
COPIES = "exact copies of others"
_NUMBER = re.compile(r"\b\d+(\.\d+)?\b")


def _option(code: float) -> str:
    return worded(f"missing={code:g}", f"--missing {code:g}")


def _far_codes(values: np.ndarray) -> list[float]:
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if not (found := [code for code in CODES if np.isclose(code, ends, rtol=1e-7).any()]):
        return []
    rest = values[~np.isclose(values[..., None], found, rtol=1e-7).any(axis=-1) & np.isfinite(values)]
    return [
        code for code in found if len(rest) and max(rest.min() - code, code - rest.max()) > np.ptp(rest) / 2
    ]


def _codes(values: np.ndarray, positions: np.ndarray) -> Iterator[str]:
    for code in _far_codes(values):
        cells = np.argwhere(np.isclose(values, code, rtol=1e-7))
        x = np.broadcast_to(positions, values.shape)
        places = ", ".join(f"curve {i + 1} at x = {x[i, j]:g}" for i, j in cells[:6]) + (
            ", ..." if len(cells) > 6 else ""
        )
        yield (
            f"{code:g} stands in {len(cells)} cells, far from all other values: {places} (counting from 1). If it "
            f"marks a missing value, say {_option(code)}."
        )


def _wraps(values: np.ndarray) -> Iterator[str]:
    low, high = np.nanmin(values), np.nanmax(values)
    for period, name in ((360, "360"), (2 * np.pi, "6.283185")):
        fits = any(start - 1e-3 <= low and high <= start + period + 1e-3 for start in (0, -period / 2))
        if not fits or high - low < 0.9 * period:
            continue
        steps = np.abs(np.diff(values)) / period
        jumps, large = (steps > 0.8).sum(), (steps > 0.25).sum()
        apart = (
            period == 360 and not large and (np.diff(np.sort(values, axis=0), axis=0) > 0.9 * period).any()
        )
        if apart or jumps > 0.9 * large:
            yield (
                f"The values jump by almost {period:.4g}, as angles do when they wrap, and then their means are "
                f"wrong. If they are angles, say {worded(f'period={name}', f'--period {name}')}."
            )


def _copies(values: np.ndarray) -> Iterator[str]:
    first: dict[int, int] = {}
    pairs = [(first.setdefault(hash(row.tobytes()), i), i) for i, row in enumerate(values)]
    # Curves with few distinct values, such as counts, can agree by chance.
    pairs = [(a, b) for a, b in pairs if a != b and len(np.unique(values[b])) > 5]
    if pairs:
        yield (
            f"{len(pairs)} of the {len(values)} curves are {COPIES}, as curve {pairs[0][1] + 1} is of "
            f"curve {pairs[0][0] + 1} (counting from 1). Copies count as new evidence, so bands are too narrow."
        )


def _tails(values: np.ndarray, grid: np.ndarray) -> Iterator[str]:
    seen = np.isfinite(values)
    first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    spans = grid[last] - grid[first]
    whole = seen.sum() > 0.95 * (last - first + 1).sum()
    if whole and np.mean(spans < 0.98 * spans.max()) >= 0.25:
        yield (
            f"The curves have unequal lengths, from {spans.min():.4g} to {spans.max():.4g}, so the shorter have "
            "missing tails. If they are trials that took different times, put them on 0 to 100% with "
            f"{worded('normalise=101', '--normalise 101')}."
        )


def about_raw(values: np.ndarray, positions: np.ndarray) -> list[str]:
    """What interpolation would smear, in one channel's values (n, T) at positions of that shape or (T,)."""
    return [] if np.isnan(values).all() else [*_codes(values, positions), *_wraps(values)]


def about_values(values: np.ndarray, grid: np.ndarray, own_grid: bool) -> list[str]:
    """For one channel's values (n, T). On a grid that the user chose, missing tails are no surprise."""
    if len(grid) < 2 or np.isnan(values).all():
        return []
    return [*about_raw(values, grid), *_copies(values), *(_tails(values, grid) if own_grid else ())]


def about_design(design: pd.DataFrame) -> list[str]:
    numbers = {
        name: values.to_numpy(float)[:, None] for name, values in design.items() if values.dtype.kind in "iuf"
    }
    return [
        f"Column {name!r} holds {code:g}, far from its other values. If that marks a missing value, "
        f"say {_option(code)}."
        for name, values in numbers.items()
        for code in _far_codes(values)
        if code < 0 or code > 9000
    ]


def unheard(warnings: Iterable[str], announced: Iterable[str]) -> list[str]:
    """The warnings not yet given. A model that averages or fills the curves finds the same ones with other numbers.

    One that sets them beside other curves finds them after a channel's name.
    """
    heard = {_NUMBER.sub("", warning) for warning in announced}
    return [warning for warning in warnings if not _NUMBER.sub("", warning).endswith(tuple(heard))]
