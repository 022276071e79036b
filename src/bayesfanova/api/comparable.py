"""What fits must share before they can be ranked, by cross-validation or by Bayes factors."""

from __future__ import annotations

from collections.abc import Mapping

from bayesfanova._errors import InputError
from bayesfanova.api.fit import Fit
from bayesfanova.saving import storage


def check_same_data(fits: Mapping[str, Fit]) -> None:
    """Refuse anything but two or more named fits of the same curves in the same order."""
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise InputError("Give a dict of two or more fits, such as {'gaussian': fit_a, 'robust': fit_b}.")
    (first, data), *others = (
        (name, storage.observed(fit.internals.problem.data)) for name, fit in fits.items()
    )
    for name, other in others:
        if not data.equals(other):
            raise InputError(
                f"{first!r} and {name!r} are fits of different data, so their densities cannot be compared. "
                "Fit the same curves, in the same units and row order."
            )
