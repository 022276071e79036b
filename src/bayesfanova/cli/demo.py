"""The demo: one question, answered exactly and by MCMC, with the sampler checked."""

from __future__ import annotations

from itertools import count
from pathlib import Path

import click
import numpy as np

import bayesfanova as bf
from bayesfanova._errors import without_warnings
from bayesfanova.api.fit import fit_of
from bayesfanova.cli.terminal import say
from bayesfanova.report.summary import FILES
from bayesfanova.runtime.files import check_folder, write_all
from bayesfanova.runtime.progress import working

_FIGURES = ("data.png", "exact.png", "mcmc.png", "validation.png")


def run_demo(out: Path | None, overwrite: bool) -> None:
    names = (Path("bayesfanova-demo" + (f"-{i}" if i > 1 else "")) for i in count(1))
    folder = out.expanduser() if out else next(name for name in names if overwrite or not name.exists())
    check_folder(folder, FILES + _FIGURES, overwrite)
    curves, pair = bf.load_example("coffee"), ("origin", "Ethiopia", "Brasil")
    say(f"Do coffees of three origins have different infrared spectra?\n{curves}")
    say("The spectra of one origin may be repeat scans, so this compares samples and not countries.")
    say(
        "The first run compiles the kernels, which later runs reuse.\n\n1. The exact posterior, with a full covariance"
    )
    with working("The exact posterior"):
        exact = bf.exact.MatrixNormal("origin", curves).fit(random_seed=1)
        probability, log_factor = exact.pjap["origin"], exact.log_bayes_factor["origin"]
    say(f"   P(origin matters) = {probability:.4f}, log Bayes factor = {log_factor:.0f}")
    for line in exact.report(folder, overwrite=overwrite).findings:
        say(f"   {line}")

    say("\n2. The wavelet mixed model, by MCMC")
    with working("Loading PyMC"), without_warnings():  # the report has those about the data
        model = bf.models.WFMM("origin", curves)
    sampled = fit_of(model.internals.run(model.internals.plan(500, tune=200, chains=2, seed=1)))
    with working("Diagnostics"):
        worst = sampled.diagnostics
        agreement = np.corrcoef([fit.contrast(*pair).mean for fit in (exact, sampled)])[0, 1]
    say(
        f"   R-hat is at most {worst['r_hat'].max():.3f}, and bulk ESS at least {worst['ess_bulk'].min():.0f}."
    )
    say(
        f"   Its estimate of {pair[1]} − {pair[2]} has a correlation of {agreement:.3f} with the exact model's."
    )

    say("\n3. The sampler against exact answers")
    validation = bf.validate(model, tune=200, random_seed=1)
    say(f"   {validation.conclusion}")
    with working("Drawing the figures"):
        from bayesfanova.plots.style import Drawn, png

        drawn: tuple[Drawn, ...] = (
            curves.plot("origin"),
            exact.contrast(*pair).plot(),
            sampled.contrast(*pair).plot(),
            validation.plot(),
        )
        write_all(folder, dict(zip(_FIGURES, map(png, drawn))), overwrite)
    say(f"\nWrote {', '.join(_FIGURES)} and the report, {folder / 'report.html'}")
    if not validation.passed:
        raise click.exceptions.Exit(1)
