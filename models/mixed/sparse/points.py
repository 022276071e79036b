"""The covariance of sparse curves at the points that were seen, with all scores and random effects integrated out.

For points a and b, of curves i and j, it is  sum_h (Z_h Z_h')[i, j] (Lambda' diag(psi_h) Lambda + s_h I)[x_a, x_b].
It is zero between curves that no random effect ties together, so it falls into small blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import kernel
from bayesfanova.models.linear.blocks import connected
from bayesfanova.models.mixed.prior import FactorLayout
from bayesfanova.models.numerics import back_solve, cholesky, forward_solve
from bayesfanova.models.sampling.sweeper import State


@kernel
def _invert_blocks(entries: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """In place, for square blocks that lie one after another. Returns their log determinants."""
    log_det, root, first = np.zeros(len(sizes)), np.empty((sizes.max(), sizes.max())), 0
    for block, size in enumerate(sizes):
        for a in range(size):
            for b in range(size):
                root[a, b], entries[first + a * size + b] = entries[first + a * size + b], a == b
        log_det[block] = cholesky(root, size)
        for a in range(size):
            row = entries[first + a * size : first + (a + 1) * size]
            forward_solve(root, size, row)
            back_solve(root, size, row)
        first += size * size
    return log_det


class Precision(NamedTuple):
    entries: np.ndarray  # at each pair of points
    log_det: np.ndarray  # of each block's covariance


class SeenPoints:
    """The N seen points, block after block, and the pairs of them within a block.

    With ``given_units``, the random effects are taken as known, and each curve is a block.
    """

    def __init__(self, layout: FactorLayout, given_units: bool = False) -> None:
        problem, structure, self._layout = layout.problem, layout.structure, layout
        blocks = [] if given_units else connected(problem.components.parts)
        blocks = blocks or list(np.arange(structure.n)[:, None])
        order, seen = np.concatenate(blocks), np.isfinite(problem.data.values)
        rows, self.x = np.nonzero(seen[order])
        self.curve, self._sizes = order[rows], np.array([seen[block].sum() for block in blocks])
        self.block = np.repeat(np.arange(len(blocks)), self._sizes)
        partners, first = self._sizes[self.block], (np.cumsum(self._sizes) - self._sizes)[self.block]
        a = np.repeat(np.arange(len(rows)), partners)
        b = np.arange(len(a)) + (first - np.cumsum(partners) + partners)[a]
        self.pairs, self._cell = (a, b), self.x[a] * seen.shape[1] + self.x[b]
        # Each curve's own part, and then the random effects.
        design = sparse.hstack([sparse.eye_array(structure.n), structure.Z], format="csr")
        self._design = design[self.curve]
        self._products = [
            np.asarray((design.multiply(member) @ design.T).tocsr()[self.curve[a], self.curve[b]]).ravel()
            for member in structure.member[: structure.strata if given_units else None]
        ]
        entries = self._design.tocoo()
        shape = len(rows), design.shape[1] * seen.shape[1]
        self._noise = sparse.csr_array(
            (entries.data, (entries.row, entries.col * seen.shape[1] + self.x[entries.row])), shape
        )
        self._noise_back, self._design_back = self._noise.T.tocsr(), self._design.T.tocsr()
        self._used = np.unique(self._noise.indices)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """Of curves (n, nodes), at the points."""
        return self._layout.problem.transform.inverse(coefficients)[self.curve, self.x]

    def precision(self, modes: np.ndarray, psi: np.ndarray, noise: np.ndarray) -> Precision:
        """For the loadings as curves, ``modes`` (K, T), and each component's psi (K,) and noise variance."""
        entries, identity = np.zeros(len(self._cell)), np.eye(modes.shape[1])
        for product, score_variance, white in zip(self._products, psi, noise):
            entries += product * (modes.T * score_variance @ modes + white * identity).take(self._cell)
        return Precision(entries, _invert_blocks(entries, self._sizes))

    def solve(self, precision: Precision, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.pairs[0], precision.entries * values[self.pairs[1]], len(values))

    def log_densities(self, precision: Precision, residual: np.ndarray) -> np.ndarray:
        """Of each block."""
        misfit = np.bincount(self.block, residual * self.solve(precision, residual), len(self._sizes))
        return -(misfit + precision.log_det + self._sizes * np.log(2 * np.pi)) / 2

    def along_x(self, weights: np.ndarray) -> np.ndarray:
        """Sums (T, T) of a value for each pair, by its two positions."""
        length = len(self._layout.resolution)
        return np.bincount(self._cell, weights, length**2).reshape(length, length)

    def draw(
        self,
        precision: Precision,
        residual: np.ndarray,
        modes: np.ndarray,
        variances: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
        everywhere: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores (n + m, K) and the white noise (n + m, T) of curves and units, given the ``residual``.

        A draw from their prior is corrected by Matheron's rule. Noise that no point shows is drawn only if asked for.
        """
        psi, noise = (part[self._layout.structure.component] for part in variances)
        scores = np.sqrt(psi) * rng.standard_normal(psi.shape)
        white = np.zeros((len(psi), modes.shape[1]))
        drawn, at_points = np.arange(white.size) if everywhere else self._used, modes.T[self.x]
        white.ravel()[drawn] = np.sqrt(noise)[drawn // white.shape[1]] * rng.standard_normal(len(drawn))
        left = residual - (self._design @ scores * at_points).sum(axis=1) - self._noise @ white.ravel()
        gradient = self.solve(precision, left)
        scores += psi * (self._design_back @ (gradient[:, None] * at_points))
        return scores, white + noise[:, None] * (self._noise_back @ gradient).reshape(white.shape)


def parameters(layout: FactorLayout, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `Points.precision`."""
    modes = layout.problem.transform.inverse(layout.at_all(np.asarray(state["loadings"], float)))
    return modes, np.asarray(state["psi"], float), np.asarray(state["noise"], float)


def draw_latent(
    layout: FactorLayout, points: SeenPoints, d: np.ndarray, state: State, rng: np.random.Generator
) -> State:
    """What the sampler integrates out, given its ``state``: scores, random effects and missing values."""
    structure, transform = layout.structure, layout.problem.transform
    modes, *variances = parameters(layout, state)
    residual = transform.inverse(d - structure.X @ state["B"])
    precision, seen = points.precision(modes, *variances), residual[points.curve, points.x]
    scores, white = points.draw(precision, seen, modes, (variances[0], variances[1]), rng, everywhere=True)
    parts, n = scores @ modes + white, structure.n
    gap = (parts[:n] + structure.Z @ parts[n:] - residual)[np.isnan(layout.problem.data.values)]
    return {"scores": scores[:n], "unit_scores": scores[n:], "u": transform.forward(white[n:]), "gap": gap}
