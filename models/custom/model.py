"""A PyMC model of the user's own, with the library's answers and checks around it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.api.fit import Fit
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import prior_table
from bayesfanova.core.problem import Options, Prior, Specification, Standardisation, curves_only, read_design
from bayesfanova.core.registry import CUSTOM
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.parts import at_few_points
from bayesfanova.models.custom.posterior import CustomPosterior
from bayesfanova.models.custom.problem import Builder, CustomOptions, CustomProblem
from bayesfanova.models.sampling.edits import without_prior_draws
from bayesfanova.models.sampling.engine import SampledEngine, Variant
from bayesfanova.models.sampling.library import Tensor, pm
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.quantities import misfit_and_scales
from bayesfanova.models.sampling.run import Controls, sample
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.runtime.tasks import Executor

BATCH = 600  # draws from one call of pm.sample


class StockSweeper(Sweeper):
    def __init__(self, model: pm.Model, kept: list[Tensor], title: str) -> None:
        self._model, self._kept, self._title = model, kept, title

    def observe(self, observed: np.ndarray) -> None:
        # The priors stay those of the real data, from which the builder may have scaled them.
        self._model = pm.observe(self._model, {self._model.observed_RVs[0]: observed})
        self._kept = [self._model[rv.name] for rv in self._kept]

    def start(self, rng: np.random.Generator) -> State:
        return {}

    def begin(self, state: State) -> None:
        self._state = state
        self._waiting: Iterator[State] = iter(())

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        if tune:  # each batch has a warm-up of its own
            return
        if (state := next(self._waiting, None)) is None:
            run = Run(int(rng.integers(2**31)), BATCH, 300, sampler="pymc")
            values = sample(self._model, self._kept, None, run, Controls(1, False), self._title)[0]
            self._waiting = ({name: part[0, draw] for name, part in values.items()} for draw in range(BATCH))
            state = next(self._waiting)
        self._state = state

    def state(self) -> State:
        return self._state


def _built(problem: CustomProblem, prior: Prior) -> pm.Model:
    return problem.built(problem.design.X, problem.data.values)


class CustomEngine(SampledEngine[CustomPosterior]):
    family, samplers = CUSTOM, ("pymc",)
    problem: CustomProblem

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> CustomProblem:
        assert isinstance(options, CustomOptions)
        curves = curves_only(cls.family, data)
        formula, design = read_design(cls.family, formula, curves)
        return CustomProblem(formula, curves, design, options, Standardisation(0.0, 1.0))

    @classmethod
    def create(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> Self:
        return cls.of(cls.pose(formula, data, options, units))

    @cached_property
    def variant(self) -> Variant:
        return Variant("custom", CustomEngine, lambda _: Prior(), _built, [StockSweeper], CustomPosterior)

    def detached(self) -> pm.Model:
        return self.build()

    def kept(self, model: pm.Model) -> list[Tensor]:
        return [*model.free_RVs, *model.deterministics]

    def starter(self, run: Run) -> None:
        return None

    def sweeper(self) -> StockSweeper:
        return StockSweeper(self.pymc_model, self.kept(self.pymc_model), self.family.title)

    def sample(self, run: Run, controls: Controls, executor: Executor = None) -> CustomPosterior:
        if executor is not None:
            raise InputError("A CustomModel is not sent to an executor. Chains run in parallel with cores=.")
        return super().sample(run, controls)

    @property
    def priors(self) -> pd.DataFrame:
        """Each free variable's distribution, and its median over 200 draws where the prior allows draws."""
        model = self.pymc_model
        drawn = {} if without_prior_draws(model) else self.simulate(200, 0)[0]
        rows = {
            rv.name: (rv.owner.op.name, float(np.median(drawn.get(rv.name, np.nan)))) for rv in model.free_RVs
        }
        return prior_table(rows | {part.name: ("potential", np.nan) for part in model.potentials})

    def shortened(self) -> Self:
        return self.varied(at_few_points(self.problem.data, 12))

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        B, means = state["B"], {name: float(value.mean()) for name, value in state.items()}
        effects = {"first effect": float(B[-1, 0]), "last effect": float(B[-1, -1])}
        return effects | misfit_and_scales(state, observed - self.problem.design.X @ B, ()) | means


class CustomModel(SampledModel[Fit]):
    """Your own PyMC model of curves, in which the mean of curve i is x_i' B.

    Its fit has contrasts, bands, regions and the report, and `compare`, `calibrate` and `predictive_check` take it.

    Parameters
    ----------
    formula : str
        Fixed effects. X has the intercept, orthonormal contrasts for factors, and standardised covariates.
    curves : Curves
        Without missing points.
    build : function
        ``build(X, x, y)`` gets X (n, p), the grid (T,) and the values (n, T) in their own units. In a
        ``with pm.Model()`` block, it makes a variable ``B`` (p, T) and one variable with ``observed=y``, whose
        rows are independent given the others. Checks call it again with other rows and shorter grids.
    """

    def __init__(self, formula: str, curves: Curves, build: Builder) -> None:
        if not callable(build):
            raise InputError(
                "build is a function build(X, x, y) that makes the PyMC model, not the model itself."
            )
        super().__init__(
            CustomEngine, formula, curves, CustomOptions(getattr(build, "__name__", "build"), build)
        )

    def add_variables(self) -> None:
        raise InputError("A CustomModel has no compiled step. Call your builder instead.")
