"""MCMC against an exact posterior, with a verdict."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesfanova._errors import InputError, check_count, without_doubts
from bayesfanova._runtime import Seed, resolve_seed
from bayesfanova.checks.agreement import agreement, running_error
from bayesfanova.checks.process_settings import process_settings
from bayesfanova.checks.setting import Setting
from bayesfanova.checks.wavelet_settings import chosen_nodes, grove_settings, mixed_settings
from bayesfanova.exact.fit import GroveFit
from bayesfanova.exact.oracles.grove import grove_marginals
from bayesfanova.posterior._arviz import posterior_of
from bayesfanova.posterior.fit import Fit
from bayesfanova.posterior.model import Model

FALSE_ALARM = 0.01  # the chance that a correct sampler fails, over all comparisons together
ENOUGH, FEWEST, RHAT = 400, 100, 1.05  # effective draws to pass and to be judged at all; R-hat to pass


@dataclass(repr=False)
class Validation:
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

    @property
    def threshold(self) -> float:
        """The |z| that a correct sampler exceeds anywhere with probability 1%, by Bonferroni's bound."""
        return float(-ndtri(FALSE_ALARM / 2 / len(self.comparisons)))

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" (the sampler is wrong) and "inconclusive" (too few draws to tell)."""
        rows = self.comparisons
        ess = rows["ess"].fillna(rows.groupby("setting")["ess"].transform("min"))
        beyond = ~(rows["z"].abs() <= self.threshold)
        if (beyond & ~(ess < FEWEST)).any():
            return "failed"
        return (
            "passed"
            if not beyond.any() and rows["ess"].min() >= ENOUGH and not rows["r_hat"].max() > RHAT
            else "inconclusive"
        )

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
        groups = rows.groupby(["setting", "quantity", "statistic"], sort=False)
        return groups.agg(
            comparisons=("z", "size"), largest_z=("z", "max"), r_hat=("r_hat", "max"), ess=("ess", "min")
        )

    def plot(self) -> Any:
        """Draw MCMC against exact, the z-scores against N(0, 1), and error against draws; returns the Figure."""
        from bayesfanova.report.checks import plot_validation

        return plot_validation(self)

    def _conclusion(self) -> str:
        rows = self.comparisons
        worst = rows.loc[rows["z"].abs().idxmax()]
        largest = (
            f"The largest of {len(rows)} errors is {abs(worst['z']):.1f} Monte Carlo standard errors, "
            f"against a limit of {self.threshold:.1f}"
        )
        return {
            "passed": f"PASSED. {largest}.",
            "failed": (
                f"FAILED: the sampler is wrong. {largest}, in the {worst['statistic']} of "
                f"{worst['quantity']} ({worst['setting']})."
            ),
            "inconclusive": f"INCONCLUSIVE: too few draws to tell. {largest}, but ESS falls to "
            f"{rows['ess'].min():.0f} (aim for {ENOUGH}) and R-hat reaches {rows['r_hat'].max():.3f}. "
            "Raise draws or thin.",
        }[self.verdict]

    def __repr__(self) -> str:
        formats = {"largest_z": "{:.2f}".format, "r_hat": "{:.3f}".format, "ess": "{:.0f}".format}
        notes = [f"Checked: {line}" for line in self.checked] + [f"Not checked: {'; '.join(self.unchecked)}."]
        lines = [textwrap.fill(line, 100, subsequent_indent="  ") for line in (*notes, self._conclusion())]
        return "\n".join(
            [*lines[:-1], "", self.table.to_string(formatters=formats, na_rep=""), "", lines[-1]]
        )


def _own_draws(result: Any, exact: GroveFit, nodes: np.ndarray) -> dict[str, np.ndarray]:
    posterior, design, length = posterior_of(result), exact.model._design, len(exact.model.data.grid)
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
                f"{name} must be finite{' and positive' * (name == 's')}, with shape {shapes[name]} in "
                f"each draw as in exact.problem(); it has {values.shape[2:]}."
            )
        draws["log s" if name == "s" else name] = (
            np.log(values[..., nodes]) if name == "s" else values[..., nodes]
        )
    check_count("The number of draws", values.shape[1], 10)
    return draws


