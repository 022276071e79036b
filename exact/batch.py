"""Many exact analyses at once: of many data sets, or of one under several formulas."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from bayesfanova._errors import InputError, check_probability, warn
from bayesfanova._runtime import run_tasks
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers import read_curves
from bayesfanova.exact.fit import GroveFit
from bayesfanova.exact.grove import MarkovGrove
from bayesfanova.posterior import discoveries
from bayesfanova.posterior.fit import check_same_data

_COLUMNS = ["dataset", "term", "pjap", "log_bayes_factor", "log_evidence", "note", "error"]


def _analyse(formula: str, options: dict[str, Any], items: list[tuple[Any, Any]]) -> list[tuple[Any, ...]]:
    rows: list[tuple[Any, ...]] = []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they go into the table
        for name, source in items:
            try:
                fit = MarkovGrove(
                    formula, source if isinstance(source, Curves) else read_curves(source), **options
                ).fit(random_seed=0)
                note = " ".join(fit.model._doubts() + fit._doubts())
                tests = {term: fit._null_test(t) for t, term in enumerate(fit.model._design.terms) if t}
                if not tests:
                    raise InputError("The formula has no term to test.")
                rows += [
                    (name, term, pjap, log_bf, fit.log_evidence, note, "")
                    for term, (_, pjap, log_bf) in tests.items()
                ]
            except Exception as error:  # whatever is wrong with one data set, the others go on
                rows.append((name, "", np.nan, np.nan, np.nan, "", str(error) or type(error).__name__))
    return rows


def screen(
    formula: str,
    datasets: Mapping[Any, Any] | Sequence[Any],
    *,
    fdr: float = 0.1,
    executor: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit one formula to many independent data sets, and call effects at a Bayesian FDR across them.

    Parameters
    ----------
    formula : str
    datasets : dict or sequence
        Each a `Curves`, or anything that `read_curves` takes.
    fdr : float
        For each term, the largest mean posterior null probability among the data sets called.
    executor : optional
        A Dask client, a scheduler address or a ``concurrent.futures.Executor``.
    **options
        As for `MarkovGrove`. Set ``prior_null`` to the share of data sets that you expect to be null:
        the FDR is only as good as that figure.

    Returns
    -------
    DataFrame
        A row for each data set and term: ``dataset``, ``term``, ``pjap``, ``log_bayes_factor``,
        ``log_evidence``, ``note`` (warnings), ``error`` and ``called``. A data set that cannot be fitted has
        one row, with its ``error``.
    """
    check_probability("fdr", fdr)
    items = list(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    tasks = [items[start : start + 100] for start in range(0, len(items), 100)]
    batches = run_tasks(partial(_analyse, formula, options), tasks, executor, "Screening")
    table = pd.DataFrame([row for batch in batches for row in batch], columns=_COLUMNS).assign(called=False)
    failed = table["error"] != ""
    if failed.all():
        raise InputError(
            f"No data set could be fitted. {table['error'].iloc[0] if len(table) else 'None was given.'}"
        )
    if failed.any():
        warn(f"{failed.sum()} of {len(items)} data sets could not be fitted; see the column 'error'.")
    for _, rows in table[~failed].groupby("term"):
        table.loc[rows.index, "called"] = discoveries.flag(rows["pjap"].to_numpy(), fdr)
    return table


def bayes_factors(fits: Mapping[str, GroveFit], *, prior: Mapping[str, float] | None = None) -> pd.DataFrame:
    """Bayes factors and posterior probabilities among exact fits of the same curves.

    Each evidence is taken at its own estimated hyperparameters, which favours larger models a little.

    Parameters
    ----------
    fits : dict of GroveFit
    prior : dict, optional
        A positive weight for each name; equal by default.

    Returns
    -------
    DataFrame
        By name, the likeliest first: ``log_evidence``, ``log_bayes_factor`` against the highest evidence,
        and ``probability``.
    """
    check_same_data(fits)
    if sampled := [name for name, fit in fits.items() if not isinstance(fit, GroveFit)]:
        raise InputError(
            f"{sampled[0]!r} is not an exact fit, so its evidence is unknown. Use bayesfanova.compare."
        )
    weights = np.array([1.0 if prior is None else prior.get(name, 0.0) for name in fits])
    if not (weights > 0).all():
        raise InputError(f"prior needs a positive weight for each of {list(fits)}.")
    evidence = np.array([fit.log_evidence for fit in fits.values()])
    table = {
        "log_evidence": evidence,
        "log_bayes_factor": evidence - evidence.max(),
        "probability": softmax(evidence + np.log(weights)),
    }
    return pd.DataFrame(table, index=list(fits)).iloc[np.argsort(-evidence - np.log(weights), kind="stable")]
