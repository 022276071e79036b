"""How far each of the factor model's variables can move while the others stay.

Where the design makes that awkward the sd is approximate, and errs on the small side.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from bayesfanova.core.draws import Draws
from bayesfanova.models.factor.prior import Layout


def conditional_sds(layout: Layout, draws: Draws, chunk: slice) -> dict[str, np.ndarray]:
    """By variable, in shapes that broadcast to its draws in ``chunk``."""
    structure, prior, term, level = layout.structure, layout.prior, layout.problem.term, layout.level

    @cache
    def at(name: str) -> np.ndarray:
        return draws[name][chunk].astype(float)

    X2, Z2 = (structure.X**2).sum(axis=0)[:, None], (structure.Z**2).sum(axis=0)[:, None]
    counts, strata = structure.member.sum(axis=1), structure.strata
    of_unit = structure.component[structure.n :]

    # What one curve says of a coefficient, and of a score.
    node = 1 / at("s").min(axis=1, keepdims=True)
    score = (at("loadings") ** 2 * layout.at_loaded(node)).sum(axis=2)[:, None]
    psi = at("psi")[:, :strata]
    squares = structure.n * psi.max(axis=1)
    if structure.m:
        squares += (Z2 * at("unit_scores") ** 2).sum(axis=1)

    precision = {
        "B": X2 * node + 1 / (at("c")[..., level] * layout.spike_unit)[:, term],
        "a": X2 * score + 1 / (at("g") * prior.error)[:, term, None],
        "loadings": squares[..., None] * layout.at_loaded(node)
        + 1 / layout.at_loaded(at("kappa")[..., level] * prior.variance),
        "scores": score + 1 / psi.min(axis=1, keepdims=True),
    }
    # A variance's log has a precision of half the number of values that it governs.
    governed = {"s": counts[:strata, None], "q": counts[strata:, None], "psi": counts[:, None]}
    governed |= dict.fromkeys(("kappa", "share", "tau", "c"), layout.sizes * layout.width.max())
    governed["g"] = prior.factors * layout.width.max()
    precision |= {name: (count / 2 + 2) / at(name) ** 2 for name, count in governed.items() if name in draws}
    if "pi" in draws:
        precision["pi"] = (2 * layout.sizes + 1) / np.maximum(at("pi") * (1 - at("pi")), 1e-30) ** 2
    if structure.m:
        precision["unit_scores"] = Z2 * score + 1 / at("psi")[:, of_unit]
    # Where units share curves their totals depend on each other, and u is drawn from them as if that were exact.
    if strata == 1 and 0 < structure.m == len(structure.pattern.rows):
        precision["score_totals"] = (precision["scores"] / np.maximum(Z2, 1e-12))[:, None]
    if "u" in draws:
        precision["u"] = Z2 * node + 1 / at("q")[:, of_unit - strata]
    return {name: value**-0.5 for name, value in precision.items() if name in draws}
