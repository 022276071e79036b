import base64
import html
import io
import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from support import KINDS, build, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova.report.summary import FILES

LABELS = [
    "<script>alert(1)</script>",
    "$a_b$",
    "=1+1",
    r"$\notacommand{$",
    "_hidden",
    "__import__('os').mkdir('ran')",
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_model_writes_the_five_files(kind, tmp_path):
    fit = small_fit(kind)
    fit.report(tmp_path, 0.9)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(FILES)
    f, effects = fit.contrast("group", "b", "a"), pd.read_csv(tmp_path / "effects.csv")
    np.testing.assert_allclose(
        effects[["mean", "simultaneous_lower"]].T, [f.mean, f.band(0.9, simultaneous=True)[0]], rtol=1e-8
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "regions.csv")["start"], f.regions(level=0.9)["start"])
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"), parse_constant=pytest.fail)
    page = Page(tmp_path / "report.html")
    assert (
        summary["settings"]["random_seed"] == 1
        and summary["findings"][0] in page.text
        and f"numpy {np.__version__}" in page.text
    )
    assert len(page.sources) >= 3 and all(source.startswith("data:") for source in page.sources)


def test_the_page_leads_with_the_answer_and_can_be_taken_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves = repeated()
    curves.y_label = "force (N)"
    fit = quick(build("matrix-normal", curves, weight=3.0))
    fit.report(".", checks=[bf.audit(fit, runs=2, random_seed=1)])
    page, text = Page(tmp_path / "report.html"), (tmp_path / "report.html").read_text("utf-8")
    order = [" N, at ", "<h2>Can it be trusted?", "INCONCLUSIVE", "We analysed 17 curves", "<h2>Settings"]
    assert sorted(order, key=text.index) == order
    files = {
        source[5:].partition(";")[0]: base64.b64decode(source.partition(",")[2])
        for source in page.sources[::-1]
    }
    assert files["image/png"].startswith(b"\x89PNG") and b"force (N)" in files["image/svg+xml"]
    assert list(pd.read_csv(io.BytesIO(files["text/csv"]))["variable"].unique()) == ["group"]
    assert f"at 1\ndifference: {fit.contrast('group', 'b', 'a').mean[-1]:.3g}" in text
    exec(html.unescape(re.search("<pre>(.*?)</pre>", text, re.S)[1]), again := {})
    np.testing.assert_array_equal(
        again["fit"].contrast("group", "b", "a").draws, fit.contrast("group", "b", "a").draws
    )


def test_objects_display_as_tables_in_which_labels_stay_text():
    curves = repeated()
    curves = curves.with_values(curves.values, {"g": np.resize(["<b>x</b>", "y"], 17)})
    fit = quick(build("matrix-normal", curves, "g"))
    for shown in (curves, fit.model, fit, fit.summary(), bf.audit(fit, runs=2)):
        text = shown._repr_html_()  # noqa: SLF001 (IPython's protocol)
        assert "<table" in text and "<b>x</b>" not in text


@pytest.mark.slow
def test_labels_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves = repeated(6, 3)
    pd.DataFrame(curves.values, pd.Index(np.resize(LABELS, 17), name="$g^$"), curves.grid).to_csv("in.csv")
    fit = bf.exact.MarkovGrove("`$g^$`", bf.read_curves("in.csv")).fit(100)
    fit.report("out")
    page, cells = Page(tmp_path / "out/report.html"), pd.read_csv("out/effects.csv")
    assert (
        "script" not in page.tags
        and all(label in page.text for label in LABELS)
        and not (tmp_path / "ran").exists()
    )
    assert {*cells["first"], *cells["second"]} == {"'=1+1" if label == "=1+1" else label for label in LABELS}
    shown = [text.get_text() for text in fit.plot().get_legend().get_texts()]
    assert r"\$a_b\$" in shown and " _hidden" in shown
    assert set(bf.load("out/fit.nc").model.data.design["$g^$"]) == set(LABELS)


def test_earlier_results_are_kept_unless_asked(tmp_path):
    (tmp_path / "regions.csv").write_text("mine")
    with pytest.raises(bf.InputError, match="overwrite"):
        small_fit("exact").report(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    small_fit("exact").report(tmp_path, overwrite=True)
    assert (tmp_path / "regions.csv").read_text().startswith("variable,first,second,start")


@pytest.mark.parametrize("formula", ["1", "dose"])
def test_a_formula_without_factors_still_gets_a_report(formula, tmp_path):
    assert len(quick(build("wfmm", repeated(), formula)).report(tmp_path).findings) == 1
    assert len(pd.read_csv(tmp_path / "effects.csv")) == 8
