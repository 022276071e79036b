"""The questions that every fit answers, exact or sampled."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError
from bayesfanova._runtime import track
from bayesfanova.data.factors import label
from bayesfanova.posterior import _arviz
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.summary import MOST_LEVELS, Summary, summarise


def draws_dataset(
    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Arrays (chain, draw, ...) with the names of their further dimensions, as ArviZ lays them out."""
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    )
    return dataset.assign_coords(
        {dim: np.array(coords.get(dim, range(size))) for dim, size in dataset.sizes.items()}
    )


class Fit:
    """A fitted model.

    Attributes
    ----------
    model
        The model, with its ``formula`` and ``data``.
    random_seed : int
        Reproduces this fit. It is drawn afresh and recorded when none was given.
    """

    def __init__(self, model: Any, run: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
        self.model, self._run, self._groups = model, run, groups
        self.random_seed: int = run["random_seed"]

    @property
    def _grid(self) -> np.ndarray:
        return self.model.data.grid

    @property
    def _posterior(self) -> xr.Dataset:
        return self._groups["posterior"]

    @property
    def _shape(self) -> tuple[int, int]:
        return self._posterior.sizes["chain"], self._posterior.sizes["draw"]

    def _flat(self, name: str) -> np.ndarray:
        """A variable's draws with the chains pooled."""
        values = self._posterior[name].values
        return values.reshape(-1, *values.shape[2:])

    def _by_chain(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*self._shape, *flat.shape[1:])

    def _rng(self, *purpose: int) -> np.random.Generator:
        """Draws made on demand are the same each time, and independent of the sampler's."""
        return np.random.default_rng([self.random_seed, 2**32 - 1, *purpose])

    def _function(
        self, draws: Any, name: str, mean: np.ndarray | None = None, grid: np.ndarray | None = None
    ) -> FunctionPosterior:
        data = self.model.data
        return FunctionPosterior(
            draws,
            self._grid if grid is None else grid,
            mean=mean,
            name=name,
            labels=(data.x_label, data.y_label),
        )

    def _weights(self, at: Mapping[str, Any] | None) -> np.ndarray:
        """The linear combination of the model's basic functions that is the mean curve at ``at``."""
        design = self.model._design
        return design.rows(design.setting(at))[0]

    def _difference(self, variable: str, first: Any, second: Any, at: Mapping[str, Any] | None) -> np.ndarray:
        return self._weights({**(at or {}), variable: first}) - self._weights(
            {**(at or {}), variable: second}
        )

    def _combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        raise NotImplementedError

    def mean_curve(self, at: Mapping[str, Any] | None = None) -> FunctionPosterior:
        """The population's mean curve at the levels and covariate values in ``at``.

        Other factors are averaged with equal weights, and other covariates stand at their means.
        """
        weights = self._weights(at)
        return self._combination(
            weights, ", ".join(f"{k} = {label(v)}" for k, v in (at or {}).items()) or "mean curve"
        )

    def contrast(
        self, variable: str, first: Any, second: Any, *, at: Mapping[str, Any] | None = None
    ) -> FunctionPosterior:
        """The mean curve where ``variable`` is ``first`` minus that where it is ``second``.

        Parameters
        ----------
        variable : str
            A factor or a covariate.
        first, second
            Two of its levels or values.
        at : dict, optional
            Settings of other variables, as in `mean_curve`.
        """
        weights = self._difference(variable, first, second, at)
        where = "".join(f", {k} = {label(v)}" for k, v in (at or {}).items())
        f = self._combination(weights, f"{variable}: {label(first)} − {label(second)}{where}")
        f._is_difference = True
        return f

    def _comparisons(self) -> Iterator[tuple[str, Any, Any]]:
        """Pairs of levels for each factor, and a rise of one standard deviation for each covariate."""
        design = self.model._design
        for factor in design.factors.values():
            pairs = list(combinations(factor.levels, 2))
            for second, first in (
                pairs if len(factor.levels) <= MOST_LEVELS else pairs[: len(factor.levels) - 1]
            ):
                yield factor.name, first, second
        for name in design.covariates:
            mean, sd = design.frame[name].mean(), design.frame[name].std()
            if sd > 0:
                digits = 2 - int(np.floor(np.log10(sd)))
                yield name, round(mean + sd / 2, digits), round(mean - sd / 2, digits)

    def _log_likelihood(self) -> np.ndarray:
        """Shape (pooled draws, scored curves)."""
        raise NotImplementedError

    @property
    def _scored(self) -> np.ndarray:
        """The curves that have a log-likelihood."""
        return np.arange(len(self.model.data))

    def _derived(self) -> dict[str, xr.Variable]:
        """Posterior variables that are cheaper to recompute than to store."""
        return {}

    @cached_property
    def log_likelihood(self) -> xr.DataArray:
        """DataArray (chain, draw, curve): each curve's log density in the data's own units."""
        values = self._by_chain(self._log_likelihood())
        return draws_dataset({"y": (("curve",), values)}, {"curve": self._scored})["y"]

    def _observed(self) -> xr.Dataset:
        data = self.model.data
        return xr.Dataset(
            {"y": (("curve", "x"), data.values)}, coords={"curve": np.arange(len(data)), "x": data.grid}
        )

    @cached_property
    def idata(self) -> Any:
        """The installed ArviZ's own container, with the posterior, the data and the log-likelihood."""
        posterior = self._posterior.assign(self._derived())
        values = _arviz.lazy(
            ("chain", "draw", "curve"), (*self._shape, len(self._scored)), lambda: self.log_likelihood.values
        )
        scores = xr.Dataset(
            {"y": values}, {"chain": posterior["chain"], "draw": posterior["draw"], "curve": self._scored}
        )
        return _arviz.container(
            self._groups
            | {"posterior": posterior, "observed_data": self._observed(), "log_likelihood": scores}
        )

    def _monitored(self) -> dict[str, np.ndarray]:
        """Draws (chain, draw, series) on which convergence is judged: contrast curves, at up to 768 points."""
        comparisons = list(self._comparisons())
        comparisons = comparisons[:: -(-len(comparisons) // 24) or 1]
        step = -(-len(self._grid) * max(len(comparisons), 1) // 768)
        functions = (self.contrast(*pair) for pair in comparisons) if comparisons else [self.mean_curve()]
        return {f.name: f.draws.values[:, :, i % step :: step].copy() for i, f in enumerate(functions)}

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The worst R-hat and bulk ESS along each contrast curve; empty for independent draws.

        At most 768 evenly spread points are examined; a function's own ``diagnostics()`` takes them all.
        """
        rows = {}
        for name, draws in self._monitored().items():
            draws = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
            if draws.size:
                rhat, ess = _arviz.diagnostic("rhat", draws), _arviz.diagnostic("ess", draws, method="bulk")
                rows[name] = (pd.Series(rhat).max(), pd.Series(ess).min())
        return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"])

    def _doubts(self) -> list[str]:
        """Reasons to distrust this run."""
        return []

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, for the summary."""
        return {}

    def summary(self, level: float = 0.95, *, delta: float | None = None, fdr: float = 0.1) -> Summary:
        """How the data and formula were read, where groups differ, and whether to trust the run.

        The arguments are those of `FunctionPosterior.regions`.
        """
        return summarise(self, level, delta, fdr)

    def plot(self, by: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the mean curve and pointwise band of each level of ``by``, by default the first factor."""
        from bayesfanova.report.curves import plot_means

        return plot_means(self, by, level, ax)

    def report(
        self,
        folder: str | PathLike[str],
        level: float = 0.95,
        *,
        delta: float | None = None,
        fdr: float = 0.1,
        overwrite: bool = False,
    ) -> Summary:
        """Write report.html, summary.json, effects.csv, regions.csv and fit.nc; returns the `summary`."""
        from bayesfanova.report.files import write_results

        return write_results(self, folder, level, delta, fdr, overwrite)

    def _groups_to_save(self) -> dict[str, xr.Dataset]:
        return self._groups

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, atomically, as NetCDF that `bayesfanova.load` and ArviZ open."""
        from bayesfanova.posterior.storage import save

        save(self, path, overwrite)

    def _held_out(self, curves: Any) -> np.ndarray:
        """Log predictive densities of complete ``curves`` that this fit has not seen."""
        raise NotImplementedError

    def _replicates(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Data sets like the observed one, each from one posterior draw."""
        raise NotImplementedError

    def _all_draws(self, label: str) -> Iterator[int]:
        return track(range(math.prod(self._shape)), math.prod(self._shape), label)

    def _some_draws(self, count: int) -> np.ndarray:
        total = math.prod(self._shape)
        return np.linspace(0, total - 1, min(count, total)).astype(int)

    def __repr__(self) -> str:
        return f"Fit of {self.model._title}: {self.model.formula}, seed {self.random_seed}. See .summary()."


def check_same_data(fits: Mapping[str, Fit]) -> None:
    """Refuse anything but two or more named fits of the same curves in the same order."""
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise InputError("Give a dict of two or more fits, such as {'gaussian': fit_a, 'robust': fit_b}.")
    (first, data), *others = ((name, fit._observed()) for name, fit in fits.items())
    for name, other in others:
        if not data.equals(other):
            raise InputError(
                f"{first!r} and {name!r} are fits of different data, so their densities cannot be compared. "
                "Fit the same curves, in the same units and row order."
            )


class WaveletFit(Fit):
    """A fit whose basic functions are the fixed effects B, held as wavelet coefficients."""

    def _effects(self, draws: Any) -> np.ndarray:
        """B for the chosen pooled draws, shape (..., p, nodes), in standardised units."""
        return self._flat("gamma")[draws][..., self.model._selector, :] * self._flat("slab")[draws].astype(
            float
        )

    def _derived(self) -> dict[str, xr.Variable]:
        if "slab" not in self._posterior:
            return {}
        slab = self._posterior["slab"]
        return {"B": _arviz.lazy(slab.dims, slab.shape, lambda: self._by_chain(self._effects(slice(None))))}

    def _mean_effects(self) -> np.ndarray | None:
        """E[B], where it is known exactly."""
        return None

    def _to_curves(self, coefficients: np.ndarray, level: float = 1.0) -> np.ndarray:
        """Back to the data's units, adding ``level`` times the centre that was taken out."""
        prior, transform = self.model._prior, self.model._transform
        if "nodes" in prior:  # compressed: the other coefficients stand at their mean over curves
            full = np.tile(level * prior["dropped_mean"], (*coefficients.shape[:-1], 1))
            full[..., prior["nodes"]] = coefficients
            coefficients = full
        curves = transform.inverse(coefficients)
        curves *= prior["scale"]
        return np.add(curves, level * prior["centre"], out=curves)

    def _chunks(self, size: int) -> Iterator[slice]:
        """Pooled draws in batches of about a million numbers, given ``size`` numbers a draw."""
        total, step = math.prod(self._shape), max(1, 2**20 // size)
        return (slice(start, min(start + step, total)) for start in range(0, total, step))

    def _combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        level = float(np.round(weights @ self.model._constant, 12))

        def draws() -> np.ndarray:
            chunks = list(self._chunks(len(weights) * len(self._grid)))
            result = np.empty((chunks[-1].stop, len(self._grid)))
            for chunk in chunks:
                result[chunk] = self._to_curves(weights @ self._effects(chunk), level)
            return self._by_chain(result)

        mean = self._mean_effects()
        return self._function(draws, name, None if mean is None else self._to_curves(weights @ mean, level))
