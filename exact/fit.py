"""An exact fit: probabilities of effects, Bayes factors, and predictive densities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._runtime import Seed, require_memory, track
from bayesfanova.exact._posterior import GrovePosterior
from bayesfanova.exact._problem import with_curve, without_curve
from bayesfanova.exact.permutation import PermutationTest, permutation_test
from bayesfanova.posterior import discoveries
from bayesfanova.posterior.fit import WaveletFit, draws_dataset
from bayesfanova.posterior.function import FunctionPosterior


class GroveDraws(WaveletFit):
    """What follows from draws of B and s when curves are independent, however the draws were made."""

    def _log_likelihood(self) -> np.ndarray:
        d, X, s = self.model._coefficients, self.model._design.X, self._flat("s")
        result = np.empty((len(s), len(d)))
        for chunk in self._chunks(d.size):
            misfit = ((d - X @ self._effects(chunk)) ** 2 @ (1 / s[chunk, :, None]))[..., 0]
            result[chunk] = -0.5 * (
                misfit + np.log(2 * np.pi * s[chunk].astype(float)).sum(axis=1, keepdims=True)
            )
        return result - d.shape[1] * np.log(self.model._prior["scale"])

    def _replicates(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for draw in self._some_draws(count):
            mean = self.model._design.X @ self._effects(draw)
            yield self._to_curves(rng.normal(mean, np.sqrt(self._flat("s")[draw])))

    @cached_property
    def _exact(self) -> GrovePosterior:
        return GrovePosterior(self.model._nodes, self.model._tables)

    def _held_out(self, curves: Any) -> np.ndarray:
        model, exact = self.model, self._exact
        pairs = zip(model._design.rows(curves.design), model._coefficients_of(curves.values, model._prior))
        grown = [GrovePosterior(with_curve(exact.nodes, x, d), exact.tables).log_evidence for x, d in pairs]
        return np.array(grown) - exact.log_evidence - len(self._grid) * np.log(model._prior["scale"])


class GroveFit(GroveDraws):
    """The exact posterior of a `MarkovGrove`. It also has everything that `Fit` has."""

    @property
    def _draw_bytes(self) -> float:
        return 8.0 * self._run["draws"] * len(self._grid) * (len(self.model._design.columns) + 3)

    @cached_property
    def _raw_draws(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(
            self._draw_bytes, f"{self._run['draws']} draws", "Ask for fewer draws; means need none."
        )
        return self._exact.draw(self._run["draws"], self._rng(0))

    @cached_property
    def _posterior(self) -> xr.Dataset:  # type: ignore[override]
        if "posterior" in self._groups:
            return self._groups["posterior"]
        states, B = self._raw_draws
        design = self.model._design
        variables = {
            "B": (("column", "node"), B[None]),
            "gamma": (("term", "node"), np.moveaxis(self._exact.bits.astype(np.int8)[:, states], 0, 1)[None]),
            "s": (("node",), self._exact.draw_variances(B, self._rng(1))[None]),
        }
        return draws_dataset(variables, {"column": design.columns, "term": design.terms})

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, self._run["draws"]

    def _groups_to_save(self) -> dict[str, xr.Dataset]:
        # Past 1 GB the seed stands in for the draws.
        return {"posterior": self._posterior} if self._draw_bytes < 1e9 else self._groups

    def _effects(self, draws: Any) -> np.ndarray:
        return np.ascontiguousarray((self._flat("B") if self._groups else self._raw_draws[1])[draws])

    def _mean_effects(self) -> np.ndarray:
        return self._exact.mean

    def _monitored(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def log_evidence(self) -> float:
        """The log marginal density of all the curves in their own units, given the hyperparameters."""
        return self._exact.log_evidence - self.model.data.values.size * float(
            np.log(self.model._prior["scale"])
        )

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The values used, in a form that ``MarkovGrove(hyperparameters=...)`` takes."""
        return dict(self.model._prior["hyperparameters"])

    @property
    def converged(self) -> bool:
        """Whether the hyperparameter search converged."""
        return self.model._prior["converged"]

    def _null_test(self, term: int, shape_only: bool = False) -> tuple[float, float, float]:
        return self._exact.null_test(term, int(shape_only or not self.model._options["shift"]))

    @cached_property
    def _tests(self) -> pd.DataFrame:
        terms = self.model._design.terms
        rows = [(*self._null_test(t), self._null_test(t, True)[1]) for t in range(1, len(terms))]
        columns = ["prior_null", "pjap", "log_bayes_factor", "pjap_shape"]
        return pd.DataFrame(rows, index=pd.Index(terms[1:], name="term"), columns=columns, dtype=float)

    @property
    def pjap(self) -> Mapping[str, float]:
        """By term, the posterior probability of an effect anywhere. On real curves see `permutation_test`."""
        return _ByTerm(self, "pjap")

    @property
    def pjap_shape(self) -> Mapping[str, float]:
        """By term, the paper's PJAP, which leaves out a vertical shift."""
        return _ByTerm(self, "pjap_shape")

    @property
    def log_bayes_factor(self) -> Mapping[str, float]:
        """By term, the natural log of the Bayes factor for an effect; it stays finite where PJAP rounds to 1."""
        return _ByTerm(self, "log_bayes_factor")

    @cached_property
    def pmap(self) -> pd.DataFrame:
        """P(term on | data): a column for each term, and a row for each node, indexed by ``level`` and ``k``.

        Level 0 is the root, and level -1 the scaling coefficient.
        """
        transform = self.model._transform
        place = [transform.tier - 1, np.arange(len(transform.tier)) - transform.starts[transform.tier]]
        index = pd.MultiIndex.from_arrays(place, names=["level", "k"])
        return pd.DataFrame(self._exact.pmap.T, index=index, columns=self.model._design.terms)

    def calls(self, term: str, fdr: float = 0.1) -> pd.DataFrame:
        """The nodes at which ``term`` is called at a Bayesian FDR: ``level``, ``k``, position ``x`` and ``pmap``."""
        table = self.pmap[self.model._design.term_name(term)].rename("pmap").reset_index()
        places = self.model._transform.location * len(self._grid) - 0.5
        table.insert(2, "x", np.interp(places, np.arange(len(self._grid)), self._grid))
        table = table if self.model._options["shift"] else table.iloc[1:]
        return table[discoveries.flag(table["pmap"].to_numpy(), fdr)].reset_index(drop=True)

    def plot_pmap(self, term: str, *, ax: Any = None) -> Any:
        """Draw a term's PMAP by location and scale; returns the Axes."""
        from bayesfanova.report.wavelet import plot_pmap

        return plot_pmap(self, self.model._design.term_name(term), ax)

    def contrast(
        self,
        variable: str,
        first: Any,
        second: Any,
        *,
        at: Mapping[str, Any] | None = None,
        shape_only: bool = False,
    ) -> FunctionPosterior:
        """As `Fit.contrast`; ``shape_only`` leaves out the scaling coefficient, so that each draw has mean zero."""
        f = super().contrast(variable, first, second, at=at)
        if not shape_only:
            return f
        mean = f.mean.values - f.mean.values.mean()
        shape = self._function(lambda: (f.draws - f.draws.mean("x")).values, f"{f.name} (shape)", mean)
        shape._is_difference = True
        return shape

    def permutation_test(
        self,
        term: str,
        permutations: int = 199,
        *,
        within: str | list[str] | None = None,
        between: str | list[str] | None = None,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> PermutationTest:
        """Test a term by its log Bayes factor, refitting the hyperparameters for each permutation.

        Parameters
        ----------
        term : str
        permutations : int
        within : str or list of str, optional
            Permute only inside these blocks, as for conditions that every subject meets. By default the
            blocks are the other factors' cells, where those leave enough to permute.
        between : str or list of str, optional
            Exchange whole blocks, as for groups of subjects with several curves each.
        random_seed : int, optional
        executor : optional
            A Dask client, a scheduler address or a ``concurrent.futures.Executor``.
        """
        return permutation_test(self.model, term, permutations, within, between, random_seed, executor)

    def loo(self) -> pd.Series:
        """Exact log p(curve i | the other curves) in the data's units, at the fitted hyperparameters."""
        model, exact = self.model, self._exact
        pairs = track(zip(model._design.X, model._coefficients), len(model.data), "Leaving out curves")
        rest = [GrovePosterior(without_curve(exact.nodes, x, d), exact.tables).log_evidence for x, d in pairs]
        densities = exact.log_evidence - np.array(rest) - len(self._grid) * np.log(model._prior["scale"])
        return pd.Series(densities, name="elpd").rename_axis("curve")

    def problem(self) -> xr.Dataset:
        """The standardised data and prior whose posterior this is, for checking a sampler of your own.

        Returns
        -------
        Dataset
            ``d`` (curve, node), ``X`` (curve, column), ``term_of_column``, ``parent`` (-1 at a root, whose
            parent counts as off), ``slab`` (term, node), ``p_on`` (term, node, parent_state), and the inverse-gamma
            ``s_shape`` and ``s_rate`` (node). With an infinite nu, ``s`` (node) replaces those two.
        """
        model, tables = self.model, self._exact.tables
        tier = model._transform.tier
        variables: dict[str, Any] = {
            "d": (("curve", "node"), model._coefficients),
            "X": (("curve", "column"), model._design.X),
            "term_of_column": ("column", model._design.term_of_column),
            "parent": ("node", model._transform.parent),
            "slab": (("term", "node"), tables.slab[tier].T),
            "p_on": (("term", "node", "parent_state"), tables.on[tier].transpose(1, 0, 2)),
        }
        if tables.spread:
            variables |= {
                "s_shape": 1 / tables.spread,
                "s_rate": ("node", tables.noise[tier] / tables.spread),
            }
        else:
            variables["s"] = ("node", tables.noise[tier])
        return xr.Dataset(
            variables, coords={"column": model._design.columns, "term": model._design.terms}
        ).copy(deep=True)

    def _doubts(self) -> list[str]:
        advice = (
            "The hyperparameter search did not converge. Fix some with hyperparameters=, such as nu or alpha."
        )
        return [] if self.converged else [advice]

    def _tables(self) -> dict[str, pd.DataFrame]:
        title = "Evidence for each term (PJAP runs high on real curves: confirm it with a permutation test)"
        return {title: self._tests} if len(self._tests) else {}


class _ByTerm(dict[str, float]):
    """A dict by term that also takes a term as the formula spells it, such as "C(subject)"."""

    def __init__(self, fit: GroveFit, column: str) -> None:
        super().__init__(fit._tests[column].items())
        self._term_name = fit.model._design.term_name

    def __missing__(self, key: str) -> float:
        if self._term_name(key) not in self:
            raise KeyError(key)
        return self[self._term_name(key)]
