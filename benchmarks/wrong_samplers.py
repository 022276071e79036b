"""Edit a sampler in a forked process, and see what catches it. The samplers need no hooks for this."""

from __future__ import annotations

import multiprocessing
import os
import sys
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numba
import numpy as np
import pytest
from numba.core.registry import CPUDispatcher

import bayesfanova as bf
from bayesfanova.api.model import model_of as model_of_engine
from bayesfanova.checks import validation
from bayesfanova.checks.joint import JointTest
from bayesfanova.core.registry import FAMILIES

TESTS = Path(__file__).parents[1] / "tests" / "models"
RUN = {"cores": 1, "progressbar": False, "random_seed": 0}
PATIENCE = 240  # seconds
_MIXED, _DIAGONAL, _PAPER = "group + dose + (1|subject)", {"covariance": "diagonal"}, {"variant": "paper"}
# By name: the family, its formula and options, and the files of tests that are about its sampler.
SAMPLERS = {
    "grove": ("grove", "group + dose", {"hyperparameters": {"nu": 5}}, ["grove"]),
    "wfmm": ("wfmm", _MIXED + " + (1|rater)", _DIAGONAL, ["wfmm_kernel"]),
    "robust": ("robust", _MIXED, _DIAGONAL, ["robust"]),
    "factor": ("wfmm", "group + dose + (dose|subject)", {}, ["factor", "gaps"]),
    "rotated": ("wfmm", _MIXED, {}, ["factor", "rotated", "gaps"]),
    "sparse": ("wfmm", _MIXED, {"covariance": "sparse"}, ["sparse"]),
    "binomial": ("wfmm", _MIXED, {"family": "binomial", "trials": 5}, ["latent"]),
    "negativebinomial": ("wfmm", _MIXED, {"family": "negativebinomial"}, ["latent"]),
    "robust factor": ("robust", _MIXED, {}, ["factor", "gaps"]),
    "gp": ("gp", "group + dose", {}, ["factor", "gp"]),
    "paper gp": ("gp", "group", _PAPER, ["process_kernel"]),
    "sdp": ("sdp", "rater", {}, ["process_kernel"]),
    "paper hdp": ("hdp", "group", _PAPER, ["process_kernel"]),
    "hdp": ("hdp", "group", {}, ["hdp"]),
    "nested-hdp": ("nested-hdp", "group", {}, ["process_kernel"]),
    "nested-hdp by cell": ("nested-hdp", "group", {"spread": "local"}, ["process_kernel"]),
}


def model_of(name: str) -> bf.models.WFMM:
    """Unbalanced, with correlated columns and missing points, so that few terms of the algebra vanish."""
    kind, formula, options, _ = SAMPLERS[name]
    data = bf.simulate.spectra(subjects=6, repeats=3, length=16, random_seed=0).data
    rng = np.random.default_rng(0)
    design = data.design.assign(
        dose=rng.normal(2.0 * (data.design["group"] == "treated")),
        rater=rng.permutation(np.resize(list("pqr"), 18)),
    )
    values = data.values.copy()
    if "family" in options:
        values = 1.0 * rng.binomial(5, 1 / (1 + np.exp(values.mean(axis=0) - values)))
    if FAMILIES[kind].missing:
        values[2, [0, 3]] = values[5, -1] = np.nan
    return FAMILIES[kind].model(formula, data.with_values(values, design)[1:], **options)


def modules() -> list[ModuleType]:
    return [module for name, module in sys.modules.items() if name.startswith("bayesfanova.models.")]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _functions(owner: object) -> Iterator[FunctionType]:
    for value in vars(owner).values():
        if isinstance(value, type) and isinstance(owner, ModuleType) and value.__module__ == owner.__name__:
            yield from _functions(value)
        elif isinstance(found := getattr(value, "py_func", getattr(value, "fget", value)), FunctionType):
            yield found


def _kernels() -> list[CPUDispatcher]:
    found = (value for module in modules() for value in vars(module).values())
    return list({id(value): value for value in found if isinstance(value, CPUDispatcher)}.values())


def _rebind(new: dict[int, object]) -> None:
    for module in modules():
        vars(module).update(
            {name: new[id(value)] for name, value in vars(module).items() if id(value) in new}
        )


