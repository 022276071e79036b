"""A partially collapsed Gibbs sampler for the Gaussian factor model (van Dyk and Park), run on cross-products.

A sweep draws the factor scores given the effects, loadings and variances; then the variances and the loadings given
those scores; and then the effects (`effects`). The curves are first rotated so that they are independent
(`linear.rotation`), so no random effect is ever drawn.

The cost does not grow with the number of curves. A class with more curves than columns is cut to that many rows, and
the scores of the rest enter through one Wishart draw. Only rotated curves with a missing point keep rows of their own.
"""

from __future__ import annotations

import numpy as np

from bayesfanova.models.linear import batched, classes
from bayesfanova.models.linear.mixed_model import Eliminated, LinearMixedModel
from bayesfanova.models.linear.rotation import CrossProducts, OpenRows, Rotation, cross_products, open_rows
from bayesfanova.models.linear.variances import Classes, ComponentWalk
from bayesfanova.models.mixed.gibbs.chain import FactorChain
from bayesfanova.models.mixed.gibbs.missing import OwnParts, draw_gaps_and_scores
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.sampling.sweeper import State


def rotation_in(layout: FactorLayout) -> Rotation:
    assert layout.rotation is not None
    return layout.rotation


def draw_scores(
    residual: np.ndarray,
    bounds: np.ndarray,
    loadings: np.ndarray,
    variance: np.ndarray,
    score_variance: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """f_i ~ N(C Lambda W r_i, C) with C = (Lambda W Lambda' + V)^-1, for the rows r_i of ``residual``.

    In each class W is one over its ``variance``, and V one over its ``score_variance``. ``normal`` is (K, rows).
    """
    weight = 1 / variance
    scores = loadings @ classes.weighted(residual, weight, bounds).T
    classes.regression_draws(loadings, weight, 1 / score_variance, scores, normal, bounds)
    return scores.T


def draw_latent(layout: FactorLayout, d: np.ndarray, state: State, rng: np.random.Generator) -> State:
    """What the sampler integrates out, given its ``state``: the scores, the units' scores, and u."""
    structure, rotation = layout.structure, rotation_in(layout)
    v = np.vstack([state[name] for name in ("s", "q") if name in state], dtype=float)
    psi, loadings = (np.array(state[name], float, order="C") for name in ("psi", "loadings"))
    residual = layout.problem.gaps.added(d, state.get("gap", d[:0])) - structure.X @ state["B"]
    rows, normal = (
        rotation.split(values)
        for values in (layout.at_loaded(residual), rng.standard_normal((len(d), len(loadings))))
    )
    variances = rotation.multiples @ layout.at_loaded(v), rotation.multiples @ psi
    scores = rotation.join(draw_scores(rows, rotation.bounds, loadings, *variances, normal.T.copy()))

    def divided(variances: np.ndarray, values: np.ndarray) -> LinearMixedModel:
        """Into the units' effects and the curves' own parts."""
        zeros = np.zeros((structure.m, values.shape[1]))
        lmm = LinearMixedModel(
            structure, variances, zeros[:0], zeros, np.array(values, order="C"), row_scale=layout.row_scale
        )
        if structure.m:
            lmm.redraw_effects(rng)
        return lmm

    factors = divided(psi, scores)
    nodes = divided(v, residual - scores @ layout.at_all(loadings))
    return {"scores": factors.e, "unit_scores": factors.u, "u": nodes.u}


class ScoreNoise:
    """Normals (K, rows) whose cross-products in each class are those of a standard normal for each of its curves.

    A class has ``filled`` rows of data and ``empty`` curves without one. At most K more rows stand for those, as
    Bartlett's factor of a Wishart matrix: normals on one side of its diagonal, and chi variates on it.
    """

    def __init__(self, filled: np.ndarray, empty: np.ndarray, factors: int) -> None:
        self.sizes = filled + np.minimum(empty, factors)
        ends = np.cumsum(self.sizes)[empty > factors]
        self._normal = np.ones((factors, self.sizes.sum()))
        for end in ends:
            self._normal[:, end - factors : end] = np.tri(factors, k=-1)
        columns = np.add.outer(ends, np.arange(-factors, 0)).ravel()
        self._diagonal = np.tile(np.arange(factors), len(ends)), columns
        self._df = np.subtract.outer(empty[empty > factors], np.arange(factors)).ravel()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        normal: np.ndarray = rng.standard_normal(size=tuple(self._normal.shape))
        if len(self._df):
            normal *= self._normal
            normal[self._diagonal] = np.sqrt(rng.chisquare(self._df))
        return normal


class Rows:
    """The rows of all classes, stacked. After its data, each class has the rows of its `ScoreNoise`."""

    def __init__(self, rotation: Rotation, products: CrossProducts, factors: int) -> None:
        p, filled = products.XX.shape[1], np.array([len(part) for part in products.rows])
        self.noise = ScoreNoise(filled, rotation.counts - filled, factors)
        self.sizes, self.bounds = self.noise.sizes, np.append(0, np.cumsum(self.noise.sizes))
        stacked = np.vstack(
            [np.pad(part, ((0, size - len(part)), (0, 0))) for part, size in zip(products.rows, self.sizes)]
        )
        self.X, self.D = stacked[:, :p].copy(), stacked[:, p:].copy()


class Incomplete:
    """The open rows ``D``, which change with the missing values ``gap``. ``place`` is theirs among all the `Rows`."""

    def __init__(
        self, layout: FactorLayout, apart: OpenRows, products: CrossProducts, rows: Rows, d: np.ndarray
    ) -> None:
        problem, rotation, sizes = layout.problem, rotation_in(layout), np.diff(apart.bounds)
        self._layout, self._bounds, self._products = layout, apart.bounds, products
        self._multiples = rotation.multiples
        self._X = apart.matrix @ problem.X
        self._start = apart.matrix @ (d - problem.X @ products.fit)
        self._gaps = problem.gaps._replace(curves=np.arange(len(problem.gaps.curves)))
        to_rows = apart.matrix[:, problem.gaps.curves]
        # Whichever is quicker.
        self._to_rows = to_rows.toarray() if np.prod(to_rows.shape) < 2000 else to_rows
        self._class = np.repeat(np.arange(len(sizes)), sizes)
        self.place = np.arange(sizes.sum()) + (rows.bounds - apart.bounds)[self._class]
        first = len(sizes) - rotation.stratum.max() - 1  # of the classes that hold no random effect
        self._source, self._mixed = (
            first + rotation.stratum[problem.gaps.curves],
            self._class[: apart.bounds[first]],
        )
        self._by_class = np.vstack([self._X.T * (self._class == c) for c in range(len(sizes))])
        self._fixed = products.XD - self._XD(self._start), products.DD - self._DD(self._start)

    def _XD(self, D: np.ndarray) -> np.ndarray:
        return (self._by_class @ D).reshape(self._products.XD.shape)

    def _DD(self, D: np.ndarray) -> np.ndarray:
        return classes.sums_of_squares(D, self._bounds)

    def set(self, gap: np.ndarray) -> None:
        self.gap = gap
        self.D = self._start + self._to_rows @ self._gaps.coefficients(len(self._source), gap)

    @property
    def products(self) -> CrossProducts:
        """Of all the curves, at the present missing values."""
        return self._products._replace(
            XD=self._fixed[0] + self._XD(self.D), DD=self._fixed[1] + self._DD(self.D)
        )

    def _own_part(self, values: np.ndarray, variances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of what the random effects leave of the rows' ``values``, for each incomplete curve."""
        multiples, strata = self._multiples[self._mixed], self._layout.structure.strata
        residual, mixed = multiples[:, :strata] @ variances[:strata], values[: len(multiples)]
        share = np.minimum(residual / (multiples @ variances), 1)
        mixed[:] = share * mixed + np.sqrt(residual * (1 - share)) * rng.standard_normal(mixed.shape)
        return np.ascontiguousarray(self._to_rows.T @ values)

    def update(
        self, B: np.ndarray, loadings: np.ndarray, v: np.ndarray, psi: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draw the random effects that these curves involve, and the missing values given those."""
        layout, multiples = self._layout, self._multiples
        errors = self.D - self._X @ (B - self._products.fit)
        variance = multiples @ v
        score_variance = multiples @ psi
        loaded, normal = layout.at_loaded, rng.standard_normal((len(loadings), len(errors)))
        scores = draw_scores(loaded(errors), self._bounds, loadings, loaded(variance), score_variance, normal)
        errors -= scores @ layout.at_all(loadings)
        errors, scores = self._own_part(errors, v, rng), self._own_part(scores, psi, rng)
        parts = OwnParts(errors, 1 / variance, scores, 1 / score_variance, self._source)
        draw_gaps_and_scores(self._gaps, layout.at_all(loadings), parts, self.gap, rng)
        self.set(self.gap)


class RotatedSweeper(FactorChain):
    """Its state also has the variances ``v`` and ``psi``, and the rows' ``scores`` and ``errors``."""

    integrated_out = ("unit_scores", "score_totals")

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        super().__init__(problem, prior)
        self._rotation = rotation_in(self._layout)
        self._multiples = self._rotation.multiples
        self._walk = ComponentWalk(Classes(self._multiples, self._rotation.counts.astype(float)))
        self._no_slopes = self._structure.links, np.zeros((0, prior.factors))
        self._apart = open_rows(self._rotation, problem.gaps.curves)
        self.observe(problem.d)

    @classmethod
    def suits(cls, problem: MixedProblem, prior: FactorPrior) -> bool:
        return FactorLayout(problem, prior).rotation is not None

    def observe(self, observed: np.ndarray) -> None:
        super().observe(observed)
        self._products = cross_products(self._rotation, self._problem.X, observed, self._loaded, self._apart)
        self._rows = Rows(self._rotation, self._products, self._prior.factors)
        self._XX, self._incomplete = self._products.XX.transpose(1, 2, 0).copy(), None
        if self._problem.gaps.size:
            self._incomplete = Incomplete(self._layout, self._apart, self._products, self._rows, observed)

    def begin(self, state: State) -> None:
        super().begin(state)
        self.v = np.vstack([state[name] for name in ("s", "q") if name in state], dtype=float)
        self.psi, self._seed = np.array(state["psi"], float, order="C"), 0
        if self._incomplete is not None:
            self._incomplete.set(np.array(state["gap"], float))
            self._take_gaps(self._incomplete)

    def _take_gaps(self, incomplete: Incomplete) -> None:
        self._rows.D[incomplete.place] = self._layout.at_loaded(incomplete.D)
        self._products = incomplete.products

    def update_gaps(self, rng: np.random.Generator) -> None:
        """The missing values given B, Lambda and the variances: normal."""
        if self._incomplete is not None:
            self._incomplete.update(self._total_effects(), self.loadings, self.v, self.psi, rng)
            self._take_gaps(self._incomplete)

    def update_scores(self, rng: np.random.Generator) -> None:
        """The rows' scores given B, Lambda and the variances: normal. Then a new basis of factors, given those."""
        rows, layout = self._rows, self._layout
        errors = rows.D - rows.X @ layout.at_loaded(self._total_effects() - self._products.fit)
        variance = layout.at_loaded(self._multiples @ self.v)
        score_variance = self._multiples @ self.psi
        scores = draw_scores(
            errors, rows.bounds, self.loadings, variance, score_variance, rows.noise.draw(rng)
        )
        batched.subtract_matmul(errors, scores, self.loadings)
        precision = (1 / score_variance).repeat(rows.sizes, axis=0)
        self.scores, self.errors = (
            self._change_basis(scores, precision, self.psi, self._no_slopes, rng),
            errors,
        )

    def update_variances(self, rng: np.random.Generator) -> None:
        """psi and v given each class's sums of squares: Metropolis. Then kappa and the shares, given those."""
        prior, bounds = self._prior, self._rows.bounds
        squares = classes.sums_of_squares(self.errors, bounds)
        if not self._layout.all_loaded:
            at_loaded, squares = squares, self._products.squares(self.effects.fixed)
            squares[:, self._loaded] = at_loaded
        self._walk.update(
            self.psi, classes.sums_of_squares(self.scores, bounds), self._psi_centre, prior.psi.sd, rng
        )
        self._walk.update(self.v, squares, self._variance_centre(), prior.variance_sd, rng)
        if self._structure.m:
            law = self._share_centre, prior.share.sd
            self._walk.update_levels(self.v, squares, self._resolution, self.share, law, rng)
        self._update_pooled(self.v, rng)

    def _update_loadings(self, S: np.ndarray, weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Given the rows' total scores, with theta integrated out. Returns X'W S Lambda."""
        rows, layout, effects, p = self._rows, self._layout, self.effects, len(self._XX)
        columns, weight = np.hstack([rows.X, S]).T.copy(), layout.at_loaded(weight)
        gram = (classes.grams(columns, rows.bounds) @ weight).reshape(len(columns), len(columns), -1)
        side = columns @ classes.weighted(rows.D, weight, rows.bounds)
        side += batched.apply(gram[:, :p].copy(), layout.at_loaded(self._products.fit - effects.trend))
        ridge = np.concatenate([1 / layout.at_loaded(effects.variance), self._loading_weight()])
        self.loadings = batched.draw_normal(gram, ridge, side, rng.standard_normal(ridge.shape))[p:]
        return layout.at_all(batched.apply(gram[:p, p:].copy(), self.loadings))

    def update_effects(self, rng: np.random.Generator) -> None:
        """Lambda given the scores: normal. Then all parts of B given Lambda, as `Effects.update` says."""
        rows, products, S = self._rows, self._products, self.scores + self._rows.X @ self.effects.a
        weight, score_weight = 1 / (self._multiples @ self.v), 1 / (self._multiples @ self.psi)
        explained, gram = self._update_loadings(S, weight, rng), self._XX @ weight
        side = np.einsum("cat,ct->at", products.XD, weight) + batched.apply(gram, products.fit) - explained
        of_scores = Eliminated(
            self._XX @ score_weight, rows.X.T @ classes.weighted(S, score_weight, rows.bounds), S[:0]
        )
        self.effects.update(gram, side, self._layout.at_all(self.loadings), of_scores, rng)

    moves = update_gaps, update_scores, update_variances, update_effects, FactorChain.reseed

    def kept_state(self) -> State:
        gap = {} if self._incomplete is None else {"gap": self._incomplete.gap}
        return self._named(self._parameters(self.v, self.psi) | gap)

    def state(self) -> State:
        state, rng = self.kept_state(), np.random.default_rng(self._seed)
        latent = draw_latent(self._layout, self._d, state, rng)
        latent["score_totals"] = self._totals(latent["scores"])
        return self._named(state | latent | self.effects.parts(rng.standard_normal(self.effects.theta.shape)))
