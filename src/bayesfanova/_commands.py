"""What the commands do. Each takes the options that the user gave, by name."""

from __future__ import annotations

import inspect
import re
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from click import echo

import bayesfanova as bf
from bayesfanova._errors import InputError, without_doubts
from bayesfanova._loading import model_class
from bayesfanova._runtime import resolve_seed
from bayesfanova.posterior.storage import atomic
from bayesfanova.report.files import FILES, check_folder, png, write_results

Options = dict[str, Any]
_TEXT = ("x", "y", "encoding", "delimiter", "decimal", "sheet")
_SHAPE = ("layout", "curve", "design", "header")
_MODEL = ("wavelet", "boundary", "compress", "truncation", "bins")
_SAMPLER = ("draws", "tune", "chains", "thin")


def _pick(options: Options, names: Any) -> Options:
    return {name: options[name] for name in names if name in options}


def _read_file(options: Options, points_allowed: bool) -> Any:
    try:
        return bf.read_curves(options["file"], **_pick(options, _TEXT + _SHAPE))
    except InputError as error:
        if (
            not points_allowed
            or _pick(options, _SHAPE)
            or not re.search("read_points|No grid columns", str(error))
        ):
            raise
        return bf.read_points(options["file"], **_pick(options, _TEXT))


def _read(options: Options, points_allowed: bool) -> tuple[Any, Any]:
    """The formula and the data, after saying what was read."""
    formula, data = options["formula"], _read_file(options, points_allowed)
    if formula.strip() == "." and options["file"].suffix.lower() == ".mat":
        formula = bf.read_wfmm(options["file"])[1]
    if options["log2"]:
        name = "values" if isinstance(data, bf.Curves) else "y"
        if (low := np.nanmin(getattr(data, name))) <= 0:
            raise InputError(f"--log2 needs positive values, and the smallest is {low:g}.")
        setattr(data, name, np.log2(getattr(data, name)))
        data.y_label = f"log2 {data.y_label}"
    data.x_label, data.y_label = options.get("x_label", data.x_label), options.get("y_label", data.y_label)
    echo(f"Read {options['file']}: {data}", err=True)
    return formula, data


def _accepted(kind: str, options: Options) -> Options:
    return _pick(
        options, [name for name in _MODEL if name in inspect.signature(model_class(kind)).parameters]
    )


def _check_options(kinds: list[str], options: Options) -> None:
    usable = {name for kind in kinds for name in (*_accepted(kind, options), *_sampling(kind, options))}
    usable |= {"permutations"} if "exact" in kinds else set()
    usable |= {"between"} if "permutations" in options else set()
    if unused := [
        name
        for name in (*_MODEL, *_SAMPLER, "permutations", "between")
        if name in options and name not in usable
    ]:
        raise InputError(
            f"--{unused[0]} does not apply to {' or '.join(kinds)} with these options. Leave it out, or "
            "choose another --model."
        )


def _sampling(kind: str, options: Options) -> Options:
    return _pick(options, ["draws"] if kind == "exact" else _SAMPLER)


def _permutation_tests(result: Any, options: Options) -> dict[str, pd.DataFrame]:
    design, rows = result.model._design, {}
    for index, term in enumerate(design.terms[1:] if "permutations" in options else [], 1):
        blocks = {}
        if "between" in options:
            if options["between"] not in design.frame:
                raise InputError(f"--between names a design column, one of {list(design.frame)}.")
            columns = pd.DataFrame(design.X[:, design.term_of_column == index])
            constant = (columns.groupby(design.frame[options["between"]]).nunique() == 1).all(axis=None)
            blocks = {"between" if constant else "within": options["between"]}
        test = result.permutation_test(
            term,
            options["permutations"],
            random_seed=result.random_seed,
            executor=options.get("scheduler"),
            **blocks,
        )
        rows[term] = {"p_value": test.p_value, "permuted": test.scheme}
    return {"Permutation tests": pd.DataFrame.from_dict(rows, orient="index")} if rows else {}


def fit(options: Options) -> None:
    if "out" in options:
        check_folder(options["out"], options["overwrite"])
    formula, data = _read(options, options.get("model") == "nested-hdp")
    kind = options.get("model") or (
        "wfmm" if not isinstance(formula, str) or "|" in formula or np.isnan(data.values).any() else "exact"
    )
    _check_options([kind], options)
    model = model_class(kind)(formula, data, **_accepted(kind, options))
    executor = {"executor": options["scheduler"]} if "scheduler" in options and kind != "exact" else {}
    with without_doubts():  # the summary has them
        result = model.fit(random_seed=options.get("seed"), **_sampling(kind, options), **executor)
    rule, tests = (
        (options["level"], options.get("delta"), options["fdr"]),
        _permutation_tests(result, options),
    )
    if "out" in options:
        echo(write_results(result, options["out"], *rule, options["overwrite"], tests))
        echo(f"\nWrote {', '.join(FILES)} to {options['out']}.")
    else:
        summary = result.summary(rule[0], delta=rule[1], fdr=rule[2])
        summary.tables |= tests
        echo(summary)


