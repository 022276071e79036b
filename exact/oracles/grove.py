"""The Markov grove as an oracle: for itself, and for the WFMM in its conjugate setting."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from bayesfanova.data.grids import spread_out
from bayesfanova.exact.grove.nodes import Tables, reduce
from bayesfanova.exact.grove.solution import GroveSolution
from bayesfanova.exact.oracles.marginals import (
    Marginals,
    indicators,
    log_inverse_gamma_mixture,
    mixture,
    student_mixture,
)
from bayesfanova.exact.oracles.probes import Probes, probed


def chosen_nodes(length: int, columns: int, terms: int) -> np.ndarray:
    """The coarsest coefficients and a spread of the others, as many as can be compared in a few seconds."""
    count = int(np.clip(min(768 // columns, 2**17 // (columns * 2**terms)), 8, 256))
    coarse = length if length <= count else count // 2
    return np.append(np.arange(coarse), coarse + spread_out(length - coarse, count - coarse))


def grove_marginals(posterior: GroveSolution, chosen: np.ndarray) -> dict[str, Marginals]:
    """``B`` (column, node), ``gamma`` (term, node) and ``log s`` (node) at the ``chosen`` nodes, flattened.

    Given a node's state, b is multivariate t and s is inverse gamma (Ma and Soriano, eq. 7).
    """
    nodes, tables = posterior.nodes, posterior.tables
    tier = np.searchsorted(nodes.starts, chosen, side="right") - 1
    y, weight, noise = nodes.y[:, chosen].T, posterior.weight[:, chosen], tables.noise[tier]
    location, spread = np.zeros((2, len(weight), len(nodes.term), len(chosen)))
    misfit = np.empty(weight.shape)
    for state, on in enumerate(posterior.bits.T):
        active = np.flatnonzero(on[nodes.term])
        R, slab = nodes.R[:, active], tables.slab[tier][:, nodes.term[active]]
        covariance = np.linalg.inv(R.T @ R + np.eye(len(active)) / slab[:, None])
        mean = np.einsum("tab,tb->ta", covariance, y @ R)
        location[state, active], spread[state, active] = mean.T, np.einsum("taa->at", covariance)
        misfit[state] = nodes.rss[chosen] + ((y - mean @ R.T) ** 2).sum(axis=1) + (mean**2 / slab).sum(axis=1)

    result = {"gamma": indicators(posterior.pmap[:, chosen])}
    shape, variance = np.inf, np.broadcast_to(noise, weight.shape)
    if tables.spread:
        shape, rate = 1 / tables.spread + nodes.n / 2, noise / tables.spread + misfit / 2
        variance = rate / shape
        result["log s"] = log_inverse_gamma_mixture(weight, shape, rate)
    flat = (part.reshape(len(weight), -1) for part in (location, np.sqrt(spread * variance[:, None])))
    return {
        "B": student_mixture(np.tile(weight, len(nodes.term)), next(flat), next(flat), 2 * shape)
    } | result


def grove_sums(posterior: GroveSolution, probes: Probes) -> dict[str, Marginals]:
    """B times each of the ``probes``, flattened. The trees tie the nodes together, so this takes exact draws."""
    rng, size = np.random.default_rng(0), posterior.mean.size
    batch = int(np.clip(4e6 // size, 100, 4000))
    each = [probed(posterior.draw(batch, rng)[1], probes) for _ in range(max(2000 // batch, 4))]
    sums = {name: np.concatenate([part[name].reshape(batch, -1) for part in each]) for name in probes}
    count = batch * len(each)
    return {
        name: mixture(np.full((count, 1), 1 / count), sums[name])._replace(draws=count) for name in probes
    }


def conjugate_marginals(
    d: np.ndarray,
    X: np.ndarray,
    term: np.ndarray,
    V: np.ndarray,
    pi: np.ndarray,
    tau: np.ndarray,
    shape: float,
    rate: np.ndarray,
) -> dict[str, Marginals]:
    """`grove_marginals` for d ~ N(X b, s V), b ~ pi N(0, tau s) + (1 - pi) delta_0 and s ~ InvGamma(shape, rate).

    Whitening by V leaves a grove whose transition rows are equal. ``pi`` and ``tau`` have shape (terms, nodes).
    """
    root, length = linalg.cholesky(V, lower=True), d.shape[1]
    white_d, white_X = (linalg.solve_triangular(root, part, lower=True) for part in (d, X))
    nodes = reduce(white_d, white_X, term, np.arange(length + 1), np.full(length, -1))
    tables = Tables(
        np.ascontiguousarray(tau.T),
        np.ascontiguousarray(np.stack([pi.T, pi.T], axis=-1)),
        rate / shape,
        1 / shape,
    )
    return grove_marginals(GroveSolution(nodes, tables), np.arange(length))
