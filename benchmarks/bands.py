"""Do 95% bands hold on real curves? Real curves are the noise, and a known effect is planted in half of them.

    python benchmarks/bands.py RESULTS.csv wfmm --design groups --size 12 --runs 200

Each run is added to RESULTS.csv as it ends, and a second call goes on from there. Every method sees the same data.
The effect "real" is a difference that was measured in the same pool; the four others are made up, and share the runs.
The designs "slopes", "unequal", "skewed" and "sparse" are in hard_designs.py.
"""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path

import hard_designs
import numpy as np
import pandas as pd
from common import read, show
from scipy import stats

import bayesfanova as bf
from bayesfanova.checks.planting import SHAPES, Estimate, Score, measured_effect, planted_effect, score, tally
from bayesfanova.core.registry import FAMILIES

FILES = {
    "dti": "dti_cca",
    "walking": "grf_walking_speed",
    "temperature": "canadian_temperature",
    "colon": "mgmt",
    "orthosis": "orthosis",
}
# No prior was tuned on these.
UNTUNED = {
    "demand": "adelaide_demand_and_temp",
    "ankle": "ankle_amputee_speeds",
    "hip": "hip_imu_vs_mocap",
    "phoneme": "phoneme",
}
REAL_EFFECTS = {"dti": "group", "walking": "condition", "temperature": "region", "orthosis": "condition"}
REAL_EFFECTS |= {"demand": "weekday", "ankle": "side", "hip": "device", "phoneme": "phoneme"}
DESIGNS = {
    "groups": ("g", list(FILES)),
    "untuned": ("g", list(UNTUNED)),
    "between": ("g + (1|unit)", ["dti", "colon"]),
    "within": ("g + (1|unit/g)", ["walking", "orthosis"]),
    "slopes": ("z + (z|unit)", ["lick", "walking"]),
    "unequal": ("g", ["dti"]),
    "skewed": ("g", ["dti"]),
    "sparse": ("g", ["dti"]),
}
CONTRASTS = {  # the rows of each side of a pool's real effect
    "dti": ("group = control", "group = MS"),
    "walking": ("condition = fast", "condition = slow"),
    "temperature": ("region = Atlantic", "region = Pacific"),
    "colon": ("diet = fish; hours = 12", "diet = corn; hours = 12"),
    "orthosis": ("condition = spring1", "condition = control"),
    "demand": ("weekday = monday", "weekday = sunday"),
    "ankle": ("side = ipsilateral", "side = contralateral"),
    "hip": ("device = IMU", "device = MC"),
    "phoneme": ("phoneme = aa", "phoneme = ao"),
}
CELL = ["method", "design", "size", "pool", "shape"]
MOST_TRIALS = 5


def _read(pool: str) -> bf.Curves:
    curves = read((FILES | UNTUNED)[pool])
    return curves.channel(curves.channels[0]) if curves.channels else curves


@cache
def noise(pool: str, design: str) -> bf.Curves:
    """The complete curves, less the means of their real groups."""
    curves = _read(pool)
    curves = curves[np.isfinite(curves.values).all(axis=1)]
    about = curves.design.rename(columns={"rat": "subject"})
    values = pd.DataFrame(curves.values)
    keys = [about[REAL_EFFECTS[pool]]] if pool in REAL_EFFECTS else []
    if pool == "orthosis" and design == "groups":  # its seven subjects are too few to stand for a population
        keys.append(about["subject"])
    return bf.Curves(values - values.groupby(keys).transform("mean") if keys else values, design=about)


def null_sample(pool: bf.Curves, design: str, size: int, rng: np.random.Generator) -> bf.Curves:
    """Curves whose groups a and b do not differ."""
    subject = np.arange(len(pool)) if design == "groups" else pd.factorize(pool.design["subject"])[0]
    count, available = size * (1 if design == "within" else 2), subject.max() + 1
    members = [subject == unit for unit in rng.choice(available, count, replace=count > available)]
    if design == "within":  # two real conditions, which each subject meets under a random name
        condition = pool.design["condition"].to_numpy()
        pair = rng.choice(np.unique(condition), 2, replace=False)
        cells = [
            (unit, level, own & (condition == real))
            for unit, own in enumerate(members)
            for level, real in zip("ab", rng.permutation(pair))
        ]
    else:
        cells = [(unit, "ab"[unit % 2], own) for unit, own in enumerate(members)]
    trials = [
        (u, g, row) for u, g, own in cells for row in rng.permutation(np.flatnonzero(own))[:MOST_TRIALS]
    ]
    unit, level, rows = zip(*trials)
    return bf.Curves(pool.values[list(rows)], design={"g": level, "unit": [f"u{i}" for i in unit]})


def by_unit(curves: bf.Curves) -> list[np.ndarray]:
    means = pd.DataFrame(curves.values).groupby([curves.design["g"], curves.design["unit"]]).mean()
    return [means.loc[level].to_numpy() for level in "ba"]


def unit_estimates(curves: bf.Curves, design: str) -> list[np.ndarray]:
    """Each unit's slope or difference; or the units' means in b and in a."""
    if design == "slopes":
        units = curves.design.groupby("unit").indices.values()
        return [np.array([np.polyfit(curves.design["z"][rows], curves.values[rows], 1)[0] for rows in units])]
    b, a = by_unit(curves)
    return [b - a] if design == "within" else [b, a]


def raw_estimate(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0].mean(axis=0) - sum(part.mean(axis=0) for part in parts[1:])


