"""How often is each answer false? Real curves are the noise.

    python benchmarks/claims.py RESULTS.csv answers --runs 100

"answers" asks each default model all of answers.py. "spreads" counts false regions where groups differ in spread.
"command" fits what `bayesfanova fit FILE "g + (1|unit)"` would, to subjects who respond as they really do.
Each run is added to RESULTS.csv as it ends, and a second call goes on from there.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple

import hard_designs
import numpy as np
import pandas as pd
from answers import ANSWERS, MODELS, Study, planted
from bands import noise, null_sample
from common import show

import bayesfanova as bf
from bayesfanova.api.fit import Fit, fit_of
from bayesfanova.assumptions.formula import fuller_formula
from bayesfanova.core.registry import FAMILIES
from bayesfanova.design.design import Design

COLUMNS = ["part", "model", "case", "run", "claim", "false"]
POOLS = ["dti", "walking", "temperature", "colon", "walking repeated", "orthosis repeated"]


def fitted(model: str, formula: str, curves: bf.Curves, seed: int) -> Fit:
    return fit_of(FAMILIES[model].model(formula, curves).internals.sketch(seed))


def standard(pool: str, design: str) -> bf.Curves:
    """At about 50 points, with a typical sd of 1."""
    curves = noise(pool, design)
    values = curves.values[:, :: -(-len(curves.grid) // 52)]
    values = values - values.mean(axis=0)
    return bf.Curves(values / values.std(), design=curves.design)


def independent(pool: bf.Curves, rng: np.random.Generator) -> Study:
    """30 curves: five for each level of g and h."""
    design = pd.DataFrame(product("pqr", "ab", range(5)), columns=["g", "h", "trial"]).drop(columns="trial")
    design = pd.concat([design, design[:1]]).assign(z=rng.normal(size=31))
    curves = bf.Curves(rng.permutation(pool.values)[:31], design=design)
    return planted("g + poly(z, 2) + h", curves[:30], curves[30:], pool.values.std(axis=0))


def repeated(pool: bf.Curves, rng: np.random.Generator) -> Study:
    """All subjects but one, with four trials in each of three real conditions, which get random names."""
    rows, about = [], pool.design
    for subject in rng.permutation(about["subject"].unique()):
        for g, real in zip("pqr", rng.permutation(about["condition"].unique())):
            trials = rng.permutation(
                np.flatnonzero((about["subject"] == subject) & (about["condition"] == real))
            )
            rows += [(row, f"s{subject}", g, h) for row, h in zip(trials, "aabb")]
    design = pd.DataFrame(rows, columns=["row", "unit", "g", "h"]).assign(z=rng.normal(size=len(rows)))
    curves = bf.Curves(pool.values[design.pop("row")], design=design)
    return planted("g + poly(z, 2) + h + (1|unit/g)", curves[:-12], curves[-1:], pool.values.std(axis=0))


def answers(model: str, case: str, run: int) -> dict[str, bool]:
    (pool, *within), rng = case.split(), np.random.default_rng([1, POOLS.index(case), run])
    study = repeated(standard(pool, "within"), rng) if within else independent(standard(pool, "groups"), rng)
    fit = fitted(model, study.formula, study.curves, run)
    replies = {name: answer.ask(fit, study) for name, answer in ANSWERS.items()}
    found = {name: reply.false for name, reply in replies.items() if reply is not None}
    warned = any("effect of z" in warning for warning in fit.model.warnings())
    return found | {
        "findings with no warning": found["findings"] and not warned,
        "warned of one curve": warned,
    }


class Groups(NamedTuple):
    sizes: tuple[int, ...]
    sds: tuple[float, ...]
    conditions: tuple[float, ...] = ()  # the sd of a trial in each, beside 1 for the subject's own curve
    lost: float = 0.0  # the share of curves
    contrast: str = "g"


SPREADS = {
    "12 against 12": Groups((12, 12), (1, 1)),
    "24 against 8 with 1.5 times the sd": Groups((24, 8), (1, 1.5)),
    "24 against 8 with 3 times": Groups((24, 8), (1, 3)),
    "the same beside a third group of 3": Groups((24, 8, 3), (1, 3, 1)),
    "24 against 3 with 1.5 times": Groups((24, 3), (1, 1.5)),
    "24 against 3 with 2 times": Groups((24, 3), (1, 2)),
    "24 against 3 with 3 times": Groups((24, 3), (1, 3)),
    "24 against 2 with 3 times": Groups((24, 2), (1, 3)),
    "20 subjects against 8 with 3 times": Groups((20, 8), (1, 3), (0.5, 0.5)),
    "the same with 30% of cells missing": Groups((20, 8), (1, 3), (0.5, 0.5), 0.3),
    "a condition with 3 times the sd of two others": Groups((16,), (1,), (0.5, 1.5, 0.5), contrast="c"),
}


def spreads(model: str, case: str, run: int) -> dict[str, bool]:
    groups, rng = SPREADS[case], np.random.default_rng([2, run])
    pool, group = (
        rng.permutation(standard("dti", "groups").values),
        np.repeat(range(len(groups.sizes)), groups.sizes),
    )
    unit, c = np.indices((len(group), len(groups.conditions) or 1)).reshape(2, -1)
    values, formula = pool[unit], "g"
    if groups.conditions:
        values = values + np.take(groups.conditions, c)[:, None] * pool[-len(c) :]
        formula = "g * c + (1|unit)" if len(groups.sizes) > 1 else "c + (1|unit)"
    design = {"g": np.take(list("abc"), group[unit]), "c": np.take(list("abc"), c), "unit": unit}
    curves = bf.Curves(values * np.take(groups.sds, group[unit])[:, None], design=design)
    fit = fitted(model, formula, curves[rng.random(len(curves)) >= groups.lost], run)
    return {"regions": len(fit.contrast(groups.contrast, "b", "a").regions()) > 0}


def command(model: str, case: str, run: int) -> dict[str, bool]:
    rng = np.random.default_rng([3, run])
    if case.endswith("slopes"):
        formula, (curves, truth) = "z + (1|unit)", hard_designs.slopes(case.split()[0], rng)
    elif case == "devices nearly alike":  # so nearly that the trials do not always show it
        formula, (curves, truth) = "g + (1|unit)", hard_designs.paired("devices", rng, 0.2)
    elif case in ("devices", "days"):
        formula, (curves, truth) = "g + (1|unit)", hard_designs.paired(case, rng)
    else:
        curves = null_sample(noise(case, "within"), "within", {"walking": 10, "orthosis": 7}[case], rng)
        formula, truth = "g + (1|unit)", np.zeros(len(curves.grid))
    advice = fuller_formula(Design(formula, curves.design), curves)
    fit = fitted(model, formula if advice is None else advice.formula, curves, run)
    lower, upper = (fit.slope("z") if "z" in formula else fit.contrast("g", "b", "a")).band(simultaneous=True)
    return {"the band misses": bool(((truth < lower) | (upper < truth)).any()), "as written": advice is None}


PARTS: dict[str, tuple[Callable[[str, str, int], dict[str, bool]], list[str], list[str]]] = {
    "answers": (answers, list(MODELS), POOLS),
    "spreads": (spreads, ["matrix-normal", "wfmm"], list(SPREADS)),
    "command": (
        command,
        ["wfmm"],
        ["devices", "devices nearly alike", "days", "walking", "orthosis", "lick slopes", "walking slopes"],
    ),
}


def one_run(part: str, model: str, case: str, run: int) -> str:
    try:
        found = PARTS[part][0](model, case, run)
    except bf.InputError:
        found = {"refused": True}
    return "".join(f"{part},{model},{case},{run},{claim},{int(false)}\n" for claim, false in found.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--models", nargs="+", choices=MODELS)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--cores", type=int, default=1)
    given = parser.parse_args()
    if not given.results.exists():
        given.results.write_text(",".join(COLUMNS) + "\n")
    done = set(pd.read_csv(given.results)[COLUMNS[:4]].itertuples(index=False, name=None))
    _, models, cases = PARTS[given.part]
    keys = product(range(given.runs), given.models or models, given.cases or cases)
    left = [key for run, model, case in keys if (key := (given.part, model, case, run)) not in done]
    with ProcessPoolExecutor(given.cores) as pool, given.results.open("a") as file:
        for number, lines in enumerate(pool.map(one_run, *zip(*left)) if left else (), 1):
            print(lines, end="", file=file, flush=True)
            print(f"run {number} of {len(left)}", end="\r", file=sys.stderr)
    results = pd.read_csv(given.results).query("part == @given.part")
    counts = results.groupby(["case", "claim", "model"], sort=False)["false"].agg(["sum", "count"])
    show((counts["sum"].astype(str) + " of " + counts["count"].astype(str)).unstack(sort=False).fillna(""))


if __name__ == "__main__":
    main()
