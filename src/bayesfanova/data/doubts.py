"""Signs that the values themselves mislead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayesfanova._errors import worded

CODES = (-99999, -9999, -999.99, -999.9, -999, -99, 999, 999.9, 9999, 99999)


def _codes(values: np.ndarray, grid: np.ndarray) -> Iterator[str]:
    ends = np.nanmin(values), np.nanmax(values)
    if not (found := [code for code in CODES if np.isclose(code, ends, rtol=1e-7).any()]):
        return
    coded = np.isclose(values[..., None], found, rtol=1e-7).any(axis=-1)
    rest = values[~coded & np.isfinite(values)]
    for code in found if len(rest) else ():
        if max(rest.min() - code, code - rest.max()) > np.ptp(rest) / 2:
            cells = np.argwhere(np.isclose(values, code, rtol=1e-7))
            places = ", ".join(f"curve {i + 1} at x = {grid[j]:g}" for i, j in cells[:6]) + ", ..." * (
                len(cells) > 6
            )
            yield (
                f"{code:g} stands in {len(cells)} cells, far from all other values: {places} (counting from 1). If it "
                f"marks a missing value, say {worded(f'missing={code:g}', f'--missing {code:g}')}."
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
            f"{len(pairs)} of the {len(values)} curves are exact copies of others, as curve {pairs[0][1] + 1} is of "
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


def about_values(values: np.ndarray, grid: np.ndarray) -> list[str]:
    """For one channel's values (n, T)."""
    if len(grid) < 2 or np.isnan(values).all():
        return []
    return [*_codes(values, grid), *_wraps(values), *_copies(values), *_tails(values, grid)]
