"""A small factor model, by importance sampling from its prior with all that is Gaussian integrated out.

Given the variances, loadings and indicators, all values together are one dense normal vector. There is one level,
the first column of X is the baseline, and each column is a term.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesfanova.exact.oracles.marginals import Marginals, indicators, mixture

BATCH, MOST_BATCHES, KEPT = 4000, 60, 24_000
ENOUGH = 6000  # effective draws


class Small(NamedTuple):
    d: np.ndarray  # (n, T)
    X: np.ndarray
    Z: np.ndarray
    component: np.ndarray  # (n + m,)
    links: np.ndarray  # rows of an effect, the one that it regresses on, and their pair
    missing: np.ndarray  # (points, n, T): each adds a standard normal multiple of this
    row_scale: np.ndarray  # (n + m,): a factor on each error's and each random effect's variance
    component_scale: np.ndarray  # (components, T)
    loading_scale: np.ndarray  # (K, T)
    spike_scale: np.ndarray  # (p, T)
    error: np.ndarray
    slab_scale: np.ndarray
    trends: np.ndarray  # (Q, T)
    medians: Mapping[str, np.ndarray]
    sd: float  # of every logarithm, and of the regressions
    # a GP's frequencies, nu, and median length and variance
    kernel: tuple[np.ndarray, float, float, float] | None
    factors: int
    sparse: bool  # the noise is then white, and the baseline is selected like any other effect
    # the df of errors, or None to sample it, and of scores; 0 is Laplace
    tails: tuple[float | None, float] | None
    probes: Mapping[str, np.ndarray]  # weights (T, sums) on each row of B


def _local(df: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    if not df.any():
        return rng.exponential(size=shape)
    # Such draws have no weight, but would break the algebra.
    return df / np.maximum(rng.chisquare(df, shape), 1e-9)


def _from_prior(small: Small, rng: np.random.Generator) -> dict[str, np.ndarray]:
    p, T = small.slab_scale.shape
    K = small.factors
    C = small.component.max() + 1
    pairs = len(set(small.links[:, 2]))
    shapes = {"share": (C, 1), "psi": (C, K), "kappa": (K, 1), "tau": (p, 1), "c": (p, 1), "g": (p, 1)}
    shapes["w"] = p, len(small.trends)
    h = {
        name: small.medians[name] * rng.lognormal(0, small.sd, (BATCH, *shape))
        for name, shape in shapes.items()
    }
    scatter = small.sd * (not small.sparse)
    baseline = (np.arange(p)[:, None] == 0) & (not small.sparse)
    h["variances"] = h["share"] * small.component_scale * rng.lognormal(0, scatter, (BATCH, C, T))
    h["loadings"] = rng.normal(0, np.sqrt(h["kappa"] * small.loading_scale))
    h["pi"] = rng.beta(1, T, (BATCH, p, 1))
    h["gamma"] = (rng.random((BATCH, p, T)) < h["pi"]) | baseline
    h["u_beta"], h["unit_scores_beta"] = (rng.normal(0, small.sd, (BATCH, pairs, width)) for width in (T, K))
    h["rows"], h["score rows"] = (
        h[name][:, small.component] * small.row_scale[:, None] for name in ("variances", "psi")
    )
    if small.tails is not None:
        df, score_df = small.tails
        if df is None:
            h["df"] = rng.gamma(2, 10, (BATCH, C))
        h["rows"] *= _local(
            h["df"][:, small.component, None] if df is None else np.array(df), h["rows"].shape, rng
        )
        h["score rows"] *= _local(np.array(score_df), h["score rows"].shape, rng)
    slab = np.where(baseline, 1, h["tau"]) * small.slab_scale  # the baseline's is fixed
    if small.kernel is not None:
        frequency, nu, *medians = small.kernel
        h["length"], h["sigma2"] = (median * rng.lognormal(0, small.sd, (BATCH, p, 1)) for median in medians)
        # Matérn's spectral density is that of Student's t.
        density = stats.t.pdf(frequency * h["length"], 2 * nu)
        smooth = h["sigma2"] * small.error[:, None] * T * density / density.sum(axis=2, keepdims=True)
        slab = np.where(baseline, slab, smooth)
        h["gamma"][:] = True
        del h["tau"], h["pi"]
    h["D"] = h["gamma"] * slab + h["c"] * small.spike_scale
    h["trend"] = np.einsum("baq,qt,qs->bats", h["w"] * small.error[:, None], small.trends, small.trends)
    h["A"] = h["g"] * small.error[:, None] * np.ones(K)
    return h


def _between_curves(small: Small, fixed: np.ndarray, rows: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The covariance between curves (draws, width, n, n), at each coefficient or in each factor."""
    design = np.hstack([np.eye(len(small.X)), small.Z, small.X])
    design = np.broadcast_to(design, (len(rows), rows.shape[2], *design.shape)).copy()
    for child, parent, pair in small.links:
        design[..., len(small.X) + parent] += beta[:, pair, :, None] * small.Z[:, child]
    return (
        design * np.concatenate([rows, fixed], axis=1).transpose(0, 2, 1)[:, :, None] @ design.swapaxes(2, 3)
    )


