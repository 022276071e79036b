"""Simulation studies of the Gaussian and the robust WFMM, as the papers have them."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import SHORT, in_parallel, main, show
from papers import WFMM, RobustWFMM

import bayesfanova as bf
from bayesfanova.posterior import discoveries

FORMULA, PAIR, DELTA = "group + (1|subject)", ("group", "treated", "control"), 0.5
MODELS: dict[str, Any] = {
    "gaussian": WFMM,
    "t": RobustWFMM,
    "laplace": lambda *given: RobustWFMM(*given, tails="laplace"),
}


def _coverage(seed: int) -> dict[str, float]:
    data, truth = bf.simulate.spectra(random_seed=seed)
    f, effect = WFMM(FORMULA, data).fit(random_seed=seed, **SHORT).contrast(*PAIR), truth["effect"]
    inside, whole = (
        ((lower <= effect) & (effect <= upper)).values
        for lower, upper in (f.band(), f.band(simultaneous=True))
    )
    peak, flagged = np.abs(effect) > 0.1, discoveries.flag(f.probability(DELTA).values, 0.1)
    return {
        "pointwise": inside.mean(),
        "on peaks": inside[peak].mean(),
        "away from peaks": inside[~peak].mean(),
        "simultaneous": whole.all(),
        "realised FDR at 0.1": (np.abs(effect) <= DELTA)[flagged].sum() / max(flagged.sum(), 1),
        "sensitivity": flagged[np.abs(effect) > DELTA].mean(),
    }


def coverage() -> None:
    """95% bands for spiky effects, 32 x 256, over 100 data sets."""
    show(pd.DataFrame(in_parallel(_coverage, range(100))).astype(float).agg(["mean", "sem"]).T)


def covariance() -> None:
    """A non-stationary covariance like that of Morris and Carroll's Fig. 1, from 200 x 256."""
    data, truth = bf.simulate.nonstationary(random_seed=0)
    fit, true = WFMM("1", data).fit(random_seed=0, **SHORT), truth["covariance"]
    surface = fit.covariance().values
    rows = {}
    W = fit.model.problem.transform.forward(np.eye(256))
    nearest = W * np.diag(W.T @ true @ W) @ W.T  # the most that independent coefficients can express
    by_level = WFMM("1", data, variance="level").fit(random_seed=0, **SHORT).covariance().values
    for name, matrix in {
        "truth": true,
        "its diagonal part": nearest,
        "fit": surface,
        "by level only": by_level,
    }.items():
        variance = matrix.diagonal()
        lagged = np.diag(matrix, 2) / np.sqrt(matrix.diagonal()[2:] * matrix.diagonal()[:-2])
        rows[name] = {
            "variance left": variance[:64].mean(),
            "at the peak": variance[127],
            "beside it": variance[[107, 147]].mean(),
            "right": variance[192:].mean(),
            "lag 2 left": lagged[:96].mean(),
            "lag 2 right": lagged[160:].mean(),
        }
    show(rows)
    print(
        f"Relative error against the diagonal part: {np.linalg.norm(surface - nearest) / np.linalg.norm(nearest):.3f}"
    )


def _accuracy(task: tuple[str, str, str, int]) -> dict[str, Any]:
    domain, tails, model, seed = task
    data, truth = bf.simulate.spectra(tails=tails, domain=domain, length=128, random_seed=seed)
    f = MODELS[model](FORMULA, data).fit(random_seed=seed, **(SHORT | {"chains": 1})).contrast(*PAIR)
    scores = {
        "IMSE": float(((f.mean - truth["effect"]) ** 2).mean()),
        "AUC": discoveries.auc(f.probability(DELTA).values, np.abs(truth["effect"]) > DELTA),
    }
    return {"domain": domain, "tails": tails, "model": model} | scores


def heavy_tails() -> None:
    """After the robust supplement's Tables 3 and 4: 32 x 128, 12 data sets a cell. IMSE is a geometric mean."""
    cells = [*product(["wavelet"], ["normal", "laplace", "t3", "t2", "t1"]), *product(["data"], ["t2", "t1"])]
    rows = pd.DataFrame(
        in_parallel(
            _accuracy, [(*cell, model, seed) for cell, model, seed in product(cells, MODELS, range(12))]
        )
    )
    table = (
        rows.groupby(["domain", "tails", "model"], sort=False)
        .agg({"IMSE": lambda values: np.exp(np.log(values).mean()), "AUC": "mean"})
        .unstack(sort=False)
    )
    show(
        pd.concat(
            {"IMSE over Gaussian": table["IMSE"].div(table["IMSE", "gaussian"], axis=0), "AUC": table["AUC"]},
            axis=1,
        )
    )


def _spoilt(task: tuple[str, int]) -> list[dict[str, Any]]:
    model, seed = task
    data, rows = bf.simulate.spectra(subjects=20, repeats=1, length=128, random_seed=seed).data, []
    for factor in (1, 10, 1e3, 1e6):
        values = data.values * np.where(np.arange(20) == 3, factor, 1)[:, None]
        fit = MODELS[model]("group", data.with_values(values)).fit(random_seed=seed, **SHORT)
        f, flagged = fit.contrast(*PAIR), fit.outliers().curves["flagged"].to_numpy()
        if factor == 1:
            clean = f
        width = float(np.subtract(*f.band()).mean() / np.subtract(*clean.band()).mean())
        shift = float((np.abs(f.mean - clean.mean) / clean.sd).mean())
        rows.append(
            {
                "tails": model,
                "factor": factor,
                "flagged": flagged[3],
                "others flagged": np.delete(flagged, 3).sum(),
                "shift in sd": shift,
                "band width": width,
            }
        )
    return rows


def gross_outlier() -> None:
    """One curve in 20 multiplied by a factor, averaged over 5 data sets."""
    rows = [row for rows in in_parallel(_spoilt, product(["t", "laplace"], range(5))) for row in rows]
    show(pd.DataFrame(rows).groupby(["tails", "factor"], sort=False).mean())


if __name__ == "__main__":
    main(coverage, covariance, heavy_tails, gross_outlier)
