"""The general sampler on a few rows that hold all the curves' information, so that its cost does not grow with trials.

With normal noise, curves that share their units and their variance can be rotated freely. A few rotated curves span
their part of [X Z]. All others are pure noise, and enter only through their scatter matrix and their number.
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
    """``basis`` (rows, n) is orthonormal and spans [X Z]. Each of its rows has the variance of the curve ``like``."""

    basis: sparse.csr_array
    like: np.ndarray
    kind: np.ndarray  # (n,): the curves of one kind have one variance

    @property
    def spare(self) -> np.ndarray:
        """How many rows of pure noise each kind has."""
        return np.bincount(self.kind) - np.bincount(self.kind[self.like], minlength=self.kind.max() + 1)


def condense(layout: FactorLayout) -> Condensed:
    X, Z, n = layout.structure.X, layout.structure.Z, layout.structure.n
    variances = np.column_stack([layout.structure.component[:n], layout.row_scale[:n]])
    kind = np.unique(variances, axis=0, return_inverse=True)[1].ravel()
    units = [tuple(sorted(columns)) for columns in np.split(Z.indices, Z.indptr[1:-1])]
    cells = pd.Series(range(n)).groupby([kind, pd.factorize(pd.Series(units))[0]]).indices.values()
    blocks = [
        linalg.orth(np.hstack([X[rows], Z[rows][:, list(units[rows[0]])].toarray()]), 1e-12).T
        for rows in cells
    ]
    basis = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))[
        :, np.argsort(np.concatenate(list(cells)))
    ]
    return Condensed(basis, np.repeat([rows[0] for rows in cells], list(map(len, blocks))), kind)


class CondensedSweeper(FactorSweeper):
    """Its rows are those of the basis; and then, for each kind, a root of the scatter and the rows of `ScoreNoise`."""

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        super().__init__(problem, prior)
        self._whole, self._condensed = FactorSweeper(problem, prior), condense(self._layout)
        (basis, like, kind), spare, whole = self._condensed, self._condensed.spare, self._layout.structure
        filled = np.minimum(spare, problem.d.shape[1])
        self._noise = ScoreNoise(filled, spare - filled, prior.factors)
        like = np.append(like, np.unique(kind, return_index=True)[1].repeat(self._noise.sizes))
        self._rotate = sparse.vstack(
            [basis, sparse.csr_array((self._noise.sizes.sum(), whole.n))], format="csr"
        )
        self._structure: Structure = whole.with_rows(self._rotate, like)
        self._row_scale = np.append(self._row_scale[like], self._row_scale[whole.n :])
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
        (basis, _, kind), parts = self._condensed, []
        rest = observed - basis.T @ (basis @ observed)
        for code, (count, size) in enumerate(zip(self._condensed.spare, self._noise.sizes)):
            _, sizes, directions = np.linalg.svd(rest[kind == code], full_matrices=False)
            root = (sizes[:, None] * directions)[:count]
            parts.append(np.pad(root, ((0, size - len(root)), (0, 0))))
        self._observed, self._d = observed, np.vstack([basis @ observed, *parts])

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
