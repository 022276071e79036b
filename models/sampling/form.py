"""The four things that make one form of a model. A family with several forms picks one from its options."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from bayesfanova.core.posterior import Posterior
from bayesfanova.core.problem import Prior
from bayesfanova.models.sampling.library import pm
from bayesfanova.models.sampling.sweeper import Sweeper


class Form(NamedTuple):
    learn: Callable[..., Prior]  # of the problem
    build: Callable[..., pm.Model]  # of the problem and the prior
    sweeper: Callable[..., Sweeper]  # likewise
    posterior: type[Posterior]
