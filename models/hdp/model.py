"""Nguyen and Gelfand's equation (8)."""

from __future__ import annotations

from bayesfanova.core.registry import FAMILIES
from bayesfanova.models.hdp.fit import HDPFit
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.model import DirichletModel
from bayesfanova.models.process.problem import CurveProblem, ProcessPrior
from bayesfanova.models.process.sticks import beta_variable, dirichlet_weights
from bayesfanova.models.sampling.library import pm


def hdp_anova(problem: CurveProblem, prior: ProcessPrior) -> pm.Model:
    """y_ui ~ N(atoms[z_ui], tau2_u B), with z_ui ~ pi_u ~ DP(alpha, beta)."""
    u = problem.group
    with pm.Model(coords=problem.coords) as model:
        h = problem.variables(prior)
        K, B = covariances(problem, h)
        atoms = atom_variables(problem, h, K, B)
        pi = dirichlet_weights("log_weight", h["alpha"] * beta_variable(h["gamma"]), ("group", "atom"))
        z = pm.Categorical("z", pi[u], dims="curve")
        curves_about(problem, atoms[z], h["tau2"][u], B)
    return model


class HDPANOVA(DirichletModel[HDPFit]):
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

    family, fit_type = FAMILIES["hdp"], HDPFit
    concentrations = ("gamma", "alpha")

    @property
    def default_thin(self) -> int:
        # Partitions of short curves are uncertain and their sweeps cheap; those of long ones are neither.
        length = len(self.problem.grid)
        return next(thin for most, thin in ((64, 6), (128, 2), (length, 1)) if length <= most)

    def build(self) -> pm.Model:
        return hdp_anova(self.problem, self.prior)
