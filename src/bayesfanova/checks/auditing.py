"""Whether a model's bands hold on curves like the user's own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayesfanova._errors import check_count, check_probability, worded
from bayesfanova.api.fit import Fit
from bayesfanova.api.model import Model
from bayesfanova.checks.pilot import Chosen, Pilot
from bayesfanova.checks.planting import (
    DESIGNED_ERROR,
    SHAPES,
    SURFACE_SHAPES,
    Score,
    measured_effect,
    planted_effect,
    planted_surface,
    tally,
)
from bayesfanova.data.images import surface_of
from bayesfanova.report.checked import Checked
from bayesfanova.runtime.seeds import Seed, Stream, resolve_seed
from bayesfanova.runtime.tasks import Executor, run_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FALSE_ALARM = 0.01  # the chance that a model which just meets the limits fails
FEW_UNITS, FEWEST_RUNS = 20, 10


@dataclass(repr=False)
class Audit(Checked):
    """What `audit` returns. It prints as a table.

    Attributes
    ----------
    table : DataFrame
        A row for each shape of effect, and one for "all". ``coverage`` is the share of ``runs`` in which the
        simultaneous band held the whole effect, and ``pointwise`` the share of x that the pointwise band held.
        ``false_regions`` is the share with a region where the effect is zero, and ``power`` the share with one of the
        right sign where it is not. ``error`` is the squared error over that of least squares. Each has a Monte Carlo
        error, as in ``coverage_se``. ``width`` is the simultaneous band's, in the data's units.
    level : float
    notes : list of str
        What was done, and what it cannot show.
    random_seed : int
    """

    table: pd.DataFrame
    level: float
    notes: list[str]
    random_seed: int
    title = "Audit of the bands"

    @property
    def limits(self) -> tuple[float, float]:
        """The least coverage and the most false regions that pass: 90% and 8% for 95% bands."""
        return 1 - 2 * (1 - self.level), 1.6 * (1 - self.level)

    @property
    def failures(self) -> list[str]:
        """The figures that miss their limits by more than chance allows."""
        (least, most), found = self.limits, []
        for shape, row in self.table.iterrows():
            # The pooled row is the sharpest test, so it gets half of the allowance.
            alarm = FALSE_ALARM / 4 / (1 if shape == "all" else len(self.table) - 1)
            runs = row["runs"]
            where = "of all runs" if shape == "all" else f"of runs with the effect {shape!r}"
            if stats.binom.cdf(round(runs * row["coverage"]), runs, least) < alarm:
                found.append(f"the band holds the truth in {row['coverage']:.0%} {where}")
            if stats.binom.sf(round(runs * row["false_regions"]) - 1, runs, most) < alarm:
                found.append(f"there is a false region in {row['false_regions']:.0%} {where}")
        return found

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" and "inconclusive" (too few runs to tell)."""
        if self.failures:
            return "failed"
        return "passed" if self.table["runs"].min() >= FEWEST_RUNS else "inconclusive"

    @property
    def passed(self) -> bool:
        """Whether the verdict is "passed"."""
        return self.verdict == "passed"

    def plot(self) -> Figure:
        """Draw each figure with two Monte Carlo errors, against its limit; returns the Figure."""
        from bayesfanova.plots.studies import plot_audit

        return plot_audit(self.table, self.level, self.limits, self.verdict)

    @property
    def conclusion(self) -> str:
        """The verdict in a sentence or two."""
        whole, (least, most) = self.table.loc["all"], self.limits
        limits = f"The limits are {least:.0%} for coverage and {most:.0%} for false regions."
        if self.verdict == "failed":
            return f"FAILED: {'; '.join(self.failures[::-1][:3])}. {limits} Do not rely on this model's bands here."
        if self.verdict == "inconclusive":
            return f"INCONCLUSIVE: too few runs to tell. Raise {worded('runs', '--runs')} to {FEWEST_RUNS} or more."
        return (
            f"PASSED. The {100 * self.level:g}% band holds the truth in {whole['coverage']:.0%} ± "
            f"{whole['coverage_se']:.0%} of runs, and no figure is clearly beyond its limit. {limits}"
        )

    def shown(self) -> tuple[list[str], pd.DataFrame]:
        shown = {
            name.replace("_regions", ""): [
                "" if np.isnan(value) else f"{value:.2f} ± {error:.2f}"
                for value, error in zip(self.table[name], self.table[f"{name}_se"])
            ]
            for name in ("coverage", "pointwise", "false_regions", "power", "error")
        }
        return self.notes, pd.DataFrame(shown, self.table.index.rename(None))


