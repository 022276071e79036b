"""Repeated measures, reduced to each subject's own effects.

Subject u has the curves Y_u and its own design W_u: an intercept, and every term's part that varies within subjects.
Its own effects are the least-squares estimates  b_u = W_u^+ Y_u.  Their mean is M_u B, where  X_u = W_u M_u.
Where some conditions are noisier than others, the least squares are weighted.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing
from bayesfanova.core.registry import FAMILIES
from bayesfanova.design.design import Design
from bayesfanova.runtime.ramps import ramp

ZERO = 1e-8  # in designs, whose entries are near 1
# Times the usual variance, between which a narrow range of a covariate lowers a subject's weight.
NARROW = 10.0, 100.0


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis. It follows the columns' order, so rounding cannot turn it."""
    basis, size = columns[:, :0], np.abs(columns).max(initial=0)
    for column in columns.T:
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (norm := np.linalg.norm(column)) > ZERO * size:
            basis = np.column_stack([basis, column / norm])
    return basis


def between_design(M: np.ndarray) -> np.ndarray:
    """A basis (subjects, r) for all that M (subjects, ...) says of the subjects."""
    return span(np.where(np.abs(M) > ZERO, M, 0).reshape(len(M), -1))


class OwnDesign(NamedTuple):
    """The singular value decomposition of one subject's W, without its zeros."""

    curves: np.ndarray  # (curves, rank)
    sizes: np.ndarray  # (rank,)
    effects: np.ndarray  # (q, rank): the directions in which its own effects can be estimated

    @classmethod
    def of(cls, W: np.ndarray) -> OwnDesign:
        left, sizes, right = np.linalg.svd(W, full_matrices=False)
        kept = sizes > ZERO
        return cls(left[:, kept], sizes[kept], right[kept].T)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """W^+ values."""
        return self.effects / self.sizes @ (self.curves.T @ values)

    def leverage(self, w: np.ndarray) -> float:
        """w' (W'W)^-1 w, which is infinite if these curves cannot estimate w'b."""
        along = w @ self.effects
        return (
            float(((along / self.sizes) ** 2).sum())
            if np.allclose(self.effects @ along, w, atol=1e-6)
            else np.inf
        )


