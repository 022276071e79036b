"""The settings in which the three wavelet samplers have an oracle."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bayesfanova.checks.setting import Setting, canonical_order, spread_out, unit_scale
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.exact._posterior import GrovePosterior
from bayesfanova.exact.oracles import lattice
from bayesfanova.exact.oracles.grove import conjugate_marginals, grove_marginals
from bayesfanova.wavelets.transform import get_transform

MOST_INDICATORS = 8  # the oracle enumerates their states


def chosen_nodes(length: int, columns: int, terms: int) -> np.ndarray:
    """The coarsest coefficients and a spread of the others, as many as can be compared in a few seconds."""
    count = int(np.clip(min(768 // columns, 2**17 // (columns * 2**terms)), 8, 256))
    coarse = length if length <= count else count // 2
    return np.append(np.arange(coarse), coarse + spread_out(length - coarse, count - coarse))


def wavelet_draws(fit: Any, nodes: Any = slice(None)) -> dict[str, np.ndarray]:
    posterior = fit._posterior
    draws = {
        name: posterior[name].values[..., nodes] for name in ("gamma", "slab", "s", "q") if name in posterior
    }
    return draws | {
        "B": draws["gamma"][:, :, fit.model._selector] * draws["slab"],
        "log s": np.log(draws["s"]),
    }


def _part(nodes: np.ndarray, length: int) -> str:
    return (
        f"all {length} coefficients"
        if len(nodes) == length
        else f"{len(nodes)} of the {length} coefficients, the coarsest and a spread of the rest"
    )


def grove_settings(model: Any) -> tuple[list[Setting], list[str]]:
    length = len(model.data.grid)
    nodes = chosen_nodes(length, len(model._design.columns), len(model._design.terms))
    exact = grove_marginals(GrovePosterior(model._nodes, model._tables), nodes)
    description = (
        f"The model as it is, against the pyramid: all {len(model.data)} curves, at {_part(nodes, length)}."
    )
    return [Setting("pyramid", description, model, exact, partial(wavelet_draws, nodes=nodes))], []


def _conjugate(model: Any) -> Setting:
    from bayesfanova.models.wfmm.model import CONJUGATE_SHAPE

    correlation = None if model._blocks.correlated else model._options["correlation"]
    options = {
        "conjugate": True,
        "strata": None,
        "correlation": correlation,
        "variance": "node",
        "selection": "term",
    }
    whole = model._on(model.data.with_values(fill_gaps(model.data)), shrinkage=None, **options)
    whole._selector, whole._selector_names = (
        whole._selector.clip(0, MOST_INDICATORS - 1),
        whole._selector_names[:MOST_INDICATORS],
    )
    length = whole._coefficients.shape[1]
    nodes = chosen_nodes(length, len(whole._selector), len(whole._selector_names))
    part = whole._on_nodes(nodes)
    prior = part._prior
    V = sum(
        ratio * (c.Z @ (c.Z @ c.between(np.arange(len(c.units)), None)).T)
        for ratio, c in zip(prior["ratio"], whole._components)
    )
    exact = conjugate_marginals(
        part._coefficients,
        whole._design.X,
        whole._selector,
        V,
        prior["pi"],
        prior["tau"],
        CONJUGATE_SHAPE,
        CONJUGATE_SHAPE * prior["s_guess"][0],
    )
    description = (
        f"The conjugate setting, against the Markov grove: your formula and all {len(model.data)} curves, "
        f"at {_part(nodes, length)}."
    )
    return Setting("conjugate", description, part, exact, wavelet_draws)


def _small_design(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Up to 12 rows, one predictor for them, and their units if any unit has several."""
    design, d = model._design, model._coefficients
    varying = design.X[:, np.ptp(design.X, axis=0) > 0]
    x = varying[:, 0] if varying.size else np.zeros(len(d))
    order, unit = canonical_order(d, x), None
    rows = order[spread_out(len(d), 12)]
    if design.random:
        codes = np.asarray(abs(design.random[0].Z).argmax(axis=1)).ravel()
        repeated = [u for u in dict.fromkeys(codes[order]) if (codes == u).sum() > 1]
        if len(repeated) > 1:
            members = [order[codes[order] == repeated[i]] for i in spread_out(len(repeated), 4)]
            rows = np.concatenate([own[spread_out(len(own), 3)] for own in members])
            unit = np.unique(codes[rows], return_inverse=True)[1]
    x = x[rows] if np.ptp(x[rows]) else np.arange(len(rows)) % 2
    return rows, 2 * (x - x.min()) / np.ptp(x) - 1, unit


def _lattice(model: Any) -> list[Setting]:
    """The model's own non-conjugate priors, on data small enough for them to matter."""
    rows, x, unit = _small_design(model)
    if len(rows) < 3:
        return []
    d = model._coefficients[rows]
    d = unit_scale(d[:, np.resize(np.argsort(-d.var(axis=0), kind="stable"), 4)])
    matrices = Matrices(
        np.column_stack([np.ones(len(x)), x]), None if unit is None else np.eye(unit.max() + 1)[unit]
    )
    curves, random = (
        Curves(get_transform(4, "haar", "interval").inverse(d) + np.arange(4)),
        int(unit is not None),
    )
    if model._kind == "robust":
        df = 0.0 if model._options["tails"] == "laplace" else model._options["df"] or 4.0
        small = type(model)(matrices, curves, wavelet="haar", tails=model._options["tails"])
        small._fixed = {
            "df": np.full(1 + random, float(df)),
            "pi": np.full((2, 3), lattice.PI),
            "nu2": np.full((2, 3), 2.0),
        }
        tails, slab = lattice.student(df) if df else lattice.laplace, lattice.laplace
    else:
        small, tails, slab = type(model)(matrices, curves, wavelet="haar"), lattice.normal, lattice.normal
    ones = np.ones((2, 4))
    own = {
        "pi": lattice.PI * ones,
        "tau": ones,
        "s_guess": ones[:1],
        "q_scale": ones[:random],
        "guess": ones[: 1 + random],
        "step": ones[: 1 + random],
        "gls": 0 * ones,
    }
    small._prior, small._coefficients = small._learn() | own, np.ascontiguousarray(d)
    effects = "one predictor" + " and a random intercept" * random
    description = (
        f"The model's own priors, against quadrature: 4 coefficients of {len(rows)} of your curves, with "
        f"{effects}."
    )
    return [
        Setting(
            "quadrature",
            description,
            small,
            lattice.lattice_marginals(d, x, unit, tails, slab),
            wavelet_draws,
        )
    ]


def mixed_settings(model: Any) -> tuple[list[Setting], list[str]]:
    unchecked = ["the sampling of missing points"] * bool(np.isnan(model.data.values).any())
    if model._kind == "robust":
        return _lattice(model), [
            *unchecked,
            "the updates of df, pi and nu, which were fixed",
            "the rest of your data and formula",
        ]
    options = {
        "strata": model._strata,
        "selection='column'": model._options["selection"] == "column",
        "sampled correlations": model._blocks.correlated,
        "variance='level'": model._options["variance"] == "level",
    }
    unchecked += [name for name, used in options.items() if used]
    return [_conjugate(model), *_lattice(model)], [*unchecked, "the model's own priors on all of your data"]
