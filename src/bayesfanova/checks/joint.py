"""A joint-distribution test of a sampler (Geweke; in the two-sample form of Gandy and Scott).

Parameters and data are drawn from the PyMC model, so the parameters are a draw from their posterior. A few sweeps
from there must leave their joint distribution with the data as it was. Cases are independent, and no chain has to mix.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order, spread_out
from bayesfanova.estimates.residuals import coarsest, rows_by_unit
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.library import Tensor, conditional_logp, pm, pt, pytensor, vectorize_graph
from bayesfanova.models.sampling.run import uncompiled
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.validation.parts import isolate, parts_of, probes
from bayesfanova.runtime.tasks import Cores, one_blas_thread, run_tasks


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


SWEEPS = 4


def _fewer_curves(model: SampledEngine[Posterior]) -> SampledEngine[Posterior]:
    """The same design on a few units, where it can stand on so few. Then the priors matter too."""
    data, design = model.data, model.problem.design
    if not isinstance(data, Curves) or not isinstance(model.formula, str):
        return model
    unit = coarsest(design)
    order = canonical_order(fill_gaps(data), *(factor.codes for factor in design.factors.values()))
    units = rows_by_unit(order, unit)
    incomplete = order[np.isnan(data.values[order]).any(axis=1)][:2]
    for count, each in ((12, 1), (36, 1)) if unit is None else ((6, 4), (12, 4), (12, 12), (36, 4)):
        chosen = [units[i][spread_out(len(units[i]), each)] for i in spread_out(len(units), count)]
        with suppress(InputError):
            fewer = model.varied(data[np.union1d(np.concatenate(chosen), incomplete)])
            same = fewer.problem.design.columns == design.columns and fewer.variant.name == model.variant.name
            same = same and fewer.sweeper_type == model.sweeper_type
            if same and len(fewer.data) > len(design.columns) + 3:
                return fewer
    return model


def _evened(values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """A variable's values (cases, ...) as rows with no long tails, given its draws from the ``prior``."""
    rows = values.reshape(len(values), -1)
    if prior.dtype.kind == "f" and (prior > 0).all():
        return np.log(rows)
    return np.arcsinh(rows / (float(np.median(np.abs(prior))) or 1.0))


class _Moved(NamedTuple):
    state: State | None  # if the sweeps survived
    gains: dict[str, float]  # of the sweeper's probes