def _write(folder: Path, files: dict[str, bytes], overwrite: bool) -> None:
    for name, content in files.items():
        with atomic(folder / name, overwrite) as temporary:
            temporary.write_bytes(content)


def validate(options: Options) -> None:
    if "out" in options:
        check_folder(options["out"], options["overwrite"], ("validation.png", "validation.csv"))
    kind = options.get("model", "wfmm").replace("exact", "grove")
    formula, data = _read(options, kind == "nested-hdp")
    _check_options([kind], options)
    result = bf.validate(
        model_class(kind)(formula, data, **_accepted(kind, options)),
        random_seed=options.get("seed"),
        **_sampling(kind, options),
    )
    echo(f"{result}\nSeed: {result.random_seed}")
    if "out" in options:
        _write(
            options["out"],
            {
                "validation.png": png(result.plot()),
                "validation.csv": result.comparisons.to_csv(index=False).encode(),
            },
            options["overwrite"],
        )
    if not result.passed:
        raise SystemExit(1)


def _comparable(kind: str, formula: Any, data: Any, options: Options) -> Any:
    """For a model without random effects, random intercepts become fixed factors or else are left out."""
    build, intercept = model_class(kind), r"\(\s*1\s*\|\s*(`[^`]+`|[\w.]+)\s*\)"
    if "random" in build._takes or not isinstance(formula, str) or not re.search(intercept, formula):
        return build(formula, data, **_accepted(kind, options))
    fixed, dropped = (re.sub(intercept, replacement, formula) for replacement in (r"C(\1)", "1"))
    try:
        model = build(dropped if "leave_out" in options else fixed, data, **_accepted(kind, options))
    except InputError:
        model = build(dropped, data, **_accepted(kind, options))
    echo(f"{kind} has no random effects, so it is fitted with the formula {model.formula!r}.")
    return model


def compare(options: Options) -> None:
    kinds, seed = list(dict.fromkeys(options["model"])), resolve_seed(options.get("seed"))
    if len(kinds) < 2:
        raise InputError("Name at least two different models, such as --model wfmm --model robust.")
    formula, data = _read(options, False)
    _check_options(kinds, options)
    if options.get("leave_out", "") not in ("", *data.design):
        raise InputError(f"--leave-out names a design column, one of {list(data.design)}.")
    models = {kind: _comparable(kind, formula, data, options) for kind in kinds}
    fits = {kind: model.fit(random_seed=seed, **_sampling(kind, options)) for kind, model in models.items()}
    table = bf.compare(
        fits,
        leave_out=options.get("leave_out"),
        folds=options["folds"],
        random_seed=seed,
        executor=options.get("scheduler"),
    )
    shown = table.astype({"high_k": object}).fillna({"high_k": ""}).to_string(float_format="{:.2f}".format)
    echo(f"{table.attrs['question']} A higher elpd is better.\n\n{shown}\n\nSeed: {seed}")


def demo(options: Options) -> None:
    names = (Path("bayesfanova-demo" + (f"-{i}" if i > 1 else "")) for i in count(1))
    folder = options.get("out") or next(name for name in names if options["overwrite"] or not name.exists())
    figures = ("data.png", "exact.png", "mcmc.png", "validation.png")
    check_folder(folder, options["overwrite"], FILES + figures)
    curves, pair = bf.load_example("coffee"), ("origin", "Ethiopia", "Brasil")
    echo(f"Do coffees of three origins have different infrared spectra?\n{curves}")
    echo("The spectra of one origin may be repeat scans, so this compares samples and not countries.")
    echo("The first run compiles the kernels, which later runs reuse.\n\n1. The exact posterior")
    exact = bf.exact.MarkovGrove("origin", curves).fit(random_seed=1)
    echo(
        f"   P(origin matters) = {exact.pjap['origin']:.4f}, log Bayes factor = "
        f"{exact.log_bayes_factor['origin']:.0f}\n\n2. The wavelet mixed model, by MCMC"
    )
    model = bf.models.WFMM("origin", curves)
    sampled = model.fit(500, tune=200, random_seed=1)
    summary = sampled.report(folder, overwrite=options["overwrite"])
    echo(
        f"   R-hat is at most {sampled.diagnostics['r_hat'].max():.3f}, and bulk ESS at least "
        f"{sampled.diagnostics['ess_bulk'].min():.0f}."
    )
    echo(
        "\n".join(f"   {finding}" for finding in summary.findings)
        + "\n\n3. The sampler against exact answers"
    )
    validation = bf.validate(model, draws=500, tune=200, random_seed=1)
    echo(validation)
    drawn = (
        curves.plot("origin"),
        exact.contrast(*pair).plot(),
        sampled.contrast(*pair).plot(),
        validation.plot(),
    )
    _write(folder, dict(zip(figures, map(png, drawn))), options["overwrite"])
    echo(f"\nWrote {', '.join(figures)} and report.html to {folder}.")
    if not validation.passed:
        raise SystemExit(1)
