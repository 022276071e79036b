"""What the Gaussian and the robust functional mixed models share: data, compression and priors."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from bayesfanova._errors import InputError, check_choice, unknown
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.models._gaps import Gaps, find_gaps
from bayesfanova.models._pymc import pm
from bayesfanova.models._sampling import SampledModel
from bayesfanova.posterior.model import Prior, WaveletModel

# Of the data's variance: duplicate or noise-free curves still give a proper posterior.
VARIANCE_FLOOR = 1e-14
DROPPED_DF = 4.0  # of the coefficients that compression takes from the robust model


def variance_priors(s_guess: np.ndarray, q_scale: np.ndarray) -> np.ndarray:
    """The kernels' (a, b, c) for each cell and component, from arrays (strata, cells) and (terms, cells)."""
    residual = np.stack(np.broadcast_arrays(-1.0, 0.0, s_guess.T), axis=-1)
    random = np.stack(np.broadcast_arrays(0.5, 0.5 / q_scale.T, 0.0), axis=-1)
    return np.ascontiguousarray(np.concatenate([residual, random], axis=1))


class MixedModel(WaveletModel, SampledModel):
    """D = X B + Z U + E in the wavelet domain, with spike-and-slab fixed effects."""

    _takes = frozenset({"random", "missing"})

    def __init__(self, formula: Any, curves: Curves, options: dict[str, Any]) -> None:
        check_choice("selection", options["selection"], ("term", "column"))
        super().__init__(formula, curves, options)
        design = self._design
        if len(curves) <= len(design.columns):
            raise InputError(
                f"{len(curves)} curves leave nothing to estimate variances from, with {len(design.columns)} fixed "
                "effects. Drop terms, or use the exact model."
            )
        if options["compress"] is not None:
            if not 0 < options["compress"] < 1:
                raise InputError(
                    f"compress is the share of energy to keep, such as 0.999, not {options['compress']}."
                )
            if np.isnan(curves.values).any():
                raise InputError(
                    "Missing points are sampled through all the coefficients, so leave out compress."
                )
        by_term = options["selection"] == "term"
        self._selector = design.term_of_column if by_term else np.arange(len(design.columns))
        self._selector_names = design.terms if by_term else design.columns

    @property
    def _bounds(self) -> np.ndarray:
        return np.searchsorted(self._selector, np.arange(len(self._selector_names) + 1))

    def _least_numbers(self) -> int:
        return 0 if self._options["compress"] else len(self.data.grid) * (len(self._design.columns) + 3)

    def _reduced(self, robust: bool = False) -> tuple[Prior, np.ndarray]:
        """Units, and the coefficients that compression keeps: those that vary most between curves."""
        units, d = self._standardise(robust)
        if self._options["compress"] is None:
            return units, d
        centre = np.median(d, axis=0) if robust else d.mean(axis=0)
        energy = np.median((d - centre) ** 2, axis=0) if robust else d.var(axis=0)
        order = np.argsort(-energy, kind="stable")
        share = np.cumsum(energy[order]) / energy.sum()
        last = min(np.searchsorted(share, self._options["compress"]), len(share) - 1)
        nodes = np.sort(order[: last + 1])
        # The dropped ones keep a density, so that likelihoods stay on the scale of whole curves.
        tier, dropped = self._transform.tier, np.isin(np.arange(len(order)), nodes, invert=True)
        spread = energy / stats.t.ppf(0.75, DROPPED_DF) ** 2 if robust else d.var(axis=0, ddof=1)
        pooled = np.bincount(tier, spread * dropped) / np.maximum(np.bincount(tier, dropped), 1)
        kept = {
            "nodes": nodes,
            "energy": float(share[last]),
            "dropped_mean": centre * dropped,
            "dropped_variance": np.maximum(pooled[tier], VARIANCE_FLOOR) * dropped,
        }
        return units | kept, np.ascontiguousarray(d[:, nodes])

    def _tier_of(self, prior: Prior) -> np.ndarray:
        return self._transform.tier[prior.get("nodes", slice(None))]

    def _coefficients_at(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(
            self._coefficients_of(values, self._prior)[:, self._prior.get("nodes", slice(None))]
        )

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._coefficients_at(fill_gaps(self.data))

    @cached_property
    def _gaps(self) -> Gaps:
        gaps = find_gaps(self.data.values)
        return gaps._replace(
            basis=self._transform.forward(gaps.basis)[:, self._prior.get("nodes", slice(None))].copy()
        )

    def _coords(self) -> dict[str, Any]:
        tier = self._tier_of(self._prior)
        coords = {
            "curve": range(len(self.data)),
            "node": self._prior.get("nodes", range(len(tier))),
            "level": np.unique(tier) - 1,
            "column": self._design.columns,
            "term": self._selector_names,
        }
        return coords | self._gaps.coords

    def _variance_variables(self, s_dims: tuple[str, ...], q_dims: tuple[str, ...]) -> tuple[Any, Any]:
        """Inside a model: s worth two observations about its estimate, and a half-normal root of q."""
        prior = self._prior
        s = pm.InverseGamma("s", alpha=1, beta=prior["s_guess"], dims=s_dims)
        return s, pm.Gamma(
            "q", alpha=0.5, beta=0.5 / prior["q_scale"], dims=q_dims
        ) if self._design.random else None

    def _random_term(self, name: str) -> int:
        names = [term.name for term in self._design.random]
        plain = str(name).strip("() ").replace(" | ", "|")
        for candidate in (plain, f"1|{plain}"):
            if candidate in names:
                return names.index(candidate)
        raise unknown("random term", name, names)

    def _describe(self) -> list[str]:
        lines = super()._describe()
        if self._options["compress"] is not None:
            kept = f"{len(self._prior['nodes'])} of {len(self.data.grid)} coefficients"
            lines.append(
                f"Compression keeps {kept}, with {100 * self._prior['energy']:.3f}% of the energy between curves."
            )
        return lines
