"""The names that saved fits use, and the classes that they stand for.

The keys of `RECORDS` and the names of their fields belong to the format, and never change. When a class moves or one of
its attributes is renamed, only its path changes here, or the attribute after a field's "=".
"""

from __future__ import annotations

from pkgutil import resolve_name
from typing import NamedTuple


class Record(NamedTuple):
    path: str  # of the class, which is imported only when a file holds one
    fields: str

    @property
    def attributes(self) -> dict[str, str]:
        """By the name of their field."""
        return {field.partition("=")[0]: field.rpartition("=")[2] for field in self.fields.split()}

    def make(self, **fields: object) -> object:
        return resolve_name(f"bayesfanova.{self.path}")(
            **{self.attributes[name]: value for name, value in fields.items()}
        )


_MIXED = "wavelet boundary covariance selection compress strata correlation priors"
_VARIANCES = "s_guess q_scale guess step reml gls"
RECORDS = {
    "Run": Record("core.draws:Run", "random_seed draws tune chains thin sampler edited rounds thinned_later"),
    "Units": Record("core.problem:Standardisation", "centre scale"),
    "Prior": Record("core.problem:Prior", ""),
    "Matrices": Record("data.matrices:Matrices", "X Z"),
    "Spreads": Record("estimates.spreads:Spreads", "columns group multiple log_sd"),
    "GroveOptions": Record(
        "exact.grove.prior:GroveOptions",
        "wavelet boundary coding noise shift states sparsity prior_null hyperparameters paper",
    ),
    "GrovePrior": Record("exact.grove.prior:GrovePrior", "slab on noise spread hyperparameters converged"),
    "MatrixOptions": Record(
        "exact.matrix_normal.prior:MatrixOptions", "wavelet boundary weight prior_null strata"
    ),
    "MatrixPrior": Record("exact.matrix_normal.prior:MatrixPrior", "psi df spreads subjects"),
    "SubjectPrior": Record(
        "exact.matrix_normal.subject_prior:SubjectPrior", "psi spread excess trials independent"
    ),
    "WFMMOptions": Record("models.wfmm.prior:WFMMOptions", f"{_MIXED} shrinkage variance conjugate"),
    "WFMMPrior": Record("models.wfmm.prior:WFMMPrior", f"{_VARIANCES} pi tau ratio"),
    "LatentOptions": Record("models.latent.problem:LatentOptions", f"{_MIXED} family"),
    "RobustOptions": Record("models.robust.prior:RobustOptions", f"{_MIXED} tails df"),
    "RobustPrior": Record("models.robust.prior:RobustPrior", f"{_VARIANCES} pi_on pi_off nu2_rate pi nu2"),
    "FlexibleOptions": Record("models.gp.prior:FlexibleOptions", f"{_MIXED} variant kernel"),
    "FactorPrior": Record(
        "models.mixed.prior:FactorPrior",
        "variance error loaded factors wild=outlier_scale share psi kappa tau c g sparsity variance_sd slope_sd "
        "kernel trends w spectra owner spike_unit=spike_scale multiplier baseline_variance unit_multiplier",
    ),
    "Lognormal": Record("models.mixed.prior:Lognormal", "median sd"),
    "Kernel": Record("models.mixed.prior:Kernel", "frequency smoothness length sigma2"),
    "Compression": Record(
        "models.mixed.problem:Compression", "centre scale nodes energy dropped_mean dropped_variance"
    ),
    "AR1": Record("models.linear.components:AR1", "time by"),
    "CompoundSymmetry": Record("models.linear.components:CompoundSymmetry", "by"),
    "CurveOptions": Record(
        "models.process.problem:CurveOptions", "kernel priors truncation deviation own_times variant"
    ),
    "CurvePrior": Record("models.process.prior:CurvePrior", "laws guess covariance"),
    "Law": Record("models.process.laws:Law", "family a b"),
    "MixturePrior": Record("models.process.hdp.prior:MixturePrior", "laws size rest kappa shifted wide"),
    "Modes": Record("models.process.hdp.prior:Modes", "centre scale mirrors"),
    "NestedOptions": Record(
        "models.process.nested.prior:NestedOptions", "kernel priors truncation bins spread trend"
    ),
    "NestedPrior": Record("models.process.nested.prior:NestedPrior", "laws mean spread noise_sd"),
    "CustomOptions": Record("models.custom.problem:CustomOptions", "name"),
}
_BY_PATH = {f"bayesfanova.{record.path}": name for name, record in RECORDS.items()}


def record_of(value: object) -> tuple[str, dict[str, object]]:
    """A dataclass as the format has it: its record's name, and its fields."""
    name = _BY_PATH[f"{type(value).__module__}:{type(value).__name__}"]
    return name, {field: getattr(value, attribute) for field, attribute in RECORDS[name].attributes.items()}
