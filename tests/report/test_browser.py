"""The report in a real browser, with its hardest contents."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import build

import bayesfanova as bf

pytestmark = pytest.mark.slow
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
MARKUP = "<img src=x onerror='document.title=1'>&amp;"
# The page forbids scripts, so this one stands outside it and looks in.
PROBE = """<body><script>
const found = {};
for (const width of [360, 1280]) {
  const frame = document.body.appendChild(document.createElement("iframe"));
  frame.style = `width: ${width}px; height: 700px; border: 0`;
  frame.onload = () => {
    const page = frame.contentDocument, images = [...page.images];
    found[width] = {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      broken: images.filter(image => !image.naturalWidth).length,
      narrowest: Math.min(...images.map(image => image.width)),
      text: page.body.innerText,
    };
    document.body.dataset.found = JSON.stringify(found);
  };
  frame.src = "report.html";
}
</script></body>"""


def hard_curves(case):
    rng = np.random.default_rng(0)
    levels = [MARKUP, *"bcdefghijkl"][: 12 if case == "levels" else 2]
    code = np.arange(4 * len(levels)) % len(levels)
    shape = {"levels": (64,), "channels": (101, 3), "points": (8192,)}[case]
    values = rng.normal(size=(len(code), *shape)).cumsum(axis=1).T / shape[0] ** 0.5 + 2.0 * code
    channels = ["hip", "knee", MARKUP] if case == "channels" else []
    return bf.Curves(values.T, design={"group": np.array(levels)[code]}, channels=channels)


@pytest.mark.parametrize("case", ["levels", "channels", "points"])
def test_the_page_stays_small_and_fits_a_phone_and_a_desktop(case, tmp_path):
    build("matrix-normal", hard_curves(case)).fit(200, random_seed=0).report(tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    if BROWSER is None:
        pytest.skip("no Chromium on the PATH")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = [
        "headless",
        "disable-gpu",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
    ]
    flags += [
        "disable-sync",
        "allow-file-access-from-files",
        f"user-data-dir={tmp_path / 'profile'}",
        "dump-dom",
    ]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags), (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search(r'data-found="(.*?)"', shown, re.S)[1]))
    assert len(found) == 2
    for seen in found.values():
        assert seen["overflow"] <= 0 and not seen["broken"] and seen["narrowest"] >= 300
        assert MARKUP in seen["text"]
