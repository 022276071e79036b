"""What all MCMC models share: a PyMC model, and one way of sampling it."""

from __future__ import annotations

import multiprocessing
import os
from contextlib import ExitStack
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfanova._errors import InputError, check_choice, check_count, warn
from bayesfanova._runtime import Seed, require_memory, resolve_seed, shows_progress
from bayesfanova.models._pymc import pm, pytensor
from bayesfanova.models._step import CompiledStep, Recorder, State, Sweeper, storage
from bayesfanova.posterior.fit import Fit, draws_dataset
from bayesfanova.posterior.model import Model


def _cores() -> int:
    """All that this process may use; PyMC's default halves them. A daemon cannot have children."""
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class SampledFit(Fit):
    """A fit by MCMC."""

    _rhat_limit: ClassVar[float] = 1.01

    def _doubts(self) -> list[str]:
        found, (chains, draws) = [], self._shape
        if chains * draws < self._run["chains"] * self._run["draws"]:
            found.append(
                f"Sampling was interrupted. The fit holds the draws so far: {chains} chain(s) of {draws}."
            )
        rhat, ess = self.diagnostics["r_hat"], self.diagnostics["ess_bulk"]
        if not (rhat <= self._rhat_limit).all() or not (ess >= 400).all():
            found.append(
                f"The sampler may not have converged: R-hat reaches {rhat.max():.3f} (aim for {self._rhat_limit}) and "
                f"bulk ESS falls to {ess.min():.0f} (aim for 400). Raise draws or thin (--draws, --thin)."
            )
        stats = self._groups.get("sample_stats", {})
        if "diverging" in stats and (count := int(stats["diverging"].sum())):
            found.append(f"NUTS diverged {count} times. Raise target_accept, or use the compiled sampler.")
        return found


