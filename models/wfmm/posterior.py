"""What stands behind a fit of the paper's WFMM, whose coefficients are independent."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfanova.core.draws import Chosen
from bayesfanova.models.linear.components import Component, sampled_correlations
from bayesfanova.models.mixed.new_units import NewUnits, Unseen, by_size, normal_density, rotated
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.models.wfmm import conditionals
from bayesfanova.models.wfmm.prior import WFMMPrior, cell_of_node, couples_nodes
from bayesfanova.posterior.convergence import intervals
from bayesfanova.runtime.seeds import Stream


def _simulate(part: Component, variance: np.ndarray, rho: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The component's effects (units, nodes), from their prior."""
    effects = rng.standard_normal((len(part.units), len(variance))) * np.sqrt(variance)
    if part.correlation is not None:
        series = part.correlation.series[part.units]
        for members in (np.flatnonzero(series == one) for one in np.unique(series)):
            effects[members] = np.linalg.cholesky(part.between(members, rho)) @ effects[members]
    return effects


class DiagonalPosterior(MixedPosterior):
    prior: WFMMPrior

    @cached_property
    def _cell(self) -> np.ndarray:
        return cell_of_node(self.problem)

    def variances(self, chosen: Chosen) -> np.ndarray:
        if self.prior.ratio is not None:
            return self.draws["s"][chosen] * self.prior.ratio[:, None]
        return super().variances(chosen)[..., self._cell]

    def rho(self, draw: int) -> np.ndarray:
        return np.array(
            [self.draws[f"rho_{i + 1}"][draw] for i in range(len(self.problem.blocks.correlated))]
        )

    @cached_property
    def _rotation(self) -> tuple[conditionals.BlockRotation, np.ndarray, list[sparse.csr_array]]:
        blocks = self.problem.blocks
        return (
            conditionals.rotation(blocks),
            blocks.flattened(self.rho(0)),
            [blocks.Ut @ part.Z for part in blocks.components],
        )

    def _inverse(self, draw: int, variances: np.ndarray) -> np.ndarray:
        blocks = self.problem.blocks
        K = blocks.flattened(self.rho(draw)) if blocks.correlated else self._rotation[1]
        return conditionals.invert(blocks.layout, K, np.ascontiguousarray(variances.T))

    def log_densities(self) -> np.ndarray:
        blocks = self.problem.blocks

        def at(draw: int) -> np.ndarray:
            variances, residual = self.variances(draw), self.residuals(draw)
            inverse = self._inverse(draw, variances)
            per_s = np.ascontiguousarray(1 / variances[: blocks.strata])
            return conditionals.curve_log_densities(
                self._rotation[0], inverse, per_s, residual, blocks.Ut @ residual, self.problem.gaps
            )

        return np.array(self.draws.map(at, "Computing log-likelihoods")) + self.outside(
            self.problem.data.values
        )

    def random_effects(self, draw: int) -> list[np.ndarray]:
        # Step (d) by Matheron's rule: draw everything from the prior, then correct by the misfit.
        blocks, rng, (U, _, loadings) = (
            self.problem.blocks,
            self.draws.rng(Stream.LATENT, draw),
            self._rotation,
        )
        variances, rho = self.variances(draw), self.rho(draw)
        misfit, effects = blocks.Ut @ self.residuals(draw), []
        for part, variance, loading in zip(blocks.components, variances, loadings):
            if part.term is None and part.correlation is None and blocks.strata == 1:
                # White noise stays white.
                effects.append(rng.standard_normal(misfit.shape) * np.sqrt(variance))
                misfit -= effects[-1]
            else:
                effects.append(_simulate(part, variance, rho, rng))
                misfit -= loading @ effects[-1]
        solved = conditionals.apply_inverse(U, self._inverse(draw, variances), misfit)
        result = [np.empty((len(term.levels), misfit.shape[1])) for term in self.problem.design.random]
        for part, variance, loading, prior in zip(blocks.components, variances, loadings, effects):
            if part.term is not None:
                gradient = loading.T @ solved
                result[part.term][part.units] = prior + variance * (
                    gradient
                    if part.correlation is None
                    else part.between(np.arange(len(gradient)), rho) @ gradient
                )
        return result

    def _new_variance(self, draw: int, term: int | None, frame: pd.DataFrame) -> np.ndarray:
        """Shape (rows, nodes), for a new unit's effect, or for a new error if ``term`` is None."""
        chosen = self.problem.components.of(term, frame)
        return self.variances(draw)[chosen] * self.problem.components.parts[chosen[0]].diagonal

    def new_errors(self, draw: int, frame: pd.DataFrame | None, rng: np.random.Generator) -> np.ndarray:
        if frame is not None:
            return rng.normal(0, np.sqrt(self._new_variance(draw, None, frame)))
        parts = zip(self.problem.components.parts[: self.problem.components.strata], self.variances(draw))
        return np.sum(
            [part.Z @ _simulate(part, variance, self.rho(draw), rng) for part, variance in parts], axis=0
        )

    def new_effects(
        self, draw: int, unseen: list[Unseen], frame: pd.DataFrame, streams: list[np.random.Generator]
    ) -> np.ndarray:
        total = np.zeros((1, len(self.problem.nodes)))
        for (term, loadings, _), rng in zip(unseen, streams):
            effects = rng.standard_normal((loadings.shape[1], total.size))
            total += np.sqrt(self._new_variance(draw, term, frame)) * (loadings @ effects)
        return total

    @property
    def independent_nodes(self) -> bool:
        return not couples_nodes(self.problem) and not self.run.edited

    def scorer(self, new: NewUnits) -> Callable[[int, np.ndarray], np.ndarray]:
        sampled = sampled_correlations(
            self.problem.options.correlation, self.problem.design.random, new.frame
        )
        rotation, blocks = new.blocks(self.problem.components.of(None, new.frame))
        if sampled:  # a rotation would mix their series
            rotation, blocks = sparse.eye_array(len(new.unit), format="csr"), by_size(new.unit)
        rows = np.arange(len(new.unit))

        def score(draw: int, residual: np.ndarray) -> np.ndarray:
            error_variance = self._new_variance(draw, None, new.frame)
            shared = [
                one.loadings.T[..., None] * np.sqrt(self._new_variance(draw, one.term, new.frame))
                for one in new.unseen
            ]
            # What correlation adds, between different errors and between different units.
            apart: list[tuple[int | None, np.ndarray, np.ndarray]] = [(None, np.sqrt(error_variance), rows)]
            apart += [
                (one.term, sd[0], one.level) for one, sd in zip(new.unseen, shared) if one.level is not None
            ]
            correlated = [
                (sd, sampled[owner].matrix(rows, self.rho(draw)) * (level[:, None] != level))
                for owner, sd, level in apart
                if owner in sampled
            ]
            spread = rotated(rotation, new.spread(error_variance, shared))
            return new.total(normal_density(rotation @ residual, spread, blocks, correlated=correlated))

        return score

    @cached_property
    def _correlations(self) -> dict[str, np.ndarray]:
        return {
            name: item.values[..., None]
            for name, item in self.draws.dataset.items()
            if name.startswith("rho_")
        }

    def monitored(self) -> dict[str, np.ndarray]:
        return super().monitored() | self._correlations

    def tables(self) -> dict[str, pd.DataFrame]:
        tables, names = super().tables(), [name for name, _ in self.problem.blocks.correlated]
        if names:
            tables["Correlations"] = intervals(
                np.concatenate(list(self._correlations.values()), axis=2), names
            )
        return tables
