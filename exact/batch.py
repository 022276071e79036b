"""One exact analysis of many data sets at once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
import scipy  # loads its slow stats module only on use

from bayesfanova._errors import InputError, check_probability, warn, without_warnings
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers import read_curves
from bayesfanova.exact.grove.model import GroveArguments, MarkovGrove
from bayesfanova.exact.projections import Projections
from bayesfanova.posterior import discoveries
from bayesfanova.runtime.files import Place
from bayesfanova.runtime.tasks import Executor, batches, one_blas_thread, run_tasks
from bayesfanova.wavelets.pooling import pooled_resolution

Source: TypeAlias = Curves | Place | pd.DataFrame

_COLUMNS = ["dataset", "term", "pjap", "log_bayes_factor", "log_evidence", "note", "error", "p_value"]


def _p_value(problem: WaveletProblem, term: int) -> float:
    tested = problem.term == term
    projections = Projections(problem.d, problem.X[:, ~tested])
    if projections.dof == tested.sum():  # with no replicates, every rotation is the same
        return np.nan
    return projections.rotation_test(problem.X[:, tested], pooled_resolution(problem.transform.tier))


def _rows(formula: str, options: GroveArguments, name: Hashable, source: Source) -> list[tuple[object, ...]]:
    curves = source if isinstance(source, Curves) else read_curves(source)
    fit = MarkovGrove(formula, curves, **options).fit(random_seed=0).internals
    terms, note = fit.problem.design.terms, " ".join(fit.engine.warnings() + fit.warnings())
    if len(terms) == 1:
        raise InputError("The formula has no term to test.")
    tests = {
        terms[t]: (*fit.null_test(t)[1:], fit.log_evidence, note, "", _p_value(fit.problem, t))
        for t in range(1, len(terms))
    }
    return [(name, term, *test) for term, test in tests.items()]


def _analyse(
    formula: str, options: GroveArguments, items: Sequence[tuple[Hashable, Source]]
) -> list[tuple[object, ...]]:
    rows = []
    with one_blas_thread(), without_warnings():  # they go into the table
        for name, source in items:
            try:
                rows += _rows(formula, options, name, source)
            except Exception as error:  # whatever is wrong with one data set, the others go on
                rows.append(
                    (name, "", np.nan, np.nan, np.nan, "", str(error) or type(error).__name__, np.nan)
                )
    return rows


def screen(
    formula: str,
    datasets: Mapping[Hashable, Source] | Sequence[Source],
    *,
    fdr: float = 0.1,
    executor: Executor = None,
    **options: Unpack[GroveArguments],
) -> pd.DataFrame:
    """Fit one formula to many independent data sets, and call effects at a false discovery rate across them.

    A call needs both a high PJAP and a small p-value from a rotation test, which holds whatever the curves'
    covariance. Benjamini and Hochberg's rule on those p-values keeps the rate.

    Parameters
    ----------
    formula : str
    datasets : dict or sequence
        Each a `Curves`, or anything that `read_curves` takes.
    fdr : float
        For each term.
    executor : optional
        A Dask client, a scheduler address or a ``concurrent.futures.Executor``.
    **options
        As for `MarkovGrove`. Set ``prior_null`` to the share of data sets that you expect to be null.

    Returns
    -------
    DataFrame
        A row for each data set and term: ``dataset``, ``term``, ``pjap``, ``log_bayes_factor``,
        ``log_evidence``, ``note`` (warnings), ``error``, ``p_value`` and ``called``.
        A data set that cannot be fitted has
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
        likely = discoveries.flag(rows["pjap"].to_numpy(), fdr)
        p_values = np.where(likely, rows["p_value"].fillna(1 - rows["pjap"]), 1.0)
        table.loc[rows.index, "called"] = scipy.stats.false_discovery_control(p_values) <= fdr
    return table
