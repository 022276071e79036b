"""MCMC against an exact posterior, with a verdict."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesfanova._errors import InputError, check_count, worded
from bayesfanova.api.fit import Fit
from bayesfanova.api.model import Model
from bayesfanova.checks.agreement import agreement, running_error
from bayesfanova.checks.joint import JointTest
from bayesfanova.core.draws import Run
from bayesfanova.core.posterior import Posterior
from bayesfanova.exact.fit import ExactFit
from bayesfanova.exact.grove.fit import GroveFit
from bayesfanova.exact.grove.model import GroveEngine
from bayesfanova.exact.matrix_normal.model import MatrixNormalFit
from bayesfanova.exact.matrix_normal.posterior import MatrixNormalPosterior
from bayesfanova.exact.oracles.grove import chosen_nodes, grove_marginals, grove_sums
from bayesfanova.exact.oracles.marginals import Marginals, matrix_marginals
from bayesfanova.exact.oracles.probes import Probes, curve_probes, probed
from bayesfanova.models.grove.model import SampledGroveEngine
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.run import Controls
from bayesfanova.models.validation.cases import Case, Plan
from bayesfanova.posterior.arviz import Container, posterior_of
from bayesfanova.report.checked import Checked
from bayesfanova.runtime.limits import usable_cores
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FALSE_ALARM = 0.01  # the chance that a correct sampler fails, over all comparisons together
ENOUGH, FEWEST, RHAT = 400, 100, 1.05  # effective draws to pass and to be judged at all; R-hat to pass
UNMIXED = 1.1  # the R-hat past which none of a run's comparisons is judged


@dataclass(repr=False)
class Validation(Checked):
    """What `validate` returns. It prints as a table.

    Attributes
    ----------
    comparisons : DataFrame
        A row for each ``setting``, ``quantity``, flat ``index`` and ``statistic``, with ``mcmc``, ``exact``,
        ``mcse``, ``z``, the exact ``sd``, ``r_hat`` and ``ess``. Index -1 pools a quantity's elements. A
        quantile is compared through the share of draws below the exact one.
    errors : dict of Series
        For each setting, the error of the posterior means in exact standard deviations, by number of draws.
    checked, unchecked : list of str
        The settings that were run, and what they leave out.
    random_seed : int or None
    """

    comparisons: pd.DataFrame
    errors: dict[str, pd.Series]
    checked: list[str]
    unchecked: list[str]
    random_seed: int | None
    title = "Validation of the sampler"

    @property
    def threshold(self) -> float:
        """The |z| that a correct sampler exceeds anywhere with probability 1%, by Bonferroni's bound."""
        return float(-ndtri(FALSE_ALARM / 2 / len(self.comparisons)))

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" (the sampler is wrong) and "inconclusive" (too few draws, or poor mixing)."""
        rows = self.comparisons
        ess = rows["ess"].fillna(rows.groupby("setting")["ess"].transform("min"))
        beyond = ~(rows["z"].abs() <= self.threshold)
        # One variable that has not mixed biases the others, however large their own ESS looks.
        unmixed = rows.groupby("setting")["r_hat"].transform("max") > UNMIXED
        if (beyond & ~(ess < FEWEST) & ~unmixed).any():
            return "failed"
        mixed = rows["ess"].min() >= ENOUGH and not rows["r_hat"].max() > RHAT
        return "passed" if mixed and not beyond.any() else "inconclusive"

    @property
    def passed(self) -> bool:
        """Whether the verdict is "passed"."""
        return self.verdict == "passed"

    @property
    def table(self) -> pd.DataFrame:
        """For each setting, quantity and statistic: how many comparisons, and the worst |z|, R-hat and ESS."""
        rows = self.comparisons
        rows = rows.assign(
            z=rows["z"].abs(), statistic=rows["statistic"].str.replace(r".*quantile", "quantiles", regex=True)
        )
        rows.loc[rows["setting"] == "joint", "statistic"] = "all"
        groups = rows.groupby(["setting", "quantity", "statistic"], sort=False)
        return groups.agg(
            comparisons=("z", "size"), largest_z=("z", "max"), r_hat=("r_hat", "max"), ess=("ess", "min")
        )

    def plot(self) -> Figure:
        """Draw MCMC against exact, the z-scores against N(0, 1), and error against draws; returns the Figure."""
        from bayesfanova.plots.checks import plot_validation

        return plot_validation(self.comparisons, self.errors, self.threshold, self.verdict)

    @property
    def conclusion(self) -> str:
        """The verdict in a sentence or two."""
        rows = self.comparisons
        worst = rows.loc[rows["z"].abs().idxmax()]
        largest = (
            f"The largest of {len(rows)} errors is {abs(worst['z']):.1f} Monte Carlo standard errors, "
            f"against a limit of {self.threshold:.1f}"
        )
        if self.verdict == "passed":
            return f"PASSED. {largest}."
        if self.verdict == "failed":
            what, of = worst[
                ["quantity", "statistic"] if worst["setting"] == "joint" else ["statistic", "quantity"]
            ]
            where = f"the {what} of {of} ({worst['setting']})"
            return f"FAILED: the sampler is wrong. {largest}, in {where}."
        signs = {
            f" ESS falls to {np.floor(rows['ess'].min()):.0f} (aim for {ENOUGH}).": rows["ess"].min()
            < ENOUGH,
            f" R-hat reaches {rows['r_hat'].max():.3f} (aim for {RHAT}).": rows["r_hat"].max() > RHAT,
        }
        reasons = "".join(sign for sign in signs if signs[sign])
        advice = worded("draws or thin", "--draws or --thin")
        cause = "the chains have not mixed" if rows["r_hat"].max() > UNMIXED else "too few draws to tell"
        return f"INCONCLUSIVE: {cause}. {largest}.{reasons} Raise {advice}."

    def shown(self) -> tuple[list[str], pd.DataFrame]:
        notes = [f"Checked: {line}" for line in self.checked] + [f"Not checked: {'; '.join(self.unchecked)}."]
        table, formats = self.table, {"largest_z": "{:.2f}", "r_hat": "{:.3f}", "ess": "{:.0f}"}
        return notes, table.assign(
            **{name: table[name].map(form.format, "ignore") for name, form in formats.items()}
        )


