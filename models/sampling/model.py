"""The model that a user holds, where the posterior is sampled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

from bayesfanova._errors import InputError, check_count, warn
from bayesfanova.api.fit import Fit, fit_of
from bayesfanova.api.model import Model
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.images import Images
from bayesfanova.models.sampling import rounds
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.library import pm
from bayesfanova.models.sampling.prior_data import simulated_data
from bayesfanova.models.sampling.run import Controls
from bayesfanova.models.sampling.step import CompiledStep
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.runtime.files import Place, as_path
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor

FitT = TypeVar("FitT", bound=Fit, covariant=True)


class SampledModel(Model, Generic[FitT]):
    """A model with a complete ``pymc_model``, and a compiled sweep that samples it."""

    internals: SampledEngine[Posterior]

    @property
    def pymc_model(self) -> pm.Model:
        """The ``pm.Model``, with true priors and the full log-density, in standardised units.

        If you change it, `fit` needs ``sampler="pymc"``.
        """
        return self.internals.pymc_model

    @pymc_model.setter
    def pymc_model(self, model: pm.Model) -> None:
        self.internals.pymc_model = model

    def prior_predictive(self, draws: int = 50, *, random_seed: Seed = None) -> Curves | Points | Images:
        """Data sets like yours, simulated from the prior alone, in the data's units. It needs no fit.

        Parameters
        ----------
        draws : int
            How many data sets. Each has your design and your missing points.
        random_seed : int, optional

        Returns
        -------
        Curves
            The draws x n curves, with the design column ``draw``; or Points or Images, if the data are.

        Examples
        --------
        >>> import bayesfanova as bf
        >>> model = bf.models.WFMM("period", bf.load_example("elnino"))
        >>> model.prior_predictive(draws=10, random_seed=1).values.shape
        (610, 12)
        """
        check_count("draws", draws)
        return simulated_data(self.internals, draws, resolve_seed(random_seed))

    def add_variables(self) -> None:
        """Inside your own ``with pm.Model()`` block: add this model's variables to it."""
        self.internals.place(self.internals.build)

    def step(self, thin: int | None = None) -> CompiledStep:
        """Inside your own ``with pm.Model()`` block: the compiled step for the variables of `add_variables`.

        Give it to ``pm.sample(step=...)``, which assigns NUTS or its other steps to the rest.
        """
        return self.internals.step(thin)

    def fit(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        thin: int | None = None,
        sampler: str | None = None,
        random_seed: Seed = None,
        until_ess: int | None = None,
        checkpoint: Place | None = None,
        executor: Executor = None,
        cores: int | None = None,
        progressbar: bool | str | None = None,
        initvals: State | Sequence[State | None] | None = None,
        callback: Callable[..., None] | None = None,
        **options: object,
    ) -> FitT:
        """Sample the posterior through ``pm.sample``, and warn if it has not converged.

        Ctrl-C stops sampling and returns the draws so far, with a warning that they are a partial result.

        Parameters
        ----------
        draws, tune, chains : int
            Draws kept and warm-up iterations for each chain, and the number of chains.
        thin : int, optional
            Sweeps for each draw. The default is the model's own; a factor model with random terms thins only if its
            draws show the need. A warm-up iteration of the compiled step takes as many sweeps, up to 4 or a third of
            them, whichever is more.
        sampler : {"compiled", "pymc"}
            The model's compiled step, which is the default, or PyMC's stock steps on the same model.
        random_seed : int, optional
            Drawn afresh and recorded in the fit when not given.
        until_ess : int, optional
            In place of ``draws``: sample in rounds until every contrast has this bulk ESS at each x and an R-hat
            of at most 1.01. It gives up, with a warning, at 25 times as many draws in all.
        checkpoint : str or path, optional
            Save the fit so far here, about ten times. The same call then goes on from that file, and ends with
            the draws that an unbroken run would have had.
        executor : optional
            A Dask client, scheduler address or Executor on which to sample.
        cores, progressbar, initvals, callback, **options
            As for ``pm.sample``.
        """
        engine = self.internals
        run = engine.plan(draws, tune, chains, thin, sampler, random_seed)
        controls = Controls(cores, progressbar, initvals, callback, options, partial=True)
        plain = all(option is None for option in (thin, until_ess, checkpoint, executor, callback))
        if plain and 1 < run.thin <= run.draws and engine.seldom_needs_thinning:
            posterior = rounds.thinned_if_needed(engine, run, controls)
        elif until_ess is None and checkpoint is None:
            posterior = engine.sample(run, controls, executor)
        else:
            check_count("until_ess", 1 if until_ess is None else until_ess)
            if executor is not None:
                raise InputError("until_ess and checkpoint sample here, so leave out executor.")
            path = None if checkpoint is None else as_path(checkpoint)
            posterior = rounds.in_rounds(engine, run, random_seed is not None, controls, until_ess, path)
        posterior.issue_warnings()
        if until_ess and (reached := posterior.diagnostics["ess_bulk"].min()) < until_ess:
            warn(f"{engine.family.title}: sampling stopped at an ESS of {reached:.0f}, short of {until_ess}.")
        return cast(FitT, fit_of(posterior, self))
