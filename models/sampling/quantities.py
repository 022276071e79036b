"""What `calibrate` ranks: summaries of a chain's state that do not depend on labels."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayesfanova.models.sampling.sweeper import State


def misfit_and_scales(state: State, residual: np.ndarray, positive: Iterable[str]) -> dict[str, float]:
    misfit = {"misfit": float(np.log(np.mean(residual**2, axis=0)).mean())}
    # Draws that should be independent, and share a random number, push their residuals the same way.
    misfit["common misfit"] = float(np.sign(residual).mean() ** 2)
    return misfit | {
        name: float(np.log(np.abs(state[name]) + 1e-300).mean()) for name in positive if name in state
    }


def wavelet_quantities(
    state: State, gamma: np.ndarray, B: np.ndarray, X: np.ndarray, observed: np.ndarray
) -> dict[str, float]:
    residual = observed - X @ B
    effects = {
        "first effect": float(B[-1, 0]),
        "last effect": float(B[-1, -1]),
        "effects on": float(gamma.sum()),
    }
    # An error in how the effects covary shows in the part of the residuals that X could explain.
    explained = ((np.linalg.qr(X)[0].T @ residual) ** 2).sum(axis=0) / (residual**2).sum(axis=0)
    effects["misfit along X"] = float(explained.mean())
    correlations = {name: float(value) for name, value in state.items() if name.startswith("rho")}
    return (
        effects
        | misfit_and_scales(
            state,
            residual,
            ("pi", "nu2", "df", "s", "q", "u", "tau", "c", "g", "share", "u_beta", "sigma2", "length"),
        )
        | correlations
    )


def process_quantities(
    state: State, fitted: np.ndarray, observed: np.ndarray, names: Iterable[str]
) -> dict[str, float]:
    values = {"first value": float(fitted.flat[0]), "last value": float(fitted.flat[-1])}
    if "z" in state:
        values["clusters"] = len(np.unique(state["z"]))
    return values | misfit_and_scales(state, observed - fitted, names)
