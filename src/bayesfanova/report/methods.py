"""A methods paragraph for each family, for a paper to start from."""

from __future__ import annotations

from collections.abc import Container

_GROVE = (
    "Ma, L. and Soriano, J. (2018). Efficient functional ANOVA through wavelet-domain Markov groves. Journal of the "
    "American Statistical Association, 113, 802-818."
)
_WFMM = (
    "Morris, J. S. and Carroll, R. J. (2006). Wavelet-based functional mixed models. Journal of the Royal Statistical "
    "Society, Series B, 68, 179-199."
)
_ROBUST = (
    "Zhu, H., Brown, P. J. and Morris, J. S. (2011). Robust, adaptive functional regression in functional mixed model "
    "framework. Journal of the American Statistical Association, 106, 1167-1179."
)
_PROCESS = (
    "Nguyen, X. and Gelfand, A. E. (2014). Bayesian nonparametric modeling for functional analysis of variance. Annals "
    "of the Institute of Statistical Mathematics, 66, 495-526."
)

# What was fitted, and its sources.
MODELS: dict[str, tuple[str, tuple[str, ...]]] = {
    "exact": (
        "the wavelet-domain Markov grove of Ma and Soriano, with hyperparameters at their estimates",
        (_GROVE,),
    ),
    "grove": (
        "the wavelet-domain Markov grove of Ma and Soriano, with hyperparameters at their estimates",
        (_GROVE,),
    ),
    "matrix-normal": (
        "a multivariate normal linear model with a flat prior on the effects and an inverse Wishart prior on the "
        "covariance between points",
        (),
    ),
    "wfmm": ("the wavelet-based functional mixed model of Morris and Carroll", (_WFMM,)),
    "latent-wfmm": (
        "a generalised form of the wavelet-based functional mixed model of Morris and Carroll, in which a latent curve "
        "followed that model and the observations followed it through a link",
        (_WFMM,),
    ),
    "robust": (
        "the wavelet-based functional mixed model with the heavy tails of Zhu, Brown and Morris",
        (_WFMM, _ROBUST),
    ),
    "gp": ("the Gaussian process functional ANOVA of Nguyen and Gelfand", (_PROCESS,)),
    "sdp": ("the spatial Dirichlet process functional ANOVA of Nguyen and Gelfand", (_PROCESS,)),
    "hdp": ("the hierarchical Dirichlet process functional ANOVA of Nguyen and Gelfand", (_PROCESS,)),
    "nested-hdp": ("the nested hierarchical Dirichlet process ANOVA of Nguyen and Gelfand", (_PROCESS,)),
    "custom": ("a model of our own, written in PyMC", ()),
}
POINTWISE = (
    "least squares at each point, with errors that were joined along the curve and checked by the jackknife"
)
# By the variables that mark each variant.
_DEPARTURES = {
    ("loadings", "gamma"): (
        "It extended the published model, and was not that model: the covariance had a few latent factors beside "
        "independent wavelet coefficients, and no coefficient of an effect was set exactly to zero."
    ),
    ("loadings", "alpha"): "Each effect also had smooth trends, and each random term had factors of its own.",
    ("loadings", "length"): (
        "It extended the published model, and was not that model: each term had its own kernel and a rough part, "
        "and the covariance had a few latent factors and a scale at each point."
    ),
    ("noise", "stick"): (
        "Beyond the published model, atoms were scaled by the spread at each position, and each group's noise had "
        "a factor of its own there."
    ),
    ("scores", "stick"): (
        "Beyond the published model, the atoms differed along the curves' leading principal components, with a full "
        "covariance and heavy tails within clusters, and each group's mean could depart from that of its atoms."
    ),
}


def model_of(kind: str, variables: Container[str]) -> str:
    """What was fitted, for a posterior with these variables."""
    extended = "loadings" in variables and kind != "latent-wfmm"
    return f"an extension, with latent factors, of {MODELS[kind][0]}" if extended else MODELS[kind][0]


def departures(variables: Container[str]) -> list[str]:
    """From the published model, for a posterior with these variables."""
    return [text for marks, text in _DEPARTURES.items() if all(name in variables for name in marks)]
