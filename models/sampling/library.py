"""PyMC and PyTensor, imported without the notices that they and ArviZ print for their own users."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from bayesfanova.runtime.heap import rare_collections


@contextmanager
def without_notices() -> Iterator[None]:
    """A PyTensor from pip has no BLAS to link to, and says so again and again. docs/pymc.md explains it."""
    logger = logging.getLogger("pytensor.tensor.blas")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            yield
    finally:
        logger.setLevel(level)


with without_notices(), rare_collections():
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pymc.logprob.basic import conditional_logp
    from pymc.step_methods.compound import BlockedStep
    from pytensor.graph import ancestors, graph_replace, vectorize_graph
    from pytensor.sparse import structured_dot
    from pytensor.tensor import TensorVariable as Tensor

__all__ = [
    "BlockedStep",
    "Tensor",
    "ancestors",
    "conditional_logp",
    "graph_replace",
    "pm",
    "pt",
    "pytensor",
    "structured_dot",
    "vectorize_graph",
    "without_notices",
]
