"""The speed of the Gaussian and the robust WFMM, as the papers have them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import against_stock, isolated, main, seconds, show, sweep_ms
from papers import WFMM, RobustWFMM

import bayesfanova as bf

PAPER, PAIR = "diet * C(hours) + a + b + c + d + (1|rat)", ("diet", "fish", "corn")  # 14 fixed effects


def rats(n: int = 738, length: int = 256, units: int = 30) -> bf.Curves:
    """Curves in the layout of Morris and Carroll's example, unbalanced."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, length)
    rat = np.sort(np.append(np.arange(units), rng.integers(units, size=n - units)))
    design = {
        "rat": rat.astype(str),
        "diet": np.array(["corn", "fish"])[rat % 2],
        "hours": rat // 2 % 5,
        "slide": rng.integers(3, size=n).astype(str),
        "day": rng.integers(10, size=n).astype(str),
    }
    design |= {name: rng.normal(size=n) for name in "abcd"}
    values = (
        10 * x
        + 3 * np.outer(rat % 2, x**4)
        + rng.normal(size=(units, length)).cumsum(axis=1)[rat] / length**0.5
    )
    return bf.Curves(values + rng.normal(size=(n, length)), x, design)


def stock() -> None:
    """738 x 256 with 14 fixed and 30 random effects, against NUTS and binary Gibbs on the same PyMC model."""
    model = WFMM(PAPER, rats())
    show(against_stock(model, PAIR, 3, 1))
    print("Stock gave too few draws for its ESS to mean much, so compare the time for a draw.")
    print(
        "21,000 iterations, thinned by 10: "
        f"{seconds(lambda: WFMM(PAPER, rats()).fit(2000, tune=100, thin=10, chains=1, random_seed=1)):.1f} "
        "s, set-up and diagnostics included."
    )


def designs() -> None:
    """A sweep in ms."""
    cases = {
        "738 x 256": (PAPER, rats()),
        "7,380 x 256": (PAPER, rats(7380)),
        "738 x 2,560": (PAPER, rats(length=2560)),
        "nested: (1|rat/slide)": (PAPER.replace("|rat", "|rat/slide"), rats()),
        "crossed: (1|rat) + (1|day)": (PAPER + " + (1|day)", rats()),
        "1,000 subjects, 5,000 curves": (PAPER, rats(5000, units=1000)),
    }
    show(
        pd.DataFrame(
            {
                name: {"WFMM": sweep_ms(WFMM(*case)), "robust": sweep_ms(RobustWFMM(*case), 25)}
                for name, case in cases.items()
            }
        ).T
    )
    print(
        "Robust, without the four covariates that vary within rats: "
        f"{sweep_ms(RobustWFMM('diet * C(hours) + (1|rat)', rats()), 25):.1f}"
    )


def robust_stock() -> None:
    """The robust model on 32 x 32 with 16 subjects, where stock steps can run."""
    show(
        against_stock(
            RobustWFMM("group + (1|subject)", bf.simulate.spectra(length=32, random_seed=0).data),
            ("group", "treated", "control"),
            300,
            200,
        )
    )


def _whole_fit(n: int, length: int, draws: int) -> dict[str, float]:
    fit = WFMM("diet + (1|rat)", rats(n, length, 20)).fit(
        draws, tune=draws // 2, random_seed=1, progressbar=False
    )
    fit.summary()
    return {"R-hat": fit.diagnostics["r_hat"].max(), "ESS": fit.diagnostics["ess_bulk"].min()}


def large() -> None:
    """Whole fits of (curves, points, draws in each of 4 chains), with their summaries."""
    sizes = [(1000, 1024, 1000)]
    show(pd.DataFrame({size: isolated(_whole_fit, *size) for size in sizes}).T)


if __name__ == "__main__":
    main(stock, designs, robust_stock, large)
