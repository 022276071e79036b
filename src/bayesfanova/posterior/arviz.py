"""Everything that differs between ArviZ 0.x (InferenceData) and 1.x (DataTree)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from bayesfanova.runtime.tasks import process_settings

Container = Any  # which class it is depends on the installed version


@cache
def arviz() -> ModuleType:
    """ArviZ, imported late because it is slow, and without its daily notice about version 1."""
    with process_settings, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def container(groups: dict[str, xr.Dataset]) -> Container:
    """The installed ArviZ's own container."""
    return arviz().InferenceData(**groups) if _is_legacy() else xr.DataTree.from_dict(groups)


class _Deferred(xr.backends.BackendArray):  # type: ignore[misc]
    def __init__(self, shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(float), cache(compute)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda k: self._compute()[k]
        )

    def __reduce__(self) -> tuple[object, ...]:
        return indexing.NumpyIndexingAdapter, (self._compute(),)


def lazy(dims: tuple[str, ...], shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> xr.Variable:
    """A variable that is computed when first read, as if it were in a file."""
    return xr.Variable(
        dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Deferred(shape, compute)))
    )


def posterior_of(result: Container) -> xr.Dataset:
    """The posterior group of either container, or a Dataset as it is."""
    posterior = getattr(result, "posterior", result)
    return posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior


def diagnostic(name: str, draws: np.ndarray, method: str = "rank") -> np.ndarray:
    """ArviZ's ``rhat``, ``ess`` or ``mcse`` for each series of an array (chain, draw, series)."""
    if draws.shape[1] < 4 or draws.shape[2] == 0:
        return np.full(draws.shape[2], np.nan)
    if name == "rhat" and len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[:, : 2 * half].reshape(2, half, -1)
    series = np.ascontiguousarray(np.moveaxis(draws, 2, 0), dtype=float)
    dataset = xr.Dataset({"v": (("series", "chain", "draw"), series)})
    with np.errstate(all="ignore"):  # constant series, such as an indicator that is always on, are expected
        return getattr(arviz(), name)(dataset, method=method)["v"].values


def psis_loo(groups: dict[str, xr.Dataset]) -> tuple[np.ndarray, np.ndarray]:
    """Pointwise PSIS estimates and Pareto k."""
    values = next(iter(groups["log_likelihood"].values())).values
    likelihood = np.exp(values - values.max(axis=(0, 1)))
    efficiency = np.nanmean(diagnostic("ess", likelihood[:, :, :50], "mean")) / likelihood[..., 0].size
    with process_settings, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the caller judges k
        result = arviz().loo(
            container(groups), pointwise=True, reff=float(np.nan_to_num(efficiency, nan=1.0))
        )
    return (result.loo_i if _is_legacy() else result.elpd_i).values, result.pareto_k.values
