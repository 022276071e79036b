"""The demo: one question, answered exactly and by MCMC, with the sampler checked."""

from __future__ import annotations

from itertools import count
from pathlib import Path

import click

import bayesfanova as bf
from bayesfanova.cli.terminal import say, width
from bayesfanova.report.summary import FILES
from bayesfanova.runtime.files import check_folder, write_all
from bayesfanova.runtime.progress import working

_FIGURES = ("data.png", "exact.png", "mcmc.png", "validation.png")


def run_demo(out: Path | None, overwrite: bool) -> None:
    names = (Path("bayesfanova-demo" + f"-{i}" * (i > 1)) for i in count(1))
    folder = out.expanduser() if out else next(name for name in names if overwrite or not name.exists())
    check_folder(folder, FILES + _FIGURES, overwrite)
    curves, pair = bf.load_example("coffee"), ("origin", "Ethiopia", "Brasil")
    say(f"Do coffees of three origins have different infrared spectra?\n{curves}")
    say("The spectra of one origin may be repeat scans, so this compares samples and not countries.")
    say("The first run compiles the kernels, which later runs reuse.\n\n1. The exact posterior")
    with working("The exact posterior"):
        exact = bf.exact.MarkovGrove("origin", curves).fit(random_seed=1)
        probability, log_factor = exact.pjap["origin"], exact.log_bayes_factor["origin"]
    say(f"   P(origin matters) = {probability:.4f}, log Bayes factor = {log_factor:.0f}")

    say("\n2. The wavelet mixed model, by MCMC")
    with working("Loading PyMC"):
        model = bf.models.WFMM("origin", curves)
    sampled = model.run(model.plan(500, tune=200, seed=1))
    summary, worst = sampled.report(folder, overwrite=overwrite), sampled.diagnostics
    say(
        f"   R-hat is at most {worst['r_hat'].max():.3f}, and bulk ESS at least {worst['ess_bulk'].min():.0f}."
    )
    for line in [*summary.findings, *(f"Warning: {doubt}" for doubt in summary.warnings)]:
        say(f"   {line}")

    say("\n3. The sampler against exact answers")
    validation = bf.validate(model, draws=500, tune=200, random_seed=1)
    say(validation.text(width() or 100))
    with working("Drawing the figures"):
        from bayesfanova.plots.style import Drawn, png

        drawn: tuple[Drawn, ...] = (
            curves.plot("origin"),
            exact.contrast(*pair).plot(),
            sampled.contrast(*pair).plot(),
            validation.plot(),
        )
        write_all(folder, dict(zip(_FIGURES, map(png, drawn))), overwrite)
    say(f"\nWrote {', '.join(_FIGURES)} and report.html to {folder}.")
    if not validation.passed:
        raise click.exceptions.Exit(1)
