"""Nguyen and Gelfand's equation (6)."""

from __future__ import annotations

from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.engine import CurveEngine
from bayesfanova.models.process.fit import SDPFit
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.problem import (
    TRUNCATION,
    CurveOptions,
    CurveProblem,
    ProcessPrior,
    chosen_variant,
    papers_settings,
)
from bayesfanova.models.process.sticks import beta_variable
from bayesfanova.models.sampling.library import pm
from bayesfanova.models.sampling.model import SampledModel


def sdp_anova(problem: CurveProblem, prior: ProcessPrior) -> pm.Model:
    """y_ui ~ N(atoms[z_u], tau2_u B), with z_u ~ beta ~ GEM(gamma)."""
    u = problem.group
    with pm.Model(coords=problem.coords) as model:
        h = problem.variables(prior)
        K, B = covariances(problem, h)
        atoms = atom_variables(problem, h, K, B)
        z = pm.Categorical("z", beta_variable(h["gamma"]), dims="group")
        curves_about(problem, atoms[z[u]], h["tau2"][u], B)
    return model


class SDPEngine(CurveEngine):
    family = FAMILIES["sdp"]
    concentrations = ("gamma",)

    def fit_type(self) -> type[SDPFit]:
        return SDPFit


class SDPANOVA(SampledModel[SDPFit]):
    """The paper's `GPANOVA` with a spatial Dirichlet process, under which groups can tie exactly (eq. 6).

    ::

        theta_u = atoms[z_u],  z_u ~ beta,  beta ~ GEM(gamma),  atoms_k ~ N(mu, sigma2 K)

    Two groups tie with prior probability 1 / (1 + gamma).

    Parameters
    ----------
    formula : str
        One or two factors. With ``(1|subject)``, each subject's curves in a group are averaged and count as one.
    curves : Curves
        Over 1,000 points, they are averaged into 256.
    variant : {"auto", "flexible", "paper"}
        "flexible" gives mu a flat prior, so that a curve common to all changes no contrast. "auto" is that, unless
        ``deviation`` or ``priors`` need the paper's model.
    kernel, deviation, priors
        As for the paper's `GPANOVA`. ``priors`` also takes ``gamma``, by default Gamma(2, 2).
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
        variant = chosen_variant(variant, papers_settings(deviation, priors))
        options = CurveOptions(
            kernel=kernel, deviation=deviation, priors=priors, truncation=truncation, variant=variant
        )
        super().__init__(SDPEngine, formula, curves, options)
