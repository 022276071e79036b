"""Do the bands for how curves vary hold? Real units are drawn from a pool, whose own values are the truth."""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from common import data_file, main, read, seconds, show

import bayesfanova as bf

RUNS = int(os.environ.get("RUNS", 200))
PAIRS = {
    "gait_hip_knee": ("hip", "knee"),
    "adelaide_demand_and_temp": ("temp", "demand"),
    "ankle_amputee_speeds": ("angle", "moment"),
}
RETESTS = {"dti_cca": ("subject", 2), "fishoil_raman": ("sample", 12), "mgmt": ("rat", 5)}


def _values(table: pd.DataFrame, channel: str = "") -> np.ndarray:
    return table.filter(regex=rf"^{channel}[_.]?-?[\d.]+$").to_numpy(float)


def _thinned(pool: np.ndarray) -> np.ndarray:
    return pool[:, :: 1 + pool.shape[1] // 60]


def pairs() -> Iterator[tuple[str, np.ndarray]]:
    """Two curves measured together, as (units, T, 2)."""
    for name, channels in PAIRS.items():
        table = pd.read_csv(data_file(f"{name}.csv"))
        yield name.split("_")[0], _thinned(np.dstack([_values(table, channel) for channel in channels]))


def retests() -> Iterator[tuple[str, np.ndarray]]:
    """The first two complete curves of each unit, as (units, T, 2)."""
    for name, (unit, step) in RETESTS.items():
        table = pd.read_csv(data_file(f"{name}.csv"))
        table = table[np.isfinite(_values(table)).all(axis=1)]
        each = [_values(rows)[:2, ::step].T for _, rows in table.groupby(unit) if len(rows) > 1]
        yield name.split("_")[0], _thinned(np.array(each))


def _truth(answer: str, pool: np.ndarray) -> np.ndarray:
    a, b = (pool - pool.mean(axis=0)).transpose(2, 0, 1)
    shared = (a * b).mean(axis=0)
    if answer == "share":
        squares = np.linalg.svd(a, compute_uv=False) ** 2
        return squares[:2] / squares.sum()
    if answer in ("sd", "sem"):
        return a.std(axis=0) if answer == "sd" else (a - b).std(axis=0) / np.sqrt(2)
    return shared / (
        a.std(axis=0) * b.std(axis=0) if answer == "correlation" else (a**2 + b**2).mean(axis=0) / 2
    )


def _ask(answer: str, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Both bands, and whether there was a warning about the tails."""
    if answer in ("icc", "sem"):
        design = {"subject": np.tile(range(len(y)), 2), "session": np.repeat(["a", "b"], len(y))}
        variation = bf.exact.Variation(
            "session + (1|subject)", bf.Curves(np.vstack(y.T.swapaxes(1, 2)), design=design), draws=500
        )
        f = getattr(variation.reliability(agreement=False), answer)
    elif answer == "correlation":
        variation = bf.exact.Variation("1", bf.Curves(y, channels=["a", "b"]), draws=500)
        f = variation.correlation("a", "b")
    else:
        variation = bf.exact.Variation("1", bf.Curves(y[..., 0]), draws=500)
        f = variation.sd()
    warned = any("far from normal" in text for text in variation.warnings())
    if answer == "share":
        ends = variation.components(2).shares[["lower", "upper"]].to_numpy().T
        return ends, ends * np.nan, warned
    return np.array(f.band()), np.array(f.band(simultaneous=True)), warned


def coverage() -> None:
    """The share of points and of whole curves that the 95% bands hold."""
    cases = [(name, pool, ("sd", "correlation", "share")) for name, pool in pairs()]
    cases += [(name, pool, ("sd", "icc", "sem", "share")) for name, pool in retests()]
    rows = {}
    for n, (name, pool, answers) in product((15, 40), cases):
        for answer in answers:
            rng, truth, runs = np.random.default_rng(1), _truth(answer, pool), []
            for _ in range(RUNS):
                *bands, warned = _ask(answer, pool[rng.integers(len(pool), size=n)])
                points, whole = ((lower <= truth) & (truth <= upper) for lower, upper in bands)
                runs.append((points.mean(), whole.all() + 0 * bands[1].sum(), warned, warned or whole.all()))
            rows[answer, name, n] = np.mean(runs, axis=0)
    columns = ["pointwise", "simultaneous", "warned", "held or warned"]
    show(pd.DataFrame(rows, columns).T.sort_index())


def halves() -> None:
    """How often sd_ratio has a region, between random groups of real curves."""
    rows = {}
    for (name, pool), sizes in product([*pairs(), *retests()], [(8, 8), (15, 15), (6, 24)]):
        rng, group = np.random.default_rng(2), np.repeat(["a", "b"], sizes)
        studies = (
            bf.Curves(rng.permutation(pool[..., 0])[: len(group)], design={"g": group}) for _ in range(RUNS)
        )
        ratios = (bf.exact.Variation("g", curves, draws=500).sd_ratio("g", "b", "a") for curves in studies)
        rows[name, f"{sizes[0]} against {sizes[1]}"] = np.mean([len(f.regions()) > 0 for f in ratios])
    show(pd.Series(rows).unstack())


def speed() -> None:
    """Seconds from the curves to the ICC's simultaneous band."""
    formulas = {
        "dti_cca": "group + (1|subject)",
        "fishoil_raman": "(1|sample)",
        "grf_walking_speed": "condition + (1|subject)",
        "hip_imu_vs_mocap": "device + (1|subject)",
        "mgmt": "diet + (1|rat)",
    }
    for name, formula in formulas.items():
        curves = read(name)
        taken = seconds(
            lambda f=formula, c=curves: bf.exact.Variation(f, c).reliability().icc.band(simultaneous=True)
        )
        print(f"{name}: {taken:.2f}")


if __name__ == "__main__":
    main(coverage, halves, speed)
