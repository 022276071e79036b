"""A fitted WFMM: random effects on demand, covariance surfaces and log-likelihoods."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.factors import label
from bayesfanova.models._mixed_fit import MixedFit
from bayesfanova.models.wfmm import conditionals
from bayesfanova.models.wfmm.components import RESIDUAL, Component
from bayesfanova.posterior.function import FunctionPosterior

LONGEST_SURFACE = 8192


def _simulate(part: Component, variance: np.ndarray, rho: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The component's effects (units, nodes), from their prior."""
    effects = rng.standard_normal((len(part.units), len(variance))) * np.sqrt(variance)
    if part.correlation is not None:
        series = part.correlation.series[part.units]
        for members in (np.flatnonzero(series == one) for one in np.unique(series)):
            effects[members] = np.linalg.cholesky(part.between(members, rho)) @ effects[members]
    return effects


class WFMMFit(MixedFit):
    """A fitted `WFMM`. It also has everything that `MixedFit` and `Fit` have."""

    def _variances(self, draws: Any) -> np.ndarray:
        """Shape (..., components, nodes)."""
        model, s = self.model, self._flat("s")[draws].astype(float)
        if model._options["conjugate"]:
            return s * model._prior["ratio"][:, None]
        return (np.concatenate([s, self._flat("q")[draws]], axis=-2) if "q" in self._posterior else s)[
            ..., model._cell
        ]

    def _rho(self, draw: int) -> np.ndarray:
        return np.array([self._flat(f"rho_{i + 1}")[draw] for i in range(len(self.model._blocks.correlated))])

    @cached_property
    def _rotation(self) -> tuple[conditionals.Rotation, np.ndarray, list[Any]]:
        blocks = self.model._blocks
        return (
            conditionals.rotation(blocks),
            blocks.flattened(self._rho(0)),
            [blocks.Ut @ part.Z for part in blocks.components],
        )

    def _inverse(self, draw: int, variances: np.ndarray) -> np.ndarray:
        blocks = self.model._blocks
        K = blocks.flattened(self._rho(draw)) if blocks.correlated else self._rotation[1]
        return conditionals.invert(blocks.layout, K, np.ascontiguousarray(variances.T))

    def _log_likelihood(self) -> np.ndarray:
        model, blocks, result = self.model, self.model._blocks, []
        for draw in self._all_draws("Computing log-likelihoods"):
            variances, residual = self._variances(draw), self._residuals(draw)
            per_s = np.ascontiguousarray(1 / variances[: blocks.strata])
            result.append(
                conditionals.curve_log_densities(
                    self._rotation[0],
                    self._inverse(draw, variances),
                    per_s,
                    residual,
                    blocks.Ut @ residual,
                    model._gaps,
                )
            )
        return np.array(result) + self._outside(model.data.values)

    def _random_effects(self, draw: int) -> list[np.ndarray]:
        # Step (d) by Matheron's rule: draw everything from the prior, then correct by the misfit.
        blocks, rng, (U, _, loadings) = self.model._blocks, self._rng(1, draw), self._rotation
        variances, rho = self._variances(draw), self._rho(draw)
        misfit, effects = blocks.Ut @ self._residuals(draw), []
        for part, variance, loading in zip(blocks.components, variances, loadings):
            if part.term is None and part.correlation is None and blocks.strata == 1:
                effects.append(
                    rng.standard_normal(misfit.shape) * np.sqrt(variance)
                )  # white noise stays white
                misfit -= effects[-1]
            else:
                effects.append(_simulate(part, variance, rho, rng))
                misfit -= loading @ effects[-1]
        solved = conditionals.apply_inverse(U, self._inverse(draw, variances), misfit)
        result = [np.empty((len(term.levels), misfit.shape[1])) for term in self.model._design.random]
        for part, variance, loading, prior in zip(blocks.components, variances, loadings, effects):
            if part.term is not None:
                pull = loading.T @ solved
                result[part.term][part.units] = prior + variance * (
                    pull if part.correlation is None else part.between(np.arange(len(pull)), rho) @ pull
                )
        return result

    def _new_variance(self, draw: Any, term: int | None, frame: pd.DataFrame) -> np.ndarray:
        parts, factor = self.model._components, self.model._strata.get(term)
        first = next(c for c, part in enumerate(parts) if part.term == term)
        if factor is not None and factor.name not in frame:
            raise InputError(f"The variances differ by {factor.name!r}, so give its level for the new curve.")
        codes = [0] * len(frame) if factor is None else [factor.index(level) for level in frame[factor.name]]
        known = getattr(parts[first].correlation, "known", None)
        return self._variances(draw)[first + np.array(codes)] * (
            1 if known is None else known.diagonal().mean()
        )

    def _log_density(
        self,
        draw: int,
        residual: np.ndarray,
        unseen: list[Any],
        frame: pd.DataFrame,
        rng: np.random.Generator,
    ) -> np.ndarray:
        variance = self._new_variance(draw, None, frame)
        for term, values in unseen:
            variance = variance + (values**2).sum(axis=1, keepdims=True) * self._new_variance(
                draw, term, frame
            )
        return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))

    def _errors(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        parts = zip(self.model._components[: self.model._blocks.strata], self._variances(draw))
        return sum(part.Z @ _simulate(part, variance, self._rho(draw), rng) for part, variance in parts)

    def _surface(self, component: str, stratum: Any) -> tuple[int, np.ndarray]:
        """A component's index, and the kept wavelets (nodes, T) in the data's units."""
        model, length = self.model, len(self._grid)
        term = None if component == RESIDUAL else model._random_term(component)
        choices = {part.stratum: c for c, part in enumerate(model._components) if part.term == term}
        if None not in choices or stratum is not None:
            check_choice(f"stratum of {component}:", label(stratum), [name for name in choices if name])
        if length > LONGEST_SURFACE:
            raise InputError(
                f"A covariance surface of {length} x {length} points is too large; the limit is {LONGEST_SURFACE}."
            )
        return choices[None if stratum is None else label(stratum)], self._to_curves(
            np.eye(len(model._cell)), 0.0
        )

    def covariance(
        self, component: str = RESIDUAL, *, stratum: Any = None, correlation: bool = False
    ) -> xr.DataArray:
        """The posterior mean of S = W' diag(s) W, or of a random term's Q, as a DataArray (x, x2).

        Parameters
        ----------
        component : str
            "residual" or a random term.
        stratum : optional
            The level, where the variance differs by stratum.
        correlation : bool
            Scale the surface to a unit diagonal.
        """
        c, wavelets = self._surface(component, stratum)
        mean = sum(
            self._variances(chunk)[:, c].sum(axis=0) for chunk in self._chunks(wavelets.shape[1])
        ) / np.prod(self._shape)
        surface = (wavelets.T * mean) @ wavelets
        if correlation:
            surface /= np.sqrt(np.outer(surface.diagonal(), surface.diagonal()))
        return xr.DataArray(
            surface,
            coords={"x": self._grid, "x2": self._grid},
            dims=("x", "x2"),
            name=self.model._components[c].name,
        )

    def variance_function(self, component: str = RESIDUAL, *, stratum: Any = None) -> FunctionPosterior:
        """The posterior of the diagonal of `covariance`."""
        c, wavelets = self._surface(component, stratum)
        draws = np.concatenate(
            [self._variances(chunk)[:, c] @ wavelets**2 for chunk in self._chunks(wavelets.shape[1])]
        )
        f = self._function(lambda: self._by_chain(draws), f"variance of {self.model._components[c].name}")
        f._labels = (f._labels[0], f"variance of {f._labels[1]}")
        return f

    def plot_covariance(self, component: str = RESIDUAL, *, stratum: Any = None) -> Any:
        """Draw the variance function beside the correlation surface; returns the Figure."""
        from bayesfanova.report.wavelet import plot_covariance

        return plot_covariance(
            self.variance_function(component, stratum=stratum),
            self.covariance(component, stratum=stratum, correlation=True),
        )

    def _monitored(self) -> dict[str, np.ndarray]:
        return super()._monitored() | {
            name: item.values[..., None] for name, item in self._posterior.items() if name.startswith("rho")
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        model, draws = self.model, self._some_draws(100)
        sd = model._prior["scale"] * np.sqrt(
            self._variances(draws).sum(axis=2).mean(axis=0) / len(self._grid)
        )
        tables = {
            "Variance components, averaged over x": pd.DataFrame(
                {"sd": sd}, index=[part.name for part in model._components]
            )
        }
        rows = {
            name: np.quantile(self._flat(f"rho_{i + 1}"), [0.5, 0.025, 0.975])
            for i, (name, _) in enumerate(model._blocks.correlated)
        }
        return tables | (
            {"Correlations": pd.DataFrame(rows, index=["median", "2.5%", "97.5%"]).T} if rows else {}
        )
