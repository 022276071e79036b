"""Posteriors in closed form, and the oracles against which the samplers are checked. Never imports PyMC."""

from bayesfanova.exact.batch import screen
from bayesfanova.exact.grove.denoising import denoise
from bayesfanova.exact.grove.model import MarkovGrove
from bayesfanova.exact.matrix_normal.model import MatrixNormal
from bayesfanova.exact.prediction.model import ScalarOnFunction
from bayesfanova.exact.ranking import bayes_factors
from bayesfanova.exact.variation.model import Variation

__all__ = [
    "MarkovGrove",
    "MatrixNormal",
    "ScalarOnFunction",
    "Variation",
    "bayes_factors",
    "denoise",
    "screen",
]
