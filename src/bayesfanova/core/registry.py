"""The families of models. Loading, the command's flags, validation and the shared tests all follow from here.

Classes are named and not imported, so that `--help` and the exact models never load PyMC.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from bayesfanova._errors import check_choice, worded


@dataclass(frozen=True)
class Family:
    kind: str  # its name in saved fits and on the command line, which must never change
    title: str
    path: str  # of the public class
    engine_path: str
    flags: tuple[str, ...] = ()  # the options that the command can set
    oracle: str | None = None  # the function that gives `validate` its cases
    random: bool = False  # whether it takes any random effects,
    subjects: bool = False  # or only those of one kind of unit,
    missing: bool = False  # missing points,
    points: bool = False  # points that belong to no curve,
    channels: bool = False  # several channels,
    images: bool = False  # images,
    own_times: bool = False  # and curves that share few positions

    @property
    def sampled(self) -> bool:
        return self.path.startswith("models")

    @property
    def model(self) -> type[Any]:
        return resolve_name(f"bayesfanova.{self.path}")

    @property
    def engine(self) -> type[Any]:
        return resolve_name(f"bayesfanova.{self.engine_path}")

    @property
    def choose_variant(self) -> Callable[..., Any]:
        """For a sampled model."""
        return resolve_name("bayesfanova.models.variants:choose_variant")

    @property
    def name(self) -> str:
        """As a message should call it."""
        return worded(self.path.partition(":")[2], f"--model {self.kind}")


_WAVELET, _MIXED = ("wavelet", "boundary"), ("wavelet", "boundary", "compress", "covariance")
_KERNEL = ("variant", "kernel")
_BUILT_IN = (
    Family("exact", "Exact Markov grove", "exact:MarkovGrove", "exact.grove.model:GroveEngine", _WAVELET),
    Family(
        "matrix-normal",
        "Matrix normal model",
        "exact:MatrixNormal",
        "exact.matrix_normal.model:MatrixNormalEngine",
        (*_WAVELET, "strata"),
        subjects=True,
        channels=True,
        images=True,
    ),
    Family(
        "wfmm",
        "Wavelet functional mixed model",
        "models:WFMM",
        "models.wfmm.model:WFMMEngine",
        (*_MIXED, "strata", "family", "trials", "exposure"),
        "models.validation.diagonal:wfmm_cases",
        random=True,
        channels=True,
        images=True,
        missing=True,
    ),
    Family(
        "robust",
        "Robust wavelet functional mixed model",
        "models:RobustWFMM",
        "models.robust.model:RobustEngine",
        _MIXED,
        "models.validation.diagonal:robust_cases",
        random=True,
        channels=True,
        images=True,
        missing=True,
    ),
    Family(
        "gp",
        "Gaussian process ANOVA",
        "models:GPANOVA",
        "models.gp.model:GPEngine",
        (*_KERNEL, "strata"),
        "models.validation.process:gp_cases",
        random=True,
        missing=True,
        own_times=True,
    ),
    Family(
        "sdp",
        "Spatial Dirichlet process ANOVA",
        "models:SDPANOVA",
        "models.process.sdp:SDPEngine",
        (*_KERNEL, "truncation"),
        "models.validation.process:dirichlet_cases",
        missing=True,
    ),
    Family(
        "hdp",
        "Hierarchical Dirichlet process ANOVA",
        "models:HDPANOVA",
        "models.process.hdp.model:HDPEngine",
        (*_KERNEL, "truncation"),
        "models.validation.process:hdp_cases",
        missing=True,
    ),
    Family(
        "nested-hdp",
        "Nested HDP ANOVA",
        "models:NestedHDPANOVA",
        "models.process.nested.model:NestedEngine",
        ("truncation", "bins"),
        "models.validation.process:nested_cases",
        missing=True,
        points=True,
    ),
    Family(
        "grove",
        "Markov grove by MCMC",
        "models:MarkovGrove",
        "models.grove.model:SampledGroveEngine",
        _WAVELET,
        "models.validation.cases:grove_cases",
    ),
)
FAMILIES = {family.kind: family for family in _BUILT_IN}
# What the WFMM becomes with a family of counts.
LATENT = Family(
    "latent-wfmm",
    "Generalised wavelet functional mixed model",
    "models:WFMM",
    "models.latent.model:LatentEngine",
    oracle="models.validation.latent:latent_cases",
    random=True,
    missing=True,
)
CUSTOM = Family("custom", "Custom PyMC model", "models:CustomModel", "models.custom.model:CustomEngine")


def family_of(kind: str) -> Family:
    if kind in (CUSTOM.kind, LATENT.kind):
        return CUSTOM if kind == CUSTOM.kind else LATENT
    check_choice("model", kind, FAMILIES)
    return FAMILIES[kind]
