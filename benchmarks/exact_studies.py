"""Ma and Soriano's simulations, and false positives on real curves."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from common import in_parallel, main, read, show
from scipy import stats

import bayesfanova as bf
from bayesfanova.posterior.discoveries import auc
from bayesfanova.wavelets.transform import get_transform

# Their Table 1, NIG-MT: AMSE x 100 at RSNR 1, 3, 5 and 7.
PUBLISHED = {
    "doppler": (5.2, 1.1, 0.47, 0.27),
    "heavisine": (1.8, 0.51, 0.26, 0.17),
    "bumps": (17, 2.9, 1.3, 0.77),
    "blocks": (10, 2.1, 0.94, 0.55),
}


def _amse(cell: tuple[str, int]) -> dict[str, float]:
    name, column = cell
    studies = [
        bf.simulate.replicates(name, rsnr=2 * column + 1, random_seed=100 * column + seed)
        for seed in range(100)
    ]
    errors = {
        label: np.mean(
            [(bf.exact.denoise(data, paper=paper).mean.values - truth["f"]) ** 2 for data, truth in studies]
        )
        for label, paper in (("paper's model", True), ("defaults", False))
    }
    return {label: 100 * error / PUBLISHED[name][column] for label, error in errors.items()}


def denoising() -> None:
    """AMSE over Table 1's, with 100 replicates a cell."""
    cells = list(product(PUBLISHED, range(4)))
    table = pd.DataFrame(in_parallel(_amse, cells), [f"{name} {2 * column + 1}" for name, column in cells])
    show(table)
    show({"geometric mean": np.exp(np.log(table).mean())})


def _statistics(curves: bf.Curves) -> list[float]:
    """Ours, then the F tests' largest statistic and their sum of -log p, pointwise and on coefficients."""
    result = [bf.exact.MarkovGrove("group", curves).fit().log_bayes_factor["group"]]
    for values in (curves.values, get_transform(1024, "sym10", "periodic").forward(curves.values)):
        p = stats.f_oneway(*np.split(values, 3)).pvalue
        result += [-p.min(), -np.log(p).sum()]
    return result


def _areas(cell: tuple[str, str, float, float]) -> list[float]:
    baseline, effect, size, rsnr = cell
    scores = [
        _statistics(
            bf.simulate.one_way(baseline, effect, size=size * (seed % 2), rsnr=rsnr, random_seed=seed).data
        )
        for seed in range(200)
    ]
    return [auc(column, np.arange(200) % 2) for column in np.transpose(scores)]


def detection() -> None:
    """Section 3.2: ROC area from 100 data sets with an effect and 100 without."""
    cells = [(f, b, 0.08, rsnr) for f, b, rsnr in product(PUBLISHED, PUBLISHED, (1, 2))]
    cells += [(f, "local", 0.2, rsnr) for f, rsnr in product(PUBLISHED, (2, 3, 4))]
    index = pd.MultiIndex.from_tuples(cells, names=["baseline", "effect", "size", "rsnr"])
    table = pd.DataFrame(
        in_parallel(_areas, cells),
        index,
        ["grove", "pointwise max", "pointwise sum", "wavelet max", "wavelet sum"],
    )
    show(
        table.groupby([index.get_level_values("effect") == "local", "rsnr"])
        .mean()
        .rename_axis(["local", "rsnr"])
    )
    print("Cells in which the grove is not above all four:")
    show(table[table["grove"] <= table.iloc[:, 1:].max(axis=1)])


def _shuffle(task: tuple[bf.Curves, int]) -> tuple[bool, bool]:
    curves, seed = task
    labels = np.random.default_rng([seed, 1]).permutation(np.resize(["a", "b"], len(curves)))
    fit = bf.exact.MarkovGrove("label", curves.with_values(curves.values, {"label": labels})).fit()
    return fit.permutation_test("label", 19, random_seed=seed).p_value <= 0.05, fit.pjap["label"] > 0.95


def shuffles() -> None:
    """Real curves with shuffled labels, 400 times: a rate of 0.05 has standard error 0.011."""
    knees, walks, brains = read("orthosis"), read("grf_walking_speed"), read("dti_cca")
    sets = {
        "orthosis": knees[(knees.design["subject"] == 1) & (knees.design["condition"] == "control")],
        "grf_walking_speed": walks[(walks.design["subject"] == 1) & (walks.design["condition"] == "fast")],
        "dti_cca controls": brains[
            (brains.design["group"] == "control") & np.isfinite(brains.values).all(axis=1)
        ],
        "canadian_temperature": read("canadian_temperature"),
    }
    rates = {
        name: np.mean(in_parallel(_shuffle, product([curves], range(400))), axis=0)
        for name, curves in sets.items()
    }
    show(pd.DataFrame(rates, ["permutation p <= 0.05", "PJAP > 0.95"]).T)


if __name__ == "__main__":
    main(denoising, detection, shuffles)