def _own_draws(
    result: Container, exact: Posterior, nodes: np.ndarray, probes: Probes
) -> dict[str, np.ndarray]:
    posterior = posterior_of(result)
    design = exact.problem.design
    length = len(exact.problem.grid)
    shapes = {"B": (len(design.columns), length), "gamma": (len(design.terms), length), "s": (length,)}
    if not hasattr(posterior, "data_vars") or "B" not in posterior:
        raise InputError(
            "Give an ArviZ result whose posterior has B (column, node), and optionally gamma (term, node) and s (node)."
        )
    draws = {}
    for name in (name for name in shapes if name in posterior):
        values = posterior[name].transpose("chain", "draw", ...).values
        if (
            values.shape[2:] != shapes[name]
            or not np.isfinite(values).all()
            or (name == "s" and values.min() <= 0)
        ):
            raise InputError(
                f"{name} must be finite{' and positive' if name == 's' else ''}, with shape {shapes[name]} in "
                f"each draw as in exact.problem(); it has {values.shape[2:]}."
            )
        draws["log s" if name == "s" else name] = (
            np.log(values[..., nodes]) if name == "s" else values[..., nodes]
        )
        draws |= probed(values, probes) if name == "B" else {}
    check_count("The number of draws", values.shape[1], 10)
    return draws


_Compared = tuple[pd.DataFrame, pd.Series]


def _compare(name: str, exact: Mapping[str, Marginals], drawn: Mapping[str, np.ndarray]) -> _Compared:
    series = {quantity: drawn[quantity].reshape(*drawn[quantity].shape[:2], -1) for quantity in exact}
    with working(f"Comparing with the {name} oracle"):
        tables = [agreement(series[key], exact[key]).assign(setting=name, quantity=key) for key in exact]
    first = next(iter(series))
    return pd.concat(tables), running_error(series[first], exact[first])


def _validation(
    results: Mapping[str, _Compared], checked: list[str], unchecked: list[str], seed: int | None
) -> Validation:
    comparisons = pd.concat([table for table, _ in results.values()], ignore_index=True)
    comparisons = comparisons[["setting", "quantity", *comparisons.columns.drop(["setting", "quantity"])]]
    errors = {name: error for name, (_, error) in results.items() if len(error)}
    return Validation(comparisons, errors, checked, [*unchecked, "whether the model suits your data"], seed)


def _own_sampler(result: Container, fit: object) -> Validation:
    if not isinstance(fit, GroveFit | MatrixNormalFit):
        raise InputError(
            "The second argument is the exact fit, of bayesfanova.exact.MarkovGrove or MatrixNormal."
        )
    exact = fit.internals
    design, length = exact.problem.design, len(exact.problem.grid)
    nodes = chosen_nodes(length, len(design.columns), len(design.terms))
    probes = curve_probes(exact.problem)
    draws = _own_draws(result.idata if isinstance(result, Fit) else result, exact, nodes, probes)
    # Only a grove can switch an effect off, so such draws are of a matrix normal fit's grove.
    if isinstance(exact, MatrixNormalPosterior) and draws["B"].all() and np.all(draws.get("gamma", 1)):
        if exact.exact.df <= 2:
            raise InputError(
                "With under three residual degrees of freedom, the effects have no variance to compare."
            )
        case = "matrix normal"
        oracle = "the matrix normal posterior"
        known = matrix_marginals(exact.exact, nodes, probes)
    else:
        grove = fit.grove.internals
        case, oracle = "pyramid", "the grove's pyramid"
        known = grove_marginals(grove.exact, nodes) | grove_sums(grove.exact, probes)
    marginals = {name: part for name, part in known.items() if name in draws}
    description = (
        f"Your draws of {', '.join(name for name in marginals if name not in probes)} against {oracle}, at "
        f"{len(nodes)} of {length} coefficients; and B as curves at points, integrals and random projections."
    )
    return _validation({case: _compare(case, marginals, draws)}, [description], [], None)


