"""The hierarchical Dirichlet process: the default, which suits real curves, then Nguyen and Gelfand's equation (8)."""

from __future__ import annotations

from typing import Self

import numpy as np

from bayesfanova.core.problem import Standardisation
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.linear.tails import DF_RATE, DF_SHAPE
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.engine import CurveEngine
from bayesfanova.models.process.fit import HDPFit
from bayesfanova.models.process.hdp.prior import SPREAD_SD, MixturePrior, Modes, modes_of
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.problem import (
    TRUNCATION,
    CurveOptions,
    CurveProblem,
    ProcessPrior,
    cells_of,
    chosen_variant,
    papers_settings,
)
from bayesfanova.models.process.sticks import beta_variable, dirichlet_weights
from bayesfanova.models.sampling.library import Tensor, pm, pt
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.quantities import process_quantities
from bayesfanova.models.sampling.sweeper import State


def hdp_anova(problem: CurveProblem, prior: MixturePrior) -> pm.Model:
    """The default:  leading scores s_ui ~ t(scores[z_ui], spread_u Omega), with z_ui ~ pi_u ~ DP(alpha, beta)."""
    u, D = problem.group, len(prior.size)
    lengths = {"mode": D, "pair": D * (D - 1) // 2, "rest": len(prior.rest), "coordinate": len(problem.grid)}
    with pm.Model(
        coords=problem.coords | {dim: range(size) for dim, size in lengths.items() if size}
    ) as model:
        h = problem.variables(prior)
        root = precision_variable(prior)
        scores = pm.MvNormal("scores", np.zeros(D), tau=prior.kappa * root @ root.T, dims=("atom", "mode"))
        pi = dirichlet_weights("log_weight", h["alpha"] * beta_variable(h["gamma"]), ("group", "atom"))
        z = pm.Categorical("z", pi[u], dims="curve")

        df = pm.Gamma("df", DF_SHAPE, DF_RATE)
        weight = pm.Gamma("weight", df / 2, df / 2, dims="curve")
        spread = pt.log(pm.LogNormal("spread", 0, SPREAD_SD, dims="group"))
        own = pt.exp(spread - spread.mean())[u] / weight

        # Outside the modes, each group has a mean of its own and independent noise.
        mu = pm.Normal("mu", 0, np.sqrt(prior.mean_variance), dims=("group", "rest"))
        mean = pt.concatenate([scores[z] * prior.size, mu[u]], axis=1)
        variance = pt.concatenate([own[:, None] * np.ones(D), h["tau2"][u][:, None] * prior.rest], axis=1)
        rotated_curves(problem, mean, pt.specify_shape(root / prior.size[:, None], (D, D)), pt.sqrt(variance))
    return model


def paper_hdp(problem: CurveProblem, prior: ProcessPrior) -> pm.Model:
    """Nguyen and Gelfand's:  y_ui ~ N(atoms[z_ui], tau2_u B), with z_ui ~ pi_u ~ DP(alpha, beta)."""
    u = problem.group
    with pm.Model(coords=problem.coords) as model:
        h = problem.variables(prior)
        K, B = covariances(problem, h)
        atoms = atom_variables(problem, h, K, B)
        pi = dirichlet_weights("log_weight", h["alpha"] * beta_variable(h["gamma"]), ("group", "atom"))
        z = pm.Categorical("z", pi[u], dims="curve")
        curves_about(problem, atoms[z], h["tau2"][u], B)
    return model


class HDPEngine(CurveEngine):
    family = FAMILIES["hdp"]
    concentrations = ("gamma", "alpha")
    brief_thin = 2  # contrasts mix far faster than the number of clusters

    @classmethod
    def grouped(
        cls, formula: Formula, curves: Curves, options: CurveOptions, units: Standardisation | None
    ) -> CurveProblem:
        if not options.flexible or len(curves.grid) < 2:
            return super().grouped(formula, curves, options, units)
        design = Design(formula, curves.design)
        filled = fill_gaps(curves)
        gaps = find_gaps(curves.values)
        units = units or modes_of(filled)
        assert isinstance(units, Modes)
        y = units.standardise(filled)
        cells = cells_of(cls.family, design)
        gaps = gaps.transformed(units.rotated)
        return CurveProblem(
            formula,
            curves,
            design,
            options,
            units,
            y,
            curves.grid,
            cells,
            ("tau2",),
            cls.concentrations,
            gaps,
        )

    @property
    def default_thin(self) -> int:
        # Partitions of short curves are uncertain and their sweeps cheap; those of long ones are neither.
        n, length = self.problem.y.shape
        if self.problem.options.flexible:
            return int(np.clip(300 // n, 2, 8 if length <= 1024 else 2))
        return 6 if length <= 64 else 2 if length <= 128 else 1

    def miniature(self) -> Self:
        small = super().miniature()
        return (
            small.of(small.problem, small.prior.crowded()) if isinstance(small.prior, MixturePrior) else small
        )

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        if not isinstance(self.prior, MixturePrior):
            return super().quantities(state, observed)
        fitted = np.hstack([state["scores"][state["z"]] * self.prior.size, state["mu"][self.problem.group]])
        return process_quantities(
            state, fitted, observed, (*self.prior.laws, "psi", "df", "weight", "spread")
        )

    def describe(self) -> list[str]:
        units = self.problem.units
        if not isinstance(units, Modes):
            return super().describe()
        count, squares = len(units.mirrors), self.problem.y**2
        share = squares[:, :count].sum() / squares.sum()
        return [
            *super().describe(),
            f"Atoms differ along {count} principal components, with {share:.0%} of the variance.",
        ]

    def fit_type(self) -> type[HDPFit]:
        return HDPFit


class HDPANOVA(SampledModel[HDPFit]):
    """Each curve follows an atom, and groups differ in how often they use each (eq. 8).

    ::

        y_ui ~ N(atoms[z_ui], tau2_u B),  z_ui ~ pi_u,  pi_u ~ DP(alpha, beta),  beta ~ GEM(gamma)

    A group's mean curve is the mean functional, sum_k pi_uk atoms_k. On real curves that model's atoms also take up
    whatever one stationary B misses, so there are many. By default, atoms therefore differ along the curves' leading
    principal components, in which clusters share a full covariance and have heavy tails. A group's mean curve then
    also has its curves' mean departure from their atoms, so a difference too small to make a cluster still shows.

    Parameters
    ----------
    formula : str
        One or two factors. With ``(1|subject)``, each subject's curves in a group are averaged and count as one.
    curves : Curves
    variant : {"auto", "flexible", "paper"}
        "auto" is "flexible", unless ``kernel``, ``deviation`` or ``priors`` need the paper's model.
    kernel, deviation, priors
        As for the paper's `GPANOVA`. ``priors`` also takes ``gamma`` and ``alpha``, by default Gamma(1, 20), or
        Gamma(2, 2) in the paper's model, and Gamma(2, 1).
    truncation : int
        The number of atoms. The fit warns if that is too few.
    """

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        variant: str = "auto",
        kernel: str = "matern32",
        deviation: bool = True,
        priors: Given | None = None,
        truncation: int = TRUNCATION,
    ) -> None:
        variant = chosen_variant(
            variant, papers_settings(deviation, priors) + (["a kernel"] if kernel != "matern32" else [])
        )
        options = CurveOptions(
            kernel=kernel, deviation=deviation, priors=priors, truncation=truncation, variant=variant
        )
        super().__init__(HDPEngine, formula, curves, options)


def precision_variable(prior: MixturePrior) -> Tensor:
    """L with L L' = Omega^-1, for Omega ~ InverseWishart(dof, diag(psi)), by Bartlett's decomposition."""
    D = len(prior.size)
    psi = pm.Exponential("psi", prior.psi_rate, dims="mode")
    root = pt.diag(pt.sqrt(pm.ChiSquared("bartlett_diagonal", prior.dof - np.arange(D), dims="mode")))
    if D > 1:
        root = pt.set_subtensor(root[np.tril_indices(D, -1)], pm.Normal("bartlett_lower", dims="pair"))
    return root / pt.sqrt(psi)[:, None]


def rotated_curves(problem: CurveProblem, mean: Tensor, root: Tensor, sd: Tensor) -> Tensor:
    """Row i is mean_i plus independent normals of sizes sd_i, of which the first D are then mixed by root^-1."""
    D = root.type.shape[0]

    def simulate(mean: Tensor, root: Tensor, sd: Tensor, size: Tensor) -> Tensor:
        white = pm.Normal.dist(0, sd, size=problem.y.shape)
        return mean + pt.concatenate([white[:, :D] @ pt.linalg.inv(root), white[:, D:]], axis=1)

    def logp(value: Tensor, mean: Tensor, root: Tensor, sd: Tensor) -> Tensor:
        white = pt.concatenate([(value - mean)[:, :D] @ root, (value - mean)[:, D:]], axis=1)
        return pm.logp(pm.Normal.dist(0, sd), white).sum() + len(problem.y) * pt.log(pt.diag(root)).sum()

    return pm.CustomDist(
        "y",
        mean - problem.gaps.variable(len(problem.y)),
        root,
        sd,
        dist=simulate,
        logp=logp,
        signature="(n,m),(d,d),(n,m)->(n,m)",
        observed=problem.y,
        dims=("curve", "coordinate"),
    )
