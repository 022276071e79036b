"""PyMC models. All take a formula and data, and have ``pymc_model`` and ``fit``."""

from bayesfanova.models.custom.model import CustomModel
from bayesfanova.models.gp.model import GPANOVA
from bayesfanova.models.grove.model import MarkovGrove
from bayesfanova.models.linear.components import AR1, CompoundSymmetry
from bayesfanova.models.process.hdp.model import HDPANOVA
from bayesfanova.models.process.nested.model import NestedHDPANOVA
from bayesfanova.models.process.sdp import SDPANOVA
from bayesfanova.models.robust.model import RobustWFMM
from bayesfanova.models.wfmm.model import WFMM

__all__ = [
    "AR1",
    "GPANOVA",
    "HDPANOVA",
    "SDPANOVA",
    "WFMM",
    "CompoundSymmetry",
    "CustomModel",
    "MarkovGrove",
    "NestedHDPANOVA",
    "RobustWFMM",
]
