"""Vehtari et al.'s R-hat and bulk ESS, as ArviZ has them, for many series at once and from one ranking.

Every sampled fit waits for these. On its 768 series ArviZ takes over a second longer, which is a third of a small fit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import fft, special

from bayesfanova.posterior import arviz


def _normal_scores(series: np.ndarray) -> np.ndarray:
    """Of the ranks within each series (series, chain, draw). Ties share their mean rank."""
    flat = series.reshape(len(series), -1)
    size, order = flat.shape[1], np.argsort(flat)
    ordered, place = np.take_along_axis(flat, order, 1), np.arange(flat.shape[1])
    starts = np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(np.where(starts[:, :-1], place, 0), axis=1)
    last = np.minimum.accumulate(np.where(starts[:, 1:], place, size)[:, ::-1], axis=1)[:, ::-1]
    scores = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    result = np.empty(flat.shape)
    np.put_along_axis(result, order, scores[first + last], 1)
    return result.reshape(series.shape)


def _rhat(z: np.ndarray) -> np.ndarray:
    n = z.shape[2]
    return np.sqrt(z.mean(axis=2).var(axis=1, ddof=1) / z.var(axis=2, ddof=1).mean(axis=1) + (n - 1) / n)


def _ess(z: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    (chains, n), length = z.shape[1:], fft.next_fast_len(2 * z.shape[2], True)
    spectrum = fft.rfft(z - z.mean(axis=2, keepdims=True), length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    total = covariance[:, :1] + z.mean(axis=2).var(axis=1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1
    count = max((n - 1) // 2, 1)
    pairs, rows = rho[:, : 2 * count].reshape(len(z), count, 2).sum(axis=2), np.arange(len(z))
    end = np.argmax((pairs <= 0) | (np.arange(count) == count - 1), axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < end[:, None])
    tail = np.where(pairs[rows, end] >= 0, rho[rows, 2 * end], rho[rows, 2 * end].clip(0))
    return chains * n / np.maximum(2 * kept.sum(axis=1) + tail - 1, 1 / np.log10(chains * n))


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each series of draws (chain, draw, series)."""
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    series = np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), 2, 0).astype(float, order="C")
    bulk = _normal_scores(series)
    folded = np.abs(series - np.median(series, axis=(1, 2), keepdims=True))
    with np.errstate(all="ignore"):  # a series of two values folds into a constant
        return np.fmax(_rhat(bulk), _rhat(_normal_scores(folded))), _ess(bulk)


def intervals(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    """A row for each series of draws (chain, draw, series)."""
    return pd.DataFrame(
        np.quantile(draws, [0.5, 0.025, 0.975], axis=(0, 1)).T, names, ["median", "2.5%", "97.5%"]
    )


def intervals_with_rhat(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    return intervals(draws, names).assign(r_hat=arviz.diagnostic("rhat", draws))