def spm(parts: list[np.ndarray], equal: bool) -> Estimate:
    """The peer's random-field threshold, turned into a band."""
    import spm1d

    test = spm1d.stats.ttest(*parts) if len(parts) == 1 else spm1d.stats.ttest2(*parts, equal_var=equal)
    raw, se = raw_estimate(parts), np.sqrt(sum(stats.sem(part) ** 2 for part in parts))
    reach = stats.t.ppf(0.975, test.df[1]), test.inference(0.05, two_tailed=True).zstar
    return Estimate(raw, *(raw + np.outer([-c, c], se) for c in reach))


@cache
def real_effect(pool: str) -> np.ndarray:
    curves = _read(pool)
    first, second = (np.nanmean(curves.where(*side.split("; ")).values, axis=0) for side in CONTRASTS[pool])
    return first - second


def planted(design: str, size: int, pool: str, shape: str, run: int) -> tuple[bf.Curves, np.ndarray]:
    """One run's curves, and the effect in them."""
    rng = np.random.default_rng(
        [[*FILES, "lick", *UNTUNED].index(pool), [*SHAPES, "real"].index(shape), size, run]
    )
    design = design.replace("untuned", "groups")
    if design == "slopes":
        return hard_designs.slopes(pool, rng)
    source = noise(pool, "groups" if design in ("unequal", "skewed", "sparse") else design)
    source = hard_designs.skewed(source) if design == "skewed" else source
    sd = np.sqrt(source.values.var(axis=0).mean())
    if design == "unequal":
        curves = hard_designs.unequal(source, rng)
    else:
        curves = null_sample(source, "groups" if design in ("skewed", "sparse") else design, size, rng)
    if shape == "real":
        truth = measured_effect(real_effect(pool), source.values.std(axis=0)) / sd
    else:
        truth = planted_effect(shape, len(source.grid))
    return curves.with_values(curves.values / sd + np.outer(curves.design["g"] == "b", truth)), truth


def one_run(method: str, design: str, size: int, pool: str, shape: str, run: int) -> str:
    """A line of the results: the `Score`, and a mark for each x at which the pointwise band holds."""
    curves, truth = planted(design, size, pool, shape, run)
    parts = unit_estimates(curves, design)
    if design == "sparse":  # the error stays relative to that of the whole curves
        curves = hard_designs.thinned(curves, np.random.default_rng(run))
    if method == "spm1d":
        estimate = spm(parts, design != "unequal")
    else:
        options = {"covariance": "diagonal"} if method == "diagonal" else {}
        fit = (
            FAMILIES[method.replace("diagonal", "wfmm")]
            .model(DESIGNS[design][0], curves, **options)
            .sketch(run)
        )
        estimate = Estimate.of(fit.slope("z") if design == "slopes" else fit.contrast("g", "b", "a"), 0.95)
    held = np.where((estimate.pointwise[0] <= truth) & (truth <= estimate.pointwise[1]), "y", "n")
    figures = map(float, score(estimate, truth, raw_estimate(parts)))
    return ",".join(map(str, (method, design, size, pool, shape, run, *figures, "".join(held))))


def runs_of(design: str, count: int) -> list[tuple[str, int]]:
    """The shape and number of each run in one pool."""
    if design in ("slopes", "unequal", "skewed"):
        return [("real" if design == "slopes" else "local", run) for run in range(count)]
    made_up = [(SHAPES[run % 4], run // 4) for run in range(count)]
    return made_up + [("real", run) for run in range(count)] * (design in ("groups", "untuned"))


def figures_of(runs: pd.DataFrame) -> pd.Series:
    figures = tally([Score(*row) for row in runs[list(Score._fields)].to_numpy()])
    worst = np.mean([[mark == "y" for mark in marks] for marks in runs["held"]], axis=0).min()
    return pd.concat([figures.drop(figures.filter(like="_se").index), pd.Series({"worst x": worst})])


def report(results: pd.DataFrame) -> None:
    results = results.assign(effects=np.where(results["shape"] == "real", "real", "made up"))
    keys = [*CELL[:3], "effects"]
    pools = results.groupby([*keys, "pool"]).apply(figures_of)
    show(pools.round(3))
    show(
        pools.groupby(keys)
        .agg(["mean", "min"])[["coverage", "false_regions", "power", "error", "width"]]
        .round(3)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("method", choices=[*FAMILIES, "diagonal", "spm1d"])
    parser.add_argument("--design", choices=DESIGNS, default="groups")
    parser.add_argument("--size", type=int, default=12, help="units in each group")
    parser.add_argument("--runs", type=int, default=200, help="for each pool and each set of effects")
    parser.add_argument("--cores", type=int, default=1)
    given = parser.parse_args()
    if not given.results.exists():
        given.results.write_text(",".join([*CELL, "run", *Score._fields, "held"]) + "\n")
    done = set(pd.read_csv(given.results)[[*CELL, "run"]].itertuples(index=False, name=None))
    cells = product(runs_of(given.design, given.runs), DESIGNS[given.design][1])
    keys = [(given.method, given.design, given.size, pool, shape, run) for (shape, run), pool in cells]
    left = [key for key in keys if key not in done]
    with ProcessPoolExecutor(given.cores) as pool, given.results.open("a") as file:
        for number, line in enumerate(pool.map(one_run, *zip(*left)) if left else (), 1):
            print(line, file=file, flush=True)
            print(f"run {number} of {len(left)}", end="\r", file=sys.stderr)
    report(pd.read_csv(given.results))


if __name__ == "__main__":
    main()
