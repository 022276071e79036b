"""Every real data set at the defaults: convergence, time, memory and the published findings."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd
from common import data_file, isolated, main, read, show

import bayesfanova as bf
from bayesfanova.core.registry import FAMILIES
from bayesfanova.posterior.arviz import diagnostic


def _findings(name: str, fit: Any) -> None:
    if name == "mgmt":
        f = fit.contrast("diet", "fish", "corn", at={"hours": 12})
        print(
            f"Fish - corn at 12 h, x = 1: {f.mean[-1]:.1f} ± {f.sd[-1]:.1f}; P(> 0) at the last ten "
            f"points {f.probability(direction='above').values[-10:]}"
        )
    elif name == "orthosis" and hasattr(fit, "outliers"):
        print(fit.outliers().units)
    elif name == "atlantic_a03":
        means = {
            group: fit.mean_curve({"group": group}).draws.sel(x=slice(1000, 1300)).mean("x")
            for group in ("west", "gulf_stream", "central", "east")
        }
        print(
            {group: round(float(value.mean()), 2) for group, value in means.items()},
            "P(east warmest) =",
            (np.argmax(list(means.values()), axis=0) == 3).mean(),
        )


def _fit(name: str, formula: str, kind: str, seed: int = 1, default: bool = False) -> dict[str, Any]:
    data: Any = bf.read_points(data_file(f"{name}.csv")) if kind == "nested-hdp" else read(name)
    data = data.with_values(np.log2(data.values)) if name.startswith("maldi") else data
    papers = {"covariance": "diagonal", "variant": "paper"}
    papers = {name: value for name, value in papers.items() if name in FAMILIES[kind].flags and not default}
    began = time.perf_counter()
    fit = FAMILIES[kind].model(formula, data, **papers).fit(random_seed=seed, progressbar=False)
    result = {"seconds to fit": time.perf_counter() - began}
    result |= {"R-hat": fit.diagnostics["r_hat"].max(), "ESS": fit.diagnostics["ess_bulk"].min()}
    if "Hyperparameters" in (tables := fit.summary().tables):
        result["hyperparameters' R-hat"] = tables["Hyperparameters"]["r_hat"].max()
    if hasattr(fit, "distance"):
        result["distances' R-hat"] = max(
            diagnostic("rhat", fit.distance("variational", *pair).values[..., None])[0]
            for pair in fit.comparisons()
        )
    _findings(name, fit)
    return result


def _table(cases: list[tuple[object, ...]]) -> None:
    show(pd.DataFrame({" ".join(map(str, case)): isolated(_fit, *case) for case in cases}).T)


_MIXED = {
    "orthosis": "condition + (1|subject)",
    "maldi_pancreas_8192": "group + lab + (1|patient)",
    "mgmt": "diet * C(hours) + (1|rat)",
    "dti_cca": "group + sex + (1|subject)",
    "progesterone": "group + (1|subject)",
    "grf_walking_speed": "speed + (speed|subject)",
}


def wfmm() -> None:
    """The Gaussian WFMM."""
    _table([(name, formula, "wfmm") for name, formula in _MIXED.items()])


def robust() -> None:
    """The robust WFMM."""
    _table([(name, formula, "robust") for name, formula in list(_MIXED.items())[:2]])


def processes() -> None:
    """The GP and the Dirichlet processes."""
    cases = [
        (name, formula, kind)
        for name, formula in (("progesterone", "group"), ("canadian_temperature", "region"))
        for kind in ("gp", "sdp", "hdp")
    ]
    _table(cases)


def mixtures() -> None:
    """The default HDP and the nested HDP, with three seeds. Watching their memory would double their times."""
    cases = [("progesterone", "group", "hdp"), ("canadian_temperature", "region", "hdp")]
    cases += [("atlantic_a03", "group", "nested-hdp")]
    show(pd.DataFrame({(case[0], seed): _fit(*case, seed, True) for case in cases for seed in (1, 2, 3)}).T)


if __name__ == "__main__":
    main(wfmm, robust, processes, mixtures)