def edit(module: ModuleType, source: str, line: int) -> None:
    """Give the function at ``line`` its code from ``source``, and compile afresh every kernel that reaches it."""
    own = [
        f for f in _functions(module) if f.__module__ == module.__name__ and f.__code__.co_firstlineno <= line
    ]
    function = max(own, key=lambda f: f.__code__.co_firstlineno)
    codes = _codes(compile(source, module.__file__, "exec"))
    function.__code__ = next(code for code in codes if code.co_qualname == function.__code__.co_qualname)
    stale = [kernel for kernel in _kernels() if kernel.py_func is function]
    for callee in stale:
        stale += [k for k in _kernels() if k not in stale and callee.__name__ in k.py_func.__code__.co_names]
    _rebind(
        {
            id(k): numba.jit(**k.targetoptions | {"boundscheck": k.targetoptions.get("_nrt")})(k.py_func)
            for k in stale
        }
    )


def forked(work: Callable[[], object], patience: float = PATIENCE) -> object:
    """What ``work`` returns, "crash" if it raises or dies, or "timeout"."""
    context = multiprocessing.get_context("fork")
    mine, theirs = context.Pipe(duplex=False)

    def run() -> None:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        theirs.send(work())

    child = context.Process(target=run)
    child.start()
    theirs.close()
    try:
        return mine.recv() if mine.poll(patience) else "timeout"
    except EOFError:
        return "crash"
    finally:
        child.kill()
        child.join()


@dataclass
class Bench:
    """One sampler, with all of `validate` that does not depend on it done once."""

    name: str

    def __post_init__(self) -> None:
        self.model = model_of(self.name)
        engine = self.model.internals
        self.plan, self.joint = validation.plan_of(engine), JointTest(engine, None, 1)
        self.joint.comparisons(3)
        for case in self.plan.cases:
            model_of_engine(case.model).fit(4, **RUN | {"tune": 25, "chains": 1})

    @cached_property
    def lines(self) -> list[tuple[str, int]]:
        """Of the package's models, those that a sweep runs."""

        def traced() -> list[tuple[str, int]]:
            seen, depth = set(), [0]

            def trace(frame, event, _):
                name = frame.f_globals.get("__name__", "")
                if not name.startswith("bayesfanova.models."):
                    return None
                depth[0] += (frame.f_code.co_name == "sweep") * {"call": 1, "return": -1}.get(event, 0)
                if depth[0] and event == "line":
                    seen.add((name, frame.f_lineno))
                return trace

            _rebind({id(kernel): kernel.py_func for kernel in _kernels()})
            sys.settrace(trace)
            self.joint.comparisons(3)
            return sorted(seen)

        return forked(traced)

    def _validated(self) -> tuple[str, float]:
        for count, limit in ((150, 7), (None, 5)):  # beyond any threshold, so the rest need not run
            rows = self.joint.comparisons(count)
            if (z := rows["z"].abs().max()) > limit:
                return "failed", z
        self.joint.comparisons = lambda: rows
        validation.plan_of, validation.JointTest = lambda _: self.plan, lambda *_: self.joint
        result = bf.validate(self.model, **RUN)
        return result.verdict, result.comparisons["z"].abs().max()

    def _fails_tests(self) -> bool:
        """The quick tests of this sampler, none of which runs `validate`."""
        files = [str(next(TESTS.rglob(f"test_{name}.py"))) for name in ("moves", *SAMPLERS[self.name][3])]
        return pytest.main([*files, "-x", "-m", "not slow", "-p", "no:cacheprovider", "-p", "no:xdist"]) != 0

    def judge(
        self, module: ModuleType, source: str, line: int, tested: Container[str] = ()
    ) -> tuple[str, float, bool | None]:
        """The verdict of a default `validate`, its largest |z|, and if that is ``tested``, the tests' too."""

        def both() -> tuple[str, float, bool | None]:
            edit(module, source, line)
            with suppress(Exception):
                self.joint.comparisons(1)  # compiles once for both
            found = forked(self._validated)
            verdict, z = (found, np.nan) if isinstance(found, str) else found
            return verdict, z, bool(forked(self._fails_tests)) if verdict in tested else None

        found = forked(both, 3 * PATIENCE)
        return (found, np.nan, None) if isinstance(found, str) else found