def _sampled(given: object) -> SampledEngine[Posterior]:
    if isinstance(given, Fit):
        # A matrix normal fit has no sampler, so the grove that comes with it is checked.
        given = (given.grove if isinstance(given, MatrixNormalFit) else given).model
    if not isinstance(given, Model):
        raise InputError(
            "Give a model from bayesfanova.models, or an ArviZ result together with an exact fit."
        )
    model = given.internals
    if isinstance(model, GroveEngine):
        model = SampledGroveEngine.of(model.problem)
    if not isinstance(model, SampledEngine) or model.family.oracle is None:
        way = (
            "Use calibrate."
            if model.family.sampled
            else "Its posterior is exact, and has no sampler to check."
        )
        raise InputError(f"{model.family.name} has no oracle. {way}")
    model.refuse_edits("validate")
    return model


def plan_of(model: SampledEngine[Posterior]) -> Plan:
    with working(f"{model.family.title}: exact answers"):
        return resolve_name(f"bayesfanova.{model.family.oracle}")(model)


def _run(case: Case, run: Run, controls: Controls, executor: Executor, may_extend: bool) -> _Compared:
    controls = replace(controls, isolated=case.isolated)

    def compared(run: Run) -> _Compared:
        with working(f"Validating against the {case.name} oracle", shown=controls.shown):
            return _compare(case.name, case.exact, case.draws(case.model.sample(run, controls, executor)))

    table, errors = compared(run)
    if may_extend and table["ess"].min() < ENOUGH:  # decided by mixing alone, never by agreement
        return compared(replace(run, thin=run.thin * int(min(3 * ENOUGH / table["ess"].min(), 16))))
    return table, errors


def validate(
    model: Model | Fit | Container,
    exact: ExactFit | None = None,
    *,
    draws: int | None = None,
    random_seed: Seed = None,
    tune: int = 150,
    chains: int = 4,
    thin: int | None = None,
    sampler: str | None = None,
    executor: Executor = None,
    cores: int | None = None,
    progressbar: bool | str | None = None,
    callback: Callable[..., None] | None = None,
    **options: object,
) -> Validation:
    """Run a model's sampler where its posterior is known exactly, and compare the two.

    Means, variances, quantiles and probabilities are compared as z = (MCMC - exact) / MCSE. So are the
    effects' values at points, integrals and random projections, which show how coefficients vary together. A joint
    test then covers what no oracle can: your own formula and options, with every parameter sampled.

    Parameters
    ----------
    model
        Any model from `bayesfanova.models`, or a fit of one. With ``exact``, it is instead the ArviZ result
        of your own sampler for ``exact.problem()``, with the variables ``B`` (column, node) and optionally
        ``gamma`` (term, node) and ``s`` (node).
    exact : ExactFit, optional
        Draws of a matrix normal posterior are laid out as in its ``idata``, where ``s`` is the diagonal of Sigma.
    draws : int, optional
        For each chain. By default 1,000, and a run that mixes too slowly is repeated once with more thinning.
    random_seed : int, optional
    tune, chains, thin, sampler, executor, cores, progressbar, callback, **options
        As for the model's ``fit``.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> bf.validate(bf.models.WFMM("period", bf.load_example("elnino")), random_seed=1).passed
    True
    """
    check_count("draws", 10 if draws is None else draws, 10)
    if exact is not None:
        return _own_sampler(model, exact)
    seed, sampled = resolve_seed(random_seed), _sampled(model)
    plan = plan_of(sampled)
    if sampler == "pymc":
        plan, thin = plan._replace(cases=[one for one in plan.cases if not one.isolated]), thin or 1
    if isinstance(model, MatrixNormalFit):
        plan.unchecked.append(
            "the matrix normal fit itself, which is exact: this is the sampler of its grove"
        )
    controls, results = Controls(cores, progressbar, callback=callback, others=options), {}
    for number, case in enumerate(plan.cases):
        usual = 2 if case.isolated else 4
        run = case.model.plan(
            draws or 1000, tune, chains, usual if thin is None else thin, sampler, seed + number
        )
        results[case.name] = _run(case, run, controls, executor, draws is None)
    checked = [case.description for case in plan.cases]
    if sampler == "pymc":
        return _validation(
            results, checked, [*plan.unchecked, "what the oracles hold fixed or leave out"], seed
        )
    # Few draws leave the verdict inconclusive in any case.
    count = draws if draws is not None and draws < 1000 else None
    joint = JointTest(sampled, count, seed + len(plan.cases), cores or usable_cores())
    results["joint"] = joint.comparisons().assign(setting="joint"), pd.Series()
    return _validation(results, [*checked, joint.description], plan.unchecked + joint.left_out, seed)
