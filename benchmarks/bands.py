"""Do 95% bands hold on real curves? Real curves are the noise, and a known effect is planted in half of them.

    python benchmarks/bands.py RESULTS.csv wfmm --design groups --size 12 --runs 200

Each run is added to RESULTS.csv as it ends, and a second call goes on from there. Every method sees the same data.
"""

from __future__ import annotations

import argparse
import sys
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import read, show
from scipy import stats

import bayesfanova as bf
from bayesfanova.checks.planting import SHAPES, Estimate, Score, planted_effect, score, tally
from bayesfanova.core.registry import FAMILIES

FILES = {
    "dti": "dti_cca",
    "walking": "grf_walking_speed",
    "temperature": "canadian_temperature",
    "colon": "mgmt",
    "orthosis": "orthosis",
}
REAL_EFFECTS = {"dti": "group", "walking": "condition", "temperature": "region", "orthosis": "condition"}
DESIGNS = {
    "groups": ("g", list(FILES)),
    "between": ("g + (1|unit)", ["dti", "colon"]),
    "within": ("g + (1|unit/g)", ["walking", "orthosis"]),
}
CELL = ["method", "design", "size", "pool", "shape"]
MOST_TRIALS = 5


@cache
def noise(pool: str, design: str) -> bf.Curves:
    """The complete curves, less the means of their real groups."""
    curves = read(FILES[pool])
    curves = curves[np.isfinite(curves.values).all(axis=1)]
    about, values = curves.design.rename(columns={"rat": "subject"}), pd.DataFrame(curves.values)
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


def spm(curves: bf.Curves, paired: bool) -> Estimate:
    """The peer's random-field threshold, turned into a band."""
    import spm1d

    b, a = by_unit(curves)
    test = spm1d.stats.ttest_paired(b, a) if paired else spm1d.stats.ttest2(b, a, equal_var=True)
    raw = (b - a).mean(axis=0)
    se = stats.sem(b - a) if paired else np.hypot(stats.sem(a), stats.sem(b))
    reach = stats.t.ppf(0.975, test.df[1]), test.inference(0.05, two_tailed=True).zstar
    return Estimate(raw, *(raw + np.outer([-c, c], se) for c in reach))


def planted(design: str, size: int, pool: str, shape: str, run: int) -> tuple[bf.Curves, np.ndarray]:
    """One run's curves, and the effect in them."""
    source = noise(pool, design)
    rng = np.random.default_rng([list(FILES).index(pool), SHAPES.index(shape), size, run])
    curves, truth = null_sample(source, design, size, rng), planted_effect(shape, len(source.grid))
    sd = np.sqrt(source.values.var(axis=0).mean())
    return curves.with_values(curves.values / sd + np.outer(curves.design["g"] == "b", truth)), truth


def one_run(method: str, design: str, size: int, pool: str, shape: str, run: int) -> Score:
    curves, truth = planted(design, size, pool, shape, run)
    if method == "spm1d":
        estimate = spm(curves, design == "within")
    else:
        options = {"covariance": "diagonal"} if method == "diagonal" else {}
        model = FAMILIES[method.replace("diagonal", "wfmm")].model(DESIGNS[design][0], curves, **options)
        estimate = Estimate.of(model.sketch(run).contrast("g", "b", "a"), 0.95)
    b, a = by_unit(curves)
    return score(estimate, truth, b.mean(axis=0) - a.mean(axis=0))


def report(results: pd.DataFrame) -> None:
    cells = results.groupby(CELL, sort=False)[list(Score._fields)].apply(
        lambda runs: tally([Score(*row) for row in runs.to_numpy()])
    )
    show(cells.drop(columns=["pointwise_se", "false_regions_se", "power_se", "error_se"]).round(3))
    figures = {
        "runs": ["min"],
        "coverage": ["mean", "min"],
        "pointwise": ["mean", "min"],
        "false_regions": ["mean", "max"],
        "power": ["mean"],
        "error": ["mean", "max"],
        "width": ["mean"],
    }
    show(cells.groupby(CELL[:3]).agg(figures).round(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("method", choices=[*FAMILIES, "diagonal", "spm1d"])
    parser.add_argument("--design", choices=DESIGNS, default="groups")
    parser.add_argument("--size", type=int, default=12, help="units in each group")
    parser.add_argument("--runs", type=int, default=200)
    given = parser.parse_args()
    if not given.results.exists():
        given.results.write_text(",".join([*CELL, "run", *Score._fields]) + "\n")
    done = set(pd.read_csv(given.results)[[*CELL, "run"]].itertuples(index=False, name=None))
    for run, pool, shape in product(range(given.runs), DESIGNS[given.design][1], SHAPES):
        key = given.method, given.design, given.size, pool, shape, run
        if key not in done:
            line = ",".join(map(str, (*key, *map(float, one_run(*key)))))
            with given.results.open("a") as file:
                print(line, file=file)
            print(f"run {run + 1} of {given.runs}", end="\r", file=sys.stderr)
    report(pd.read_csv(given.results))


if __name__ == "__main__":
    main()
