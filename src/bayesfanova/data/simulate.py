"""Simulators for the designs of the four papers. Each returns the data together with the truth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pywt
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_choice, check_count
from bayesfanova.data.curves import Curves, Points
from bayesfanova.runtime.seeds import Seed
from bayesfanova.wavelets.transform import DEFAULT_WAVELET, get_transform

__all__ = ["Simulation", "mixture", "nonstationary", "one_way", "replicates", "signal", "spectra"]


class Simulation(NamedTuple):
    """Simulated ``data`` (Curves or Points) and a dict of the arrays that are its ``truth``."""

    data: Curves | Points
    truth: dict[str, np.ndarray]


def _grid(length: int) -> np.ndarray:
    check_count("length", length, 4)
    return np.arange(1, length + 1) / length


def signal(name: str, length: int = 1024) -> np.ndarray:
    """Donoho and Johnstone's "blocks", "bumps", "doppler" or "heavisine", with standard deviation 1."""
    check_choice("signal", name, ("blocks", "bumps", "doppler", "heavisine"))
    values = pywt.data.demo_signal(name, len(_grid(length)))[:length]
    return values / values.std(ddof=1)


def replicates(
    name: str = "doppler", *, rsnr: float = 3, n: int = 1, length: int = 1024, random_seed: Seed = None
) -> Simulation:
    """A `signal` plus white noise of standard deviation 1 / rsnr (Ma and Soriano, 3.1). Truth: ``f``."""
    f = signal(name, length)
    values = np.random.default_rng(random_seed).normal(f, 1 / rsnr, (n, length))
    return Simulation(Curves(values, _grid(length)), {"f": f})


def one_way(
    baseline: str = "doppler",
    effect: str | None = "bumps",
    *,
    size: float = 1.0,
    rsnr: float = 1,
    n: int = 3,
    length: int = 1024,
    random_seed: Seed = None,
) -> Simulation:
    """Groups "a", "b", "c" of ``n`` curves with means f, f + b, f - b (Ma and Soriano, 3.2).

    ``effect`` is a `signal`, or "local" for b proportional to f on (0.38, 0.42] and zero elsewhere, or
    None. It is multiplied by ``size``. The design has ``group``. Truth: ``f`` and ``b``.
    """
    x = _grid(length)
    f = signal(baseline, length)
    if effect is None:
        b = np.zeros(length)
    elif effect == "local":
        b = size * f * ((x > 0.38) & (x <= 0.42))
    else:
        b = size * signal(effect, length)
    values = np.random.default_rng(random_seed).normal(f + np.repeat([0, 1, -1], n)[:, None] * b, 1 / rsnr)
    return Simulation(Curves(values, x, {"group": np.repeat(["a", "b", "c"], n)}), {"f": f, "b": b})


def _peaks(x: np.ndarray, centres: ArrayLike, heights: ArrayLike, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x[:, None] - np.asarray(centres)) / width) ** 2) @ np.asarray(heights)


def nonstationary(*, n: int = 200, length: int = 256, random_seed: Seed = None) -> Simulation:
    """Curves with the features of Morris and Carroll's Fig. 1. Truth: ``mean`` (T,), ``covariance`` (T, T).

    The variance rises along x, a peak at 0.5 varies in height, and the right half is rougher than the left.
    """
    x = _grid(length)
    peak = _peaks(x, [0.5], [1.0], 0.02)
    sd = np.sqrt(0.3 + 1.2 * x)
    warped = np.cumsum(np.where(x < 0.5, 12.0, 80.0)) / length
    covariance = np.outer(sd, sd) * np.exp(-np.abs(warped[:, None] - warped)) + 2 * np.outer(peak, peak)
    mean = np.sin(2 * np.pi * x) + 5 * peak
    values = np.random.default_rng(random_seed).multivariate_normal(mean, covariance, n, method="cholesky")
    return Simulation(Curves(values, x), {"mean": mean, "covariance": covariance})


def _mixing(rng: np.random.Generator, tails: str, shape: tuple[int, int]) -> np.ndarray:
    """The variances that give a normal draw these tails."""
    if tails == "normal":
        return np.ones(shape)
    if tails == "laplace":
        return rng.exponential(size=shape)
    freedom = int(tails[1])
    return freedom / rng.chisquare(freedom, shape)


