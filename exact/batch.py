"""Many exact analyses at once: of many data sets, or of one under several formulas."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesfanova._errors import InputError, check_probability, warn, without_doubts
from bayesfanova.core.fit import check_same_data
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers import read_curves
from bayesfanova.exact.evidence import EvidenceFit
from bayesfanova.exact.grove.model import GroveArguments, MarkovGrove
from bayesfanova.posterior import discoveries
from bayesfanova.runtime.files import Place
from bayesfanova.runtime.tasks import Executor, batches, one_blas_thread, run_tasks

Source: TypeAlias = Curves | Place | pd.DataFrame

_COLUMNS = ["dataset", "term", "pjap", "log_bayes_factor", "log_evidence", "note", "error"]


def _rows(formula: str, options: GroveArguments, name: Hashable, source: Source) -> list[tuple[object, ...]]:
    curves = source if isinstance(source, Curves) else read_curves(source)
    fit = MarkovGrove(formula, curves, **options).fit(random_seed=0)
    terms, note = fit.posed.design.terms, " ".join(fit.model.doubts() + fit.doubts())
    if len(terms) == 1:
        raise InputError("The formula has no term to test.")
    return [(name, terms[t], *fit.null_test(t)[1:], fit.log_evidence, note, "") for t in range(1, len(terms))]


def _analyse(
    formula: str, options: GroveArguments, items: Sequence[tuple[Hashable, Source]]
) -> list[tuple[object, ...]]:
    rows = []
    with one_blas_thread(), without_doubts():  # they go into the table
        for name, source in items:
            try:
                rows += _rows(formula, options, name, source)
            except Exception as error:  # whatever is wrong with one data set, the others go on
                rows.append((name, "", np.nan, np.nan, np.nan, "", str(error) or type(error).__name__))
    return rows


def screen(
    formula: str,
    datasets: Mapping[Hashable, Source] | Sequence[Source],
    *,
    fdr: float = 0.1,
    executor: Executor = None,
    **options: Unpack[GroveArguments],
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
    items: list[tuple[Hashable, Source]] = list(
        datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets)
    )
    found = run_tasks(partial(_analyse, formula, options), batches(items, 100), executor, "Screening")
    table = pd.DataFrame([row for batch in found for row in batch], columns=_COLUMNS).assign(called=False)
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


def bayes_factors(
    fits: Mapping[str, EvidenceFit], *, prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Bayes factors and posterior probabilities among exact fits of the same curves.

    Each evidence is taken at its own estimated hyperparameters, which favours larger models a little.

    Parameters
    ----------
    fits : dict of exact fits
    prior : dict, optional
        A positive weight for each name; equal by default.

    Returns
    -------
    DataFrame
        By name, the likeliest first: ``log_evidence``, ``log_bayes_factor`` against the highest evidence,
        and ``probability``.
    """
    check_same_data(fits)
    if sampled := [name for name, fit in fits.items() if not isinstance(fit, EvidenceFit)]:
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
