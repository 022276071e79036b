"""The chance that a study of some size finds an effect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count, check_probability, worded
from bayesfanova.api.fit import Fit
from bayesfanova.api.model import Model
from bayesfanova.checks.pilot import Chosen, CountPilot, Pilot
from bayesfanova.checks.planting import Score, tally
from bayesfanova.checks.resampling import Resampler
from bayesfanova.data.domain import function_values
from bayesfanova.data.images import surface_of
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.checked import Checked
from bayesfanova.runtime.display import plain, position
from bayesfanova.runtime.seeds import Seed, Stream, resolve_seed
from bayesfanova.runtime.tasks import Executor, stream_tasks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Effect = ArrayLike | Callable[..., ArrayLike] | FunctionPosterior | None
SIZES = (6, 12, 24, 48)
ATTEMPTS = 20  # at drawing units whose covariates still allow the formula


@dataclass(repr=False)
class Power(Checked):
    """What `power` returns. It prints as a table.

    Attributes
    ----------
    table : DataFrame
        A row for each ``n`` and, if they were given, ``trials``. ``power`` is the share of ``runs`` in which the
        simultaneous band excluded zero on the effect's side, and ``power_se`` its Monte Carlo error. ``coverage``
        is the share in which the band held the effect, and ``width`` its mean width in the data's units.
    effect : ndarray, shape (T,)
    n_label : str
        What ``n`` counts.
    notes : list of str
    random_seed : int
    """

    table: pd.DataFrame
    effect: np.ndarray
    n_label: str
    notes: list[str]
    random_seed: int
    title = "Power"

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw power against n, with two Monte Carlo errors; returns the Axes."""
        from bayesfanova.plots.studies import plot_power

        return plot_power(self.table, self.n_label, ax)

    @property
    def conclusion(self) -> str:
        """The smallest study that was tried and has 80% power."""
        enough = self.table[self.table["power"] >= 0.8]
        if enough.empty:
            return "None of these studies reaches 80% power."
        best = enough.iloc[0]
        trials = f", with {best['trials']:.0f} trials" if "trials" in best else ""
        return f"Of these studies, the smallest with 80% power has {best['n']:.0f} {self.n_label}{trials}."

    def shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.notes, self.table.set_index([name for name in ("n", "trials") if name in self.table])


class _Run(NamedTuple):
    source: Resampler
    effect: np.ndarray
    n: int
    trials: int | None
    level: float
    seed: int


def _run(task: _Run) -> Score:
    rng, failure = np.random.default_rng([task.seed, Stream.STUDY]), None
    for _ in range(ATTEMPTS):
        null = task.source.resampled(task.n, task.trials, rng)
        try:
            return task.source.pilot.run(null, task.effect, task.level, task.seed)
        except InputError as error:
            failure = error
    trials = "" if task.trials is None else f" and trials = {task.trials}"
    raise InputError(f"A study with n = {task.n}{trials} cannot be fitted. {failure}")


