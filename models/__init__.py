"""PyMC models, each with a compiled step. All take a formula and data, and have ``pymc_model`` and ``fit``."""

from bayesfanova.models.gp.curve_models import GPANOVA, HDPANOVA, SDPANOVA
from bayesfanova.models.gp.nested_model import NestedHDPANOVA
from bayesfanova.models.grove.model import MarkovGrove
from bayesfanova.models.robust.model import RobustWFMM
from bayesfanova.models.wfmm.components import AR1, CompoundSymmetry
from bayesfanova.models.wfmm.model import WFMM

__all__ = [
    "AR1",
    "GPANOVA",
    "HDPANOVA",
    "SDPANOVA",
    "WFMM",
    "CompoundSymmetry",
    "MarkovGrove",
    "NestedHDPANOVA",
    "RobustWFMM",
]
