"""The engine of a sampled model: a PyMC model, and a compiled sweep that samples it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
import xarray as xr

from bayesfanova._errors import InputError, check_choice, check_count, listing, worded
from bayesfanova.api.fit import Fit
from bayesfanova.assumptions.general import general_warnings
from bayesfanova.core.draws import Run, draws_dataset
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.problem import Options, Prior, Specification, Standardisation
from bayesfanova.data.curves import Curves, Points
from bayesfanova.models.sampling import edits
from bayesfanova.models.sampling.library import Tensor, pm
from bayesfanova.models.sampling.recorder import allocated, stored_bytes, stored_types
from bayesfanova.models.sampling.run import Controls, sample, uncompiled
from bayesfanova.models.sampling.step import CompiledStep, run_chain
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.runtime import spill
from bayesfanova.runtime.heap import keep_heap
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor, one_blas_thread, process_settings, stream_tasks


class Variant(NamedTuple):
    """One model of a family, as `models.variants.choose_variant` gives it."""

    name: str
    engine: type[SampledEngine[Any]]
    learn: Callable[..., Prior]  # of the problem
    build: Callable[..., pm.Model]  # of the problem and the prior
    sweepers: Sequence[type[Sweeper]]  # the first that suits the problem and the prior is used
    posterior: type[Posterior]
    reason: str = ""  # a line of the model's description
    options: Options | None = None  # the user's, with this choice settled in them


SampledT = TypeVar("SampledT", bound=Posterior, covariant=True)

RETUNE = 100  # iterations, in which a compiled sweep learns its steps again


def _joined(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """The draws of both, in memory or on disk as those of one long run would be."""
    on_disk = earlier.nbytes + later.nbytes > spill.MOST_IN_MEMORY
    variables = {
        name: (item.dims, spill.joined([earlier[name].values, item.values], 1, on_disk), earlier[name].attrs)
        for name, item in later.items()
        if name in earlier
    }
    count = earlier.sizes["draw"] + later.sizes["draw"]
    return xr.Dataset(variables, {**later.coords, "draw": np.arange(count)})


class SampledEngine(Engine[SampledT]):
    samplers: ClassVar[tuple[str, ...]] = ("compiled", "pymc")
    brief_draws: ClassVar[int] = 400  # of a `sketch`
    brief_thin: ClassVar[int | None] = None  # its sweeps for each draw, if fewer than a fit's
    least_worth: ClassVar[float] = 1 / 4  # of a draw, in independent ones, below which a default fit thins
    _built: tuple[list[object], list[Tensor]] | None = None  # the fingerprint and variables of `pymc_model`
    _placed: tuple[list[object], list[Tensor], Tensor | None] | None = None  # and those of `add_variables`

    # What each family supplies.

    @abstractmethod
    def shortened(self) -> Self:
        """The same design, options and kinds of prior on a short grid with no missing points, for `calibrate`."""

    @abstractmethod
    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        """What `calibrate` ranks. Quantities that involve the data catch errors that parameters alone hide."""

    # What a family may change.

    @classmethod
    def create(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> Engine[Any]:
        variant = cls.family.choose_variant(cls.family, formula, data, options, settled=units is not None)
        return variant.engine.of(variant.engine.pose(formula, data, variant.options, units))

    @cached_property
    def variant(self) -> Variant:
        problem = self.problem
        return self.family.choose_variant(
            self.family, problem.formula, problem.data, problem.options, settled=True
        )

    def find_warnings(self) -> list[str]:
        return general_warnings(self.problem)

    def miniature(self) -> Self:
        """Like `shortened`, but with missing points, channels and every option that a short grid can have."""
        return self.shortened()

    @property
    def miniature_note(self) -> str:
        """On the priors that `miniature` changes."""
        return ""

    @property
    def default_thin(self) -> int:
        return 1

    @property
    def seldom_needs_thinning(self) -> bool:
        """Whether `default_thin` is a precaution, which most data of this design do not need."""
        return False

    @cached_property
    def sweeper_type(self) -> Callable[..., Sweeper]:
        return next(kind for kind in self.variant.sweepers if kind.suits(self.problem, self.prior))

    def kept(self, model: pm.Model) -> list[Tensor]:
        """The variables whose draws are stored."""
        fit = self.variant.posterior
        added = [rv for rv in model.deterministics if self._built and rv not in self._built[1]]
        # An edit can change the conditionals from which variables would be drawn again.
        redrawn = () if self.edited else (*fit.redrawn, *getattr(self.sweeper_type, "integrated_out", ()))
        variables = [
            *model.free_RVs,
            *(rv for rv in model.deterministics if rv.name in fit.kept_in_their_place),
        ]
        return [rv for rv in variables if rv.name not in redrawn] + added

    def dataset(self, values: State) -> xr.Dataset:
        model = self.pymc_model

        def dims(name: str) -> list[str]:
            named = model.named_vars_to_dims.get(name) or [None] * (values[name].ndim - 2)
            return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]

        coords = {dim: labels for dim, labels in model.coords.items() if labels is not None}
        return draws_dataset({name: (dims(name), part) for name, part in values.items()}, coords)

    def sample_on(self, executor: Executor, run: Run, controls: Controls) -> tuple[State, State]:
        """As `draw`, on an executor."""
        return self.chains_on(executor, run, controls)

    def fit_type(self) -> type[Fit]:
        return Fit

    def learn(self) -> Prior:
        return self.variant.learn(self.problem)

    def build(self) -> pm.Model:
        return self.variant.build(self.problem, self.prior)

    def sweeper(self) -> Sweeper:
        keep_heap()
        return self.sweeper_type(self.problem, self.prior)

    def fitted(self, run: Run, groups: Mapping[str, xr.Dataset]) -> SampledT:
        return cast(SampledT, self.variant.posterior(self, run, groups))

    # The PyMC model.

    def detached(self) -> pm.Model:
        """Built apart from any model that the caller is in."""
        with pm.Model(model=None) as model:
            self.build()
        return model

    @cached_property
    def pymc_model(self) -> pm.Model:
        with process_settings:
            model = self.detached()
        self._built = edits.fingerprint(model, edits.densities(model)), list(model.named_vars.values())
        return model

    @property
    def edited(self) -> bool:
        if "pymc_model" not in vars(self):
            return False
        model = self.pymc_model
        return self._built is None or edits.fingerprint(model, edits.densities(model)) != self._built[0]

    def refuse_edits(self, user: str) -> None:
        if self.edited:
            raise InputError(
                f"This model's pymc_model has been changed, and {user} would ignore the change. "
                "fit(sampler='pymc') honours it, and so does a CustomModel throughout."
            )

    def __getstate__(self) -> dict[str, object]:
        self.refuse_edits("a copy")
        return {name: value for name, value in vars(self).items() if name in ("problem", "prior")}

    def place(self, build: Callable[[], pm.Model], inclusion: Tensor | None = None) -> None:
        model = pm.modelcontext(None)
        before = edits.densities(model)
        build()
        added = [rv for rv in edits.densities(model) if rv not in before]
        self._placed = edits.fingerprint(model, added), added, inclusion

    def step(self, thin: int | None = None) -> CompiledStep:
        """The compiled step for the variables that were placed in the current PyMC model."""
        model = pm.modelcontext(None)
        if model is vars(self).get("pymc_model"):
            self.refuse_edits("the compiled step")
            variables, inclusion = edits.densities(model), None
        elif self._placed is None or not set(self._placed[1]) <= set(model.basic_RVs):
            raise InputError("Call add_variables() first, in the same `with pm.Model()` block.")
        else:
            marks, variables, inclusion = self._placed
            if edits.fingerprint(model, variables) != marks:
                raise InputError(
                    "The variables of add_variables() have been changed. Leave them to PyMC's steps."
                )
        if others := edits.dependants(model, variables):
            raise InputError(
                f"{listing(others)} depends on the compiled step's variables, and the step would ignore that. "
                "Leave them to PyMC's own steps."
            )
        read = None
        if inclusion is not None:
            read = model.compile_fn(
                model.replace_rvs_by_values([inclusion])[0], inputs=model.value_vars, on_unused_input="ignore"
            )
        free = [rv for rv in variables if rv in model.free_RVs]
        return CompiledStep(
            free, sweeper=self.sweeper(), model=model, thin=thin or self.default_thin, inclusion=read
        )

    def simulate(self, count: int, seed: int) -> tuple[State, np.ndarray]:
        """Draws (count, ...) from the prior: of the free and kept variables, and of the observed one."""
        model = self.pymc_model
        if obstacles := edits.without_prior_draws(model):
            raise InputError(
                "Nothing can be drawn from this model's prior: "
                + "; ".join(f"{name!r} {reason}" for name, reason in obstacles.items())
                + ". State the prior with proper distributions alone, such as a wide or a truncated normal."
            )
        variables = list(dict.fromkeys([*model.free_RVs, *self.kept(model)]))
        with uncompiled(), working(f"{self.family.title}: drawing from the prior"):
            *drawn, observed = pm.draw([*variables, *model.observed_RVs[:1]], max(count, 2), random_seed=seed)
        return {rv.name: values[:count] for rv, values in zip(variables, drawn)}, observed[:count]

    def draw_prior(self, count: int, seed: int) -> tuple[SampledT, np.ndarray]:
        drawn, observed = self.simulate(count, seed)
        posterior = self.dataset({name: values[None] for name, values in drawn.items()})
        return self.fitted(Run(seed, count), {"posterior": posterior}), self.problem.to_data(observed)

    # Sampling.

    def plan(
        self,
        draws: int,
        tune: int = 500,
        chains: int = 4,
        thin: int | None = None,
        sampler: str | None = None,
        seed: Seed = None,
    ) -> Run:
        sampler = sampler or self.samplers[0]
        check_choice("sampler", sampler, self.samplers)
        if thin is None:
            thin = self.default_thin if sampler == "compiled" else 1
        for name, count in {"draws": draws, "tune": tune, "chains": chains, "thin": thin}.items():
            check_count(name, count, 0 if name == "tune" else 1)
        return Run(resolve_seed(seed), int(draws), int(tune), int(chains), int(thin), sampler, self.edited)

    def checked_start(self, run: Run, sweeper: Sweeper | None = None) -> State:
        """A state of the chain, after checking that the model and the memory allow the run."""
        if run.sampler == "compiled":
            self.refuse_edits("the compiled sampler")
        state = (sweeper or self.sweeper()).start(np.random.default_rng(0))
        total = run.chains * run.draws
        known = {rv.name for rv in self.pymc_model.free_RVs} | set(self.variant.posterior.kept_in_their_place)
        if lacking := set(state) - known:
            raise InputError(
                f"pymc_model no longer has {listing(sorted(lacking))}, which a fit needs. Use pm.sample."
            )
        kept = {rv.name: np.asarray(state[rv.name]) for rv in self.kept(self.pymc_model) if rv.name in state}
        thin, compress = worded("thin", "--thin"), worded("compress=0.999", "--compress 0.999")
        advice = f"Keep fewer draws and raise {thin} instead, or for wavelet models try {compress}."
        size = stored_bytes(kept, total, () if run.edited else kept)
        require = spill.require_room if size > spill.MOST_IN_MEMORY else require_memory
        require(
            size + 8.0 * total * len(self.problem.grid), f"{run.chains} chains of {run.draws} draws", advice
        )
        return kept

    def chains_on(self, executor: Executor, run: Run, controls: Controls) -> tuple[State, State]:
        """Each chain is a task."""
        start, statistics = self.checked_start(run), list[State]()
        seeds = np.random.default_rng(run.random_seed).integers(2**31, size=run.chains)
        tasks = [
            (
                self.of(self.problem, self.prior),
                replace(run, chains=1, random_seed=int(seed)),
                replace(controls, initvals=initvals),
            )
            for seed, initvals in zip(seeds, controls.starts(run.chains))
        ]
        values = allocated(start, run.chains, run.draws, start)

        def receive(chain: tuple[State, State]) -> None:
            for name, whole in values.items():
                spill.copy(chain[0][name], whole[len(statistics), None])
            statistics.append(chain[1])

        stream_tasks(draw_part, tasks, executor, f"{self.family.title}: sampling chains", receive)
        return values, {
            name: np.concatenate([chain_statistics[name] for chain_statistics in statistics])
            for name in statistics[0]
        }

    def sketch(self, seed: int) -> SampledT:
        """One chain of sweeps, without PyMC's set-up."""
        thin = self.brief_thin and min(self.brief_thin, self.default_thin)
        run = self.plan(self.brief_draws, self.brief_draws // 4, 1, thin, seed=seed)
        rng = np.random.default_rng(seed)
        if run.sampler != "compiled":
            return self.sample(run, Controls(1, False))
        names = [rv.name for rv in self.kept(self.pymc_model)]
        sweeper = self.sweeper()
        with one_blas_thread():
            sweeper.begin(sweeper.start(rng))
            run_chain(sweeper, rng, run.tune, run.thin, True, {})
            state = sweeper.kept_state()
            types = stored_types({name: np.asarray(state[name]) for name in names}, run.draws, names)
            draws = run_chain(sweeper, rng, run.draws, run.thin, False, types)
        return self.fitted(
            run, {"posterior": self.dataset({name: part[None] for name, part in draws.items()})}
        )

    def starter(self, run: Run) -> Sweeper | None:
        """The chain that samples, or that gives PyMC's steps their starting values."""
        sweeper = self.sweeper()
        self.checked_start(run, sweeper)
        return sweeper

    def draw(self, run: Run, controls: Controls) -> tuple[State, State]:
        with working(f"{self.family.title}: setting the priors", shown=controls.shown):
            sweeper, model = self.starter(run), self.pymc_model
        if sweeper is not None:
            sweeper.isolated = controls.isolated
        return sample(model, self.kept(model), sweeper, run, controls, self.family.title)

    def sample(self, run: Run, controls: Controls, executor: Executor = None) -> SampledT:
        if executor is None:
            values, statistics = self.draw(run, controls)
        else:
            self.refuse_edits("an executor")
            start = self.checked_start(run)
            large = stored_bytes(start, run.chains * run.draws, start) > spill.MOST_IN_MEMORY
            values, statistics = self.sample_on(
                executor, run, replace(controls, cores=1, partial=False, on_disk=large)
            )
        groups = {"posterior": self.dataset(values)}
        if statistics:
            groups["sample_stats"] = draws_dataset(
                {name: ((), part) for name, part in statistics.items()}, {}
            )
        return self.fitted(run, groups)

    def run(self, run: Run, cores: int | None = None) -> SampledT:
        return self.sample(run, Controls(cores))

    def continued(self, fit: Posterior, draws: int, controls: Controls) -> SampledT:
        """The fit's chains, taken on from their last draws. The seed follows from the fit's and its length."""
        (chains, done), posterior = fit.draws.shape, fit.draws.dataset
        free = [rv for rv in self.pymc_model.free_RVs if rv.name in posterior]
        last = [
            {rv.name: posterior[rv.name].values[chain, -1].astype(rv.dtype) for rv in free}
            | fit.restored((chain + 1) * done - 1)
            for chain in range(chains)
        ]
        seed = int(np.random.default_rng([fit.run.random_seed, done]).integers(2**31))
        tune = min(fit.run.tune, RETUNE) if fit.run.sampler == "compiled" else fit.run.tune
        run = replace(fit.run, random_seed=seed, draws=draws, tune=tune, chains=chains, rounds=())
        whole = replace(
            fit.run, draws=done + draws, chains=chains, rounds=(*(fit.run.rounds or (done,)), draws)
        )
        size = posterior.nbytes * (1 + 2 * draws / done)  # the new draws, and all of them joined
        require = spill.require_room if size > spill.MOST_IN_MEMORY else require_memory
        require(size, f"{draws} more draws", "Add fewer.")
        try:
            more = self.sample(run, replace(controls, initvals=last, partial=False))
        except KeyboardInterrupt:
            if not controls.partial:
                raise
            return self.fitted(whole, fit.groups)
        groups = {
            name: _joined(fit.groups[name], part) for name, part in more.groups.items() if name in fit.groups
        }
        return self.fitted(whole, groups)

    def extended(self, fit: Posterior, draws: int, cores: int | None, progressbar: bool | None) -> SampledT:
        if fit.run.edited and not self.edited:
            raise InputError("This fit is of a changed pymc_model, and a saved fit does not hold the change.")
        return self.continued(fit, draws, Controls(cores, progressbar, partial=True))


def draw_part(task: tuple[SampledEngine[Posterior], Run, Controls]) -> tuple[State, State]:
    model, run, controls = task
    return model.draw(run, controls)
