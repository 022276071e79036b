"""One call of ``pm.sample``, with a named bar, a Ctrl-C that is not lost, and no lasting change to global state."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.draws import Run
from bayesfanova.models.sampling.library import Tensor, pm, pt, pytensor, without_notices
from bayesfanova.models.sampling.recorder import Recorder, stored_types
from bayesfanova.models.sampling.step import Batches, BatchStep, CompiledStep, Coordinates
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.runtime.limits import usable_cores
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.tasks import forks, one_blas_thread, process_settings

_MANAGED = (
    "step",
    "var_names",
    "trace",
    "return_inferencedata",
    "compute_convergence_checks",
    "discard_tuned_samples",
    "idata_kwargs",
)


@dataclass(frozen=True)
class Controls:
    """What a user can ask of ``pm.sample``, beyond the `Run`."""

    cores: int | None = None
    progressbar: bool | str | None = None
    initvals: State | Sequence[State | None] | None = None
    callback: Callable[..., None] | None = None
    others: Mapping[str, object] = field(default_factory=dict)
    partial: bool = False  # whether Ctrl-C returns the draws so far
    isolated: str = ""  # see `Sweeper`
    on_disk: bool = False  # for a part of a run that is too large for memory

    @property
    def shown(self) -> bool | None:
        return None if self.progressbar is None else bool(self.progressbar)

    def __post_init__(self) -> None:
        if managed := [name for name in _MANAGED if name in self.others]:
            raise InputError(
                f"fit() manages {managed[0]} itself. For full control, call pm.sample on model.pymc_model."
            )
        if (sampler := self.others.get("nuts_sampler")) not in (None, "pymc"):
            raise InputError(
                f"fit() takes each draw as it is made, which nuts_sampler={sampler!r} does not allow. Leave it out, "
                "or call pm.sample on model.pymc_model."
            )

    def starts(self, chains: int) -> list[State | None]:
        """Each chain's ``initvals``."""
        if not isinstance(self.initvals, Sequence):
            return [self.initvals] * chains
        if len(self.initvals) != chains:
            raise InputError(f"initvals has {len(self.initvals)} starting points, for {chains} chains.")
        return list(self.initvals)


@contextmanager
def uncompiled() -> Iterator[None]:
    """For graphs that PyTensor evaluates only a few times: compiling them would outlast most fits."""
    with process_settings, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@contextmanager
def _without_main_module() -> Iterator[None]:
    """A spawned process runs the user's script again, and hangs if it has no __main__ guard. Chains need none of it."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _starts(model: pm.Model, sweeper: Sweeper, run: Run, chains: Sequence[State | None]) -> list[State]:
    rng = np.random.default_rng(run.random_seed)
    free = {rv.name for rv in model.free_RVs}
    starts = ({name: value for name, value in sweeper.start(rng).items() if name in free} for _ in chains)
    return [start | (values or {}) for start, values in zip(starts, chains)]


def _reader(model: pm.Model, kept: Sequence[Tensor]) -> Callable[[State], State]:
    """From PyMC's point to the values of any variables, whatever their transforms."""
    outputs = model.replace_rvs_by_values(kept)
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    return lambda point: {rv.name: np.asarray(value) for rv, value in zip(kept, function(point))}


@contextmanager
def _without_log_density(model: pm.Model) -> Iterator[None]:
    """pm.sample builds it to choose steps for the variables that have none, and here all have one."""
    model.logp = lambda *_, **__: pt.constant(0.0)
    try:
        yield
    finally:
        del model.logp


def _batches(sweeper: Sweeper, names: Sequence[str], run: Run) -> Batches:
    """Compiles the kernels, once here and not in every chain's process. No draw depends on the batches' size."""
    rng = np.random.default_rng(run.random_seed)
    sweeper.begin(sweeper.start(rng))
    for _ in range(3):  # a kernel may first be called in the third sweep, and its loading must not be timed
        sweeper.sweep(rng, True)
    start = time.perf_counter()
    sweeper.sweep(rng, False)
    seconds, state = (time.perf_counter() - start) * run.thin, sweeper.kept_state()
    kept = {name: np.asarray(state[name]) for name in names if name in state}
    size = min(0.3 / (seconds + 1e-9), 2e6 / sum(value.size for value in kept.values()), 100)
    return Batches(run.tune, run.draws, max(int(size), 1), stored_types(kept, run.chains * run.draws, kept))


def sample(
    model: pm.Model, kept: Sequence[Tensor], sweeper: Sweeper | None, run: Run, controls: Controls, title: str
) -> tuple[State, State]:
    """Draws of the ``kept`` variables, and the samplers' statistics."""
    compiled = run.sampler == "compiled"
    every = 1 if compiled else run.thin
    started = () if sweeper is None or run.edited else set(sweeper.start(np.random.default_rng(0)))
    recorder = Recorder(run.chains, run.draws, every, started, controls.on_disk)
    tune = run.tune
    draws = run.draws * every
    batched = False
    options = {
        "cores": controls.cores or usable_cores(),
        "initvals": controls.initvals,
        **controls.others,
        "quiet": True,
    }
    if sweeper is not None and (controls.initvals is not None or not compiled):
        options["initvals"] = _starts(model, sweeper, run, controls.starts(run.chains))
    elif sweeper is not None:
        # Each chain finds its own start. Constants spare PyMC the work of finding one.
        options["initvals"] = _starts(model, sweeper, run, [None])[0]

    with process_settings, without_notices(), ExitStack() as settings, ExitStack() as stage:
        if sweeper is not None and compiled:
            settings.enter_context(one_blas_thread())
            with working(f"{title}: compiling", shown=controls.shown):
                batches = _batches(sweeper, [rv.name for rv in kept], run)
            batched = controls.callback is None and len(batches.types) == len(kept)
            options["step"] = step = (BatchStep if batched else CompiledStep)(
                model.free_RVs,
                sweeper=sweeper,
                model=model,
                thin=run.thin,
                own_start=controls.initvals is None,
            )
            if batched:
                step.batches, tune, draws = batches, batches.steps(tune), batches.steps(draws)
            options.setdefault("blas_cores", None)
            settings.enter_context(uncompiled())
            stage.enter_context(_without_log_density(model))
        if not batched:
            plain = compiled and set(kept) <= set(model.free_RVs)
            read = Coordinates(model, kept).to_state if plain else _reader(model, kept)
        if not forks() or "mp_ctx" in controls.others:
            stage.enter_context(_without_main_module())

        def receive(trace: object, draw: pm.sampling.parallel.Draw) -> None:
            stage.close()  # the chains' processes have all started
            if batched and (batch := draw.stats[0]["parcel"].opened()):
                recorder.record_batch(draw.chain, batch)
            elif not batched and not draw.tuning:
                recorder.record(draw.chain, read(draw.point), draw.stats)
            if controls.callback is not None:
                controls.callback(trace=trace, draw=draw)
            advance()

        total = run.chains * (tune + draws)
        try:
            with working(f"{title}: sampling", total, shown=controls.shown, patient=compiled) as advance:
                pm.sample(
                    draws,
                    tune=tune,
                    chains=run.chains,
                    random_seed=run.random_seed,
                    model=model,
                    var_names=[],
                    callback=receive,
                    progressbar=False,
                    compute_convergence_checks=False,
                    **options,
                )
        except KeyboardInterrupt:
            if not controls.partial:
                raise
        except ValueError as error:
            if "Not enough samples" not in str(error):
                # PyMC's own trace is empty, as the recorder has the draws.
                raise
    if not recorder.complete and not controls.partial:
        raise KeyboardInterrupt
    return recorder.result()
