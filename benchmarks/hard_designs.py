"""Data sets for bands.py in which units differ as they really do, or the groups are not alike."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from common import data_file, read

import bayesfanova as bf


@cache
def _trials(pool: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Real curves, their standardised covariate, their units, and how many of each unit's a run takes."""
    if pool == "lick":
        curves = bf.read_curves(data_file("lick.csv"), y="photometry")
        names = ("lick_rate_050", "mouse")
        count = 40
    else:
        curves, names, count = read("grf_walking_speed"), ("speed", "subject"), 15
    z = curves.design[names[0]].to_numpy()
    return curves.values, (z - z.mean()) / z.std(), pd.factorize(curves.design[names[1]])[0], count


def slopes(pool: str, rng: np.random.Generator) -> tuple[bf.Curves, np.ndarray]:
    """The truth is the mean of the real units' slopes. Each unit's departures from the mean get a random sign."""
    values, z, unit, count = _trials(pool)
    members = [np.flatnonzero(unit == own) for own in range(unit.max() + 1)]
    slope, intercept = np.mean([np.polyfit(z[rows], values[rows], 1) for rows in members], axis=0)
    rows = np.concatenate([rng.permutation(own)[:count] for own in members])
    mean = intercept + np.outer(z[rows], slope)
    signs = rng.choice([-1, 1], len(members)) * np.sqrt(len(members) / (len(members) - 1))
    design = {"z": z[rows], "unit": [f"u{own}" for own in unit[rows]]}
    return bf.Curves(mean + signs[unit[rows], None] * (values[rows] - mean), design=design), slope


@cache
def _cells(pool: str) -> list[list[np.ndarray]]:
    """For each real unit, its curves in each of two conditions."""
    if pool == "devices":
        curves, names = read("hip_imu_vs_mocap"), ["subject", "device"]
    else:
        curves = bf.read_curves(data_file("lick.csv"), y="photometry", where="session = 1, 5")
        names = ["mouse", "session"]
    units: dict[object, list[np.ndarray]] = {}
    for (unit, _), rows in sorted(curves.design.groupby(names).indices.items()):
        units.setdefault(unit, []).append(curves.values[rows])
    return [cells for cells in units.values() if len(cells) == 2]


def paired(pool: str, rng: np.random.Generator, share: float = 1.0) -> tuple[bf.Curves, np.ndarray]:
    """The truth is the real units' mean difference. Each keeps a ``share`` of its departure, with a random sign."""
    units, count = _cells(pool), {"devices": 5, "days": 15}[pool]
    means = np.array([[cell.mean(axis=0) for cell in cells] for cells in units])
    differences = means[:, 1] - means[:, 0]
    truth = differences.mean(axis=0)
    signs = rng.choice([-1, 1], (len(units), 1)) * np.sqrt(len(units) / (len(units) - 1))
    own, values, design = truth + share * signs * (differences - truth), [], []
    for unit, level in np.ndindex(len(units), 2):
        trials = rng.permutation(units[unit][level])[:count] - means[unit, level]
        values.append(trials + means[unit].mean(axis=0) + (level - 0.5) * own[unit])
        design += [("ab"[level], f"u{unit}")] * len(trials)
    return bf.Curves(np.vstack(values), design=pd.DataFrame(design, columns=["g", "unit"])), truth


def unequal(pool: bf.Curves, rng: np.random.Generator) -> bf.Curves:
    """24 curves against 8 with twice the sd, as in a study of patients."""
    level = np.repeat(["a", "b"], [24, 8])
    values = pool.values[rng.choice(len(pool), 32, replace=False)] * np.where(level == "b", 2, 1)[:, None]
    return bf.Curves(values, design={"g": level, "unit": [f"u{i}" for i in range(32)]})


def skewed(pool: bf.Curves) -> bf.Curves:
    """Lognormal at each x."""
    values = np.exp(-pool.values / pool.values.std(axis=0))
    return pool.with_values(values - values.mean(axis=0))


def thinned(curves: bf.Curves, rng: np.random.Generator) -> bf.Curves:
    """Five points of each curve."""
    return curves.with_values(
        np.where(rng.random(curves.values.shape).argsort(axis=1) < 5, curves.values, np.nan)
    )
