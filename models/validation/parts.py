"""The parts of a sweep that the joint test tries alone, since in a whole sweep one move can repair another's error."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bayesfanova.models.latent.hamiltonian import Hamiltonian
from bayesfanova.models.latent.sweep import LatentSweeper
from bayesfanova.models.mixed.gibbs.chain import FactorChain
from bayesfanova.models.mixed.gibbs.condensed import CondensedSweeper
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.gibbs.rotated import RotatedSweeper, ScoreNoise
from bayesfanova.models.process.hdp.sweep import MixtureSweeper
from bayesfanova.models.process.nested.sweep import NestedSweeper
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.scales import log_prior_change, update_variances


def _redraw_effects(chain: FactorSweeper, rng: np.random.Generator) -> None:
    if chain.scores.structure.m:
        chain.scores.redraw_effects(rng)
        chain.coefficients.redraw_effects(rng)


def _split_effects(chain: LatentSweeper, rng: np.random.Generator) -> None:
    chain.effects.split(rng)


_PARTS: dict[type, dict[str, Sequence[Callable[..., None]]]] = {
    RotatedSweeper: {
        "collapsed moves": [RotatedSweeper.update_gaps, RotatedSweeper.update_scores, FactorChain.reseed]
    },
    FactorSweeper: {
        "collapsed moves": [
            FactorSweeper.update_df,
            FactorSweeper.update_tails,
            FactorSweeper.update_basis,
            FactorSweeper.update_collapsed,
            _redraw_effects,
        ]
    },
    LatentSweeper: {
        "Hamiltonian moves": [*LatentSweeper.moves[:5], _split_effects],
        "moves of the sds": [LatentSweeper.move_sds] * 3,  # one takes too short a step to show a fault
    },
}


def parts_of(sweeper: Sweeper) -> list[str]:
    return list(_PARTS.get(type(sweeper), sweeper.parts))


def isolate(sweeper: Sweeper, part: str) -> None:
    """From now on, a sweep makes only this part."""
    sweeper.isolated = part
    if type(sweeper) in _PARTS:
        sweeper.moves = _PARTS[type(sweeper)][part]


def _probe_variances(rng: np.random.Generator) -> dict[str, float]:
    """`update_variances` on far more variances than a small model has."""
    counts, centre, sd = 1.0 + np.arange(256) % 8, np.full(256, 0.5), 1.3
    v = rng.lognormal(centre, sd)
    squares, start = v * rng.chisquare(counts), v.copy()
    for _ in range(2):
        update_variances(v, counts, squares, centre, sd, rng)
    jump = np.log(v / start)
    return {
        "variances' likelihood": float((squares / start - squares / v - counts * jump).mean() / 2),
        "variances' prior": float(log_prior_change(start, centre, sd, jump).mean()),
    }


def _probe_score_noise(rng: np.random.Generator) -> dict[str, float]:
    """`ScoreNoise` against a normal for every curve, in a class larger than a small model has."""
    short = ScoreNoise(np.array([2]), np.array([28]), 4).draw(rng)
    whole = rng.standard_normal((4, 30))
    grams = np.array([short @ short.T, whole @ whole.T])
    sizes = {"trace": np.trace(grams, axis1=1, axis2=2), "determinant": np.linalg.slogdet(grams)[1]}
    return {f"the scores' Wishart {name}": float(size[0] - size[1]) for name, size in sizes.items()}


def _probe_hamiltonian(rng: np.random.Generator) -> dict[str, float]:
    """Hamiltonian moves on normal targets so narrow that many paths must be refused."""
    sd = 0.08
    start = rng.normal(0, sd, (64, 3))

    def log_density(x: np.ndarray) -> np.ndarray:
        return -(x**2).sum(axis=1) / (2 * sd**2)

    def gain(x: np.ndarray) -> np.ndarray:
        return log_density(start + x) - log_density(start)

    end, _ = Hamiltonian(len(start), 5).move(-start / sd**2, lambda x: -(start + x) / sd**2, gain, rng, False)
    return {"Hamiltonian moves": float(gain(end).mean())}


def probes(sweeper: Sweeper, state: State, rng: np.random.Generator) -> dict[str, float]:
    """As `Sweeper.probe`, with the moves that can be tried on a target of their own."""
    found = sweeper.probe(state, rng)
    for kind, probe in (
        ((FactorChain, MixtureSweeper, NestedSweeper), _probe_variances),
        ((RotatedSweeper, CondensedSweeper), _probe_score_noise),
        (LatentSweeper, _probe_hamiltonian),
    ):
        found |= probe(rng) if isinstance(sweeper, kind) else {}
    return found
