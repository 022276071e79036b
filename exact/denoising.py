"""Denoising by the NIG Markov tree, the grove with no factors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesfanova._errors import check_count
from bayesfanova._runtime import Seed, require_memory, track
from bayesfanova.data.curves import Curves
from bayesfanova.exact._posterior import GrovePosterior
from bayesfanova.exact._problem import reduce
from bayesfanova.exact.grove import MarkovGrove
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.wavelets.transform import Transform, get_transform

WAVELETS = ("sym4", "db2", "sym8")  # short filters suit jumps, and long ones smooth stretches


def denoise(
    y: Any,
    *,
    grid: Any = None,
    shifts: int | None = None,
    paper: bool = False,
    draws: int = 2000,
    random_seed: Seed = None,
    **options: Any,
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
    given = options.pop("wavelet", None)
    wavelets = [given] if paper or given is not None else WAVELETS[:shifts]
    fits = [
        MarkovGrove("1", curves, paper=paper, wavelet=name, **options).fit(draws, random_seed=random_seed)
        for name in wavelets
    ]
    fit, prior = fits[0], fits[0].model._prior

    def placements() -> Iterator[tuple[Transform, GrovePosterior]]:
        make = get_transform if length <= 2**14 else Transform  # long plans are too large to keep
        for shift in track(range(shifts), shifts, "Shifting"):
            model = fits[shift % len(fits)].model
            transform = (
                make(length, model._options["wavelet"], model._options["boundary"], shift)
                if shift
                else model._transform
            )
            d = transform.forward((curves.values - prior["centre"]) / prior["scale"])
            nodes = reduce(
                d, model._design.X, model._design.term_of_column, transform.starts, transform.parent
            )
            yield transform, GrovePosterior(nodes, model._tables)

    def make_draws() -> np.ndarray:
        require_memory(24.0 * draws * length, f"{draws} draws", "Ask for fewer draws; the mean needs none.")
        rng, result = fit._rng(0), np.empty((1, draws, length))
        chosen = rng.integers(shifts, size=draws)
        for shift, (transform, posterior) in enumerate(placements()):
            result[0, chosen == shift] = transform.inverse(
                posterior.draw(int((chosen == shift).sum()), rng)[1][:, 0]
            )
        return prior["centre"] + prior["scale"] * result

    mean = sum(transform.inverse(posterior.mean[0]) for transform, posterior in placements()) / shifts
    return fit._function(make_draws, "denoised curve", prior["centre"] + prior["scale"] * mean)
