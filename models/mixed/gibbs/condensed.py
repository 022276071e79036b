"""The general sampler on a few rows that hold all the curves' information, so that its cost does not grow with trials.

With normal noise, curves that share their units and their stratum can be rotated freely, once each is divided by its
group's spread. A few rotated curves span their part of [X Z]. All others are pure noise, and enter only through their
scatter matrix and their number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesfanova.models.linear.structure import Structure
from bayesfanova.models.mixed.gibbs import scores
from bayesfanova.models.mixed.gibbs.chain import FactorChain
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.gibbs.rotated import ScoreNoise
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.sampling.sweeper import State

WORTHWHILE = 0.75  # the share of the rows that may be left


class Condensed(NamedTuple):
    """``basis`` (rows, n) is orthonormal and spans ``weight`` [X Z]. A row has the stratum of the curve ``like``."""

    basis: sparse.csr_array
    like: np.ndarray
    stratum: np.ndarray  # (n,)
    weight: np.ndarray  # (n, 1): one over each curve's spread

    @property
    def spare(self) -> np.ndarray:
        """How many rows of pure noise each stratum has."""
        return np.bincount(self.stratum) - np.bincount(
            self.stratum[self.like], minlength=self.stratum.max() + 1
        )


def condense(layout: FactorLayout) -> Condensed:
    X, Z, n = layout.structure.X, layout.structure.Z, layout.structure.n
    stratum, weight = layout.structure.component[:n], layout.row_scale[:n, None] ** -0.5
    units = [tuple(sorted(columns)) for columns in np.split(Z.indices, Z.indptr[1:-1])]
    cells = pd.Series(range(n)).groupby([stratum, pd.factorize(pd.Series(units))[0]]).indices.values()
    blocks = [
        linalg.orth(weight[rows] * np.hstack([X[rows], Z[rows][:, list(units[rows[0]])].toarray()]), 1e-12).T
        for rows in cells
    ]
    basis = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))[
        :, np.argsort(np.concatenate(list(cells)))
    ]
    return Condensed(basis, np.repeat([rows[0] for rows in cells], list(map(len, blocks))), stratum, weight)


class CondensedSweeper(FactorSweeper):
    """Its rows are the basis; and then, for each stratum, a root of the scatter and the rows of `ScoreNoise`."""

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        super().__init__(problem, prior)
        self._whole, self._condensed = FactorSweeper(problem, prior), condense(self._layout)
        basis, like, stratum, weight = self._condensed
        spare, whole = self._condensed.spare, self._layout.structure
        filled = np.minimum(spare, problem.d.shape[1])
        self._noise = ScoreNoise(filled, spare - filled, prior.factors)
        like = np.append(like, np.unique(stratum, return_index=True)[1].repeat(self._noise.sizes))
        self._rotate = sparse.vstack(
            [basis * weight.T, sparse.csr_array((self._noise.sizes.sum(), whole.n))], format="csr"
        )
        self._structure: Structure = whole.with_rows(self._rotate, like)
        self._row_scale = np.append(np.ones(len(like)), self._row_scale[whole.n :])
        self.observe(problem.d)

    @classmethod
    def suits(cls, problem: MixedProblem, prior: FactorPrior) -> bool:
        if (
            not problem.options.noise.normal
            or problem.gaps.size
            or len(problem.d) * WORTHWHILE < problem.d.shape[1]
        ):
            return False
        condensed = condense(FactorLayout(problem, prior))
        rows = len(condensed.like) + np.minimum(condensed.spare, problem.d.shape[1] + prior.factors).sum()
        return bool(rows < WORTHWHILE * len(problem.d))

    def observe(self, observed: np.ndarray) -> None:
        self._whole.observe(observed)
        (basis, _, stratum, weight), parts = self._condensed, []
        spanned = basis @ (weight * observed)
        rest = weight * observed - basis.T @ spanned
        for code, (count, size) in enumerate(zip(self._condensed.spare, self._noise.sizes)):
            _, sizes, directions = np.linalg.svd(rest[stratum == code], full_matrices=False)
            root = (sizes[:, None] * directions)[:count]
            parts.append(np.pad(root, ((0, size - len(root)), (0, 0))))
        self._observed, self._d = observed, np.vstack([spanned, *parts])

    def start(self, rng: np.random.Generator) -> State:
        return self._whole.start(rng)

    def begin(self, state: State) -> None:
        """A sweep first draws the scores, so those of the pure noise need no values."""
        super().begin(state | {"scores": self._rotate @ state["scores"]})
        self._seed = 0

    def _score_normals(self, rng: np.random.Generator) -> np.ndarray:
        return np.hstack(
            [rng.standard_normal((self._prior.factors, len(self._condensed.like))), self._noise.draw(rng)]
        )

    moves = (*FactorSweeper.moves, FactorChain.reseed)

    def kept_state(self) -> State:
        return {name: value for name, value in super().state().items() if name != "scores"}

    def state(self) -> State:
        """With each curve's own scores, drawn given all else."""
        whole, rng, state = self._whole, np.random.default_rng(self._seed), self.kept_state()
        whole.begin(state | {"scores": np.zeros((len(self._observed), self._prior.factors))})
        normal = rng.standard_normal(whole.scores.e.T.shape)
        scores.update_curves(whole.coefficients.part(self._loaded), whole.scores, whole.loadings, normal)
        return state | {
            name: value for name, value in whole.state().items() if name in ("scores", "score_totals")
        }
