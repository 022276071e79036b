"""The speed of reading."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import isolated, main, seconds, show

import bayesfanova as bf


def _read(path: Path) -> dict[str, float]:
    read = bf.read_curves
    return {
        "MB": path.stat().st_size / 1e6,
        "pandas": seconds(lambda: pd.read_csv(path), 3),
        "read_curves": seconds(lambda: read(path), 3),
    }


def long_tables() -> None:
    """Seconds for a long table with 100 points a curve."""
    rows = {}
    for count in (10**6, 10**7):
        curve, time = np.divmod(np.arange(count), 100)
        table = pd.DataFrame({"subject": pd.Categorical(curve).rename_categories("s{}".format), "time": time})
        table = table.assign(
            group=np.array(["a", "b"])[curve % 2], value=np.random.default_rng(0).normal(size=count).round(4)
        )
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder, "long.csv"), index=False)
            rows[count] = isolated(_read, path)
    show(pd.DataFrame(rows).T.drop(columns="seconds"))


def trials() -> None:
    """Seconds for 10,000 files of about 100 rows, normalised."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for i in range(10_000):
            lines = (f"{t / 100},{y:.3f}\n" for t, y in enumerate(rng.normal(size=90 + i % 20)))
            Path(folder, f"s{i // 10}_{i % 10}.csv").write_text("time,force\n" + "".join(lines))
        print(
            f"{seconds(lambda: bf.read_curves(folder, pattern='{subject}_{trial}.csv', normalise=101)):.1f}"
        )


if __name__ == "__main__":
    main(long_tables, trials)
