"""PyMC and PyTensor, imported without the notices that they and ArviZ print for their own users."""

import logging
import warnings

_blas = logging.getLogger("pytensor.tensor.blas")
_level = _blas.level
_blas.setLevel(logging.ERROR)
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pymc.step_methods.compound import BlockedStep
    from pytensor.graph import ancestors
    from pytensor.tensor import TensorVariable as Tensor
_blas.setLevel(_level)

__all__ = ["BlockedStep", "Tensor", "ancestors", "pm", "pt", "pytensor"]
