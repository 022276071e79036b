"""ScalarOnFunction beside PLS and shrunken LDA, on curves that neither has seen. It needs scikit-learn."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import isolated, main, read, seconds, show
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold

import bayesfanova as bf

NUMBERS = [
    ("gasoline", "octane"),
    ("tecator", "fat"),
    ("tecator", "protein"),
    ("fishoil_raman", "iodine ~ (1|sample)"),
    ("dti_cca", "pasat"),
]
CLASSES = [("phoneme", "phoneme"), ("dti_cca", "group")]


def _read(name: str, formula: str) -> tuple[bf.Curves, str, np.ndarray]:
    """The curves, the outcome's name, and the units that a split must keep whole."""
    curves, outcome = read(name), formula.split()[0]
    if name == "dti_cca":  # the first complete visit of each subject
        curves = curves[np.isfinite(curves.values).all(axis=1)]
        curves = curves[~curves.design["subject"].duplicated()].dropna(outcome)
    copies = np.unique(curves.values, axis=0, return_inverse=True)[1].ravel()
    return curves, outcome, pd.factorize(curves.design["sample"])[0] if "|" in formula else copies


def _splits(units: np.ndarray, rounds: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for seed in range(rounds):
        yield from GroupKFold(5, shuffle=True, random_state=seed).split(units, groups=units)


def _pls(values: np.ndarray, z: np.ndarray, units: np.ndarray, new: np.ndarray) -> np.ndarray:
    """With as many components as inner splits favour."""
    errors = np.zeros(min(20, len(z) // 3))
    for kept, out in _splits(units, 1):
        fit = PLSRegression(len(errors), scale=False).fit(values[kept], z[kept])
        each = z[kept].mean() + np.cumsum(fit.transform(values[out]) * fit.y_loadings_[0], axis=1)
        errors += ((each - z[out, None]) ** 2).sum(axis=0)
    return PLSRegression(int(errors.argmin()) + 1, scale=False).fit(values, z).predict(new).ravel()


def numbers() -> None:
    """Errors as shares of the outcome's sd. With replicates, PLS's predictions are averaged over each unit too."""
    rows = {}
    for name, formula in NUMBERS:
        (curves, outcome, units), parts = _read(name, formula), []
        z = curves.design[outcome].to_numpy(float)
        for kept, out in _splits(units, 2):
            fit = bf.exact.ScalarOnFunction(formula, curves[kept]).fit()
            ours = fit.predict(curves[out])
            peer = pd.DataFrame(
                {"true": z[out], "pls": _pls(curves.values[kept], z[kept], units[kept], curves.values[out])}
            )
            peer = peer.groupby(curves.design["sample"].to_numpy()[out]).mean() if "|" in formula else peer
            stated = fit.summary().tables["Error on left-out curves"].iloc[0, 0]
            parts.append(
                peer.join(ours).assign(stated=stated, unusual=ours.index.isin(ours.attrs["unusual"]))
            )
        table = pd.concat(parts)
        error = {name: np.sqrt(((table[name] - table["true"]) ** 2).mean()) for name in ("mean", "pls")}
        rows[outcome] = {
            "ours": error["mean"] / z.std(),
            "PLS": error["pls"] / z.std(),
            "ratio": error["mean"] / error["pls"],
            "intervals hold": table.eval("lower <= true <= upper").mean(),
            "stated over real error": np.sqrt((table["stated"] ** 2).mean()) / error["mean"],
            "flagged": table["unusual"].mean(),
            "seconds": seconds(lambda f=formula, c=curves: bf.exact.ScalarOnFunction(f, c).fit().summary()),
        }
        print(outcome, bf.exact.ScalarOnFunction(formula, curves).fit().summary().findings[0])
    show(pd.DataFrame(rows).T)


def classes() -> None:
    """The share wrong, and the log loss."""
    rows = {}
    for name, formula in CLASSES:
        (curves, outcome, units), parts = _read(name, formula), []
        codes = np.unique(curves.design[outcome], return_inverse=True)[1]
        for kept, out in _splits(units, 2):
            fit = bf.exact.ScalarOnFunction(formula, curves[kept]).fit()
            lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(
                curves.values[kept], codes[kept]
            )
            stated = fit.summary().tables["Error on left-out curves"].iloc[0].to_numpy()
            both = fit.predict(curves[out]).to_numpy(), lda.predict_proba(curves.values[out])
            scores = [
                (np.mean(p.argmax(axis=1) != codes[out]), -np.log(p[range(len(p)), codes[out]]).mean())
                for p in both
            ]
            parts.append(np.append(scores, stated))
        rows[outcome] = np.mean(parts, axis=0)
    names = [f"{who} {what}" for who in ("our", "LDA's", "stated") for what in ("wrong", "log loss")]
    show(pd.DataFrame(rows, names).T)


def shuffled() -> None:
    """How often a summary claims a signal, or the weights have a region, when the outcomes are shuffled."""
    rows = {}
    for name, formula in NUMBERS + CLASSES:
        (curves, outcome, units), rng, runs = _read(name, formula), np.random.default_rng(1), []
        curves = curves if len(curves) < 300 else curves[::3]
        units = units if len(units) == len(curves) else np.arange(len(curves))
        own = curves.design[outcome].groupby(units).first().to_numpy()
        for run in range(100):
            design = curves.design.assign(**{outcome: rng.permutation(own)[units]})
            fit = bf.exact.ScalarOnFunction(formula, curves.with_values(curves.values, design)).fit(
                500, random_seed=run
            )
            weights = fit.coefficient(own[0] if (name, formula) in CLASSES else None)
            runs.append(("clearly" in fit.summary().findings[0], len(weights.regions()) > 0))
        rows[outcome] = np.mean(runs, axis=0)
    show(pd.DataFrame(rows, ["claims a signal", "has a region"]).T)


def _large() -> dict[str, float]:
    rng = np.random.default_rng(1)
    values = rng.normal(size=(10_000, 1000)).cumsum(axis=1)
    curves = bf.Curves(values, design={"z": values[:, 300] - values[:, 600] + 5 * rng.normal(size=10_000)})
    fit = bf.exact.ScalarOnFunction("z", curves).fit()
    fit.predict(curves[:100])
    return {"error": fit.summary().tables["Error on left-out curves"].iloc[0, 0]}


def large() -> None:
    """10,000 curves of 1,000 points, with noise of sd 5: the fit, its summary and 100 predictions."""
    print(isolated(_large))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(numbers, classes, shuffled, large)
