"""Groups that differ in spread: each group's covariance is a multiple of one that all share.

The logarithm of a row's mean squared residual is regressed on the groups that the row is in. Each group's coefficient
has a ridge penalty. It is infinite where chance could explain the group's departure, and falls smoothly from there.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesfanova._errors import InputError
from bayesfanova.data.factors import Factor, label
from bayesfanova.design.design import Design
from bayesfanova.runtime.display import plain
from bayesfanova.runtime.ramps import ramp

CLEAR = 2.0  # standard errors by which the spreads of equally large groups must differ to count
WIDEST = 3.0  # the prior sd of a group's log multiple, however clear its departure
SLIGHT = 1.25, 1.6  # ratios of sds, between which a difference within units comes to count


@dataclass(frozen=True, eq=False)
class Spreads:
    """Row i has the covariance ``multiple[group[i]]`` Sigma. The multiples average 1 over the rows."""

    columns: tuple[str, ...]  # of the design, whose combinations are the groups
    group: np.ndarray  # (rows,)
    multiple: np.ndarray  # (groups,)
    log_sd: np.ndarray  # (groups, k): a root of the covariance of the multiples' logarithms

    @classmethod
    def equal(cls, rows: int) -> Spreads:
        return cls((), np.zeros(rows, int), np.ones(1), np.zeros((1, 1)))

    @property
    def by_row(self) -> np.ndarray:
        return self.multiple[self.group]

    @property
    def _relative_sd(self) -> np.ndarray:
        """What all groups share is left to Sigma."""
        return self.log_sd - np.bincount(self.group) @ self.log_sd / len(self.group)

    @property
    def expected(self) -> np.ndarray:
        """By row, the posterior mean of the multiple, for a model that takes it as known."""
        mean = (self.multiple * np.exp((self._relative_sd**2).sum(axis=1) / 2))[self.group]
        return mean / mean.mean()

    def sd_factors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (count, groups) of each group's sd over its estimate."""
        return np.exp(rng.standard_normal((count, self.log_sd.shape[1])) @ self._relative_sd.T / 2)

    def describe(self) -> str:
        ratio = np.sqrt(self.multiple.max() / self.multiple.min())
        return f"Each level of {':'.join(self.columns)} has its own spread, up to {plain(ratio, 3)} times another's."


class Sizes(NamedTuple):
    """Of the rows' residuals."""

    logs: np.ndarray  # log mean squares, over what the design alone would give
    free: np.ndarray  # the share of a degree of freedom that each has; 0 for a row that is fitted exactly
    points: int  # how many values each mean square has, at most

    @classmethod
    def of(cls, squares: np.ndarray, free: np.ndarray, points: int) -> Sizes:
        """From mean ``squares`` whose expected values are in proportion to ``free``."""
        free = np.where(free > 1e-9, free, 0)
        return cls(np.log(squares / np.maximum(free, 1e-9) + 1e-12), free, points)

    def plus(self, logs: np.ndarray) -> Sizes:
        return self._replace(logs=self.logs + logs)


def group_columns(design: Design) -> list[str]:
    """The formula's factors, and the covariates whose few values each make a group, as doses do."""
    return sorted(name for name, predictor in design.predictors.items() if predictor.makes_groups)


class _Grouping(NamedTuple):
    columns: tuple[str, ...]
    codes: np.ndarray
    variance: np.ndarray  # (levels,): of each level's coefficient under the ridge, over the noise's
    noise: float  # the variance of the log sizes within levels


def _judged(columns: tuple[str, ...], codes: np.ndarray, sizes: Sizes, within_units: bool) -> _Grouping:
    """A level's departure counts if the ANOVA's F is large, or if its own z² is large for so many levels."""
    logs, free, points = sizes
    counts, total = np.bincount(codes, free), free.sum()
    shown = (np.bincount(codes, free > 0) > 1) & (counts < total - 1e-9)
    if total < 1.5 or not shown.any():
        return _Grouping(columns, codes, 0 * counts, np.inf)
    levels = max(int(np.count_nonzero(counts)), 2)
    logs, counts = logs - free @ logs / total, np.maximum(counts, 1e-9)
    departure = np.bincount(codes, free * logs) / counts
    # One degree of freedom of the variance over all rows stands in where the levels are too small to show theirs.
    squares = free @ (logs - departure[codes]) ** 2 + free @ logs**2 / (total - 1)
    # A few rows can agree by chance more closely than independent normal points would.
    noise = max(squares / (np.maximum(counts - 1, 0).sum() + 1), float(special.polygamma(1, points / 2)))
    single = departure**2 / (noise * np.where(shown, 1 / counts - 1 / total, np.inf)) - 2 * np.log(levels / 2)
    # A pooled variance is furthest from that of a level with few of the rows, so such a level needs less evidence.
    needed = np.clip(CLEAR**2 * counts * levels / total, 1, CLEAR**2)
    clearness = np.maximum(counts @ departure**2 / (levels - 1) / noise, single) / needed
    variance = shown * np.maximum(clearness.clip(0) ** 2 - 1, 0) / counts
    variance /= 1 + variance * noise / WIDEST**2
    if within_units:  # a slight difference hardly changes a band, and would rule out the fastest sampler
        kept = variance * counts / (1 + variance * counts)
        kept *= ramp(np.exp(np.ptp(departure[shown]) / 2), *SLIGHT)
        variance = kept / (1 - kept) / counts
    return _Grouping(columns, codes, variance, noise)


