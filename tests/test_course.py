"""The course's lessons run, and so does the folded answer to each exercise."""

import ast
import json
import re
import runpy
import shutil
from itertools import takewhile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
COURSE = ROOT / "notebooks"
REFRESH = runpy.run_path(str(COURSE / "refresh.py"))
ANSWER = REFRESH["ANSWER"]
each_lesson = pytest.mark.parametrize("path", sorted(COURSE.glob("*.ipynb")), ids=lambda path: path.stem)


def exercises(path):
    """Every cell between the heading "Exercises" and the next."""
    cells = ["".join(cell["source"]) for cell in json.loads(path.read_text("utf-8"))["cells"]]
    return list(takewhile(lambda cell: not cell.startswith("## "), cells[cells.index("## Exercises") + 1 :]))


@each_lesson
def test_every_exercise_has_a_folded_answer_with_code(path):
    cells = exercises(path)
    assert cells
    for number, cell in enumerate(cells, 1):
        assert re.findall(r"^\*\*(\d+)\.\*\* ", cell, re.MULTILINE) == [str(number)]
        answer = ANSWER.search(cell)
        assert answer and answer.end() == len(cell), f"exercise {number} does not end in an answer"
        assert ast.parse(answer["code"]).body
        assert "```" not in answer["words"], "only an answer's first block is run"


@each_lesson
def test_the_manual_folds_each_answer_and_typesets_it(path):
    pytest.importorskip("mkdocs")
    import markdown
    import yaml

    listed = yaml.safe_load((ROOT / "mkdocs.yml").read_text())["markdown_extensions"]
    extensions = [name for name in listed if isinstance(name, str)]
    prose = runpy.run_path(str(COURSE / "to_site.py"))["prose"]
    for cell in exercises(path):
        page = markdown.markdown(prose(cell), extensions=extensions)
        (folded,) = re.findall(r"(?s)<details>\s*<summary>Answer</summary>(.*)</details>", page)
        assert "<code>" in folded and "<p>" in folded
        assert not {"`", "$"} & set(re.sub(r"(?s)<pre.*?</pre>", "", page))


@pytest.mark.slow
@each_lesson
def test_notebooks_run_cleanly_and_are_committed_with_figures(path, tmp_path, monkeypatch):
    nbformat = pytest.importorskip("nbformat")
    pytest.importorskip("nbclient")
    monkeypatch.delenv("MPLBACKEND")
    shutil.copy(path.with_name("drawing.py"), tmp_path)
    notebook = nbformat.read(path, 4)

    def outputs(cells):
        return [output for cell in cells for output in cell.get("outputs", [])]

    def shown():
        """How many figures there are, and which answers print."""
        figures = sum("image/png" in output.get("data", {}) for output in outputs(notebook.cells))
        found = [ANSWER.search(cell.source) for cell in notebook.cells]
        return figures, [bool(answer["printed"]) for answer in found if answer]

    figures, printing = shown()
    answers = REFRESH["run"](notebook, tmp_path)
    assert shown() == (figures, printing) and figures >= 2
    assert len(answers) == len(exercises(path)) and all(answer.outputs for answer in answers)
    assert not [
        output["text"] for output in outputs(notebook.cells + answers) if output.get("name") == "stderr"
    ]