def _own_sampler(result: Any, exact: Any) -> Setting:
    if not isinstance(exact, GroveFit):
        raise InputError(
            "The second argument is the exact fit, from bayesfanova.exact.MarkovGrove(...).fit()."
        )
    design, length = exact.model._design, len(exact.model.data.grid)
    nodes = chosen_nodes(length, len(design.columns), len(design.terms))
    draws = _own_draws(result.idata if isinstance(result, Fit) else result, exact, nodes)
    marginals = {name: part for name, part in grove_marginals(exact._exact, nodes).items() if name in draws}
    description = (
        f"Your draws of {', '.join(marginals)} against the pyramid, at {len(nodes)} of {length} coefficients."
    )
    return Setting("pyramid", description, None, marginals, lambda _: draws)


def _settings(model: Any) -> tuple[list[Setting], list[str]]:
    if not isinstance(model, Model):
        raise InputError(
            "Give a model from bayesfanova.models, or an ArviZ result together with an exact fit."
        )
    with without_doubts():
        if model._kind == "exact":
            from bayesfanova.models import MarkovGrove

            model = MarkovGrove(model.formula, model.data, **model._options)  # type: ignore[arg-type]
        build = {"grove": grove_settings, "wfmm": mixed_settings, "robust": mixed_settings}.get(
            model._kind, process_settings
        )
        settings, unchecked = build(model)
    if not settings:
        raise InputError("Validation needs at least 3 curves.")
    return settings, unchecked


def _compare(setting: Setting, fit: Any) -> tuple[pd.DataFrame, pd.Series]:
    drawn = setting.draws(fit)
    series = {name: drawn[name].reshape(*drawn[name].shape[:2], -1) for name in setting.exact}
    tables = [
        agreement(series[name], exact).assign(setting=setting.name, quantity=name)
        for name, exact in setting.exact.items()
    ]
    first = next(iter(series))
    return pd.concat(tables), running_error(series[first], setting.exact[first])


def _run(
    setting: Setting, draws: int | None, seed: int, options: dict[str, Any]
) -> tuple[pd.DataFrame, pd.Series]:
    options = {"thin": 1 if options.get("sampler") == "pymc" else 4} | options
    table, errors = _compare(setting, setting.model._fit(draws or 1000, random_seed=seed, **options))
    if draws is None and table["ess"].min() < ENOUGH:  # decided by mixing alone, never by agreement
        options["thin"] *= int(min(3 * ENOUGH / table["ess"].min(), 16))
        return _compare(setting, setting.model._fit(1000, random_seed=seed, **options))
    return table, errors


def validate(
    model: Any,
    exact: GroveFit | None = None,
    *,
    draws: int | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> Validation:
    """Run a model's sampler where its posterior is known exactly, and compare the two.

    Means, variances, quantiles and probabilities are compared as z = (MCMC - exact) / MCSE.

    Parameters
    ----------
    model
        Any model from `bayesfanova.models`, or a fit of one. With ``exact``, it is instead the ArviZ result
        of your own sampler for ``exact.problem()``, with the variables ``B`` (column, node) and optionally
        ``gamma`` (term, node) and ``s`` (node).
    exact : GroveFit, optional
    draws : int, optional
        For each chain. By default 1,000, and a run that mixes too slowly is repeated once with more thinning.
    random_seed : int, optional
    **options
        Passed on to the model's ``fit``, such as ``chains``, ``thin`` or ``sampler="pymc"``.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> bf.validate(bf.models.WFMM("period", bf.load_example("elnino")), random_seed=1).passed
    True
    """
    check_count("draws", 10 if draws is None else draws, 10)
    seed = None if exact is not None else resolve_seed(random_seed)
    settings, unchecked = (
        ([_own_sampler(model, exact)], [])
        if seed is None
        else _settings(model.model if isinstance(model, Fit) else model)
    )
    results = {
        setting.name: _compare(setting, None)
        if seed is None
        else _run(setting, draws, seed + number, options)
        for number, setting in enumerate(settings)
    }
    comparisons = pd.concat([table for table, _ in results.values()], ignore_index=True)
    errors = {name: error for name, (_, error) in results.items()}
    comparisons = comparisons[["setting", "quantity", *comparisons.columns[:-2]]]
    checked = [setting.description for setting in settings]
    return Validation(comparisons, errors, checked, [*unchecked, "whether the model suits your data"], seed)