def spectra(
    *,
    tails: str = "normal",
    domain: str = "wavelet",
    subjects: int = 16,
    repeats: int = 2,
    length: int = 256,
    random_seed: Seed = None,
) -> Simulation:
    """Spiky spectra of two groups with random subjects, after Zhu, Brown and Morris's study.

    Parameters
    ----------
    tails : {"normal", "laplace", "t3", "t2", "t1"}
        Of the random effects and the errors, at a common scale.
    domain : {"wavelet", "data"}
        A heavy-tailed draw for each coefficient, or for each whole curve (a multivariate t or Laplace).
    subjects, repeats, length : int
        Subjects in both groups together, curves for each, and points.
    random_seed : int, optional

    Returns
    -------
    Simulation
        The design has ``group`` ("control", "treated") and ``subject``. Truth: ``baseline``, ``effect``
        (treated minus control) and the subjects' curves ``u``.
    """
    check_choice("tails", tails, ("normal", "laplace", "t3", "t2", "t1"))
    check_choice("domain", domain, ("wavelet", "data"))
    rng = np.random.default_rng(random_seed)
    x = _grid(length)
    transform = get_transform(length, DEFAULT_WAVELET, "interval")
    centres = np.array([0.1, 0.22, 0.35, 0.5, 0.62, 0.78, 0.9])
    baseline = 2 * np.exp(-2 * x) + _peaks(x, centres, [3, 5, 2, 6, 3, 4, 2], 0.012)
    effect = _peaks(x, centres, [0, 1.5, 0, -1.2, 0.8, 0, 2.0], 0.012)
    support = length / np.diff(transform.starts)[transform.tier]
    near_peaks = _peaks(transform.location, centres, np.ones(7), 0.02)
    sd = 0.2 * (support / 2) ** 0.3 * (1 + near_peaks)

    def deviations(count: int) -> np.ndarray:
        mixing = _mixing(rng, tails, (count, length if domain == "wavelet" else 1))
        return transform.inverse(sd * np.sqrt(mixing) * rng.normal(size=(count, length)))

    subject = np.repeat(np.arange(subjects), repeats)
    u = 0.7 * deviations(subjects)
    values = baseline + np.outer(subject % 2, effect) + u[subject] + deviations(len(subject))
    design: dict[str, ArrayLike] = {
        "group": np.where(subject % 2, "treated", "control"),
        "subject": [f"s{b + 1}" for b in subject],
    }
    return Simulation(Curves(values, x, design), {"baseline": baseline, "effect": effect, "u": u})


def mixture(
    weights: ArrayLike = ((1, 0), (0.5, 0.5)),
    *,
    n: int = 40,
    length: int = 50,
    sigma: float = 0.5,
    omega: float = 0.01,
    tau: float = 0.2,
    points: bool = False,
    random_seed: Seed = None,
) -> Simulation:
    """Groups that mix Gaussian-process atoms (Nguyen and Gelfand). The defaults are their section 5.1.

    Parameters
    ----------
    weights : array_like, shape (groups, atoms)
        The share of each group's curves that follows each atom. The identity gives section 3.2.
    n, length : int
        Curves in each group, on x = 1, ..., length.
    sigma, omega : float
        The atoms' covariance is sigma^2 exp(-omega (x - x')^2).
    tau : float
        Standard deviation of the white noise.
    points : bool
        Return ``n`` Points for each group and x, each choosing its own atom (section 5.2).
    random_seed : int, optional

    Returns
    -------
    Simulation
        The design has ``group`` ("g1", "g2", ...). Truth: ``atoms``, the groups' ``means``, and each curve's
        or point's ``atom``.
    """
    weights = np.array(weights, dtype=float)
    rng = np.random.default_rng(random_seed)
    if weights.ndim != 2 or (weights < 0).any() or not np.allclose(weights.sum(axis=1), 1):
        raise InputError("weights needs a row for each group, of shares that sum to 1.")
    x = np.arange(1.0, length + 1)
    root = np.linalg.cholesky(np.exp(-omega * (x[:, None] - x) ** 2) + 1e-8 * np.eye(length))
    atoms = sigma * rng.normal(size=(weights.shape[1], length)) @ root.T
    names = [f"g{u + 1}" for u in range(len(weights))]
    truth = {"atoms": atoms, "means": weights @ atoms}
    if points:
        atom = np.concatenate([rng.choice(len(atoms), n * length, p=row) for row in weights])
        place = np.tile(np.arange(length), n * len(weights))
        data = Points(x[place], rng.normal(atoms[atom, place], tau), {"group": np.repeat(names, n * length)})
        return Simulation(data, truth | {"atom": atom})
    atom = np.concatenate([np.searchsorted(row.cumsum(), (np.arange(n) + 0.5) / n) for row in weights])
    curves = Curves(rng.normal(atoms[atom], tau), x, {"group": np.repeat(names, n)})
    return Simulation(curves, truth | {"atom": atom})
