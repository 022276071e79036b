"""How often does a default `validate` pass a correct sampler?

    python correct_samplers.py results.csv [--seeds 10] [--workers N] [sampler ...]

Each run is added to the file as it ends, and the runs that the file already holds are not repeated.
"""

from __future__ import annotations

import argparse
import csv
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import pandas as pd
from common import show
from scipy.special import ndtr
from threadpoolctl import threadpool_limits
from wrong_samplers import SAMPLERS, model_of

import bayesfanova as bf

TAILS = (3.0, 3.5, 4.0)
COLUMNS = ["sampler", "seed", "verdict", "comparisons", *(f"beyond {z}" for z in TAILS), "conclusion"]


def _row(task: tuple[str, int]) -> list[object]:
    name, seed = task
    # A validation takes the next few seeds for its settings.
    result = bf.validate(model_of(name), random_seed=10 * seed, cores=1, progressbar=False)
    errors = result.comparisons["z"].abs()
    return [name, seed, result.verdict, len(errors), *((errors > z).sum() for z in TAILS), result.conclusion]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("samplers", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int)
    options = parser.parse_intermixed_args()
    if not options.results.exists():
        options.results.write_text(",".join(COLUMNS) + "\n")
    done = set(pd.read_csv(options.results)[COLUMNS[:2]].itertuples(index=False, name=None))
    tasks = [task for task in product(options.samplers or SAMPLERS, range(options.seeds)) if task not in done]
    with ProcessPoolExecutor(options.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        for row in pool.map(_row, tasks):
            print(*row[:3], flush=True)
            with options.results.open("a") as file:
                csv.writer(file).writerow(row)
    results = pd.read_csv(options.results)
    show(pd.crosstab(results["sampler"], results["verdict"], margins=True))
    # The 1% limit rests on normal tails, which all the comparisons together show better than the verdicts can.
    seen = results[[f"beyond {z}" for z in TAILS]].sum()
    show({"seen": seen, "if normal": [2 * ndtr(-z) * results["comparisons"].sum() for z in TAILS]})


if __name__ == "__main__":
    main()
