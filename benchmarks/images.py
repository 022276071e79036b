"""Bands on real images with planted effects, and the time and memory that large images take.

The pools are the pressure images, each less its own set's mean, and the 100 faces that scikit-image bundles.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from common import data_file, isolated, main, show
from scipy import ndimage, stats

import bayesfanova as bf
from bayesfanova.checks.planting import Estimate, planted_surface, score, tally
from bayesfanova.data.images import Pixels
from bayesfanova.design.predictors import Step
from bayesfanova.runtime.progress import collect

RUNS, SIZE = 100, 10
MODELS = {"matrix normal": bf.exact.MatrixNormal, "wfmm": bf.models.WFMM}


@cache
def pool(name: str) -> Pixels:
    """Noise with a mean variance of 1."""
    if name == "faces":
        from skimage.data import lfw_subset

        pixels = Pixels.of(bf.Images(lfw_subset()[:100]))
        values = pixels.values - pixels.values.mean(axis=0)
    else:
        pixels = Pixels.of(bf.read_images(data_file("plantar_pressure.npz")))
        values = pixels.values - pd.DataFrame(pixels.values).groupby(pixels.design["condition"]).transform(
            "mean"
        )
    return pixels.with_values(np.asarray(values) / np.asarray(values).std())


def permutation_band(second: np.ndarray, first: np.ndarray, seed: int) -> Estimate:
    """The peer's permutation threshold for the largest t, turned into a band."""
    import spm1d

    np.random.seed(seed)  # noqa: NPY002 (the peer draws from NumPy's global generator)
    limit = spm1d.stats.nonparam.ttest2(second, first).inference(0.05, two_tailed=True, iterations=500).zstar
    raw = second.mean(axis=0) - first.mean(axis=0)
    se = np.hypot(stats.sem(second), stats.sem(first))
    return Estimate(raw, *(raw + np.outer([-c, c], se) for c in (stats.t.ppf(0.975, 2 * SIZE - 2), limit)))


def cell(method: str, name: str, shape: str) -> pd.Series:
    source, scores, found = pool(name), [], []
    truth, group = planted_surface(shape, source.domain), np.arange(2 * SIZE) % 2
    for run in range(RUNS):
        values = np.random.default_rng(run).permutation(source.values)[: 2 * SIZE] + np.outer(group, truth)
        if method == "spm1d":
            estimate = permutation_band(values[1::2], values[::2], run)
        else:
            images = source.with_values(values, {"g": np.array(["a", "b"])[group]})
            estimate = Estimate.of(
                MODELS[method]("g", images).internals.sketch(run).difference([Step("g", "b", "a")]), 0.95
            )
        scores.append(score(estimate, truth, values[1::2].mean(axis=0) - values[::2].mean(axis=0)))
        found.append((estimate.simultaneous[0] > 0)[truth > 0].mean())
    figures = tally(scores)[["coverage", "false_regions", "power", "error", "width"]]
    return pd.concat([figures, pd.Series({"pixels found": np.mean(found)})])


def bands() -> None:
    """10 images against 10."""
    for method in (*MODELS, "spm1d"):
        keys = list(product([method], ("pressure", "faces"), ("blob", "ridge", "broad")))
        rows = collect((cell(*key) for key in keys), len(keys), method)
        show(pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys)).round(3))


def _large(count: int, side: int) -> dict[str, float]:
    rng, group = np.random.default_rng(0), np.arange(count) % 2
    noise = rng.normal(size=(2, count, side, side))
    values = side / 8 * ndimage.gaussian_filter(noise[0], (0, side / 24, side / 24)) + 0.3 * noise[1]
    values[group == 1, side // 4 : side // 2, side // 4 : side // 2] += 1
    fit = bf.models.WFMM("g", bf.Images(values, {"g": group.astype(str)})).fit(
        random_seed=1, progressbar=False
    )
    regions = fit.contrast("g", "1", "0").regions()
    return {
        "R-hat": fit.diagnostics["r_hat"].max(),
        "ESS": fit.diagnostics["ess_bulk"].min(),
        "regions": len(regions),
    }


def small() -> None:
    """The default WFMM and a contrast's regions, for 100 images of 64 x 64."""
    show({"100 x 64 x 64": isolated(_large, 100, 64)})


def large() -> None:
    """The same for 50 images of 256 x 256."""
    show({"50 x 256 x 256": isolated(_large, 50, 256)})


if __name__ == "__main__":
    main(bands, small, large)
