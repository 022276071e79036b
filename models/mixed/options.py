"""The arguments that the mixed models share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from bayesfanova._errors import InputError, check_choice
from bayesfanova.core.wavelet import WaveletOptions
from bayesfanova.models.linear.components import Correlations, Strata
from bayesfanova.models.mixed.noise import Noise

Sizes = Mapping[str, float | Mapping[str, float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedOptions(WaveletOptions):
    covariance: str = "diagonal"
    selection: str = "term"
    compress: float | None = None
    strata: Strata = None
    correlation: Correlations = None
    priors: Sizes | None = None
    other_priors: ClassVar[tuple[str, ...]] = ()  # names that a family adds to the sizes

    def __post_init__(self) -> None:
        check_choice("selection", self.selection, ("term", "column"))
        check_choice("covariance", self.covariance, ("auto", "diagonal", "factor", "sparse"))
        if self.covariance in ("factor", "sparse") and self.diagonal_only:
            raise InputError(
                f"{self.diagonal_only[0]} needs independent coefficients. Leave it out, or leave covariance at 'auto'."
            )
        if self.compress is not None and not 0 < self.compress < 1:
            raise InputError(f"compress is the share of energy to keep, such as 0.999, not {self.compress}.")

    @property
    def diagonal_only(self) -> list[str]:
        """The options in use that the factor model lacks."""
        return [name for name in ("compress", "correlation") if getattr(self, name) is not None]

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def factored(self) -> bool:
        return self.covariance != "diagonal" and not self.diagonal_only

    @property
    def sparse(self) -> bool:
        return self.covariance == "sparse"

    @property
    def may_turn_sparse(self) -> bool:
        return self.covariance == "auto" and self.factored

    @property
    def noise(self) -> Noise:
        return Noise()

    def for_any_grid(self) -> Self:
        """Without what was chosen for this number of points."""
        settled = "factor" if self.factored else "diagonal"
        return replace(self, compress=None, covariance="sparse" if self.sparse else settled)
