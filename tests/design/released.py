"""Writes released.json. Run it with version 0.1.0 and formulae 0.9, then with formulae 0.5 for interacting splines."""

import json
from pathlib import Path

import formulae
import numpy as np
import pandas as pd

from bayesfanova.data.design import Design

READ_RIGHTLY = [
    *(
        "1",
        "~ a",
        "0 + a + b",
        "a * b * c",
        "a/b",
        "a/(b + c)",
        "a*b + b:a",
        "(a + b + c)**2",
        "0 + a:b",
        "x:a + a",
    ),
    *("a * x - 1", "-1 + x + a", "C(n) * x", "`my x` + log(`my x`)", "`p:q` * x", "C(a) + a:x", "I(x > 30)"),
    *("np.log(x) + log2(x + 0.50):a", "log10(x) + log1p(x) + sqrt(x)", "exp(z/10) + sin(x) + np.cos(x)"),
    *("{x**2} + I(x*z)", "I(x**-1)", "center(x):a", "0 + scale(x)", "I(center(x)**2)", "poly(x, 3) * a"),
    *("poly(x, degree=2, raw=True)", "0 + poly(log(x), 4)", "bs(x, df=4)", "0 + bs(x, 5, degree=2)"),
    *(
        "0 + bs(x, df=5, intercept=True)",
        "bs(x, df=5, lower_bound=0, upper_bound=70)",
        "bs(x, df=3, degree=1)",
    ),
    *("a + (1|g)", "(x|g) + (1|h) + (0 + z|g)", "(x||g)", "(b|g)", "(1|g) + (0 + b|g)", "(a*x|g)", "(a:b|g)"),
    *("(x|g/a)", "(1|C(n))", "(1|factor(n))", "(1|g + h)", "(-1 + x|g)", "(1|g) + (x|g)", "(x|g) - (1|g)"),
]
MISREAD = [
    *("a b", "a, b", "a %in% b", "a + b) + c", "a // b", "a + (1|g) b", "a*b - b:a", "(x + z - 1|g)"),
    *(
        "(x + z + 0|g)",
        "(0 + x + 1|g)",
        "(1|g:a) + (1|a:g)",
        "I((x+z)*2) + I(x+z*2)",
        "I(x+z*2) + a:I((x+z)*2)",
    ),
    *(
        "I((x+z)*2)",
        "I(-z**2)",
        "I(x**2**0.5)",
        "I((x > 20) + (z > 0))",
        "(a + b)*(a + b)",
        "x + (a + b - 1)",
    ),
    *("x + I((x - z)/2) + (I(x - z/2)|g)", "C(a)*b - a:b", "x + (a + c + (1|g))*b"),
]
INTERACTING_SPLINES = ["bs(x, df=4) * a"]


def record(text):
    """Names, and each matrix's product with fixed weights, which any change to a column would alter."""
    design = Design(text, FRAME)
    weights = np.sin(np.arange(1, len(FRAME) + 1))
    return {
        "misread": text not in READ_RIGHTLY,
        "terms": design.terms,
        "columns": design.columns,
        "X": (weights @ design.X).round(9).tolist(),
        "random": {term.name: (term.Z.T @ weights).round(9).tolist() for term in design.random},
    }


FRAME = pd.DataFrame(json.loads(Path(__file__).with_name("lme4.json").read_text())["table"])
FRAME = FRAME.assign(n=FRAME["x"] % 4, **{"my x": FRAME["x"], "p:q": FRAME["a"]})
path = Path(__file__).with_suffix(".json")
cases = json.loads(path.read_text()) if path.exists() else {}
for text in INTERACTING_SPLINES if formulae.__version__.startswith("0.5") else READ_RIGHTLY + MISREAD:
    cases[text] = record(text)
path.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in cases.items()) + "\n}\n")
