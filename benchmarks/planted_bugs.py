"""Do the checks catch the mistakes that a person would make, and how long do they take?"""

from __future__ import annotations

import os
import time
from importlib import import_module
from itertools import groupby
from pathlib import Path

from common import main
from wrong_samplers import SAMPLERS, Bench, model_of

import bayesfanova as bf

_SELECTION = "return 0.5 * (fit - sign * log_det)"
_SPLIT = "process/partition.py", "ratio = math.log(0.5 * room / seating.base[other])", "ratio = 0.0"
# The sampler, the bug, and the file under models/ with its text before and after.
BUGS = [
    ("grove", "determinant dropped", "selection.py", _SELECTION, "return 0.5 * fit"),
    (
        "grove",
        "error variance 10% high",
        "grove/sweep.py",
        "rng.standard_gamma(shape)",
        "rng.standard_gamma(shape) * 1.1",
    ),
    (
        "wfmm",
        "equation (11) as misprinted",
        "selection.py",
        _SELECTION,
        "return 0.5 * (fit / math.expm1(-sign * log_det) ** 2 - sign * log_det)",
    ),
    (
        "wfmm",
        "Jacobian of log variance missing",
        "numerics.py",
        "return prior[0] * log_value",
        "return (prior[0] - 1) * log_value",
    ),
    (
        "wfmm",
        "effects' variance 10% high",
        "selection.py",
        "(value + sd * normal[a])",
        "(value + 1.05 * sd * normal[a])",
    ),
    (
        "robust",
        "local precision's shape off by a half",
        "linear/tails.py",
        "_fill_gamma((df + 1) / 2,",
        "_fill_gamma(df / 2,",
    ),
    (
        "robust",
        "determinant dropped",
        "linear/mixed_model.py",
        " - log_det / 2",
        "",
    ),
    (
        "robust",
        "Jacobian of log df missing",
        "linear/tails.py",
        "DF_SHAPE * step",
        "(DF_SHAPE - 1) * step",
    ),
    ("factor", "determinant dropped", "mixed/gibbs/indicators.py", " - math.log(growth)", ""),
    (
        "factor",
        "a variance's degrees of freedom 10% high",
        "scales.py",
        "- counts[i] * jump -",
        "- 1.1 * counts[i] * jump -",
    ),
    (
        "factor",
        "a shear's prior dropped",
        "mixed/gibbs/scores.py",
        "rhs -= weight[k, i] * given[i] * taken[i]",
        "pass",
    ),
    (
        "rotated",
        "a Wishart's degrees of freedom 10% high",
        "mixed/gibbs/rotated.py",
        "chisquare(self._df)",
        "chisquare(1.1 * self._df)",
    ),
    (
        "rotated",
        "a class's rows 10% too long",
        "linear/rotation.py",
        "(sizes[:, None] * directions)",
        "(1.1 * sizes[:, None] * directions)",
    ),
    (
        "rotated",
        "open rows left out of X'X",
        "linear/rotation.py",
        " + opened_rows[:, :p].T @ opened_rows",
        "",
    ),
    (
        "rotated",
        "least-squares fit not put back",
        "mixed/gibbs/rotated.py",
        " + batched.apply(gram, products.fit)",
        "",
    ),
    (
        "rotated",
        "a variance's determinant 10% high",
        "linear/variances.py",
        "- classes.counts[c] * math",
        "- 1.1 * classes.counts[c] * math",
    ),
    ("sparse", "determinant dropped", "mixed/sparse/points.py", " + precision.log_det", ""),
    ("sparse", "effects' variance 10% high", "mixed/sparse/sweep.py", "+ root @ rng", "+ 1.05 * root @ rng"),
    (
        "sparse",
        "noise left out of Matheron's rule",
        "mixed/sparse/points.py",
        " - self._noise @ white.ravel()",
        "",
    ),
    (
        "robust factor",
        "local precision's shape off by a half",
        "linear/tails.py",
        "_fill_gamma((df + 1) / 2,",
        "_fill_gamma(df / 2,",
    ),
    (
        "robust factor",
        "Jacobian of log df missing",
        "linear/tails.py",
        "DF_SHAPE * step",
        "(DF_SHAPE - 1) * step",
    ),
    (
        "paper gp",
        "determinant dropped",
        "process/spectrum.py",
        "total + sum_of_logs(shrink), 0.0",
        "total, 0.0",
    ),
    (
        "paper gp",
        "atoms' variance 10% high",
        "process/spectrum.py",
        "follow, v * follow)",
        "follow, 1.1 * v * follow)",
    ),
    (
        "sdp",
        "determinant dropped",
        "process/atoms.py",
        "return (fit + sum_of_logs(ratios)) / 2",
        "return fit / 2",
    ),
    (
        "sdp",
        "Jacobian of log gamma missing",
        "process/laws.py",
        "[a, b, 0, 0, 0, 1]",
        "[a - 1, b, 0, 0, 0, 1]",
    ),
    (
        "paper hdp",
        "every curve opens a table",
        "process/sticks.py",
        "opens = not grouped or",
        "opens = True or",
    ),
    (
        "paper hdp",
        "determinant dropped",
        "process/atoms.py",
        "return (fit + sum_of_logs(ratios)) / 2",
        "return fit / 2",
    ),
    (
        "paper hdp",
        "atoms' variance 10% high",
        "process/spectrum.py",
        "follow, v * follow)",
        "follow, 1.1 * v * follow)",
    ),
    ("paper hdp", "a split's proposal ratio dropped", *_SPLIT),
    ("hdp", "a split's proposal ratio dropped", *_SPLIT),
    ("hdp", "a jump's Jacobian dropped", "process/hdp/jump.py", "np.log(state.psi) - prior", "-prior"),
    ("hdp", "determinant dropped", "process/pooled.py", "len(total) * math.log(share)", "0.0"),
    (
        "hdp",
        "atoms' variance 10% high",
        "process/hdp/sweep.py",
        "atom[a] / math.sqrt(weight[k])",
        "1.05 * atom[a] / math.sqrt(weight[k])",
    ),
    ("gp", "determinant dropped", "mixed/gibbs/slabs.py", "layout.width * np.log(variance + spike) + ", ""),
    (
        "gp",
        "a kernel's prior dropped",
        "mixed/gibbs/slabs.py",
        "ratio += log_prior_change",
        "ratio += 0 * log_prior_change",
    ),
    (
        "nested-hdp",
        "noise variance 10% high",
        "process/nested/sweep.py",
        "squares = np.bincount(",
        "squares = 1.1 * np.bincount(",
    ),
    (
        "nested-hdp",
        "every point opens a table",
        "process/nested/kernel.py",
        "if neighbour < seated[k]:",
        "if False:",
    ),
    ("nested-hdp", "determinant dropped", "process/atoms.py", "math.log(variance)", "0.0"),
    (
        "nested-hdp by cell",
        "atoms share their random numbers",
        "process/nested/kernel.py",
        "normal[k, a]",
        "normal[0, a]",
    ),
    (
        "nested-hdp by cell",
        "a cell's noise keeps no prior",
        "process/nested/cells.py",
        "ratio = -jump *",
        "ratio = 0 *",
    ),
    (
        "binomial",
        "Jacobian of the sds' logits dropped",
        "latent/sweep.py",
        " + jacobian",
        "",
    ),
    (
        "binomial",
        "Hamiltonian moves always accepted",
        "latent/hamiltonian.py",
        "np.minimum(total, 0)",
        "0 * total",
    ),
    (
        "binomial",
        "a curve's prior 10% too tight",
        "latent/sweep.py",
        "- np.vecdot(z,",
        "- 1.1 * np.vecdot(z,",
    ),
    (
        "binomial",
        "an sd's degrees of freedom off by one",
        "latent/sweep.py",
        "(counts - 1) / 2",
        "counts / 2",
    ),
    (
        "negativebinomial",
        "the shape's prior dropped",
        "latent/sweep.py",
        "constant + prior + ",
        "constant + ",
    ),
]


def bugs() -> None:
    """The verdicts of validate on wrong samplers: all, or those that BAYESFANOVA_SAMPLERS lists with commas."""
    wanted = os.environ.get("BAYESFANOVA_SAMPLERS", ",".join(SAMPLERS)).split(",")
    for name, own in groupby((bug for bug in BUGS if bug[0] in wanted), key=lambda bug: bug[0]):
        bench = Bench(name)
        for _, bug, file, before, after in own:
            module = import_module("bayesfanova.models." + file.removesuffix(".py").replace("/", "."))
            source = Path(module.__file__).read_text()
            assert source.count(before) == 1, f"{file} no longer has exactly one {before!r}"
            line = source[: source.index(before)].count("\n") + 1
            verdict, z, _ = bench.judge(module, source.replace(before, after), line)
            print(f"{name:14} {bug:42} {verdict:12} {z:.1f}", flush=True)


def times() -> None:
    """A default validate, in seconds."""
    for name in SAMPLERS:
        start = time.perf_counter()
        verdict = bf.validate(model_of(name), random_seed=1).verdict
        print(f"{name:14} {verdict:12} {time.perf_counter() - start:.0f}", flush=True)


if __name__ == "__main__":
    main(bugs, times)
