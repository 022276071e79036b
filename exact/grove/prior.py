"""The grove's options and problem, and its hyperparameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfanova._errors import InputError, check_choice
from bayesfanova.core.problem import Prior, Specification, Standardisation, read_design, units_of
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.core.wavelet import WaveletOptions, WaveletProblem
from bayesfanova.data.curves import Curves
from bayesfanova.design.design import INTERCEPT
from bayesfanova.exact.grove.nodes import Nodes, Tables, reduce
from bayesfanova.exact.grove.objective import tabulate
from bayesfanova.exact.grove.search import Given, Search
from bayesfanova.runtime.limits import require_memory

MOST_TERMS = 10


@dataclass(frozen=True, eq=False)
class GroveOptions(WaveletOptions):
    coding: str
    noise: str
    shift: bool
    states: str
    sparsity: str
    prior_null: float
    hyperparameters: Given | None
    paper: bool = True

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, ("auto", "common", "level"))
        check_choice("states", self.states, ("markov", "independent"))
        check_choice("sparsity", self.sparsity, ("shared", "term"))


@dataclass(frozen=True, eq=False)
class GroveProblem(WaveletProblem):
    options: GroveOptions
    search: Search

    def reduce(self, X: np.ndarray) -> Nodes:
        nodes = reduce(self.d, X, self.term, self.transform.starts, self.transform.parent)
        return nodes._replace(n=nodes.n - self.search.flat)  # a flat baseline takes one curve's information

    def shape(self, prior: GrovePrior) -> float:
        """Of s. Where the baseline is flat, its wide slab scales with s, and this takes that back."""
        return 1 / prior.spread - self.search.flat / 2

    @cached_property
    def nodes(self) -> Nodes:
        return self.reduce(self.X)


@dataclass(frozen=True, eq=False)
class GrovePrior(Prior):
    """The `Tables`, and the same values in the paper's terms and the data's units."""

    slab: np.ndarray
    on: np.ndarray
    noise: np.ndarray
    spread: float
    hyperparameters: Given
    converged: bool

    @property
    def tables(self) -> Tables:
        return Tables(self.slab, self.on, self.noise, self.spread)


def pose(
    family: Family, given: Specification, curves: Curves, options: GroveOptions, units: Standardisation | None
) -> GroveProblem:
    formula, design = read_design(family, given, curves, options.coding)
    transform = options.transform(curves)
    terms = tuple(design.terms)
    other = FAMILIES["wfmm"].name
    if terms[0] != INTERCEPT:
        raise InputError("The Markov grove needs its baseline curve. Keep the intercept in the formula.")
    if len(terms) - 1 > MOST_TERMS:
        raise InputError(
            f"The formula has {len(terms) - 1} terms, and the Markov grove takes at most {MOST_TERMS}, since each "
            f"doubles its cost. Drop terms, or use {other}."
        )
    require_memory(
        40.0 * 2 ** len(terms) * len(curves.grid), "The grove's states", f"Drop terms, or use {other}."
    )
    rules = dict(options.hyperparameters or {})
    for name, value in rules.items():
        if isinstance(value, Mapping):
            rules[name] = {design.term_name(term): rule for term, rule in value.items()}
    if not options.paper:
        replicated = len(terms) > 1 and len(curves) > len(design.columns)
        if replicated and not rules.keys() & {"tau", "eta_baseline", "gamma_baseline"}:
            rules["tau"] = np.inf
        if isinstance(rules.get("upsilon", "estimate"), str):
            rules.setdefault("floor", 1.0)
    markov, shared = options.states == "markov", options.sparsity == "shared"
    search = Search(terms, rules, markov, bool(options.shift), options.noise, shared, options.prior_null)
    if units is None and search.flat:
        units_of(curves.values)  # refuses constant data
        baseline = np.linalg.lstsq(design.X, curves.values)[0][0]
        units = Standardisation(baseline, float(np.abs(curves.values - baseline).mean()) or 1.0)
    if units is None:
        plain = units_of(curves.values)
        level = np.linalg.lstsq(design.X, (curves.values - plain.centre).mean(axis=1))[0][0]
        units = Standardisation(plain.centre + float(level), plain.scale)
    d = transform.forward(units.standardise(curves.values))
    return GroveProblem(formula, curves, design, options, units, d, design.term_of_column, search)


def learn(problem: GroveProblem) -> GrovePrior:
    search, scale = problem.search, problem.units.size
    vector, converged = search.run(problem.nodes, scale)
    return GrovePrior(*tabulate(vector, search.structure), search.describe(vector, scale), bool(converged))


def with_slabs(problem: GroveProblem, prior: GrovePrior, factor: float) -> dict[str, GrovePrior]:
    """For each term, the prior in which its slab has ``factor`` times the sd."""
    terms = np.array(problem.design.terms)
    return {
        f"slab[{term}]": replace(prior, slab=prior.slab * np.where(terms == term, factor**2, 1))
        for term in terms[min(1, len(terms) - 1) :]
    }
