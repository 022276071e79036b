"""One rule for all readers: values are pooled only if their sources say the same of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from bayesfanova._errors import InputError


def check_alike(facts: Iterable[tuple[str, Mapping[str, str]]]) -> None:
    """For each source's name, what it says of its values, such as {"angles": "in degrees"}."""
    first: dict[str, tuple[str, str]] = {}
    for source, said in facts:
        for topic, value in said.items():
            other, theirs = first.setdefault(topic, (source, value))
            if theirs != value:
                raise InputError(
                    f"{other} has {topic} {theirs}, but {source} has {topic} {value}. They cannot be pooled: export "
                    "them alike, or analyse them apart."
                )


def units_in(labels: Iterable[str]) -> dict[str, str]:
    """As facts, from labels such as "Heel:Z (mm)"."""
    parts = (
        label.rstrip(")]").replace("[", "(").rpartition("(") for label in labels if label.endswith((")", "]"))
    )
    units: dict[str, list[str]] = {}
    for name, _, unit in parts:
        units.setdefault(repr(name.strip()), []).append(unit)
    # Where a name comes twice, as in "Angle (left)" and "Angle (right)", the brackets hold no unit.
    return {name: f"in {unit}" for name, (unit, *others) in units.items() if not others}
