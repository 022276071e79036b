"""A permutation test of one term, with the log Bayes factor as its statistic.

The curves stay in place. The term's columns are split into the part that the other terms explain and
a remainder, and the remainder is permuted (Smith's scheme). Where the explained part is constant
within blocks and the term is in no interaction, this is a permutation of labels, and exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfanova._errors import InputError, worded
from bayesfanova.core.forecasts import averaged
from bayesfanova.core.problem import constant_of
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.factors import Factor
from bayesfanova.exact.projections import Projections
from bayesfanova.runtime.tasks import Executor, batches, run_tasks

Statistic = Callable[[np.ndarray], np.ndarray]  # of each of a stack of design matrices
Blocks = str | list[str] | None


class Permutations(NamedTuple):
    """The arguments of `EvidenceFit.permutation_test`."""

    permutations: int
    within: Blocks
    between: Blocks
    seed: int
    executor: Executor


class TermTest(NamedTuple):
    """Independent rows with the columns ``others`` projected out, and a term's columns."""

    projections: Projections
    others: np.ndarray
    tested: np.ndarray


@dataclass(frozen=True)
class PermutationTest:
    """The result of `EvidenceFit.permutation_test`.

    Attributes
    ----------
    term : str
    p_value : float
        (1 + permutations with a statistic at least as large) / (1 + permutations).
    statistic : float
        The observed log Bayes factor.
    scheme : str
        What was permuted.
    random_seed : int
    null : ndarray, shape (permutations,)
    """

    term: str
    p_value: float
    statistic: float
    scheme: str
    random_seed: int
    null: np.ndarray = field(repr=False)


def _statistics(
    statistic: Statistic, X: np.ndarray, tested: np.ndarray, replacements: Sequence[np.ndarray]
) -> np.ndarray:
    designs = X[None].repeat(len(replacements), axis=0)
    designs[:, :, tested] = replacements
    return statistic(designs)


def _block_means(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    sums = np.zeros((blocks.max() + 1, values.shape[1]))
    np.add.at(sums, blocks, values)
    return sums / np.bincount(blocks)[:, None]


def _varies(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """For each row, whether ``values`` differ within its block."""
    differs = np.abs(values - _block_means(values, blocks)[blocks]).max(axis=1) > 1e-9
    return (np.bincount(blocks, differs) > 0)[blocks]


def _result(name: str, values: np.ndarray, scheme: str, seed: int) -> PermutationTest:
    """The observed statistic comes first."""
    # Relabellings that give the same groups differ only by the search's tolerance, and count as ties.
    return PermutationTest(
        name, float(np.mean(values >= values[0] - 1e-3)), float(values[0]), scheme, seed, values[1:]
    )


def by_whole_units(name: str, unit: str, tests: Sequence[TermTest], plan: Permutations) -> PermutationTest:
    """For a term that is tested in each unit's own effects.

    Units are exchanged where another term holds their common mean. Otherwise the tested term holds it, and with no
    effect each unit's own is as likely to have either sign.
    """
    if other := [given for given in (plan.within, plan.between) if given not in (None, unit, [unit])]:
        raise InputError(
            f"This fit permutes whole levels of {unit!r}, so it cannot use the blocks {other[0]!r}."
        )
    if not tests:
        raise InputError(
            f"{name!r} shows only in levels of {unit!r} that are incomplete, so it cannot be permuted."
        )
    rng, shape = np.random.default_rng(plan.seed), (plan.permutations, len(tests[0].tested))
    order, signs = rng.random(shape).argsort(axis=1), rng.choice([-1.0, 1.0], (*shape, 1))
    each, schemes = [], dict[str, None]()
    for projections, others, tested in tests:
        exchanged = bool(constant_of(others).any()) if others.size else False
        stacked = np.concatenate([tested[None], tested[order] if exchanged else tested * signs])
        parts = np.array_split(stacked, -(-len(stacked) // 200))
        each.append(
            np.concatenate(
                run_tasks(projections.log_bayes_factors, parts, plan.executor, f"Permuting {name}")
            )
        )
        schemes[f"whole levels of {unit}" if exchanged else f"the signs of each {unit}'s own effect"] = None
    return _result(name, averaged(np.array(each)), " and ".join(schemes), plan.seed)


def permutation_test(
    problem: WaveletProblem, term: int, statistic: Statistic, plan: Permutations
) -> PermutationTest:
    permutations, within, between, seed, executor = plan
    design, name = problem.design, problem.design.terms[term]
    tested, others = (design.X[:, (design.term_of_column == term) == side] for side in (True, False))
    n = len(tested)
    unit = np.arange(n) if between is None else Factor.crossing(design.frame, between).codes
    if between is not None and _varies(tested, unit).any():
        raise InputError(
            f"{name!r} varies inside the blocks of {between!r}, so they cannot exchange it."
            + worded(" Use within=.", "")
        )
    if within is None and (
        cells := [factor for factor in design.factors if factor not in design.term_variables(term)]
    ):
        codes = Factor.crossing(design.frame, cells).codes
        if _varies(tested, codes).mean() >= 0.8 and not _varies(codes[:, None], unit).any():
            within = cells
    block = np.zeros(n, int) if within is None else Factor.crossing(design.frame, within).codes
    if not _varies(tested, block).any() or _varies(block[:, None], unit).any():
        raise InputError(
            f"{name!r} cannot be permuted inside the blocks of {within!r}. If it is constant there, use "
            + worded("between=.", "--between.")
        )

    # Number the units by their data, so that neither row order nor names change the result.
    keys = _block_means(problem.data.values[:, :: -(-len(problem.data.grid) // 8)], unit)
    unit = np.argsort(np.lexsort(keys.T))[unit]
    first = np.unique(unit, return_index=True)[1]
    block, per_unit, nuisance = block[first], tested[first], _block_means(others, unit)
    per_unit, nuisance = (part - _block_means(part, block)[block] for part in (per_unit, nuisance))
    left, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
    remainder = per_unit - left[:, sizes > 1e-9] @ (left[:, sizes > 1e-9].T @ per_unit)
    rng = np.random.default_rng(seed)
    slots = np.argsort(block, kind="stable")
    replacements = [tested]
    for _ in range(permutations):
        order = np.empty(len(block), int)
        order[slots] = np.lexsort([rng.random(len(block)), block])
        replacements.append(tested + (remainder[order] - remainder)[unit])

    work = partial(_statistics, statistic, design.X, design.term_of_column == term)
    values = np.concatenate(run_tasks(work, batches(replacements, 20), executor, f"Permuting {name}"))
    what = "curves" if between is None else f"blocks of {between}"
    scheme = f"{what} freely" if within is None else f"{what} within {within}"
    return _result(name, values, scheme, seed)
