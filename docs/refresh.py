"""Run the manual's examples in place, so that each output and figure is made by the code above it.

A page's Python blocks run in order, in a folder of their own. What a block prints is put after it. Its figure is saved
under the name of the picture that follows it.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r'(```python\n(.*?)```\n)(?:\n```text title="Output"\n.*?```\n)?(\n!\[[^\]]*\]\([./]*figures/([^)]+)\)\n)?',
    re.S,
)


def pages():
    named = "index", "tutorial", "results", "figures", "preparing", "priors", "validation", "comparison"
    return [DOCS / f"{name}.md" for name in named] + sorted((DOCS / "recipes").glob("*.md"))


def refreshed(page, figures):
    names = {}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], page.name, "exec"), names)
        if match[4]:
            plt.gcf().savefig(figures / match[4], dpi=100, metadata={"Software": None})
        plt.close("all")
        text = printed.getvalue().rstrip()
        return match[1] + f'\n```text title="Output"\n{text}\n```\n' * bool(text) + (match[3] or "")

    tables = pd.option_context("display.width", 110, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(), tables:
        warnings.showwarning = lambda message, *_: print("Warning:", message)
        return BLOCK.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        print(page.name, flush=True)
        page.write_text(refreshed(page, DOCS / "figures"), "utf-8")