def _scores(tasks: list[_Run], runs: int, executor: Executor, label: str) -> list[Score]:
    """After Ctrl-C, those of the sizes whose ``runs`` have all ended."""
    scores: list[Score] = []
    try:
        stream_tasks(_run, tasks, executor, label, scores.append)
    except KeyboardInterrupt:
        if len(scores) < runs:
            raise
    return scores[: len(scores) // runs * runs]


def _effect(given: Effect, pilot: Pilot) -> np.ndarray:
    grid = pilot.curves.grid
    if given is None or (isinstance(given, str) and given == "pilot"):
        return pilot.estimate
    given = given.flat.mean.values if isinstance(given, FunctionPosterior) else given
    values = function_values(given, grid, surface_of(pilot.curves), "effect")
    if not values.any():
        raise InputError(
            "The effect is zero everywhere, so there is nothing to find. audit counts false regions."
        )
    return values * np.ones(len(grid))


def _counts(name: str, given: int | Sequence[int], least: int) -> list[int]:
    counts = list(np.ravel(given))
    for count in counts or [given]:
        check_count(name, count, least)
    return sorted({int(count) for count in counts})


def _about_quiet_points(pilot: Pilot, effect: np.ndarray) -> list[str]:
    """Where all curves nearly agree, as at the ends of a force curve, any effect is found at once."""
    if pilot.curves.channels or surface_of(pilot.curves) or effect is pilot.estimate:
        return []
    error = np.sqrt(pilot.variance)
    clearest = int((np.abs(effect) / np.maximum(error, 1e-9 * error.max())).argmax())
    typical = np.median(error[effect != 0])
    if error[clearest] > typical / 3:
        return []
    return [
        f"Warning: the curves vary far less at {pilot.curves.x_label} = "
        f"{position(pilot.curves.grid[clearest], pilot.curves.axis)} than elsewhere, so the power is mostly that of "
        f"finding the effect there. Keep the stretch that matters, with {worded('curves.between', '--from and --to')}."
    ]


def _notes(source: Resampler, effect: np.ndarray, largest: int) -> list[str]:
    pilot, model = source.pilot, source.pilot.model
    peak, fewest = np.abs(effect).argmax(), min(map(len, source.strata))
    surface = surface_of(pilot.curves)
    place = surface.place(int(peak)) if surface else position(pilot.curves.grid[peak], pilot.curves.axis)
    size = plain(effect[peak], 3, sign=True)
    shape = f"peaks at {size}, at {place}" if np.ptp(effect) else f"is {size} everywhere"
    error = (2 * max(len(pilot.residuals.units) - len(source.strata), 1)) ** -0.5
    notes = [
        f"{model.family.title}: {model.formula}. The effect in {pilot.step.variable}: {pilot.step} {shape}. "
        f"Studies are made {pilot.method}.",
        *_about_quiet_points(pilot, effect),
        f"The errors are those of the simulation alone. The pilot's own sd is uncertain by about {error:.0%}, so the "
        f"n that is needed is uncertain by about {2 * error:.0%}.",
    ]
    advice = "A pilot's own effect is overstated by its noise, so plan for the smallest effect that matters if you can."
    reused = f"Beyond n = {fewest} the pilot's units are used again, which overstates power where curves are rough."
    return notes + ([advice] if effect is pilot.estimate else []) + ([reused] if largest > fewest else [])


def power(
    model: Model | Fit,
    effect: Effect = None,
    n: int | Sequence[int] = SIZES,
    *,
    trials: int | Sequence[int] | None = None,
    contrast: Chosen = None,
    unit: str | None = None,
    runs: int | None = None,
    level: float = 0.95,
    random_seed: Seed = None,
    executor: Executor = None,
) -> Power:
    """From pilot curves, the chance that studies of several sizes find an effect.

    Each study draws whole units from the pilot, gives their residual curves a random sign, adds the effect and is
    fitted with the model. It finds the effect if the simultaneous band excludes zero on the right side at some x.
    Ctrl-C keeps the sizes that have finished.

    Parameters
    ----------
    model
        Any model of the pilot curves with a formula, or a fit of one.
    effect : array_like of shape (T,), number, function of x, or None
        The contrast to find, in the data's units. None or "pilot" takes the pilot's least-squares estimate.
    n : int or sequence of int
        Units in each group; or in all, where each unit meets several levels or the variable is a covariate.
    trials : int or sequence of int, optional
        Curves of each unit in each condition. By default as in the pilot.
    runs : int, optional
        For each size. By default 50 for a sampled model and 200 for an exact one.
    contrast, unit, level, random_seed, executor
        As for `audit`.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> model = bf.exact.MatrixNormal("period", bf.load_example("elnino"))
    >>> table = bf.power(model, 1.0, n=[5, 40], runs=30, random_seed=1).table
    >>> (table["power"] > 0.8).tolist()
    [False, True]
    """
    pilot, seed = Pilot.of(model, contrast, unit, "power"), resolve_seed(random_seed)
    runs = (50 if pilot.model.family.sampled else 200) if runs is None else runs
    check_count("runs", runs, 2)
    check_probability("level", level)
    values = _effect(effect, pilot)
    repeats = [None] if trials is None else _counts("trials", trials, 1)
    if trials is not None and isinstance(pilot, CountPilot):
        raise InputError(
            "A study of counts keeps the pilot's numbers of curves for each unit. Leave out trials."
        )
    source, sizes = Resampler(pilot), list(product(_counts("n", n, 2), repeats))
    # A size's runs do not depend on which other sizes are asked for.
    tasks = [
        _Run(source, values, count, repeat, level, int(s))
        for count, repeat in sizes
        for s in np.random.default_rng([seed, count, repeat or 0]).integers(2**31, size=runs)
    ]
    scores = _scores(tasks, runs, executor, f"{pilot.model.family.title}: simulating studies")
    figures = pd.DataFrame([tally(scores[first : first + runs]) for first in range(0, len(scores), runs)])
    done = len(figures)
    stopped = [f"Warning: interrupted after {done} of {len(sizes)} sizes."] if done < len(sizes) else []
    sizes = sizes[:done]
    table = pd.DataFrame(sizes, columns=["n", "trials"]).dropna(axis=1)
    table = table.join(figures[["power", "power_se", "coverage", "width", "runs"]].astype({"runs": int}))
    counted = "curves" if pilot.residuals.unit is None else f"levels of {pilot.residuals.unit.name}"
    n_label = f"{counted} in each group" if len(source.strata) > 1 else counted
    surface = surface_of(pilot.curves)
    return Power(
        table,
        surface.as_images(values) if surface else values,
        n_label,
        stopped + _notes(source, values, sizes[-1][0]),
        seed,
    )
