"""What the Gaussian and the robust functional mixed models share: data, priors and predictions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesfanova._errors import InputError, check_choice, unknown
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.design import RandomTerm
from bayesfanova.data.variables import label
from bayesfanova.models._gaps import Gaps, find_gaps
from bayesfanova.models._pymc import pm
from bayesfanova.models._sampling import SampledFit, SampledModel
from bayesfanova.posterior.fit import WaveletFit
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.model import Prior, WaveletModel

# Of the data's variance: duplicate or noise-free curves still give a proper posterior.
VARIANCE_FLOOR = 1e-14


def variance_priors(s_guess: np.ndarray, q_scale: np.ndarray) -> np.ndarray:
    """The kernels' (a, b, c) for each cell and component, from arrays (strata, cells) and (terms, cells)."""
    residual = np.stack(np.broadcast_arrays(-1.0, 0.0, s_guess.T), axis=-1)
    random = np.stack(np.broadcast_arrays(0.5, 0.5 / q_scale.T, 0.0), axis=-1)
    return np.ascontiguousarray(np.concatenate([residual, random], axis=1))


class MixedModel(WaveletModel, SampledModel):
    """D = X B + Z U + E in the wavelet domain, with spike-and-slab fixed effects."""

    _takes = frozenset({"random", "missing"})

    def __init__(self, formula: Any, curves: Curves, options: dict[str, Any]) -> None:
        check_choice("selection", options["selection"], ("term", "column"))
        super().__init__(formula, curves, options)
        design = self._design
        if len(curves) <= len(design.columns):
            raise InputError(
                f"{len(curves)} curves leave nothing to estimate variances from, with {len(design.columns)} fixed "
                "effects. Drop terms, or use the exact model."
            )
        if options["compress"] is not None:
            if not 0 < options["compress"] < 1:
                raise InputError(
                    f"compress is the share of energy to keep, such as 0.999, not {options['compress']}."
                )
            if np.isnan(curves.values).any():
                raise InputError(
                    "Missing points are sampled through all the coefficients, so leave out compress."
                )
        by_term = options["selection"] == "term"
        self._selector = design.term_of_column if by_term else np.arange(len(design.columns))
        self._selector_names = design.terms if by_term else design.columns

    @property
    def _bounds(self) -> np.ndarray:
        return np.searchsorted(self._selector, np.arange(len(self._selector_names) + 1))

    def _least_numbers(self) -> int:
        return 0 if self._options["compress"] else len(self.data.grid) * (len(self._design.columns) + 3)

    def _reduced(self, robust: bool = False) -> tuple[Prior, np.ndarray]:
        """Units, and the coefficients that compression keeps: those that vary most between curves."""
        units, d = self._standardise(robust)
        if self._options["compress"] is None:
            return units, d
        centre = np.median(d, axis=0) if robust else d.mean(axis=0)
        energy = np.median((d - centre) ** 2, axis=0) if robust else d.var(axis=0)
        order = np.argsort(-energy, kind="stable")
        share = np.cumsum(energy[order]) / energy.sum()
        last = min(np.searchsorted(share, self._options["compress"]), len(share) - 1)
        nodes = np.sort(order[: last + 1])
        # The dropped ones keep a Gaussian density, so that likelihoods stay on the scale of whole curves.
        tier, dropped = self._transform.tier, np.isin(np.arange(len(order)), nodes, invert=True)
        pooled = np.bincount(tier, d.var(axis=0, ddof=1) * dropped) / np.maximum(
            np.bincount(tier, dropped), 1
        )
        kept = {
            "nodes": nodes,
            "energy": float(share[last]),
            "dropped_mean": centre * dropped,
            "dropped_variance": np.maximum(pooled[tier], VARIANCE_FLOOR) * dropped,
        }
        return units | kept, np.ascontiguousarray(d[:, nodes])

    def _tier_of(self, prior: Prior) -> np.ndarray:
        return self._transform.tier[prior.get("nodes", slice(None))]

    def _coefficients_at(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(
            self._coefficients_of(values, self._prior)[:, self._prior.get("nodes", slice(None))]
        )

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._coefficients_at(fill_gaps(self.data))

    @cached_property
    def _gaps(self) -> Gaps:
        gaps = find_gaps(self.data.values)
        return gaps._replace(
            basis=self._transform.forward(gaps.basis)[:, self._prior.get("nodes", slice(None))].copy()
        )

    def _coords(self) -> dict[str, Any]:
        tier = self._tier_of(self._prior)
        coords = {
            "curve": range(len(self.data)),
            "node": self._prior.get("nodes", range(len(tier))),
            "level": np.unique(tier) - 1,
            "column": self._design.columns,
            "term": self._selector_names,
        }
        return coords | self._gaps.coords

    def _variance_variables(self, s_dims: tuple[str, ...], q_dims: tuple[str, ...]) -> tuple[Any, Any]:
        """Inside a model: s worth two observations about its estimate, and a half-normal root of q."""
        prior = self._prior
        s = pm.InverseGamma("s", alpha=1, beta=prior["s_guess"], dims=s_dims)
        return s, pm.Gamma(
            "q", alpha=0.5, beta=0.5 / prior["q_scale"], dims=q_dims
        ) if self._design.random else None

    def _random_term(self, name: str) -> int:
        names = [term.name for term in self._design.random]
        plain = str(name).strip("() ").replace(" | ", "|")
        for candidate in (plain, f"1|{plain}"):
            if candidate in names:
                return names.index(candidate)
        raise unknown("random term", name, names)

    def _describe(self) -> list[str]:
        lines = super()._describe()
        if self._options["compress"] is not None:
            kept = f"{len(self._prior['nodes'])} of {len(self.data.grid)} coefficients"
            lines.append(
                f"Compression keeps {kept}, with {100 * self._prior['energy']:.3f}% of the energy between curves."
            )
        return lines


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

    def _outside(self, values: np.ndarray) -> np.ndarray:
        """The part of each curve's log density that the sampled coefficients leave out: units and compression."""
        prior = self.model._prior
        total = -np.isfinite(values).sum(axis=1) * np.log(prior["scale"])
        if "nodes" in prior:
            dropped = prior["dropped_variance"] > 0
            residual, variance = (
                (self.model._coefficients_of(values, prior) - prior["dropped_mean"])[:, dropped],
                prior["dropped_variance"][dropped],
            )
            total -= 0.5 * (residual**2 / variance + np.log(2 * np.pi * variance)).sum(axis=1)
        return total

    def _dropped_noise(self, rows: int, rng: np.random.Generator) -> Any:
        prior = self.model._prior
        if "nodes" not in prior:
            return 0.0
        return prior["scale"] * self.model._transform.inverse(
            rng.normal(0, np.sqrt(prior["dropped_variance"]), (rows, len(self._grid)))
        )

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

    def _new_effects(
        self, draw: int, unseen: list[Any], frame: pd.DataFrame, rng: np.random.Generator
    ) -> Any:
        total: Any = 0.0
        for term, values in unseen:
            sd = np.sqrt(self._new_variance(draw, term, frame))
            total += sd * np.einsum(
                "iw,iwt->it", values, self._noise(draw, term, (*values.shape, sd.shape[-1]), rng)
            )
        return total

    def predict(self, at: Mapping[str, Any] | None = None, *, noise: bool = True) -> FunctionPosterior:
        """The posterior predictive distribution of a new curve.

        Parameters
        ----------
        at : dict, optional
            Design values, as in `mean_curve`, and the random effects' units. A unit that was seen brings its
            own effect; a new label, or none, gets a fresh one.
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
        frame = frame.assign(**({name: design.frame[name].mean() for name in slopes} | extra))
        (mean, unseen), rng, draws = self._predictor(frame), self._rng(2), []
        for draw in self._all_draws("Predicting"):
            value = mean(draw) + self._new_effects(draw, unseen, frame, rng)
            draws.append(
                value
                + np.sqrt(self._new_variance(draw, None, frame)) * self._noise(draw, None, value.shape, rng)
                if noise
                else value
            )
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
        return (total - np.log(len(draws))).sum(axis=1) + self._outside(curves.values)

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
