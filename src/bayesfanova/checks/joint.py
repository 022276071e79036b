"""A joint-distribution test of a sampler (Geweke; in the two-sample form of Gandy and Scott).

Parameters and data are drawn from the PyMC model, so the parameters are a draw from their posterior. A few sweeps
from there must leave their joint distribution with the data as it was. Cases are independent, and no chain has to mix.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.residuals import groupings
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.parts import canonical_order, spread_out
from bayesfanova.models.sampling.fit import SampledFit
from bayesfanova.models.sampling.library import conditional_logp, pm, pytensor
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.run import uncompiled
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.tasks import one_blas_thread

CASES = 600
SWEEPS = (False, False, True, True, True)  # whether each is isolated


def _fewer_curves(model: SampledModel[SampledFit]) -> SampledModel[SampledFit]:
    """The same design on a few units, where it can stand on so few. Then the priors matter too."""
    data, design = model.data, model.problem.design
    if not isinstance(data, Curves) or not isinstance(model.formula, str):
        return model
    unit = min(groupings(design).values(), key=lambda factor: len(factor.levels), default=None)
    order = canonical_order(fill_gaps(data), *(factor.codes for factor in design.factors.values()))
    codes = order if unit is None else unit.codes[order]
    units = [order[codes == code] for code in dict.fromkeys(codes)]
    incomplete = order[np.isnan(data.values[order]).any(axis=1)][:2]
    for count, each in ((12, 1), (36, 1)) if unit is None else ((6, 4), (12, 4), (12, 12), (36, 4)):
        chosen = [units[i][spread_out(len(units[i]), each)] for i in spread_out(len(units), count)]
        with suppress(InputError):
            fewer = model.varied(data[np.union1d(np.concatenate(chosen), incomplete)])
            same = fewer.problem.design.columns == design.columns and fewer.form[:3] == model.form[:3]
            if same and len(fewer.data) > len(design.columns) + 3:
                return fewer
    return model


def _log_terms(model: pm.Model) -> Callable[[State, np.ndarray], dict[str, float]]:
    """Each variable's log density given its parents, which involves no code of the sampler's."""
    values = {rv: rv.type() for rv in model.basic_RVs}
    with warnings.catch_warnings(), uncompiled():
        warnings.simplefilter("ignore")
        terms = conditional_logp(values)
        function = pytensor.function(list(values.values()), [terms[value].sum() for value in values.values()])

    def evaluate(state: State, observed: np.ndarray) -> dict[str, float]:
        inputs = [np.asarray(state.get(rv.name, observed), rv.dtype) for rv in values]
        return {f"log p({rv.name})": float(term) for rv, term in zip(values, function(*inputs))}

    return evaluate


class JointTest:
    """Draws its cases from the prior when it is made, and runs the sampler in `comparisons`."""

    def __init__(self, model: SampledModel[SampledFit], count: int, seed: int) -> None:
        self.model, self._seed = _fewer_curves(model).miniature(), seed
        drawn, self._observed = self.model.simulate(count, seed)
        self._states = [{name: values[i] for name, values in drawn.items()} for i in range(count)]
        self._terms = _log_terms(self.model.pymc_model)
        self._sizes = {name: self._size(values) for name, values in drawn.items()}
        self._before = collect(
            map(self._summary, self._states, self._observed), count, "Joint test: the prior"
        )
        self.left_out = ["your shrinkage, which is for the whole grid"] * bool(
            vars(model.problem.options).get("shrinkage")
        )

    @staticmethod
    def _size(values: np.ndarray) -> float:
        """Typical of a variable; 0 marks one that is positive, and is taken on the log scale."""
        return (
            0.0
            if values.dtype.kind == "f" and (values > 0).all()
            else float(np.median(np.abs(values))) or 1.0
        )

    @property
    def description(self) -> str:
        size = " x ".join(map(str, self._observed.shape[1:]))
        return (
            f"Your formula and options with every parameter sampled, in a joint test: {len(self._states)} data sets "
            f"of {size} values from the prior, whose parameters must keep their distribution over {len(SWEEPS)} sweeps."
        )

    def _summary(self, state: State, observed: np.ndarray) -> dict[str, float]:
        with np.errstate(all="ignore"):
            found = self._terms(state, observed) | self.model.quantities(state, observed)
            for name, size in self._sizes.items():
                values = np.ravel(np.arcsinh(state[name] / size) if size else np.log(state[name]))
                found[f"mean of {name}"] = values.mean()
                if len(values) > 1:
                    found |= {f"spread of {name}": values.std(), f"last {name}": values[-1]}
        return {
            name: np.arcsinh(value) if name.endswith((" effect", " value")) else value
            for name, value in found.items()
        }

    def comparisons(self, count: int | None = None) -> pd.DataFrame:
        """As `agreement` gives them: each summary's mean change over the first ``count`` cases, which should be 0."""
        sweeper, cases = self.model.sweeper(), range(len(self._states))[:count]

        def moved(case: int) -> dict[str, float]:
            observed, rng = (
                np.ascontiguousarray(self._observed[case]),
                np.random.default_rng([self._seed, 1, case]),
            )
            # The prior can reach sizes that no algebra survives. A few such cases are no fault, and many are.
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                sweeper.observe(observed)
                sweeper.begin(self._states[case])
                for isolated in SWEEPS:
                    sweeper.isolate(isolated)
                    sweeper.sweep(rng, False)
                return self._summary(sweeper.state(), observed)
            return {}

        with one_blas_thread():
            after = collect(map(moved, cases), len(cases), "Joint test: the sampler")
        before = pd.DataFrame(self._before[:count])
        return _changes(before, pd.DataFrame(after).reindex(columns=before.columns))


def _changes(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    change = (after - before).where(np.isfinite(after - before), 0.0)
    change["failures"] = 1.0 * np.isfinite(before).all(axis=1) - np.isfinite(after).all(axis=1)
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