class JointTest:
    """Draws its cases from the prior when it is made, and runs the sampler in `comparisons`."""

    def __init__(self, model: SampledEngine[Posterior], count: int | None, seed: int, cores: int = 1) -> None:
        self.model, self._seed, self._cores = _fewer_curves(model).miniature(), seed, cores
        count = count or self.model.sweeper().cases
        self._drawn, self._observed = self.model.simulate(count, seed)
        self._states = [{name: values[i] for name, values in self._drawn.items()} for i in range(count)]
        self._terms = log_terms(self.model.pymc_model)
        self._before = self._summaries(self._states)
        self.left_out = (
            ["your shrinkage, which is for the whole grid"]
            if vars(model.problem.options).get("shrinkage")
            else []
        )

    @property
    def description(self) -> str:
        size = " x ".join(map(str, self._observed.shape[1:]))
        return (
            f"Your formula and options with every parameter sampled, in a joint test: {len(self._states)} data sets "
            f"of {size} values from the prior, whose parameters must keep their distribution over {SWEEPS} sweeps. "
            f"That prior is learnt afresh from a part of your data.{self.model.miniature_note}"
        )

    def _summaries(self, states: list[State]) -> pd.DataFrame:
        """A row for each of the first cases."""
        stacked = {name: np.array([state[name] for state in states]) for name in self._drawn}
        with np.errstate(all="ignore"):
            found = self._terms(stacked, self._observed[: len(states)])
            for name, values in pd.DataFrame(map(self.model.quantities, states, self._observed)).items():
                found[name] = np.arcsinh(values) if name.endswith((" effect", " value")) else values
            for name, prior in self._drawn.items():
                rows = _evened(stacked[name], prior)
                found[f"mean of {name}"] = rows.mean(axis=1)
                if rows.shape[1] > 1:
                    found |= {f"spread of {name}": rows.std(axis=1), f"last {name}": rows[:, -1]}
        return pd.DataFrame(found)

    def comparisons(self, count: int | None = None) -> pd.DataFrame:
        """As `agreement` gives them: each summary's mean change over the first ``count`` cases, which should be 0."""
        sweeper = self.model.sweeper()
        tables = [self._compared(sweeper, count)]
        for part in parts_of(sweeper):
            isolate(sweeper, part)
            alone = self._compared(sweeper, count)
            tables.append(alone.assign(quantity=alone["quantity"] + f" in {part} alone"))
        return pd.concat(tables, ignore_index=True)

    def _moved(self, sweeper: Sweeper, case: int) -> _Moved:
        rng = np.random.default_rng([self._seed, 1 + ("", *parts_of(sweeper)).index(sweeper.isolated), case])
        # The prior can reach sizes that no algebra survives. A few such cases are no fault, and many are.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            sweeper.observe(np.ascontiguousarray(self._observed[case]))
            sweeper.begin(self._states[case])
            for _ in range(SWEEPS):
                sweeper.sweep(rng, False)
            state = {name: np.array(value) for name, value in sweeper.state().items()}
            if all(np.isfinite(value).all() for value in state.values()):
                return _Moved(state, {} if sweeper.isolated else probes(sweeper, self._states[case], rng))
        return _Moved(None, {})

    def _compared(self, sweeper: Sweeper, count: int | None) -> pd.DataFrame:
        cases = len(self._states[:count])
        with one_blas_thread():
            moved = run_tasks(partial(self._moved, sweeper), range(cases), Cores(self._cores), "Joint test")
        states, gains = zip(*moved)
        after = self._summaries([new or old for new, old in zip(states, self._states)]).astype(float)
        after.loc[[state is None for state in states]] = np.nan
        before = self._before[:count]
        change = (after - before).join(pd.DataFrame(list(gains)).add_prefix("log target of "))
        failures = 1.0 * np.isfinite(before).all(axis=1) - np.isfinite(after).all(axis=1)
        stuck = {} if sweeper.isolated else self._stuck(states)
        return _judged(change.where(np.isfinite(change), 0.0).assign(failures=failures, **stuck))

    def _stuck(self, states: Sequence[State | None]) -> dict[str, float]:
        """Variables with an element that moved in no case. Such a sampler keeps every distribution, and is wrong."""
        found = {}
        for name, prior in self._drawn.items():
            after = np.array([(new or old)[name] for new, old in zip(states, self._states)])
            before = prior[: len(after)]
            varies = (before != before[0]).any(axis=0)
            if prior.dtype.kind == "f" and (varies & np.isclose(after, before, 1e-9, 0).all(axis=0)).any():
                found[f"stuck {name}"] = 1.0
        return found


def _judged(change: pd.DataFrame) -> pd.DataFrame:
    change = change.loc[:, change.abs().max() > 1e-9]
    # What the other changes do not explain of each is far less noisy, and its mean should be 0 as well.
    norms = np.sqrt((change**2).sum())
    scaled = (change / norms).to_numpy()
    inverse = np.linalg.inv(scaled.T @ scaled + 1e-5 * np.eye(len(norms)))
    adjusted = pd.DataFrame(scaled @ inverse / inverse.diagonal(), columns=change.columns) * norms
    tables = []
    for quantity, part in {"change": change, "adjusted change": adjusted}.items():
        mean, sd = part.mean(), np.sqrt((part**2).mean())
        columns = {
            "mcmc": mean,
            "exact": 0.0,
            "mcse": sd / np.sqrt(len(part)),
            "sd": sd,
            "ess": float(len(part)),
        }
        tables.append(
            pd.DataFrame(columns).assign(quantity=quantity, index=-1).reset_index(names="statistic")
        )
    table = pd.concat(tables, ignore_index=True)
    return table.assign(z=table["mcmc"] / table["mcse"])
