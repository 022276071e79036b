"""Functional ANOVA of whole curves: Nguyen and Gelfand's equations (3), (6) and (8)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.models._gaps import Gaps, find_gaps
from bayesfanova.models._pymc import pm, pt
from bayesfanova.models.gp import spectrum
from bayesfanova.models.gp.base import TRUNCATION, ProcessModel
from bayesfanova.models.gp.curve_fits import GPFit, HDPFit, SDPFit
from bayesfanova.models.gp.curve_sweep import CurveSweeper, Target, laplace
from bayesfanova.posterior.model import Prior, spread_of


def _curves_about(mean: Any, tau2: Any, root: Any, observed: np.ndarray) -> Any:
    """Row i is N(mean_i, tau2_i root root'), with one factorisation for all."""
    n, m = observed.shape

    def simulate(mean: Any, tau2: Any, root: Any, size: Any) -> Any:
        return mean + pm.Normal.dist(0, pt.sqrt(tau2)[:, None], size=(n, m)) @ root.T

    def logp(value: Any, mean: Any, tau2: Any, root: Any) -> Any:
        white = pt.linalg.solve_triangular(root, (value - mean).T, lower=True)
        return -0.5 * pt.sum(pt.sum(white**2, axis=0) / tau2 + m * pt.log(2 * np.pi * tau2)) - n * pt.sum(
            pt.log(pt.diag(root))
        )

    return pm.CustomDist(
        "y",
        mean,
        tau2,
        root,
        dist=simulate,
        logp=logp,
        signature="(n,m),(n),(m,m)->(n,m)",
        observed=observed,
        dims=("curve", "x"),
    )


class CurveModel(ProcessModel):
    """Each curve is its atom, plus a smooth deviation of its own, plus white noise."""

    _names = spectrum.NAMES
    _clustered: ClassVar[str] = ""

    def __init__(self, formula: str, curves: Curves, options: dict[str, Any]) -> None:
        super().__init__(formula, curves, options)
        self._grid = curves.grid
        self._check_grid()

    def _standard(self, values: np.ndarray, units: Prior) -> np.ndarray:
        return (values - units["centre"]) / units["scale"]

    @cached_property
    def _y(self) -> np.ndarray:
        return self._standard(fill_gaps(self.data), self._prior)

    @cached_property
    def _gaps(self) -> Gaps:
        return find_gaps(self.data.values)

    def _learn(self) -> Prior:
        units: Prior = dict(zip(("centre", "scale"), spread_of(fill_gaps(self.data))))
        y, group = self._standard(fill_gaps(self.data), units), self._cells.codes
        means = np.array([y[group == u].mean(axis=0) for u in range(group.max() + 1)])
        residual = y - (means[group] if len(y) > len(means) else y.mean(axis=0))
        between, within = max(y.var(axis=0).mean(), 1e-6), max((residual**2).mean(), 1e-6)
        white = max((np.diff(residual) ** 2).mean() / 4, 1e-8) if self._options["deviation"] else within
        defaults = {
            "length": ["lognormal", 0.2, 1.0],
            "sigma2": ["lognormal", between / 2, 1.5],
            "mean_sigma2": ["lognormal", 1.0, 1.5],
            "mean_noise": ["lognormal", white, 2.0],
            "tau2": ["lognormal", white, 2.0],
            "ratio": ["lognormal", within / white, 2.0],
            "deviation_length": ["lognormal", 0.1, 1.0],
        }
        unused = (
            {}
            if self._options["deviation"]
            else dict.fromkeys(("ratio", "deviation_length"), ["fixed", 1.0, 1.0])
        )
        prior = units | {"laws": self._laws(defaults, units["scale"]) | unused}
        hyper = self._hyper_of(prior)
        with threadpool_limits(1):
            guess, covariance = laplace(Target(self._geometry, hyper, y, group, group), hyper, hyper.typical)
        return prior | {"guess": guess, "covariance": covariance}

    def _build(self) -> Any:
        group, gaps = self._cells.codes, self._gaps
        with pm.Model(coords=self._coords() | {"curve": range(len(group))} | gaps.coords) as model:
            h = self._hyper_variables()
            B = pt.eye(len(self._grid)) + (
                h["ratio"] * self._correlation(h["deviation_length"]) if self._options["deviation"] else 0
            )
            mu = pm.MvNormal(
                "mu", np.zeros(len(self._grid)), cov=h["mean_sigma2"] * h["K"] + h["mean_noise"] * B, dims="x"
            )
            atoms = pm.MvNormal("atoms", mu, cov=h["sigma2"] * h["K"], dims=("atom", "x"))
            if self._clustered == "group":
                followed = pm.Categorical("z", self._weight_variables(h), dims="group")[group]
            elif self._clustered == "curve":
                followed = pm.Categorical("z", self._weight_variables(h)[group], dims="curve")
            else:
                followed = group
            _curves_about(
                atoms[followed] - gaps.variable(len(group)), h["tau2"][group], pt.linalg.cholesky(B), self._y
            )
        return model

    def _sweeper(self, observed: np.ndarray | None = None) -> CurveSweeper:
        y, group, start = self._y, self._cells.codes, (self._prior["guess"], self._prior["covariance"])
        if observed is not None:
            y, target = observed, Target(self._geometry, self._hyper, observed, group, group)
            start = laplace(target, self._hyper, self._hyper.typical)
        return CurveSweeper(
            y, group, self._geometry, self._gaps, self._hyper, self._top, self._clustered, self._count, *start
        )


class GPANOVA(CurveModel):
    """Functional ANOVA with a Gaussian process for each group's mean curve (Nguyen and Gelfand, eq. 3).

    With K the kernel at ``length``, and B = I + ratio K' for the kernel K' at ``deviation_length``::

        y_ui ~ N(theta_u, tau2_u B)
        theta_u ~ N(mu, sigma2 K),  mu ~ N(0, mean_sigma2 K + mean_noise B)

    Parameters
    ----------
    formula : str
        One or two factors. Each combination of their levels is a group u.
    curves : Curves
        Up to 1,000 grid points, evenly spaced or not. Missing points are sampled.
    kernel : {"matern32", "matern52", "matern12", "squared_exponential"}
    deviation : bool
        Give each curve a smooth deviation of its own. False is the paper's white noise, B = I, whose
        bands are far too narrow for most real curves.
    priors : dict, optional
        For any hyperparameter named above, in the data's units: a number to fix it, ``("lognormal", median,
        sd)``, ``("gamma", shape, rate)`` or ``("invgamma", shape, scale)``. The paper's ``omega`` fixes the
        length at 1 / sqrt(2 omega). The defaults are lognormal and scaled from the data.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.models.GPANOVA("period", bf.load_example("elnino")).fit(random_seed=1)
    >>> fit.contrast("period", "1990-2010", "1950-1969", x=[1.5, 6.5]).draws.shape
    (4, 1000, 2)
    """

    _kind, _title, _fit_class = "gp", "Gaussian process ANOVA", GPFit

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        kernel: str = "matern32",
        deviation: bool = True,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, curves, {"kernel": kernel, "deviation": deviation, "priors": priors})


