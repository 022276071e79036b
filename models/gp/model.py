"""Nguyen and Gelfand's equation (3)."""

from __future__ import annotations

from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves
from bayesfanova.models.gp.fit import GPFit
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.model import CurveModel
from bayesfanova.models.process.problem import CurveOptions, CurveProblem, ProcessPrior
from bayesfanova.models.sampling.library import pm


def gp_anova(problem: CurveProblem, prior: ProcessPrior) -> pm.Model:
    """y_ui ~ N(theta_u, tau2_u B), with a Gaussian process theta_u for each group."""
    u = problem.group
    with pm.Model(coords=problem.coords) as model:
        h = problem.variables(prior)
        K, B = covariances(problem, h)
        theta = atom_variables(problem, h, K, B)
        curves_about(problem, theta[u], h["tau2"][u], B)
    return model


class GPANOVA(CurveModel[GPFit]):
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

    family, fit_type = FAMILIES["gp"], GPFit

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        kernel: str = "matern32",
        deviation: bool = True,
        priors: Given | None = None,
    ) -> None:
        super().__init__(formula, curves, CurveOptions(kernel=kernel, deviation=deviation, priors=priors))

    def build(self) -> pm.Model:
        return gp_anova(self.problem, self.prior)
