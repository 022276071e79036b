"""Small data, short fits and independent arithmetic that several test files share."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri

import bayesfanova as bf
from bayesfanova._errors import without_warnings
from bayesfanova.api.fit import fit_of
from bayesfanova.core.registry import FAMILIES
from bayesfanova.posterior.arviz import diagnostic

KINDS = list(FAMILIES)
SAMPLED = [kind for kind in KINDS if FAMILIES[kind].sampled]
MIXED = [kind for kind in KINDS if "covariance" in FAMILIES[kind].flags]
DIAGONAL = {"covariance": "diagonal"}


def repeated(subjects=6, repeats=3, length=8, seed=0, gaps=False):
    """Groups a and b of subjects, where b is higher by 2 on the right half; unbalanced by one curve."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), repeats)[1:]
    design = pd.DataFrame(
        {
            "group": np.array(["a", "b"])[subject % 2],
            "subject": [f"s{i}" for i in subject],
            "visit": np.tile(np.arange(repeats), subjects)[1:],
            "dose": rng.normal(5, 2, len(subject)),
            "rater": np.array(["p", "q", "r"])[rng.permutation(len(subject)) % 3],
        }
    )
    x = np.linspace(0, 1, length)
    values = (
        10
        + np.sin(3 * x)
        + 2 * np.outer(subject % 2, x > 0.5)
        + rng.normal(0, 0.3, (subjects, length))[subject]
    )
    values += rng.normal(0, 0.3, values.shape)
    if gaps:
        values[2, [0, 3]] = values[5, -1] = np.nan
    return bf.Curves(values, x, design)


def unequal_groups(n=24):
    """A quarter of the curves are in b, and have three times the sd of those in a."""
    rng, small = np.random.default_rng(0), np.arange(n) % 4 == 0
    values = rng.normal(size=(n, 8)).cumsum(axis=1) * np.where(small, 3, 1)[:, None]
    return bf.Curves(values, design={"group": np.where(small, "b", "a")})


def unequal_subjects(within=False):
    """With missing points. Group b has three times the sd; or else the first visit has, ``within`` each subject."""
    curves = repeated(12, 4, gaps=True)
    design = curves.design.assign(first=curves.design["visit"] == 0)
    wide = design["first"] if within else design["group"] == "b"
    mean = pd.DataFrame(curves.values).groupby(design["group"]).transform("mean").to_numpy()
    return curves.with_values(mean + (curves.values - mean) * np.where(wide, 3, 1)[:, None], design)


def thinned(n=60, length=16, seed=0):
    """Four points of each curve, and none at the third position. Group b is higher by 2 x; subjects have two curves."""
    rng, x, subject = np.random.default_rng(seed), np.linspace(0, 1, length), np.arange(n) // 2
    values = 10 + np.outer(subject % 2, 2 * x) + rng.normal(0, 0.5, (n, 2)) @ [x, 1 - x]
    values += rng.normal(0, 0.3, (n, 1))[subject] + rng.normal(0, 0.2, values.shape)
    rank = (rng.random(values.shape) + (np.arange(length) == 2)).argsort(axis=1).argsort(axis=1)
    design = {"group": np.array(["a", "b"])[subject % 2], "subject": [f"s{i}" for i in subject]}
    return bf.Curves(np.where(rank < 4, values, np.nan), x, design)


def build(kind, curves, formula=None, **options):
    with without_warnings():
        return FAMILIES[kind].model(
            formula or ("group + (1|subject)" if kind in MIXED else "group"), curves, **options
        )


def papers(kind, curves, formula=None, **options):
    """The model as its paper has it, where that is not the default."""
    own = {"variant": "paper"} if "variant" in FAMILIES[kind].flags else DIAGONAL if kind in MIXED else {}
    return build(kind, curves, formula, **own, **options)


def quick(model, draws=100, seed=1, **options):
    """A short fit, without the warning that it is short."""
    sampler = {"tune": 100, "chains": 2, "cores": 1, "thin": 1} if model.internals.family.sampled else {}
    with without_warnings():
        return model.fit(draws, random_seed=seed, **(sampler | options))


def sketch(model):
    """One short chain, without PyMC's set-up."""
    return fit_of(model.internals.sketch(1))


@cache
def small_fit(kind):
    return quick(build(kind, repeated(gaps=FAMILIES[kind].missing)))


def limit(comparisons):
    """The |z| that chance exceeds in one test in a thousand."""
    return -ndtri(0.0005 / comparisons)


def mcse(draws):
    draws = np.asarray(draws, float)
    return np.nan_to_num(diagnostic("mcse", draws.reshape(*draws.shape[:2], -1), method="mean"))


