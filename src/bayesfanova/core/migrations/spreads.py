"""The spreads and the repeated measures of format 5."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayesfanova.core.schema import RECORDS
from bayesfanova.core.spreads import Spreads


def independent(
    columns: tuple[str, ...], group: np.ndarray, multiple: np.ndarray, log_sd: np.ndarray
) -> Spreads:
    """The groups' multiples were uncertain independently of each other."""
    return Spreads(columns, group, multiple, np.diag(log_sd))


def subjects_prior(problem: Any, prior: Any) -> Any:
    """The own effects were independent, with a row of ``psi`` and an item of ``spreads`` for each of their terms.

    ``problem`` and ``prior`` are a matrix normal model's, whose classes lie in a higher layer.
    """
    subjects, term = problem.subjects, problem.subjects.term
    multiple = np.transpose([prior.spreads[j].by_row for j in term])
    residual, dof = subjects.residuals(subjects.own_effects(problem.d), multiple)
    squares = (residual**2).mean(axis=2).sum(axis=0) / np.maximum(dof, 1)
    own = RECORDS["SubjectPrior"].make(
        psi=prior.psi[term].T[:, None] * np.eye(len(term)),
        working=np.diag((np.bincount(term, squares) / np.bincount(term))[term] + 1e-14),
        spread=term,
        excess=np.ones(multiple.shape),
        trials=Spreads.equal(len(problem.d)),
    )
    return replace(prior, psi=prior.psi[-1], subjects=own)
