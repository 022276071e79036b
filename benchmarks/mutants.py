"""Mutate the samplers mechanically, and count what `validate` and the tests catch.

    python mutants.py RESULTS.csv [--survivors] [SAMPLER ...]

Mutants are drawn at random from the lines that a sweep runs. A second call goes on from RESULTS.csv.
With --survivors, the tests run only on the mutants that `validate` lets through.
"""

from __future__ import annotations

import ast
import csv
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import show
from wrong_samplers import SAMPLERS, Bench

EACH = 10
KINDS = ("constant", "sign", "term", "index")
COLUMNS = ["sampler", "number", "kind", "module", "line", "before", "after", "validate", "z", "tests"]
SURVIVED = ("passed", "inconclusive")
_FLIPPED = {ast.Add: ast.Sub, ast.Sub: ast.Add}
_SHAPES = {"range", "len", "empty", "zeros", "ones", "full", "reshape", "standard_normal", "random"}


def _changes(node: ast.AST, counting: bool) -> Iterator[tuple[str, ast.AST, ast.AST]]:
    """Each kind of mutation at each node. Arithmetic that counts or indexes is spared, as changing it only crashes."""
    if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load) and not counting:
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        yield from (("index", part, ast.Constant(0)) for part in parts if isinstance(part, ast.Name))
    if not counting:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float) and node.value:
            yield "constant", node, ast.Constant(1.2 * node.value)
        if isinstance(node, ast.BinOp) and type(node.op) in _FLIPPED:
            yield "sign", node, ast.BinOp(node.left, _FLIPPED[type(node.op)](), node.right)
        if isinstance(node, ast.AugAssign) and type(node.op) in _FLIPPED:
            yield "sign", node, ast.AugAssign(node.target, _FLIPPED[type(node.op)](), node.value)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div):
            yield "term", node, node.left
    called = getattr(node, "func", None)
    shaped = getattr(called, "attr", getattr(called, "id", "")) in _SHAPES
    for name, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and name not in ("annotation", "returns", "keywords"):
                yield from _changes(child, counting or name == "slice" or (shaped and name == "args"))


def _replaced(source: str, old: ast.AST, new: ast.AST) -> str:
    lines = source.encode().splitlines(keepends=True)
    head = b"".join(lines[: old.lineno - 1]) + lines[old.lineno - 1][: old.col_offset]
    tail = lines[old.end_lineno - 1][old.end_col_offset :] + b"".join(lines[old.end_lineno :])
    text = ast.unparse(new) if isinstance(new, ast.stmt) else f"({ast.unparse(new)})"
    return head.decode() + text + tail.decode()


def mutants(bench: Bench) -> Iterator[tuple[str, str, ast.AST, ast.AST]]:
    found = {kind: [] for kind in KINDS}
    for module in sorted({module for module, _ in bench.lines}):
        for kind, old, new in _changes(ast.parse(Path(sys.modules[module].__file__).read_text()), False):
            if (module, old.lineno) in bench.lines:
                found[kind].append((kind, module, old, new))
    rng = np.random.default_rng(zlib.crc32(bench.name.encode()))
    for number in range(EACH):
        own = found[KINDS[(number + len(bench.name)) % 4]]
        yield own.pop(rng.integers(len(own)))


def main() -> None:
    path, names = Path(sys.argv[1]), [name for name in sys.argv[2:] if name != "--survivors"]
    tested = SURVIVED if "--survivors" in sys.argv else (*SURVIVED, "failed", "crash", "timeout")
    if not path.exists():
        path.write_text(",".join(COLUMNS) + "\n")
    done = set(pd.read_csv(path)[COLUMNS[:2]].itertuples(index=False, name=None))
    for name in names or SAMPLERS:
        if all((name, number) in done for number in range(EACH)):
            continue
        bench = Bench(name)
        for number, (kind, where, old, new) in enumerate(mutants(bench)):
            if (name, number) not in done:
                module = sys.modules[where]
                change = module, _replaced(Path(module.__file__).read_text(), old, new), old.lineno
                row = [name, number, kind, where.removeprefix("bayesfanova.models."), old.lineno]
                row += [
                    ast.unparse(old),
                    ast.unparse(new),
                    *bench.judge(*change, tested),
                ]
                with path.open("a") as file:
                    csv.writer(file).writerow(row)
    results = pd.read_csv(path)
    show(
        pd.crosstab(results["sampler"], results["validate"], margins=True).join(
            results.groupby("sampler")["tests"].sum()
        )
    )
    show(results[results["validate"].isin(SURVIVED)])


if __name__ == "__main__":
    main()
