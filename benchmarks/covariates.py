"""Smooth covariates, and curves as covariates: do the bands hold? Real curves are the noise, or are resampled."""

from __future__ import annotations

import os
from itertools import product

import numpy as np
import pandas as pd
from bands import noise
from claims import fitted
from common import data_file, main, read, show
from scipy import special
from variation import pairs

import bayesfanova as bf

RUNS = int(os.environ.get("RUNS", 90))
AT = np.linspace(0.04, 0.96, 12)
EFFECTS = {
    "line": lambda z: 2 * z,
    "U": lambda z: 12 * (z - 0.5) ** 2,
    "growth": lambda z: 4 * (1 - np.exp(-6 * z)),
    "step": lambda z: 2.5 * special.expit(20 * (z - 0.4)),
}


def _smooth(model: str, formulas: list[str], sizes: list[int]) -> None:
    pools = [
        noise(name, "groups").values[:, ::step] for name, step in (("dti", 2), ("walking", 2), ("colon", 5))
    ]
    rows = []
    for n, (effect, f), run in product(sizes, EFFECTS.items(), range(RUNS)):
        rng, pool = np.random.default_rng([4, run]), pools[run % 3]
        x, sd = np.linspace(0, 1, pool.shape[1]), np.sqrt(pool.var(axis=0).mean())
        # A local bump, or the shape by which two of the pool's own curves differ.
        shape = np.clip(1 - ((x - 0.6) / 0.1) ** 2, 0, None) ** 2 if run % 2 else pool[run] - pool[run + 7]
        shape, z = sd * shape / np.abs(shape).max(), np.append([0, 1], rng.uniform(size=n - 2))
        curves = bf.Curves(
            pool[rng.choice(len(pool), n, replace=False)] + np.outer(f(z), shape), design={"z": z}
        )
        truth = np.outer(f(AT) - f(AT).mean(), shape).ravel()
        for formula in formulas:
            draws = fitted(model, formula, curves, run).response("z", AT).draws.values[0]
            found = bf.FunctionPosterior.from_draws(
                (draws - draws.mean(axis=1, keepdims=True)).reshape(1, len(draws), -1)
            )
            lower, upper = found.band(simultaneous=True)
            error = n * float(((found.mean - truth) ** 2).mean()) / sd**2
            rows.append((n, formula, effect, bool(((lower <= truth) & (truth <= upper)).all()), error))
    table = pd.DataFrame(rows, columns=["curves", "formula", "effect", "coverage", "error"])
    show(table.pivot_table(index=["curves", "formula"], columns="effect"))


def smooth() -> None:
    """The band over 12 values of z and all x, and n times the squared error over the noise's variance."""
    _smooth("matrix-normal", ["s(z)", "bs(z, df=5)"], [40, 120])


def smooth_wfmm() -> None:
    """The same for the WFMM."""
    _smooth("wfmm", ["s(z)"], [40, 120])


def _slopes(y: np.ndarray, z: np.ndarray) -> np.ndarray:
    z = z - z.mean(axis=0)
    return (z * y).sum(axis=0) / np.where(z.any(axis=0), (z**2).sum(axis=0), np.nan)


def _held(formula: str, curves: bf.Curves, truth: np.ndarray, seed: int) -> tuple[float, bool, bool, bool]:
    fit = fitted("matrix-normal", formula, curves, seed)
    f, warned = fit.slope("z"), any("mixture" in text for text in fit.model.warnings())
    points, whole = (
        (lower <= truth) & (truth <= upper) for lower, upper in (f.band(), f.band(simultaneous=True))
    )
    return float(points.mean()), bool(whole.all()), warned, warned or bool(whole.all())


def concurrent() -> None:
    """Pairs of real curves are resampled. Each mouse's departures from the mean slope get a random sign."""
    rows = {}
    for n, (name, pool) in product((15, 40), list(pairs())):
        rng, truth = np.random.default_rng(1), _slopes(pool[..., 1], pool[..., 0])
        samples = (bf.Curves(pool[rng.integers(len(pool), size=n)], channels=["z", "y"]) for _ in range(RUNS))
        rows[name, n] = np.mean(
            [_held("y ~ z", curves, truth, run) for run, curves in enumerate(samples)], axis=0
        )
    table, rng, runs = pd.read_csv(data_file("lick.csv")), np.random.default_rng(1), []
    y, z = (table.filter(regex=rf"^{name}[._]\d+$").to_numpy(float) for name in ("photometry", "lick"))
    mouse = pd.factorize(table["mouse"])[0]
    members = [np.flatnonzero(mouse == j) for j in range(mouse.max() + 1)]
    truth = np.nanmean([_slopes(y[own], z[own]) for own in members], axis=0)
    mean = y.mean(axis=0) + truth * (z - z.mean(axis=0))
    departures = (y - mean) * np.sqrt(len(members) / (len(members) - 1))
    for run in range(RUNS):
        some = np.concatenate([rng.permutation(own)[:40] for own in members])
        values = mean[some] + rng.choice([-1, 1], len(members))[mouse[some], None] * departures[some]
        curves = bf.Curves(np.dstack([z[some], values]), design={"mouse": mouse[some]}, channels=["z", "y"])
        try:
            runs.append(_held("y ~ z + (z|mouse)", curves, truth, run))
        except bf.InputError:
            continue
    rows["mice", len(runs)] = np.mean(runs, axis=0)
    show(pd.DataFrame(rows, ["pointwise", "simultaneous", "warned", "held or warned"]).T)


def examples() -> None:
    """Adelaide's demand against the day's mean temperature, and the ankle against walking speed."""
    adelaide = read("adelaide_demand_and_temp")
    design = adelaide.design.assign(temperature=adelaide.channel("temp").values.mean(axis=1))
    adelaide = adelaide.with_values(adelaide.values, design)
    for name, model in {
        "temperature": bf.exact.MatrixNormal("demand ~ s(temperature) + weekday", adelaide),
        "speed": bf.exact.MatrixNormal(
            "angle ~ s(speed, k=3) + (1|subject)", read("ankle_amputee_speeds").where("side = contralateral")
        ),
    }.items():
        fit = model.fit(random_seed=1)
        print(fit.summary())
        figure = fit.response(name).plot().figure
        figure.axes[2].collections[-1].remove()  # the data are not ours to publish
        figure.savefig(f"response-{name}.png", dpi=100)


if __name__ == "__main__":
    main(smooth, smooth_wfmm, concurrent, examples)