def assert_mean(draws, expected):
    """Draws (chain, draw, ...) have this mean, within Monte Carlo error."""
    error = np.asarray(draws, float).mean(axis=(0, 1)).ravel() - np.ravel(expected)
    assert (np.abs(error) <= limit(error.size) * mcse(draws)).all(), error / mcse(draws)


def assert_same_mean(first, second):
    error = (np.asarray(first).mean(axis=(0, 1)) - np.asarray(second).mean(axis=(0, 1))).ravel()
    z = error / np.hypot(mcse(first), mcse(second))
    assert np.abs(z).max() < limit(z.size), z


def log_density(model, jacobian=True):
    """The PyMC model's logp as a function of a sampler's state; with the Jacobian it is on the log scale."""
    from bayesfanova.models.sampling.step import Coordinates

    compiled = model.pymc_model.compile_logp(jacobian=jacobian, mode="FAST_COMPILE")
    coordinates = Coordinates(model.pymc_model, model.pymc_model.free_RVs)
    return lambda state: float(compiled(coordinates.to_point(state)))


def assert_centred(values):
    """Independent rows, whose columns have a mean of zero."""
    z = values.mean(axis=0) / stats.sem(values)
    assert np.abs(z).max() < limit(z.size), z


def warmed(model, sweeps=10, seed=0):
    """A sampler after a few sweeps, and a copy of its state."""
    sweeper, rng = model.internals.sweeper(), np.random.default_rng(seed)
    sweeper.begin(sweeper.start(rng))
    for _ in range(sweeps):
        sweeper.sweep(rng, True)
    return sweeper, {name: np.array(value) for name, value in sweeper.state().items()}


def changed(state, name, index, value):
    copy = np.array(state[name])
    copy[index] = value
    return state | {name: copy}


def quadratic(function, size):
    """c, h and G of a function that equals c + h'b - b'G b / 2."""
    unit, c = np.eye(size), function(np.zeros(size))
    up, down = (np.array([function(sign * step) for step in unit]) for sign in (1, -1))
    G = np.array(
        [[up[a] + up[b] - c - function(unit[a] + unit[b]) for a in range(size)] for b in range(size)]
    )
    return c, (up - down) / 2, G


def log_integral(function, size):
    """Of exp(function), for a quadratic function, up to a constant that depends on the size."""
    c, h, G = quadratic(function, size)
    return c + h @ np.linalg.solve(G, h) / 2 - np.linalg.slogdet(G)[1] / 2


def adjusted_rand(first, second):
    def pairs(counts):
        return (counts * (counts - 1) / 2).sum()

    table = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy()
    rows, columns = pairs(table.sum(axis=1)), pairs(table.sum(axis=0))
    chance = rows * columns / pairs(table.sum())
    return (pairs(table) - chance) / ((rows + columns) / 2 - chance)


def summaries(kind, model, seed):
    """Moments of the effects, the total variances and the missing values, as (chains, draws, figures).

    One chain would not show a slow drift, and so would understate its Monte Carlo error.
    """
    return np.array([_summaries(kind, model, rng) for rng in np.random.default_rng(seed).spawn(4)])


def _summaries(kind, model, rng):
    sweeper, kept = kind(model.problem, model.prior), []
    sweeper.begin(sweeper.start(rng))
    fit, some = np.linalg.lstsq(model.problem.X, model.problem.d)[0], np.s_[..., :8]
    for _ in range(1000):
        sweeper.sweep(rng, False)
        state = sweeper.kept_state()
        total = np.vstack([state[name] for name in "sq" if name in state]).sum(axis=1)
        total += state["psi"] @ (state["loadings"] ** 2).sum(axis=1)
        own = np.append((state["B"] - fit)[some], state.get("gap", fit[:0])[some])
        kept.append(np.concatenate([own, np.abs(own), np.log(total)]))
    return kept[200:]


def agrees(model, tune=25):
    """Part of validate's default run, which is enough to judge each comparison but not to be called passed."""
    result = bf.validate(model, draws=400, tune=tune, thin=6, chains=2, cores=1, random_seed=1)
    rows = result.comparisons
    assert rows["z"].abs().max() < result.threshold and rows["ess"].min() > 100, str(result)
    return result.checked[0]


def normal_curves(X, x, y):
    """A builder for `CustomModel`."""
    import pymc as pm

    B = pm.Normal("B", 0, 20, shape=(X.shape[1], len(x)))
    pm.Normal("y", X @ B, pm.HalfNormal("sd", 2), observed=y)
