"""What the user asked the command for, as typed values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T", "Reading", "Sampling", "Request")


@dataclass(frozen=True)
class Reading:
    file: Path
    layout: str | None = None
    x: str | None = None
    y: tuple[str, ...] = ()
    curve: tuple[str, ...] = ()
    design: Path | None = None
    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: tuple[str, ...] = ()
    pattern: str | None = None
    channel: str | None = None
    missing: tuple[float, ...] = ()
    period: float | None = None
    events: Path | None = None
    normalise: int | None = None
    grid: tuple[float, ...] = ()
    skip: int = 0
    log2: bool = False
    baseline: tuple[float, ...] = ()
    percent: bool = False
    start: float | None = None
    end: float | None = None
    where: tuple[str, ...] = ()
    drop_missing: bool = False
    mask: Path | None = None
    x_label: str | None = None
    y_label: str | None = None


@dataclass(frozen=True)
class Sampling:
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    thin: int | None = None
    until_ess: int | None = None
    checkpoint: Path | None = None


def _take(kind: type[T], given: dict[str, Any]) -> T:
    return kind(**{field.name: given.pop(field.name) for field in fields(kind) if field.name in given})


@dataclass(frozen=True)
class Request:
    formula: str
    reading: Reading
    sampling: Sampling
    flags: Mapping[str, object]  # the models' options, as the registry names them
    model: str | None = None
    models: tuple[str, ...] = ()
    seed: int | None = None
    out: Path | None = None
    overwrite: bool = False
    scheduler: str | None = None
    level: float = 0.95
    delta: float | None = None
    fdr: float = 0.1
    margin: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    reference: str | None = None
    new: Path | None = None
    new_by: str | None = None
    new_trials: int | None = None
    permutations: int | None = None
    between: str | None = None
    leave_out: str | None = None
    folds: int = 10
    contrast: str | None = None
    unit: str | None = None
    runs: int | None = None
    effect: str | None = None
    n: tuple[int, ...] = ()
    trials: tuple[int, ...] = ()
    correlate: tuple[str, ...] = ()
    within: bool = False
    mean_of: int | None = None
    consistency: bool = False
    session: str | None = None
    components: int | None = None
    robust: bool = True

    @classmethod
    def of(cls, options: Mapping[str, object]) -> Request:
        """From the values that Click has parsed."""
        given = {name: value for name, value in options.items() if value is not None}
        given = {
            name: value.expanduser() if isinstance(value, Path) else value for name, value in given.items()
        }
        given |= {"reading": _take(Reading, given), "sampling": _take(Sampling, given)}
        known = {field.name for field in fields(cls)}
        flags = {
            name.replace("out_of", "trials"): value for name, value in given.items() if name not in known
        }
        return _take(Request, given | {"flags": flags})
