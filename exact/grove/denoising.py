"""Denoising by the NIG Markov tree, the grove with no factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import check_count, warn, without_warnings
from bayesfanova.data.curves import Curves
from bayesfanova.exact.grove.model import GroveKeywords, MarkovGrove
from bayesfanova.exact.grove.nodes import reduce
from bayesfanova.exact.grove.posterior import GrovePosterior
from bayesfanova.exact.grove.solution import GroveSolution
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.seeds import Seed, Stream
from bayesfanova.wavelets.transform import Transform, get_transform

WAVELETS = ("sym4", "db2", "sym8")  # short filters suit jumps, and long ones smooth stretches


def denoise(
    y: Curves | ArrayLike,
    *,
    grid: ArrayLike | None = None,
    shifts: int | None = None,
    paper: bool = False,
    draws: int = 2000,
    random_seed: Seed = None,
    **options: Unpack[GroveKeywords],
) -> FunctionPosterior:
    """The posterior of f in y = f + noise, under Ma and Soriano's NIG Markov tree.

    Parameters
    ----------
    y : array_like, shape (T,) or (replicates, T), or Curves
    grid : array_like, shape (T,), optional
    shifts : int, optional
        The posterior is an equal mixture over this many placements of the wavelets along the grid,
        which removes artefacts of any one. 16 by default, and 1 with ``paper``. Unless ``wavelet`` is
        given, the placements take "sym4", "db2" and "sym8" in turn.
    paper : bool
        Use the paper's own model.
    draws : int
        Independent draws, made only when a band or ``.draws`` asks for them.
    random_seed : int, optional
    **options
        As for `MarkovGrove`.

    Examples
    --------
    >>> x = np.linspace(0, 1, 300)
    >>> y = (x > 0.5) + np.random.default_rng(0).normal(0, 0.2, 300)
    >>> bool(np.std(denoise(y).mean - (x > 0.5)) < 0.07)
    True
    """
    shifts = (1 if paper else 16) if shifts is None else shifts
    check_count("shifts", shifts)
    curves = y if isinstance(y, Curves) else Curves(y, grid)
    curves, length = curves.with_values(curves.values, {"one": np.ones(len(curves))}), len(curves.grid)
    given, fits = options.get("wavelet"), []
    for wavelet in [given] if paper or given is not None else WAVELETS[:shifts]:
        options["wavelet"] = wavelet
        with without_warnings():
            model = MarkovGrove("1", curves, paper=paper, **options)
        posterior = model.fit(draws, random_seed=random_seed).internals
        assert isinstance(posterior, GrovePosterior)
        fits.append(posterior)
    first, units = fits[0], fits[0].problem.units
    for warning in first.problem.grid_warnings():
        warn(warning)
    plan = get_transform if length <= 2**14 else Transform  # long plans are too large to keep

    def placed(take: Callable[[GroveSolution, int], np.ndarray], shift: int) -> np.ndarray:
        fit = fits[shift % len(fits)]
        problem, transform = fit.problem, fit.problem.transform
        if shift:
            transform = plan(length, problem.options.wavelet, problem.options.boundary, shift)
        d = transform.forward(units.standardise(curves.values))
        nodes = reduce(d, problem.X, problem.term, transform.starts, transform.parent)
        return transform.inverse(take(GroveSolution(nodes, fit.prior.tables), shift))

    def over_placements(take: Callable[[GroveSolution, int], np.ndarray]) -> list[np.ndarray]:
        return collect((placed(take, shift) for shift in range(shifts)), shifts, "Denoising")

    def make_draws() -> np.ndarray:
        require_memory(24.0 * draws * length, f"{draws} draws", "Ask for fewer draws; the mean needs none.")
        rng, result = first.draws.rng(Stream.EFFECTS), np.empty((draws, length))
        chosen = rng.integers(shifts, size=draws)
        parts = over_placements(
            lambda posterior, shift: posterior.draw(int((chosen == shift).sum()), rng)[1][:, 0]
        )
        for shift, part in enumerate(parts):
            result[chosen == shift] = units.restore(part)
        return result

    mean = np.mean(over_placements(lambda posterior, _: posterior.mean[0]), axis=0)
    return first.function(make_draws, "denoised curve", units.restore(mean))
