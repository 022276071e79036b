"""The mixed models with the papers' independent coefficients."""

from functools import partial

import bayesfanova as bf

WFMM = partial(bf.models.WFMM, covariance="diagonal")
RobustWFMM = partial(bf.models.RobustWFMM, covariance="diagonal")
