"""Signs that a formula does not say what its author meant."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pandas as pd

from bayesfanova._errors import listing
from bayesfanova.data.factors import UNIT_NAMES, Factor, is_number

_LABEL_NAMES = re.compile(r"group|condition|treatment|class|label|batch|site|block|session|sex", re.I)


def about_covariate(name: str, values: pd.Series) -> Iterator[str]:
    count = values.nunique()
    named = UNIT_NAMES.fullmatch(name) or _LABEL_NAMES.fullmatch(name)
    consecutive = count <= len(values) / 2 and values.max() - values.min() + 1 == count
    if (values % 1 == 0).all() and count > 2 and (named or consecutive):
        yield (
            f"{name!r} is read as a number, but its {count} whole values look like labels. "
            f"If they are, write C({name})."
        )


def about_factor(factor: Factor) -> Iterator[str]:
    folded = [level.casefold().rstrip(". ") for level in factor.levels]
    alike = [level for level, key in zip(factor.levels, folded) if len(key) > 2 and folded.count(key) > 1]
    if alike:
        yield f"{factor.name!r} has the levels {listing(alike)}, which count as different. Is one mistyped?"
    words = [level for level in factor.levels if not is_number(level)]
    if 0 < len(words) <= len(factor.levels) / 5 and not UNIT_NAMES.fullmatch(factor.name):
        yield (
            f"{factor.name!r} is read as a factor with {len(factor.levels)} levels, but all except {listing(words)} "
            "are numbers. If it is a covariate, correct those cells."
        )


def about_unused_column(name: str, values: pd.Series) -> Iterator[str]:
    if UNIT_NAMES.fullmatch(name) and 1 < values.nunique() < values.count():
        yield (
            f"The formula treats {len(values)} curves as independent, but column {name!r} shows that they "
            f"come from {values.nunique()} units, so bands may be too narrow. Add (1|{name}); or in a model "
            f"without random effects, C({name}) if each unit meets every condition."
        )