class _Run(NamedTuple):
    pilot: Pilot
    effect: np.ndarray
    level: float
    seed: int


def _run(task: _Run) -> Score:
    null = task.pilot.flipped(np.random.default_rng([task.seed, Stream.STUDY]))
    return task.pilot.run(null, task.effect, task.level, task.seed)


def _notes(pilot: Pilot, runs: int) -> list[str]:
    model, count = pilot.model, len(pilot.residuals.units)
    notes = [
        f"{model.family.title}: {model.formula}. Each effect was planted {runs} times in {pilot.step.variable}: "
        f"{pilot.step}, {pilot.method}.",
        "This cannot show skewness, kinds of curve that your sample lacks, or dependence between those units.",
    ]
    few = f"With only {count} units, all runs are much alike: a failure counts, but a pass is weak evidence."
    return notes + ([few] if count < FEW_UNITS else [])


def audit(
    model: Model | Fit,
    *,
    contrast: Chosen = None,
    unit: str | None = None,
    runs: int | None = None,
    level: float = 0.95,
    random_seed: Seed = None,
    executor: Executor = None,
) -> Audit:
    """Plant known effects in the model's own residual curves, refit, and count how often its bands hold.

    Each data set is y_i = baseline_i + effect z_i + s_u r_i, for the residuals r, a random sign s for each unit u,
    and the contrast's pattern z. The effects are a few standard errors large, whatever the number of curves.

    Counts are kept whole instead: their labels are shuffled, and those of one side are thinned.

    Parameters
    ----------
    model
        Any model of curves with a formula, or a fit of one.
    contrast : str or tuple, optional
        A variable, or one with two levels, such as ``("group", "b", "a")``. By default the first of the formula.
    unit : str, optional
        The column whose levels are independent. By default the formula's coarsest grouping; or else a fixed
        factor with over five levels that is in no interaction; or else each curve.
    runs : int, optional
        For each of the six effects: none, four made-up shapes, and the shape of your own measured contrast.
        By default 20 for a sampled model and 60 for an exact one.
    level : float
        Of the bands.
    random_seed : int, optional
    executor : optional
        A Dask client, a scheduler address or a ``concurrent.futures.Executor``.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> model = bf.exact.MatrixNormal("period", bf.load_example("elnino"))
    >>> bf.audit(model, runs=20, random_seed=1).passed
    True
    """
    pilot, seed = Pilot.of(model, contrast, unit, "audit"), resolve_seed(random_seed)
    runs = (20 if pilot.model.family.sampled else 60) if runs is None else runs
    check_count("runs", runs, 2)
    check_probability("level", level)
    size, length = pilot.standard_error / DESIGNED_ERROR, len(pilot.curves.axis)
    effects = {shape: np.kron(size, planted_effect(shape, length)) for shape in ("none", *SHAPES)}
    if surface := surface_of(pilot.curves):
        effects = {shape: size * planted_surface(shape, surface) for shape in ("none", *SURFACE_SHAPES)}
    effects["measured"] = measured_effect(pilot.shape, np.sqrt(pilot.variance) / DESIGNED_ERROR)
    seeds = np.random.default_rng(seed).integers(2**31, size=(len(effects), runs))
    tasks = [
        _Run(pilot, effect, level, int(s))
        for effect, seed_row in zip(effects.values(), seeds)
        for s in seed_row
    ]
    scores = run_tasks(_run, tasks, executor, f"{pilot.model.family.title}: auditing")
    rows = {shape: tally(scores[i * runs : (i + 1) * runs]) for i, shape in enumerate(effects)}
    table = pd.DataFrame(rows | {"all": tally(scores)}).T.rename_axis("effect").astype({"runs": int})
    power = ["power", "power_se"]
    table.loc["none", power], table.loc["all", power] = np.nan, tally(scores[runs:])[power]
    return Audit(table, level, _notes(pilot, runs), seed)
