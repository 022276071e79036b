"""Everything that differs between ArviZ 0.x (InferenceData) and 1.x (DataTree)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing


@cache
def arviz() -> Any:
    """ArviZ, imported late because it is slow, and without its daily notice about version 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def container(groups: dict[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    return arviz().InferenceData(**groups) if _is_legacy() else xr.DataTree.from_dict(groups)


class _Deferred(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(float), cache(compute)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda k: self._compute()[k]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.NumpyIndexingAdapter, (self._compute(),)


def lazy(dims: tuple[Any, ...], shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> xr.Variable:
    """A variable that is computed when first read, as if it were in a file."""
    return xr.Variable(
        dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Deferred(shape, compute)))
    )


def posterior_of(result: Any) -> xr.Dataset:
    """The posterior group of either container, or a Dataset as it is."""
    posterior = getattr(result, "posterior", result)
    return posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior


@contextmanager
def _quiet() -> Iterator[None]:
    # Constant series, such as an indicator that is always on, are expected here.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def diagnostic(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """ArviZ's ``rhat``, ``ess`` or ``mcse`` for each series of an array (chain, draw, series)."""
    if draws.shape[1] < 4 or draws.shape[2] == 0:
        return np.full(draws.shape[2], np.nan)
    if name == "rhat" and len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[:, : 2 * half].reshape(2, half, -1)
    series = np.ascontiguousarray(np.moveaxis(draws, 2, 0), dtype=float)
    with _quiet():
        return getattr(arviz(), name)(xr.Dataset({"v": (("series", "chain", "draw"), series)}), **options)[
            "v"
        ].values


def psis_loo(groups: dict[str, xr.Dataset]) -> tuple[np.ndarray, np.ndarray]:
    """Pointwise PSIS estimates and Pareto k."""
    values = next(iter(groups["log_likelihood"].values())).values
    likelihood = np.exp(values - values.max(axis=(0, 1)))
    efficiency = np.nanmean(diagnostic("ess", likelihood[:, :, :50], method="mean")) / likelihood[..., 0].size
    with _quiet():
        result = arviz().loo(
            container(groups), pointwise=True, reff=float(np.nan_to_num(efficiency, nan=1.0))
        )
    return (result.loo_i if _is_legacy() else result.elpd_i).values, result.pareto_k.values
