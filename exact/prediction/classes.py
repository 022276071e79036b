"""From a regression of class indicators to probabilities, by a discriminant of its left-out fits."""

from __future__ import annotations

import numpy as np
import scipy  # loads its slow modules only on use
from scipy import linalg, special

from bayesfanova.exact.prediction.regression import Regression

FOLDS = 10


def corners(count: int) -> np.ndarray:
    """(classes, classes - 1): the outcomes that stand for the classes, all equally far apart."""
    return linalg.helmert(count).T


def _probabilities(scores: np.ndarray, codes: np.ndarray, weight: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Each class's ``scores`` are t about a centre, with one spread.

    A left-out fit leans away from its own class where there is nothing to learn. So the centres may only lie towards
    their classes, and then chance cannot pass for skill.
    """
    points, shares = corners(scores.shape[1] + 1), np.bincount(codes, weight, scores.shape[1] + 1) + 0.5
    shares /= shares.sum()
    points = points - shares @ points
    whiten = np.linalg.inv(np.linalg.cholesky(points.T * shares @ points)).T
    points, middle = points @ whiten, np.average(scores, 0, weight)
    scores, new = (scores - middle) @ whiten, (new - middle) @ whiten
    products = scores.T * weight @ points[codes] / weight.sum()
    values, vectors = np.linalg.eigh((products + products.T) / 2)
    centres = points @ (vectors * values.clip(0)) @ vectors.T
    left, df = scores - centres[codes], max(weight.sum() - len(points), 2)
    spread = left.T * weight @ left / df + 1e-9 * (1e-3 + values.max() ** 2) * np.eye(len(values))
    logs = [np.atleast_1d(scipy.stats.multivariate_t(centre, spread, df).logpdf(new)) for centre in centres]
    return special.softmax(np.transpose(logs) + np.log(shares), axis=1)


class Classifier:
    def __init__(self, regression: Regression, Z: np.ndarray, codes: np.ndarray, unit: np.ndarray) -> None:
        self._regression, self._codes, self._unit, weight = regression, codes, unit, regression.weight
        self._mean = np.average(Z, 0, weight)
        own = np.transpose([np.bincount(unit, weight * column) for column in Z.T])[unit]
        self._scores = Z - regression.left_out - (weight @ Z - own) / (weight.sum() - 1)

    def probabilities(self, X: np.ndarray, F: np.ndarray) -> np.ndarray:
        new = self._regression.predict(X, F)[0] - self._mean
        return _probabilities(self._scores, self._codes, self._regression.weight, new)

    def left_out(self) -> np.ndarray:
        """The discriminant too is fitted without each unit's fold. Folds go by the scores, and so not by row order."""
        weight, unit = self._regression.weight, self._unit
        size = np.bincount(unit, weight * (self._scores**2).sum(axis=1))
        order = np.lexsort([size.round(12), np.bincount(unit, weight * self._codes)])
        fold, result = (order.argsort() % FOLDS)[unit], np.empty((len(unit), self._scores.shape[1] + 1))
        for out in (fold == j for j in np.unique(fold)):
            result[out] = _probabilities(
                self._scores[~out], self._codes[~out], weight[~out], self._scores[out]
            )
        return result
