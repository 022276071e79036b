"""PyMC models. All take a formula and data, and have ``pymc_model`` and ``fit``."""

from bayesfanova.models.custom.model import CustomModel
from bayesfanova.models.gp.model import GPANOVA
from bayesfanova.models.grove.model import MarkovGrove
from bayesfanova.models.hdp.model import HDPANOVA
from bayesfanova.models.mixed.components import AR1, CompoundSymmetry
from bayesfanova.models.nested.model import NestedHDPANOVA
from bayesfanova.models.robust.model import RobustWFMM
from bayesfanova.models.sdp.model import SDPANOVA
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
