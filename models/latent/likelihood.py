"""The counts' likelihood about a chain's latent curves, which only its Hamiltonian moves change."""

from __future__ import annotations

import numpy as np

from bayesfanova.models.latent.families import Observed, Poisson


class Likelihood:
    """It keeps each curve's value at ``eta`` (n, T), so that a move need only find that of its proposal."""

    def __init__(self, response: Poisson, data: Observed, eta: np.ndarray) -> None:
        self._response, self._data = response, data
        self._single = Observed(data.y.astype(np.float32), data.size.astype(np.float32), data.alpha)
        self._proposal = eta, self._values(eta)
        self.eta, self._value = self._proposal
        self._eta32 = eta.astype(np.float32)

    def _values(self, eta: np.ndarray) -> np.ndarray:
        return self._response.kernel(eta, self._data) @ np.ones(eta.shape[1])

    def slope(self, change: np.ndarray | None = None) -> np.ndarray:
        """The gradient at eta + ``change``, in single precision."""
        return self._response.gradient(self._eta32 if change is None else self._eta32 + change, self._single)

    def gain(self, change: np.ndarray) -> np.ndarray:
        """Propose eta + ``change``, and give what each curve's log likelihood gains."""
        eta = self.eta + change
        self._proposal = eta, self._values(eta)
        return self._proposal[1] - self._value

    def settle(self, accepted: np.ndarray) -> None:
        """Take the last proposal for these curves; one value can stand for all."""
        if not accepted.any():
            return
        refused, (eta, value) = np.flatnonzero(~accepted), self._proposal
        eta[refused], value[refused] = self.eta[refused], self._value[refused]
        self.eta, self._value, self._eta32 = eta, value, eta.astype(np.float32)
