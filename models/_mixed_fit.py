"""What the Gaussian and the robust mixed fits share: random effects, predictions and held-out densities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.factors import label
from bayesfanova.design.design import RandomTerm
from bayesfanova.models._sampling import SampledFit
from bayesfanova.posterior.fit import WaveletFit
from bayesfanova.posterior.function import FunctionPosterior


def _loadings(term: RandomTerm, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For new curves: the values (rows, width) that multiply their unit's effects, and their columns of Z or -1."""
    assert term.term is not None and term.group is not None
    values = term.term.matrix(frame, len(frame))
    level = np.full(len(frame), -1)
    if all(name in frame for name in term.group_columns):
        known = {name: i for i, name in enumerate(term.group.levels)}
        keys = (":".join(map(label, row)) for row in frame[list(term.group_columns)].itertuples(index=False))
        level = np.array([known.get(key, -1) for key in keys])
    return values, np.where(
        level[:, None] < 0, -1, level[:, None] * values.shape[1] + np.arange(values.shape[1])
    )


class MixedFit(SampledFit, WaveletFit):
    """A fitted functional mixed model. It also has everything that `Fit` has."""

    def _random_effects(self, draw: int) -> list[np.ndarray]:
        """For one pooled draw, each random term's coefficients (m, nodes)."""
        raise NotImplementedError

    def _new_variance(self, draw: Any, term: int | None, frame: pd.DataFrame) -> np.ndarray:
        """The squared scale (..., rows, nodes) of a new unit's effect, or of a new error if ``term`` is None."""
        raise NotImplementedError

    def _noise(
        self, draw: int, term: int | None, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Variates of unit scale from the distribution of effects or errors."""
        return rng.standard_normal(shape)

    def _residuals(self, draw: int) -> np.ndarray:
        """D - X B at one pooled draw, with missing points at their drawn values."""
        model = self.model
        residual = model._coefficients - model._design.X @ self._effects(draw)
        if "gap" in self._posterior:
            residual += model._gaps.coefficients(len(residual), self._flat("gap")[draw])
        return residual

    @property
    def _dropped_law(self) -> Any:
        """At unit scale, of the coefficients that compression leaves out."""
        return stats.norm()

    def _outside(self, values: np.ndarray, fitted: bool = True) -> np.ndarray:
        """The part of each curve's log density that the sampled coefficients leave out: units and compression."""
        prior, n = self.model._prior, len(self.model.data)
        total = -np.isfinite(values).sum(axis=1) * np.log(prior["scale"])
        if "nodes" in prior:
            dropped = prior["dropped_variance"] > 0
            residual = (self.model._coefficients_of(values, prior) - prior["dropped_mean"])[:, dropped]
            # That mean is the same in every draw, so PSIS cannot take a curve out of it. This does.
            residual, sd = (
                residual * (n / (n - 1) if fitted else 1),
                np.sqrt(prior["dropped_variance"][dropped]),
            )
            total += self._dropped_law.logpdf(residual / sd).sum(axis=1) - np.log(sd).sum()
        return total

    def _dropped_noise(self, rows: int, rng: np.random.Generator) -> Any:
        prior = self.model._prior
        if "nodes" not in prior:
            return 0.0
        noise = self._dropped_law.rvs(size=(rows, len(self._grid)), random_state=rng)
        return prior["scale"] * self.model._transform.inverse(noise * np.sqrt(prior["dropped_variance"]))

    def random_effect(self, term: str, level: Any) -> FunctionPosterior:
        """One unit's random-effect curve, drawn on demand and jointly with the fixed effects' draws.

        Parameters
        ----------
        term : str
            Such as "subject", "1|subject" or "speed|subject". A slope is per standard deviation of its covariate.
        level
            The unit, such as a subject's label.
        """
        index = self.model._random_term(term)
        random = self.model._design.random[index]
        check_choice(f"level of {random.name!r}:", label(level), random.levels)
        column = random.levels.index(label(level))
        draws = np.array(
            [self._random_effects(draw)[index][column] for draw in self._all_draws("Drawing random effects")]
        )
        return self._function(
            lambda: self._by_chain(self._to_curves(draws, 0.0)), f"({random.name}) {label(level)}"
        )

    def _predictor(self, frame: pd.DataFrame) -> Any:
        """A function from a draw to new curves' coefficients given the seen units, and the unseen ones' loadings."""
        design = self.model._design
        if any(term.group is None for term in design.random):
            raise InputError(
                "With raw Z matrices, a new curve's units are unknown. Use a formula to predict."
            )
        X, loadings = design.rows(frame), [_loadings(term, frame) for term in design.random]

        def mean(draw: int) -> np.ndarray:
            result = X @ self._effects(draw)
            if any((columns >= 0).any() for _, columns in loadings):
                for (values, columns), u in zip(loadings, self._random_effects(draw)):
                    result += np.einsum("iw,iwt->it", values * (columns >= 0), u[columns])
            return result

        return mean, [
            (t, values * (columns < 0)) for t, (values, columns) in enumerate(loadings) if (columns < 0).any()
        ]

    def _stream(self, *labels: Any) -> np.random.Generator:
        """One unit or curve always gets the same draws, and different ones get independent draws."""
        return self._rng(2, *"|".join(map(label, labels)).encode())

    def _complete_units(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Fill in the clinic of a known subject, and the like."""
        known = self.model.data.design
        for term in self.model._design.random:
            given = [name for name in term.group_columns if name in frame]
            if given and term.group_columns[-1] in given:
                rows = known[
                    np.all([known[name].map(label) == label(frame[name].iloc[0]) for name in given], axis=0)
                ]
                lacking = [name for name in term.group_columns if name not in given and len(rows)]
                frame = frame.assign(
                    **{name: rows[name].iloc[0] for name in lacking if rows[name].nunique() == 1}
                )
        return frame

    def predict(self, at: Mapping[str, Any] | None = None, *, noise: bool = True) -> FunctionPosterior:
        """The posterior predictive distribution of a new curve.

        Parameters
        ----------
        at : dict, optional
            Design values, as in `mean_curve`, and the random effects' units. A unit that was seen brings its
            own effect; a new label, or none, gets a fresh one. Calls with different settings have
            independent errors, so their results can be subtracted.
        noise : bool
            False leaves out the curve's own error, which gives the unit's mean curve.
        """
        design, at = self.model._design, dict(at or {})
        fixed = {*design.factors, *design.covariates}
        extra = {
            name: value for name, value in at.items() if name in self.model.data.design and name not in fixed
        }
        frame = design.setting({name: value for name, value in at.items() if name not in extra})
        slopes = {
            name for variable in design.variables.values() for name in getattr(variable, "columns", ())
        } - fixed
        frame = self._complete_units(
            frame.assign(**({name: design.frame[name].mean() for name in slopes} | extra))
        )
        (mean, unseen), draws = self._predictor(frame), []
        everything = [part for name in sorted(frame) for part in (name, frame[name].iloc[0])]
        rng, streams = self._stream(*everything), {}
        for term, _ in unseen:
            names = design.random[term].group_columns
            streams[term] = self._stream(
                term, *(frame[list(names)].iloc[0] if set(names) <= set(frame) else everything)
            )
        for draw in self._all_draws("Predicting"):
            value = mean(draw)
            for term, loadings in unseen:
                effects = self._noise(draw, term, (loadings.shape[1], value.shape[1]), streams[term])
                value += np.sqrt(self._new_variance(draw, term, frame)) * (loadings @ effects)
            if noise:
                value += np.sqrt(self._new_variance(draw, None, frame)) * self._noise(
                    draw, None, value.shape, rng
                )
            draws.append(value)
        curves = self._to_curves(np.concatenate(draws), float(design.rows(frame)[0] @ self.model._constant))
        curves += self._dropped_noise(len(curves), rng) if noise else 0.0
        return self._function(lambda: self._by_chain(curves), "new curve" if noise else "unit's mean curve")

    def imputed(self, curve: int) -> FunctionPosterior:
        """The curve in row ``curve`` (from 0), with its missing points drawn from their posterior."""
        model = self.model
        if curve not in range(len(model.data)):
            raise InputError(f"curve must be a row from 0 to {len(model.data) - 1}, not {curve!r}.")
        rows, points = np.nonzero(np.isnan(model.data.values))
        draws = np.tile(fill_gaps(model.data)[curve], (*self._shape, 1))
        if curve in rows:
            draws[:, :, points[rows == curve]] += (
                model._prior["scale"] * self._posterior["gap"].values[:, :, rows == curve]
            )
        return self._function(lambda: draws, f"curve {curve}")

    def _log_density(
        self,
        draw: int,
        residual: np.ndarray,
        unseen: list[Any],
        frame: pd.DataFrame,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The log density (rows, nodes) of new curves' residuals from `_predictor`'s mean."""
        raise NotImplementedError

    def _held_out(self, curves: Curves) -> np.ndarray:
        # Coefficients are independent given a few well-determined parameters. Averaging over draws one
        # coefficient at a time therefore holds, and has far less Monte Carlo error than a whole curve's average.
        (mean, unseen), rng = self._predictor(curves.design), self._rng(3)
        d, draws = self.model._coefficients_at(curves.values), self._some_draws(2000)
        total = np.full(d.shape, -np.inf)
        for batch in np.array_split(draws, -(-len(draws) * d.size // 2**21)):
            if len(batch):
                densities = [
                    self._log_density(draw, d - mean(draw), unseen, curves.design, rng) for draw in batch
                ]
                total = np.logaddexp(total, logsumexp(densities, axis=0))
        return (total - np.log(len(draws))).sum(axis=1) + self._outside(curves.values, fitted=False)

    def _errors(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """New errors (n, nodes) for the observed design."""
        raise NotImplementedError

    def _replicates(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        design = self.model._design
        for draw in self._some_draws(count):
            d = design.X @ self._effects(draw) + self._errors(draw, rng)
            for term, u in zip(design.random, self._random_effects(draw)):
                d += term.Z @ u
            yield self._to_curves(d) + self._dropped_noise(len(d), rng)