class _DirichletModel(CurveModel):
    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        kernel: str = "matern32",
        deviation: bool = True,
        priors: Mapping[str, Any] | None = None,
        truncation: int = TRUNCATION,
    ) -> None:
        super().__init__(
            formula,
            curves,
            {"kernel": kernel, "deviation": deviation, "priors": priors, "truncation": truncation},
        )


class SDPANOVA(_DirichletModel):
    """`GPANOVA` with a spatial Dirichlet process, under which groups can tie exactly (eq. 6).

    ::

        theta_u = atoms[z_u],  z_u ~ beta,  beta ~ GEM(gamma),  atoms_k ~ N(mu, sigma2 K)

    Two groups tie with prior probability 1 / (1 + gamma).

    Parameters
    ----------
    formula, curves, kernel, deviation, priors
        As for `GPANOVA`. ``priors`` also takes ``gamma``, by default Gamma(2, 2).
    truncation : int
        The number of atoms. The fit warns if that is too few.
    """

    _kind, _title, _fit_class, _clustered, _top_names = (
        "sdp",
        "Spatial Dirichlet process ANOVA",
        SDPFit,
        "group",
        ("gamma",),
    )


class HDPANOVA(_DirichletModel):
    """Each curve follows an atom, and groups differ in how often they use each (eq. 8).

    ::

        y_ui ~ N(atoms[z_ui], tau2_u B),  z_ui ~ pi_u,  pi_u ~ DP(alpha, beta),  beta ~ GEM(gamma)

    A group's mean curve is the mean functional, sum_k pi_uk atoms_k.

    Parameters
    ----------
    formula, curves, kernel, deviation, priors
        As for `GPANOVA`. ``priors`` also takes ``gamma`` and ``alpha``, by default Gamma(2, 2) and Gamma(2, 1).
    truncation : int
        The number of atoms. The fit warns if that is too few.
    """

    _kind, _title, _fit_class, _clustered, _top_names = (
        "hdp",
        "Hierarchical Dirichlet process ANOVA",
        HDPFit,
        "curve",
        ("gamma", "alpha"),
    )

    @property
    def _default_thin(self) -> int:  # type: ignore[override]
        # Partitions of short curves are uncertain and their sweeps cheap; those of long ones are neither.
        return 6 if len(self._grid) <= 64 else 2 if len(self._grid) <= 128 else 1
