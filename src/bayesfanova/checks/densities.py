"""A PyMC model's log density, term by term, at many points. It involves no code of any sampler's."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from bayesfanova.models.sampling.library import Tensor, conditional_logp, pm, pt, pytensor, vectorize_graph
from bayesfanova.models.sampling.run import uncompiled
from bayesfanova.models.sampling.sweeper import State


def _one_by_one(function: Callable[..., list[np.ndarray]], *stacked: np.ndarray) -> list[np.ndarray]:
    return list(np.transpose([function(*map(np.asarray, point)) for point in zip(*stacked)]))


def _at_many(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., list[np.ndarray]]:
    """Uncompiled, a graph takes milliseconds for each call, and hardly longer for a thousand points at once."""
    stacked = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in inputs]
    try:
        return pytensor.function(stacked, vectorize_graph(outputs, dict(zip(inputs, stacked))))
    except NotImplementedError:  # some kinds of indexing
        return partial(_one_by_one, pytensor.function(inputs, outputs))


def log_terms(model: pm.Model) -> Callable[[State, np.ndarray], State]:
    """From stacked states and observations, each variable's log density given its parents."""
    values = {rv: rv.type() for rv in model.basic_RVs}
    with warnings.catch_warnings(), uncompiled():
        warnings.simplefilter("ignore")
        terms = conditional_logp(values)
        function = _at_many(list(values.values()), [terms[value].sum() for value in values.values()])

    def evaluate(states: State, observed: np.ndarray) -> State:
        inputs = [np.asarray(states.get(rv.name, observed), rv.dtype) for rv in values]
        return {f"log p({rv.name})": term for rv, term in zip(values, function(*inputs))}

    return evaluate