def _covariance(small: Small, h: Mapping[str, np.ndarray]) -> np.ndarray:
    """Of the values, coefficient by coefficient."""
    n, T = small.d.shape
    scores = _between_curves(small, h["A"], h["score rows"], h["unit_scores_beta"])
    outer = h["loadings"][..., None] * h["loadings"][:, :, None]
    total = (
        outer.reshape(len(scores), -1, T * T).swapaxes(1, 2) @ scores.reshape(len(scores), -1, n * n)
    ).reshape(-1, T, T, n, n)
    total[:, range(T), range(T)] += _between_curves(small, h["D"], h["rows"], h["u_beta"])
    total += np.tensordot(h["trend"], small.X[:, None] * small.X, (1, 2))
    missing = small.missing.reshape(-1, n, T).swapaxes(1, 2).reshape(-1, n * T)
    return total.swapaxes(2, 3).reshape(-1, n * T, n * T) + missing.T @ missing


def _log_likelihood(small: Small, h: Mapping[str, np.ndarray]) -> np.ndarray:
    # The last row of the factor of the covariance, bordered by the data, holds them whitened.
    y, covariance = small.d.T.ravel(), _covariance(small, h)
    bordered = np.pad(covariance, ((0, 0), (0, 1), (0, 1)), constant_values=1e100)
    bordered[:, -1, :-1] = bordered[:, :-1, -1] = y
    root = np.linalg.cholesky(bordered)
    return -(root[:, -1, :-1] ** 2).sum(axis=1) / 2 - np.log(root.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)


def _effects(small: Small, h: Mapping[str, np.ndarray], share: np.ndarray) -> dict[str, Marginals]:
    """B, and B times each of the probes, flattened. Given ``h`` they are normal."""
    p, T = small.slab_scale.shape
    prior = np.einsum("bak,bkt,bks->bats", h["A"], h["loadings"], h["loadings"]) + h["D"][..., None] * np.eye(
        T
    )
    prior += h["trend"]
    cross = np.einsum("bats,ia->bsiat", prior, small.X).reshape(len(prior), -1, p * T)
    solved = np.linalg.solve(_covariance(small, h), cross)
    found = {}
    for name, weights in {"B": np.eye(T), **small.probes}.items():
        each_row = np.kron(np.eye(p), weights)
        variance = (prior @ weights * weights).sum(axis=2).reshape(len(prior), -1)
        variance -= (cross @ each_row * (solved @ each_row)).sum(axis=1)
        found[name] = mixture(share, small.d.T.ravel() @ solved @ each_row, variance, 0.0, 3 * variance**2)
    return found


def factor_marginals(small: Small) -> dict[str, Marginals]:
    rng = np.random.default_rng(0)
    batches, logs, weight = list[dict[str, np.ndarray]](), [], np.ones(1)
    while len(batches) < MOST_BATCHES and 1 / (weight @ weight) < ENOUGH:
        batches.append(_from_prior(small, rng))
        logs.append(_log_likelihood(small, batches[-1]))
        weight = special.softmax(np.concatenate(logs))
    chosen, counts = np.unique(
        np.searchsorted(weight.cumsum(), (np.arange(KEPT) + 0.5) / KEPT), return_counts=True
    )
    h = {name: np.concatenate([batch[name] for batch in batches])[chosen] for name in batches[0]}
    share = counts[:, None] / KEPT
    found = _effects(small, h, share)
    if small.kernel is None:
        found["gamma"] = indicators((share[..., None] * h["gamma"][:, 1:]).sum(axis=0))
    if small.sparse:
        del h["share"]  # it is the variances
    h["factor variances"] = h["psi"] @ h["loadings"] ** 2
    for name in (
        "variances",
        "factor variances",
        "tau",
        "c",
        "g",
        "w",
        "pi",
        "sigma2",
        "length",
        "share",
        "kappa",
        "psi",
        "df",
    ):
        if name in h:
            found[f"log {name}"] = mixture(share, np.log(h[name]).reshape(len(share), -1))
    for name in ("u_beta", "unit_scores_beta") if len(small.links) else ():
        found[name] = mixture(share, h[name].reshape(len(share), -1))
    return {name: part._replace(draws=1 / float((share**2).sum())) for name, part in found.items()}
