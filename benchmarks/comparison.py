"""Can `compare` be trusted?"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import in_parallel, main, read, show
from papers import WFMM, RobustWFMM

import bayesfanova as bf
from bayesfanova.core.forecasts import averaged
from bayesfanova.core.registry import FAMILIES
from bayesfanova.models.sampling.library import pm
from bayesfanova.wavelets.transform import DEFAULT_WAVELET, get_transform

CANDIDATES = ("wfmm", "robust", "gp", "hdp")


def agreement() -> None:
    """PSIS and 10-fold estimates for the sampled grove, against its exact leave-one-out value."""
    rows = {}
    for n, length in ((20, 8), (20, 64), (5, 256)):
        data = bf.simulate.one_way(n=n, length=length, random_seed=0).data
        fits = {kind: FAMILIES[kind].model("group", data).fit(random_seed=0) for kind in ("exact", "grove")}
        loo, folds = (bf.compare(fits, method=method, random_seed=0) for method in ("loo", "kfold"))
        exact = loo.loc["exact", "elpd"]
        rows[f"{3 * n} x {length}"] = {
            "exact": exact,
            "se": loo.loc["exact", "se"],
            "PSIS - exact": loo.loc["grove", "elpd"] - exact,
            "high k": loo.loc["grove", "high_k"],
            "10-fold - exact": folds.loc["grove", "elpd"] - exact,
        }
    show(pd.DataFrame(rows).T.astype(float))


def draws() -> None:
    """What the default WFMM's held-out density of a real curve loses with the 1,000 draws of a refit."""
    rows, rng = {}, np.random.default_rng(0)
    for name, size in product(("dti_cca", "grf_walking_speed", "mgmt"), (24, 120)):
        curves = read(name)
        curves = curves[rng.permutation(np.flatnonzero(np.isfinite(curves.values).all(axis=1)))]
        model, new = bf.models.WFMM("1", curves[:size]), curves[size : size + 20]
        fits = (model.fit(2000, chains=1, random_seed=seed) for seed in range(4))
        drawn = np.vstack([fit.internals.unit_densities(new, np.arange(20)) for fit in fits])
        few = np.mean([averaged(part) for part in np.split(drawn, 8)])
        rows[f"{name}, {size} x {len(curves.grid)}"] = {"lost against 8,000": averaged(drawn).mean() - few}
    show(pd.DataFrame(rows).T)


def _simulate(family: str, seed: int) -> bf.Curves:
    if family in ("wfmm", "robust"):
        tails = "normal" if family == "wfmm" else "t2"
        data = bf.simulate.spectra(tails=tails, subjects=40, repeats=1, length=32, random_seed=seed).data
        transform, design = get_transform(32, DEFAULT_WAVELET, "interval"), data.design[["group"]]
        if family == "wfmm":  # from the model itself, under the priors that those spectra set
            model = WFMM("group", data.with_values(data.values, design)).pymc_model
            d = pm.draw(model["d"], random_seed=seed, mode="FAST_COMPILE")
        else:  # each coefficient has a scale of its own
            d = transform.forward(data.values) * np.exp(np.random.default_rng([seed, 1]).normal(0, 0.7, 32))
        return data.with_values(transform.inverse(d), design)
    return bf.simulate.mixture(
        np.eye(2) if family == "gp" else ((1, 0), (0.5, 0.5)), n=20, length=32, random_seed=seed
    ).data


def _rank(task: tuple[str, int]) -> dict[str, Any]:
    family, seed = task
    data = _simulate(family, seed)
    run = {"tune": 100, "chains": 1, "thin": 1, "cores": 1, "progressbar": False}
    makers = {kind: FAMILIES[kind].model for kind in CANDIDATES} | {"wfmm": WFMM, "robust": RobustWFMM}
    fits = {kind: makers[kind]("group", data).fit(200, random_seed=seed, **run) for kind in CANDIDATES}
    table = bf.compare(fits, folds=4, random_seed=seed)
    true = table.loc[family]
    return {
        "truth": family,
        "first": table.index[0] == family,
        "first or within one se": -true["difference"] <= true["difference_se"],
    }


def recovery(truths: tuple[str, ...] = CANDIDATES) -> None:
    """Of 10 data sets of 40 x 32 from each family, how many rank that family first."""
    show(pd.DataFrame(in_parallel(_rank, product(truths, range(10)))).groupby("truth", sort=False).sum())


def orthosis() -> None:
    """The curve models on orthosis.csv, with 5 folds."""
    curves = read("orthosis")
    random, fixed = "condition + (1|subject)", "condition + C(subject)"
    models = {
        "wfmm": bf.models.WFMM(random, curves),
        "wfmm, nested": bf.models.WFMM("condition + (1|subject/condition)", curves),
        "wfmm, diagonal": WFMM(random, curves),
        "gp": bf.models.GPANOVA(fixed, curves),
    }
    run = {"draws": 150, "tune": 150, "chains": 1, "thin": 1}
    fits = {name: model.fit(random_seed=1, **run) for name, model in models.items()}
    show(bf.compare(fits, method="kfold", folds=5, random_seed=1).round(1).astype(str))


if __name__ == "__main__":
    main(agreement, draws, recovery, orthosis)
