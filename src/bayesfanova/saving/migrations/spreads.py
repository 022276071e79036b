"""The spreads and the repeated measures of format 5."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayesfanova.estimates.spreads import Spreads
from bayesfanova.saving.schema import RECORDS


def independent(
    columns: tuple[str, ...], group: np.ndarray, multiple: np.ndarray, log_sd: np.ndarray
) -> Spreads:
    """The groups' multiples were uncertain independently of each other."""
    return Spreads(columns, group, multiple, np.diag(log_sd))


def subjects_prior(problem: Any, prior: Any) -> Any:
    """The own effects were independent, with a row of ``psi`` and an item of ``spreads`` for each of their terms.

    ``problem`` and ``prior`` are a matrix normal model's, whose classes lie in a higher layer.
    """
    term = problem.subjects.term
    prior_of_subjects = RECORDS["SubjectPrior"].make(
        psi=prior.psi[term].T[:, None] * np.eye(len(term)),
        spread=term,
        excess=np.ones(problem.subjects.M.shape[:2]),
        trials=Spreads.equal(len(problem.d)),
        independent=True,
    )
    return replace(prior, psi=prior.psi[-1], subjects=prior_of_subjects)