class Subjects:
    """The units of a design's coarsest random term. Each curve's error may have a ``multiple`` (n,) of the variance.

    Attributes
    ----------
    W : ndarray, shape (n, q)
        Its column k belongs to ``terms[term[k]]``.
    block : ndarray, shape (q,)
        Terms that are functions of the same columns, such as speed and its square, form one block.
    M : ndarray, shape (subjects, q, p)
    complete : ndarray of bool, shape (subjects,)
        Whether a subject's curves determine all of its own effects.
    """

    def __init__(self, design: Design, multiple: np.ndarray | None = None) -> None:
        groups = [(term.group, term.group_columns) for term in design.random if term.group]
        self.unit, self.columns = min(groups, key=lambda group: (len(group[0].levels), group[0].name))
        for other, _ in groups:
            if len(set(zip(other.codes, self.unit.codes))) > len(other.levels):
                raise InputError(
                    f"{self.unit.name!r} and {other.name!r} are crossed, and {FAMILIES['matrix-normal'].name} takes "
                    f"one kind of unit. Use {FAMILIES['wfmm'].name}."
                )
        self.terms = design.within_terms(self.unit)
        blocks = [term.matrix(None, len(design.X)) for term in self.terms]
        self.W = np.hstack(blocks)
        self.term = np.repeat(range(len(blocks)), [block.shape[1] for block in blocks])
        used = [set(term.frame_columns) for term in self.terms]
        self.block = np.unique([used.index(columns) for columns in used], return_inverse=True)[1][self.term]
        order = np.argsort(self.unit.codes, kind="stable")
        self.rows = np.split(order, np.cumsum(np.bincount(self.unit.codes))[:-1])
        self.frame = design.frame.iloc[[rows[0] for rows in self.rows]]
        self._root = np.sqrt(np.ones(len(self.W)) if multiple is None else multiple)[:, None]
        self.designs = [OwnDesign.of(self.W[rows] / self._root[rows]) for rows in self.rows]
        self.complete = np.array([len(subject.sizes) == len(self.block) for subject in self.designs])
        self.M = self.own_effects(design.X)
        self.between = (
            [between_design(self.M[self.complete][:, self.block == j]) for j in range(self.block.max() + 1)]
            if self.complete.any()
            else []
        )
        self._check_replicates()

    def _check_replicates(self) -> None:
        count = int(self.complete.sum())
        if not count or count <= max(basis.shape[1] for basis in self.between):
            raise InputError(
                f"{FAMILIES['matrix-normal'].name} estimates {listing(term.name for term in self.terms)} within each "
                f"{self.unit.name}. That is possible for {count} of them, which leaves nothing to estimate a "
                f"covariance from. Drop terms, or use {FAMILIES['wfmm'].name}."
            )

    @property
    def within_dof(self) -> int:
        return len(self.W) - sum(len(subject.sizes) for subject in self.designs)

    @cached_property
    def leverage(self) -> np.ndarray:
        """(n,): of each curve, in its subject's own regression."""
        result = np.empty(len(self.W))
        for design, rows in zip(self.designs, self.rows):
            result[rows] = (design.curves**2).sum(axis=1)
        return result

    @cached_property
    def _uncertainty(self) -> np.ndarray:
        """(subjects, q): the largest variance that errors give each block, over that of a typical complete subject."""
        # What all of a subject's curves share of their multiples does not count.
        overall = np.bincount(self.unit.codes, np.log(self._root[:, 0])) / np.bincount(self.unit.codes)
        W = self.W / self._root * np.exp(overall)[self.unit.codes, None]
        # Where a subject lacks a direction, its variance is the least in a basis that the formula's does not affect.
        whiten, roots = np.linalg.inv(np.linalg.cholesky(W.T @ W)).T, []
        for design, rows in zip(self.designs, self.rows):
            _, sizes, directions = np.linalg.svd(W[rows] @ whiten, full_matrices=False)
            roots.append(whiten @ directions[: len(design.sizes)].T / sizes[: len(design.sizes)])
        variances = np.array([root @ root.T for root in roots])
        usual, largest = whiten @ whiten.T, np.empty(variances.shape[:2])
        for inside in (self.block == j for j in range(self.block.max() + 1)):
            scale = np.linalg.inv(np.linalg.cholesky(usual[inside][:, inside]))
            largest[:, inside] = np.linalg.eigvalsh(scale @ variances[:, inside][..., inside] @ scale.T)[
                :, -1:
            ]
        return largest / np.median(largest[self.complete], axis=0)

    @cached_property
    def excess(self) -> np.ndarray:
        """(subjects, q): a multiple of the variance of own effects, which is 1 for almost all subjects.

        As a subject's values of a covariate draw together, its slope comes to be all noise. Its weight then falls
        towards that of a subject with one value, who has no slope.
        """
        per_curve = self._uncertainty * np.bincount(self.unit.codes)[:, None]
        ratio = per_curve / np.median(per_curve[self.complete], axis=0)
        return ratio ** ramp(ratio, *NARROW)

    def weighted(
        self, covariance: np.ndarray, multiple: np.ndarray, used: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Generalised least squares, for own effects with this ``covariance`` (q, q) and ``multiple`` (subjects, q).

        Returns the estimate's covariance (p, p), and its weights on the own effects (p, subjects, q).
        """
        precisions = []
        for design, root in zip(self.designs, np.sqrt(multiple)):
            V = design.effects
            precisions.append(V @ np.linalg.solve(V.T * root @ covariance * root @ V, V.T))
        weights = self.M.swapaxes(1, 2) @ np.array(precisions) * np.reshape(used, (-1, 1, 1))
        unscaled = np.linalg.pinv((weights @ self.M).sum(axis=0), 1e-15, hermitian=True)
        return unscaled, (unscaled @ weights).swapaxes(0, 1)

    def rows_for(self, frame: pd.DataFrame) -> np.ndarray:
        """W for new curves."""
        return np.hstack([term.matrix(frame, len(frame)) for term in self.terms])

    def own_effects(self, values: np.ndarray) -> np.ndarray:
        """From (n, T) to (subjects, q, T)."""
        values = values / self._root
        return np.array([subject.solve(values[rows]) for subject, rows in zip(self.designs, self.rows)])

    def within_residuals(self, values: np.ndarray) -> np.ndarray:
        """What each subject's own effects leave of its curves (n, T), over the root of their multiples."""
        result = values / self._root
        for subject, rows in zip(self.designs, self.rows):
            result[rows] -= subject.curves @ (subject.curves.T @ result[rows])
        return result

    def residuals(
        self, effects: np.ndarray, multiple: np.ndarray, used: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the complete subjects' own ``effects`` about their regressions, over the root of their ``multiple``.

        Returns them (subjects, q, T), and their degrees of freedom (q,).
        """
        chosen = self.complete & used
        root, dof = np.sqrt(multiple[chosen]), np.empty(len(self.block), int)
        result = effects[chosen] / root[..., None]
        for k, j in enumerate(self.block):
            basis = span(self.between[j][chosen[self.complete]] / root[:, k, None])
            result[:, k] -= basis @ (basis.T @ result[:, k])
            dof[k] = len(basis) - basis.shape[1]
        return result, dof

    def warnings(self) -> list[str]:
        name, found = self.unit.name, []
        if lacking := [level for level, whole in zip(self.unit.levels, self.complete) if not whole]:
            found.append(
                f"The curves of {name} {listing(lacking)} ({len(lacking)} of {len(self.complete)}) do not cover all of "
                f"{listing(term.name for term in self.terms[1:])}. They count towards the effects "
                "and the groups' spreads, but not the shape of the covariance."
            )
        if (ratio := (self._uncertainty / self.excess)[self.complete].mean(axis=0).max()) > 3:
            found.append(
                f"Some levels of {name!r} have far less data on their own effects than most, and all count alike "
                f"here, so bands may be up to {np.sqrt(ratio):.1f} times too wide. {FAMILIES['wfmm'].name} weighs them."
            )
        return found