class Pooling:
    """Which groups have multiples of their own, and how freely. It is judged once, and can be applied to new sizes."""

    def __init__(self, groupings: Iterable[_Grouping], frame: pd.DataFrame) -> None:
        groupings = list(groupings)
        self._groupings = [grouping for grouping in groupings if grouping.variance.any()]
        self._noise, self._frame = min((grouping.noise for grouping in groupings), default=0.0), frame

    @classmethod
    def of(
        cls, sizes: Sizes, frame: pd.DataFrame, names: Sequence[str], unit: np.ndarray | None = None
    ) -> Pooling:
        """For the levels of each of ``names``, and their combinations. Rows of one ``unit`` are tied together."""
        alone = [(name,) for name in names]
        codes = {
            columns: Factor.crossing(frame, columns).codes for columns in [*alone, tuple(names)] if columns
        }

        def judged(columns: tuple[str, ...], left: Sizes) -> _Grouping:
            varies = unit is not None and len(set(zip(unit, codes[columns]))) > len(set(unit))
            return _judged(columns, codes[columns], left, varies)

        first = cls((judged(columns, sizes) for columns in alone), frame)
        if len(names) < 2:
            return first
        # One factor's large differences would hide another's, so each is judged again without the others'.
        parts = first.parts(sizes)
        others = {
            columns: sum((part for key, part in parts.items() if key != columns), 0 * sizes.logs)
            for columns in codes
        }
        return cls((judged(columns, sizes.plus(-others[columns])) for columns in codes), frame)

    @classmethod
    def by(cls, sizes: Sizes, frame: pd.DataFrame, strata: str) -> Pooling:
        """Every level of ``strata`` has its own, unshrunk."""
        factor = Factor.read(frame, strata)
        if (counts := np.bincount(factor.codes, sizes.free > 0)).min() < 2:
            raise InputError(
                f"Level {factor.levels[counts.argmin()]!r} of {strata!r} has no replicates to show its spread."
            )
        grouping = _judged((strata,), factor.codes, sizes, False)
        return cls([grouping._replace(variance=np.full(len(counts), 1e6 * (len(counts) > 1)))], frame)

    def __bool__(self) -> bool:
        return bool(self._groupings)

    @cached_property
    def _dummies(self) -> list[sparse.csr_array]:
        """For each grouping (rows, free levels), scaled so that each coefficient's prior variance is the noise's."""
        roots = (sparse.diags_array(np.sqrt(grouping.variance)).tocsr() for grouping in self._groupings)
        return [
            root[grouping.codes][:, grouping.variance > 0] for grouping, root in zip(self._groupings, roots)
        ]

    def _ridge(self, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and their precision over the noise's, with a flat prior on the intercept."""
        (logs, free, _), D = sizes, sparse.hstack(self._dummies, format="csr")
        sums = D.T @ free
        precision = (D.T.multiply(free) @ D).toarray() - np.outer(sums, sums) / free.sum() + np.eye(len(sums))
        return np.linalg.solve(precision, D.T @ (free * (logs - free @ logs / free.sum()))), precision

    def parts(self, sizes: Sizes) -> dict[tuple[str, ...], np.ndarray]:
        """What each grouping adds to the rows' log multiples."""
        if not self:
            return {}
        each = np.split(self._ridge(sizes)[0], np.cumsum([D.shape[1] for D in self._dummies]))
        return {grouping.columns: D @ part for grouping, D, part in zip(self._groupings, self._dummies, each)}

    def spreads(self, sizes: Sizes) -> Spreads:
        if not self:
            return Spreads.equal(len(sizes.logs))
        columns = tuple(sorted({name for grouping in self._groupings for name in grouping.columns}))
        group = Factor.crossing(self._frame, columns).codes
        D = sparse.hstack(self._dummies, format="csr")[np.unique(group, return_index=True)[1]]
        coefficients, precision = self._ridge(sizes)
        multiple = np.exp(D @ coefficients)
        root = np.linalg.inv(np.linalg.cholesky(precision / self._noise)).T
        return Spreads(columns, group, multiple / multiple[group].mean(), D @ root)


def multiples_for(
    new: pd.DataFrame, old: pd.DataFrame, columns: Iterable[str], known: np.ndarray
) -> np.ndarray:
    """For each ``new`` row, the mean of the ``known`` multiples of the ``old`` rows with the levels that it names."""
    if (known == 1).all():
        return np.ones(len(new))
    alike = np.ones((len(new), len(old)), bool)
    for name in columns:
        if name in new:
            same = new[name].map(label).to_numpy()[:, None] == old[name].map(label).to_numpy()
            alike &= same | ~same.any(axis=1, keepdims=True)
    alike[~alike.any(axis=1)] = True
    return alike @ known / alike.sum(axis=1)
