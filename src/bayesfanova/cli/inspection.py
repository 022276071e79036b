"""The command that shows what was read, before anything is fitted."""

from __future__ import annotations

import shlex
from pathlib import Path

import pandas as pd

from bayesfanova._errors import InputError, listing
from bayesfanova.cli import loading
from bayesfanova.cli.request import Request
from bayesfanova.cli.terminal import say
from bayesfanova.data.counts import suited_family
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import UNIT_NAMES, Factor
from bayesfanova.data.filling import at_own_times
from bayesfanova.data.images import Pixels
from bayesfanova.data.measures import in_brief, stem
from bayesfanova.design import warnings
from bayesfanova.design.design import Design
from bayesfanova.design.syntax import quoted
from bayesfanova.runtime.display import plain
from bayesfanova.runtime.files import check_folder, write_all

MOST_GROUPS = 12
BOOKKEEPING = ("file", "curve", "trial", "cycle", "duration", "rep", "replicate", "repetition", "repeat")


def _role(name: str, values: pd.Series) -> tuple[str, str]:
    """What a formula would make of the column, in a word and in a phrase."""
    count = values.nunique()
    if count < 2:
        return "other", "the same in all rows"
    if UNIT_NAMES.fullmatch(name) and count < values.count():
        return "unit", f"{count} units with repeated curves, for (1|{quoted(name)})"
    if values.dtype.kind in "iuf":
        text = f"a covariate, from {plain(values.min())} to {plain(values.max())}"
        if any(warnings.about_covariate(name, values.dropna())):
            return "coded", f"{text}; for {count} labels, write C({quoted(name)})"
        return "factor" if count == 2 else "covariate", text
    if count == values.count():
        return "other", "a different label in each row"
    return (
        "factor",
        f"a factor with {count} levels: {listing(Factor.read(values.dropna().to_frame(), name).levels, 6)}",
    )


def _like_units(frame: pd.DataFrame, factors: list[str]) -> list[str]:
    """Factors that have too many levels to compare, or whose levels each lie within one level of a coarser one."""
    counts = frame[factors].nunique()

    def nested(name: str) -> bool:
        coarser = [other for other in factors if counts[other] < counts[name]]
        return bool((frame.groupby(name, observed=True)[coarser].nunique().max() == 1).any())

    return [name for name in factors if counts[name] > MOST_GROUPS or (counts[name] > 4 and nested(name))]


def _formula(frame: pd.DataFrame, roles: dict[str, str]) -> tuple[str, str | None]:
    """A formula to start from, and its first variable."""
    usable = [name for name in roles if not frame[name].hasnans and name.casefold() not in BOOKKEEPING]
    unnamed = _like_units(frame, [name for name in usable if roles[name] == "factor"])
    units = [name for name in usable if roles[name] == "unit"][:1] or unnamed[:2]
    names = [
        name
        for name in usable
        if roles[name] in ("factor", "coded") and frame[name].nunique() <= MOST_GROUPS and name not in unnamed
    ]
    terms: dict[str, str] = {}
    for name in [name for name in names if roles[name] == "factor"][:3] or names[:1]:
        term = f"C({quoted(name)})" if roles[name] == "coded" else quoted(name)
        try:
            Design(" + ".join([*terms.values(), term]), frame)
        except InputError:  # it says nothing that the others have not
            continue
        terms[name] = term
    random = []
    for unit in units:
        crossed = [
            name
            for name in terms
            if len(units) == 1 and frame[unit].nunique() < frame.groupby([unit, name]).ngroups < len(frame)
        ]
        random.append(f"(1|{'/'.join(map(quoted, [unit, *crossed[:1]]))})")
    return " + ".join([*(terms.values() or ["1"]), *random]), next(iter(terms), None)


def inspect(request: Request) -> None:
    from bayesfanova.plots.style import png

    path = request.out or Path("bayesfanova-inspect.png")
    replace = request.overwrite or request.out is None
    check_folder(path.parent, [path.name], replace)
    data = loading.read(request, True)[1]
    say(str(data))
    roles, found = {}, list[str]()
    for heading, (name, *others) in in_brief(data.design).items():
        if others:
            say(
                f"  {heading}: {1 + len(others)} numbered columns, each a covariate; or curves, with --y {stem(name)}"
            )
            continue
        values = data.design[name]
        roles[name], text = _role(name, values)
        lacking = (
            f"; missing in {values.isna().sum()} rows, which --drop-missing leaves out"
            if values.hasnans
            else ""
        )
        say(f"  {name}: {text}{lacking}")
        if roles[name] == "factor" and values.dtype.kind not in "iuf":
            found += warnings.about_factor(Factor.read(values.dropna().to_frame(), name))
    if isinstance(data, Curves) and at_own_times(data):
        found.append("The curves have their own positions. Use --model gp, or name a --grid.")
    for warning in found:
        say(f"\nWarning: {warning}")
    formula, by = _formula(data.design, roles)
    write_all(path.parent, {path.name: png(data.plot(by))}, replace)
    say(f"\nDrew the data in {path}. A formula to start from, with the same reading options:")
    command = f"  bayesfanova fit {shlex.quote(str(request.reading.file))} {shlex.quote(formula)}"
    command += " --layout images" if isinstance(data, Pixels) else ""
    family = suited_family(data.values) if isinstance(data, Curves) and not isinstance(data, Pixels) else ""
    say(command + (f" --family {family}" if family else ""))
    if "|" in formula and not family and loading.has_closed_form(formula, data):
        say("That samples a mixed model, whose curves are smoother. For an exact answer at once:")
        say(f"{command} --model matrix-normal")