class SampledModel(Model):
    """A model with a complete ``pymc_model`` and a compiled sweep that samples it."""

    _fit_class: ClassVar[type[SampledFit]]
    _observed_name: ClassVar[str] = "d"
    _default_thin: ClassVar[int] = 1

    def _build(self) -> Any:
        raise NotImplementedError

    def _sweeper(self, observed: np.ndarray | None = None) -> Sweeper:
        """The chain for this model's data, or for other values of its observed variable under the same prior."""
        raise NotImplementedError

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pm.Model``, with true priors and the full log-density, in standardised units."""
        return self._build()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pymc_model"}

    def _least_numbers(self) -> int:
        """A lower bound on the numbers in one draw, known before any slow set-up."""
        return 0

    def _sample(self, run: dict[str, Any], options: dict[str, Any]) -> tuple[State, State]:
        model, sweeper, thin = self.pymc_model, self._sweeper(), run["thin"]
        compiled, rng = run["sampler"] == "compiled", np.random.default_rng(run["random_seed"])
        options = {"progressbar": shows_progress(), "cores": _cores(), **options}
        options.setdefault("quiet", not options["progressbar"])
        given, every = options.pop("initvals", None), 1 if compiled else thin
        if given is not None or not compiled:
            given = given if isinstance(given, list | tuple) else [given] * run["chains"]
            options["initvals"] = [sweeper.start(rng) | (values or {}) for values in given]
        recorder = Recorder(model, run["chains"], run["draws"], every, options.pop("callback", None))
        with ExitStack() as stack:
            if compiled:
                sweeper.begin(sweeper.start(rng))
                sweeper.sweep(rng, True)  # compile once here, and not in every chain's process
                options["step"] = CompiledStep(
                    sweeper=sweeper, thin=thin, own_start=given is None, model=model
                )
                # PyTensor evaluates one starting point only: compiling that would outlast most fits.
                stack.enter_context(pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""))
                stack.enter_context(threadpool_limits(1))
                options.setdefault("blas_cores", None)
            try:
                pm.sample(
                    run["draws"] * every,
                    tune=run["tune"],
                    chains=run["chains"],
                    random_seed=run["random_seed"],
                    model=model,
                    var_names=[],
                    callback=recorder,
                    compute_convergence_checks=False,
                    **options,
                )
            except KeyboardInterrupt:
                pass
            except ValueError as error:
                if "Not enough samples" not in str(error):
                    raise
        values, stats = recorder.result()
        if next(iter(values.values())).shape[1] == 0:
            raise KeyboardInterrupt
        return values, stats

    def _sample_on(self, executor: Any, run: dict[str, Any], options: dict[str, Any]) -> tuple[State, State]:
        raise InputError("Only WFMM splits one fit over an executor. Chains run in parallel with cores=.")

    def _dataset(self, values: State) -> xr.Dataset:
        dims = self.pymc_model.named_vars_to_dims
        return draws_dataset(
            {name: (dims.get(name, ()), part) for name, part in values.items()}, self.pymc_model.coords
        )

    def _fit(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        thin: int | None = None,
        sampler: str = "compiled",
        random_seed: Seed = None,
        executor: Any = None,
        **options: Any,
    ) -> Any:
        check_choice("sampler", sampler, ("compiled", "pymc"))
        thin = (self._default_thin if sampler == "compiled" else 1) if thin is None else thin
        counts = {"draws": draws, "tune": tune, "chains": chains, "thin": thin}
        for name, count in counts.items():
            check_count(name, count, 0 if name == "tune" else 1)
        for name in (
            "step",
            "var_names",
            "trace",
            "return_inferencedata",
            "compute_convergence_checks",
            "discard_tuned_samples",
            "idata_kwargs",
        ):
            if name in options:
                raise InputError(
                    f"fit() manages {name} itself. For full control, call pm.sample on model.pymc_model."
                )
        what = f"{chains} chains of {draws} draws"
        advice = (
            "Keep fewer draws and thin instead (--draws, --thin), or for wavelet models compress "
            "(--compress 0.999)."
        )
        require_memory(4.0 * chains * draws * self._least_numbers(), what, advice)
        length = len(self.pymc_model.coords.get("x", ())) or len(self.data.grid)
        require_memory(
            storage(self.pymc_model, chains * draws)[1] + 8.0 * chains * draws * length, what, advice
        )
        run = {name: int(count) for name, count in counts.items()} | {
            "sampler": sampler,
            "random_seed": resolve_seed(random_seed),
        }
        values, stats = (
            self._sample(run, options) if executor is None else self._sample_on(executor, run, options)
        )
        groups = {"posterior": self._dataset(values)}
        if stats:
            groups["sample_stats"] = draws_dataset({name: ((), part) for name, part in stats.items()}, {})
        return self._fit_class(self, run, groups)

    def fit(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        thin: int | None = None,
        sampler: str = "compiled",
        random_seed: Seed = None,
        executor: Any = None,
        **options: Any,
    ) -> Any:
        """Sample the posterior through ``pm.sample``, and warn if it has not converged.

        Ctrl-C stops sampling and returns the draws so far.

        Parameters
        ----------
        draws, tune, chains : int
            Draws kept and warm-up iterations for each chain, and the number of chains.
        thin : int, optional
            Sweeps for each draw. The default is the model's own.
        sampler : {"compiled", "pymc"}
            The model's compiled step, or PyMC's stock steps on the same model.
        random_seed : int, optional
            Drawn afresh and recorded in the fit when not given.
        executor : optional
            WFMM only: a Dask client, scheduler address or Executor on which to sample blocks of coefficients.
        **options
            Passed on to ``pm.sample``, such as ``cores``, ``progressbar`` and ``initvals``.
        """
        fit = self._fit(
            draws,
            tune=tune,
            chains=chains,
            thin=thin,
            sampler=sampler,
            random_seed=random_seed,
            executor=executor,
            **options,
        )
        for doubt in fit._doubts():
            warn(doubt)
        return fit
