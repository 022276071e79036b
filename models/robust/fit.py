"""A fitted robust WFMM, and its outlier diagnostics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError
from bayesfanova.models._mixed import MixedFit
from bayesfanova.models.robust.tails import log_constant
from bayesfanova.posterior import _arviz, discoveries


def _log_pdf(value: np.ndarray, scale: np.ndarray, df: float) -> np.ndarray:
    if df == 0:
        return -np.abs(value) * np.sqrt(2 / scale) - np.log(2 * scale) / 2
    return log_constant(df) - np.log(scale) / 2 - (df + 1) / 2 * np.log1p(value**2 / (df * scale))


def _local_variance(value: np.ndarray, scale: np.ndarray, df: float) -> np.ndarray:
    """E[lambda | value] for the Laplace; 1 / E[1 / lambda | value] for the t, where the mean may not exist."""
    return np.abs(value) * np.sqrt(scale / 2) + scale / 2 if df == 0 else (df * scale + value**2) / (df + 1)


def _beyond(values: np.ndarray, ratio: float) -> np.ndarray:
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return (values > median + 1.5 * (upper - lower)) & (values > ratio * median)


@dataclass(repr=False)
class Outliers:
    """What `RobustFit.outliers` returns.

    Attributes
    ----------
    curves : DataFrame
        By row of the data: the design, ``score`` (summed local variances, over their median) and ``flagged``.
    units : DataFrame
        ``term``, ``level``, ``score`` and ``flagged`` for each random effect.
    regions : DataFrame
        Outlying stretches: ``kind`` ("curve" or a random term), ``member``, ``start``, ``end`` and the peak ``ratio``.
    ratios : dict of DataArray
        By kind, (member, x): the local variance function over its pointwise median.
    """

    curves: pd.DataFrame
    units: pd.DataFrame
    regions: pd.DataFrame
    ratios: dict[str, xr.DataArray]
    _model: Any

    def plot(self) -> Any:
        """Draw the scores, and where the top curve and the top unit of each term stand out; returns the Figure."""
        from bayesfanova.report.wavelet import plot_outliers

        return plot_outliers(self)

    def __repr__(self) -> str:
        parts = []
        for name, table in (("curves", self.curves), ("random effects", self.units)):
            flagged = table[table["flagged"]].sort_values("score", ascending=False).drop(columns="flagged")
            if len(table):
                parts.append(f"{len(flagged)} of {len(table)} {name} are flagged.")
                parts += [flagged.head(10).to_string(float_format="{:.3g}".format)] * bool(len(flagged))
        return "\n".join([*parts, f"{len(self.regions)} outlying stretches are in .regions."])


class RobustFit(MixedFit):
    """A fitted `RobustWFMM`. It also has everything that `MixedFit` and `Fit` have."""

    def _df(self, draw: int, term: int | None) -> float:
        df = self._flat("df")[draw] if "df" in self._posterior else self.model._fixed["df"]
        return float(df[0 if term is None else term + 1])

    def _random_effects(self, draw: int) -> list[np.ndarray]:
        return (
            np.split(self._flat("u")[draw].astype(float), self.model._layout.terms[1:-1])
            if "u" in self._posterior
            else []
        )

    def _new_variance(self, draw: Any, term: int | None, frame: pd.DataFrame | None = None) -> np.ndarray:
        return (self._flat("s")[draw] if term is None else self._flat("q")[draw, term : term + 1]).astype(
            float
        )

    def _noise(
        self, draw: int, term: int | None, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        df = self._df(draw, term)
        return rng.standard_t(df, shape) if df else rng.laplace(0, np.sqrt(0.5), shape)

    def _own_errors(self, draw: int) -> np.ndarray:
        errors = self._residuals(draw)
        for term, u in zip(self.model._design.random, self._random_effects(draw)):
            errors -= term.Z @ u
        return errors

    def _errors(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(self._new_variance(draw, None)) * self._noise(
            draw, None, self.model._coefficients.shape, rng
        )

    @property
    def _scored(self) -> np.ndarray:
        # With heavy tails, missing points cannot be integrated out in closed form.
        return np.flatnonzero(np.isfinite(self.model.data.values).all(axis=1))

    def _log_likelihood(self) -> np.ndarray:
        rows = self._scored
        densities = [
            _log_pdf(self._own_errors(draw)[rows], self._new_variance(draw, None), self._df(draw, None)).sum(
                axis=1
            )
            for draw in self._all_draws("Computing log-likelihoods")
        ]
        return np.array(densities) + self._outside(self.model.data.values[rows])

    def _log_density(
        self,
        draw: int,
        residual: np.ndarray,
        unseen: list[Any],
        frame: pd.DataFrame,
        rng: np.random.Generator,
    ) -> np.ndarray:
        scale, df = self._new_variance(draw, None), self._df(draw, None)
        if len(unseen) != 1 or unseen[0][1].shape[1] != 1:
            return _log_pdf(residual - self._new_effects(draw, unseen, frame, rng), scale, df)
        # The density of u + e. Drawing u alone misses a narrow e, and the reverse; this balances both.
        term, values = unseen[0]
        wide, wide_df = self._new_variance(draw, term) * np.maximum(values**2, 1e-30), self._df(draw, term)
        total = np.full(residual.shape, -np.inf)
        for u in (
            np.sqrt(wide) * self._noise(draw, term, residual.shape, rng),
            residual - np.sqrt(scale) * self._noise(draw, None, residual.shape, rng),
        ):
            total = np.logaddexp(
                total, -np.logaddexp(-_log_pdf(u, wide, wide_df), -_log_pdf(residual - u, scale, df))
            )
        return total

    def outliers(self, ratio: float = 1.5) -> Outliers:
        """Scores and flags for curves and random effects, and the stretches where they stand out.

        Scores sum the local variances lambda (curves) and phi (random effects), kept as running means over
        up to 400 draws. As in the paper, a flag needs 1.5 interquartile ranges above the median.

        Parameters
        ----------
        ratio : float
            A flag also needs this multiple of the median, and twice it at a single x. Otherwise some curves
            would be flagged in any data.
        """
        if not ratio >= 1:
            raise InputError(f"ratio must be at least 1, not {ratio}.")
        model, draws = self.model, self._some_draws(400)
        members = {"curve": range(len(model.data))} | {
            term.name: term.levels for term in model._design.random
        }
        length = model._coefficients.shape[1]
        local = [np.zeros((len(names), length)) for names in members.values()]
        for draw in draws:
            for total, term, values in zip(
                local, [None, *range(len(local))], [self._own_errors(draw), *self._random_effects(draw)]
            ):
                total += _local_variance(values, self._new_variance(draw, term), self._df(draw, term)) / len(
                    draws
                )
        stacked, pointwise = np.vstack(local), np.zeros((sum(map(len, local)), len(self._grid)))
        for first in range(0, length, 256):
            wavelets = self._to_curves(np.eye(min(256, length - first), length, first), 0.0)
            pointwise += stacked[:, first : first + 256] @ wavelets**2

        tables, regions, ratios = [], [], {}
        for (kind, names), functions in zip(
            members.items(), np.split(pointwise, np.cumsum([len(part) for part in local]))
        ):
            score, relative = (
                functions.sum(axis=1),
                functions / np.maximum(np.median(functions, axis=0), 1e-300),
            )
            tables.append(
                pd.DataFrame(
                    {
                        "term": kind,
                        "level": names,
                        "score": score / np.median(score),
                        "flagged": _beyond(score, ratio),
                    }
                )
            )
            ratios[kind] = xr.DataArray(
                relative, coords={"member": list(names), "x": self._grid}, dims=("member", "x")
            )
            for name, row, flags in zip(names, relative, _beyond(functions, 2 * ratio)):
                regions += [
                    (kind, name, self._grid[run.start], self._grid[run.stop - 1], row[run].max())
                    for run in discoveries.runs(flags)
                ]
        curves = model.data.design.join(tables[0][["score", "flagged"]], lsuffix="_design").rename_axis(
            "curve"
        )
        units = pd.concat([tables[0][:0].astype({"level": str}), *tables[1:]], ignore_index=True)
        return Outliers(
            curves,
            units,
            pd.DataFrame(regions, columns=["kind", "member", "start", "end", "ratio"]),
            ratios,
            model,
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if "df" in self._posterior:
            df = self._posterior["df"]
            table = pd.DataFrame(
                np.quantile(df, [0.5, 0.025, 0.975], axis=(0, 1)).T,
                df["component"].values,
                ["median", "2.5%", "97.5%"],
            )
            tables["Degrees of freedom"] = table.assign(r_hat=_arviz.diagnostic("rhat", df.values))
        found = self.outliers()
        flagged = {
            f"curve in data row {i + 1}": score for i, score in found.curves.query("flagged")["score"].items()
        }
        flagged |= {
            f"({row.term}) {row.level}": row.score for row in found.units.query("flagged").itertuples()
        }
        title = f"Outliers: the highest of {len(flagged)} flagged"
        return tables | ({title: pd.Series(flagged, name="score").nlargest(10).to_frame()} if flagged else {})
