"""What the default models promise, beside the coverage that bands.py measures."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd
from bands import FILES, noise
from common import main, read, show

import bayesfanova as bf
from bayesfanova.checks.planting import planted_effect
from bayesfanova.models import WFMM, RobustWFMM

COVARIANCES = ("auto", "diagonal")


def _groups(values: np.ndarray, levels: str = "ab") -> bf.Curves:
    return bf.Curves(values, design={"g": np.resize(list(levels), len(values))})


def spiky() -> None:
    """Squared error over that of least squares, for three narrow peaks in 24 x 256 white noise, in 20 runs."""
    x = np.linspace(0, 1, 256)
    truth = sum(
        size * np.exp(-(((x - at) / 0.01) ** 2) / 2) for at, size in ((0.2, 2), (0.55, -1.5), (0.8, 3))
    )
    errors = []
    for seed in range(20):
        curves = _groups(
            np.random.default_rng(seed).normal(size=(24, 256)) + np.outer(np.arange(24) % 2, truth)
        )
        fits = {name: WFMM("g", curves, covariance=name).sketch(seed) for name in COVARIANCES}
        errors.append(
            {
                name: 6 * float(((fit.contrast("g", "b", "a").mean - truth) ** 2).mean())
                for name, fit in fits.items()
            }
        )
    show(pd.DataFrame(errors).agg(["mean", "sem"]))


def outlier() -> None:
    """The robust band's width with one curve in 20 multiplied by 1,000, over its width without, for 20 seeds."""
    ratios = []
    for seed in range(20):
        clean = bf.simulate.spectra(subjects=20, repeats=1, length=96, random_seed=seed).data
        spoilt = clean.with_values(clean.values * np.where(np.arange(20) == seed, 1000, 1)[:, None])
        fits = (RobustWFMM("group", curves).sketch(seed) for curves in (clean, spoilt))
        widths = [np.diff(fit.contrast("group", "treated", "control").band(), axis=0).mean() for fit in fits]
        ratios.append(widths[1] / widths[0])
    show(pd.Series(ratios, name="ratio").agg(["min", "mean", "max"]))


def screening() -> None:
    """screen(fdr=0.1) on 300 data sets of 24 curves from each pool, of which 60 have an effect."""
    rows, rng = {}, np.random.default_rng(0)
    for pool in ["white", *FILES]:
        source = rng.normal(size=(2000, 128)) if pool == "white" else noise(pool, "groups").values
        effect = 1.5 * np.sqrt(source.var(axis=0).mean()) * planted_effect("wavy", source.shape[1])
        sets = {
            str(i): _groups(rng.permutation(source)[:24] + (i < 60) * np.outer(np.arange(24) % 2, effect))
            for i in range(300)
        }
        table = bf.exact.screen("g", sets, fdr=0.1)
        called = table["called"].to_numpy(bool)
        true = table["dataset"].astype(int).to_numpy() < 60
        rows[pool] = {
            "called": called.sum(),
            "false": (called & ~true).sum(),
            "null PJAP": table["pjap"][~true].median(),
        }
    show(pd.DataFrame(rows).T)


def families() -> None:
    """Five equal groups of 7 real curves, 200 times: the share with a region, and the width over Bonferroni's."""
    rows, rng = {}, np.random.default_rng(0)
    for pool in FILES:
        runs = []
        for seed in range(200):
            curves = _groups(rng.permutation(noise(pool, "groups").values)[:35], "abcde")
            fit = bf.exact.MatrixNormal("g", curves).fit(500, random_seed=seed)
            runs.append(not fit.contrasts("g").regions().empty)
        fit = fit.model.fit(20_000, random_seed=0)
        joint = np.diff(fit.contrasts("g")["b - a"].band(simultaneous=True), axis=0).mean()
        alone = np.diff(fit.contrast("g", "b", "a").band(1 - 0.05 / 10, simultaneous=True), axis=0).mean()
        rows[pool] = {"some region": np.mean(runs), "width": joint / alone}
    show(pd.DataFrame(rows).T)


def _natural() -> dict[str, tuple[str, bf.Curves]]:
    lick, maldi = read("lick").channel("photometry"), read("maldi_pancreas_8192")
    return {
        "El Niño": ("period", bf.load_example("elnino")),
        "coffee": ("origin", bf.load_example("coffee")),
        "airports": ("airport + (1|day)", bf.load_example("airports")),
        "walking": ("condition + (1|subject/condition)", read("grf_walking_speed")),
        "walking by subject": ("condition + (1|subject)", read("grf_walking_speed")),
        "walking by speed": ("speed + (speed|subject)", read("grf_walking_speed")),
        "orthosis": ("condition + (1|subject/condition)", read("orthosis")),
        "colon": ("diet * C(hours) + (1|rat)", read("mgmt")),
        "DTI": ("group + sex + (1|subject)", read("dti_cca")),
        "temperature": ("region", read("canadian_temperature")),
        "progesterone": ("group + (1|subject)", read("progesterone")),
        "CD4": ("1", read("cd4")),
        "gasoline": ("octane", read("gasoline")),
        "looks": ("target + (1|infant) + (1|item)", read("looks")),
        "lick": ("lick_rate_050 + (lick_rate_050|mouse)", lick),
        "log2 MALDI": ("group + lab + (1|patient)", maldi.with_values(np.log2(maldi.values))),
    }


def convergence() -> None:
    """The default WFMM's worst R-hat and least bulk ESS, and its CPU seconds, at three seeds."""
    for name, (formula, curves) in _natural().items():
        figures = []
        for seed in (1, 2, 3):
            start = time.process_time()
            rows = WFMM(formula, curves).fit(random_seed=seed, cores=1, progressbar=False).diagnostics
            took = time.process_time() - start
            figures.append(f"{rows['r_hat'].max():.3f} {rows['ess_bulk'].min():5.0f} {took:4.0f} s")
        print(f"{name:20}{formula:40}", *figures, sep="   ", flush=True)


def slope_sd() -> None:
    """Along x, the posterior sd of the licks' slope over the standard error of the eight mice's own slopes."""
    curves = read("lick").channel("photometry")
    z, mice = curves.design["lick_rate_050"].to_numpy(), curves.design.groupby("mouse").indices.values()
    own = np.array([np.polyfit(z[rows], curves.values[rows], 1)[0] for rows in mice])
    fit = WFMM("lick_rate_050 + (lick_rate_050|mouse)", curves).fit(random_seed=1, progressbar=False)
    ratio = fit.slope("lick_rate_050").sd.values / (own.std(axis=0, ddof=1) / np.sqrt(len(own)))
    show(pd.Series(ratio, name="ratio").describe())
    print("At the peak:", ratio[np.abs(own.mean(axis=0)).argmax()].round(2))


def lacking() -> None:
    """Trials of unequal lengths, so that one speed lacks the last quarter of x; with noise and without."""
    for sd in (0.3, 0):
        rng, x = np.random.default_rng(0), np.arange(38.0)
        ends = (np.array([38, 26]) + rng.uniform(-2, 2, (6, 2))).reshape(-1, 1)
        values = np.where(x <= ends, 60 * np.sin(np.pi * x / ends) ** 2, np.nan) + rng.normal(0, 2, (12, 1))
        design = {"speed": ["slow", "fast"] * 6, "subject": np.arange(12) // 2}
        curves = bf.Curves(values + rng.normal(0, sd, values.shape), design=design)
        show(bf.models.WFMM("speed + (1|subject)", curves).fit(random_seed=1).diagnostics.assign(noise=sd))


if __name__ == "__main__":
    main(spiky, outlier, screening, families, convergence, slope_sd, lacking)
