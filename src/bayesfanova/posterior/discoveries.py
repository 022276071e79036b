"""Bayesian false discovery rates, and the regions that flagged points form in each channel."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_probability, warn

TableT = TypeVar("TableT", pd.DataFrame, pd.Series)
PAPERS_RULE = (
    "floor=0 is the papers' rule. Its false discovery rate holds only if effects are as common and as large as the "
    "prior expects. With no effect at all, it can flag some points in most studies."
)


def flag(probability: np.ndarray, fdr: float, floor: float = 0.0) -> np.ndarray:
    """The largest set of the form {p >= threshold} whose mean 1 - p is at most ``fdr``, with no p below ``floor``."""
    check_probability("fdr", fdr)
    if not 0 <= floor <= 1:
        raise InputError(f"floor is a probability, from 0 to 1, not {floor}.")
    ordered = np.sort(probability)[::-1]
    rate = np.cumsum(1 - ordered) / np.arange(1, len(ordered) + 1)
    # Equal probabilities are flagged together or not at all, so that order cannot matter.
    allowed = (rate <= fdr) & (ordered >= floor) & np.append(ordered[1:] < ordered[:-1], True)
    return probability >= ordered[allowed][-1] if allowed.any() else np.zeros(len(ordered), bool)


def with_assumption(table: TableT, floor: float) -> TableT:
    """A result of the papers' rule says what its rate assumes, in a warning and in ``attrs["assumes"]``."""
    if not floor:
        warn(PAPERS_RULE)
        table.attrs["assumes"] = PAPERS_RULE
    return table


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else float("nan")


def error_rates(truth: np.ndarray, flagged: np.ndarray) -> dict[str, float]:
    """Rates given each point's probability of being a true effect; 0 or 1 gives the realised rates."""
    hit, miss = truth[flagged].sum(), truth[~flagged].sum()
    return {
        "fdr": _share(flagged.sum() - hit, flagged.sum()),
        "fnr": _share(miss, (~flagged).sum()),
        "sensitivity": _share(hit, hit + miss),
        "specificity": _share((~flagged).sum() - miss, len(truth) - hit - miss),
    }


def roc(score: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thresholds, 1 - specificity and sensitivity, from flagging nothing to flagging everything."""
    thresholds, index = np.unique(-score, return_inverse=True)
    positive, negative = (np.append(0, np.cumsum(np.bincount(index, w))) for w in (1.0 * truth, 1.0 - truth))
    with np.errstate(invalid="ignore"):
        return np.append(np.inf, -thresholds), negative / negative[-1], positive / positive[-1]


def auc(score: np.ndarray, truth: np.ndarray, limit: float = 1.0) -> float:
    """Area under the ROC curve up to 1 - specificity = ``limit``, divided by ``limit``."""
    _, false, true = roc(score, truth)
    inside = false <= limit
    return float(
        np.trapezoid(np.append(true[inside], np.interp(limit, false, true)), np.append(false[inside], limit))
        / limit
    )


def runs(labels: np.ndarray, channels: int = 1) -> list[slice]:
    """Maximal stretches of one non-zero label, within each of the channels that lie side by side."""
    ends = np.arange(0, len(labels) + 1, len(labels) // max(channels, 1))
    edges = np.union1d(ends, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    return [slice(a, b) for a, b in zip(edges[:-1], edges[1:]) if labels[a]]


def along(grid: np.ndarray, channels: tuple[str, ...]) -> dict[str, object]:
    """The coordinates of the dimension x."""
    return {
        "x": grid,
        **({"channel": ("x", np.repeat(channels, len(grid) // len(channels)))} if channels else {}),
    }


def with_channels(
    table: pd.DataFrame, runs: list[slice], length: int, channels: tuple[str, ...]
) -> pd.DataFrame:
    """A table with a row for each of ``runs``, and their channels in front if there are several."""
    if channels:
        table.insert(0, "channel", [channels[run.start * len(channels) // length] for run in runs])
    return table
