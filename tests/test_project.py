"""The project's files agree with each other, and its examples run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import bayesfanova as bf

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["setuptools"]["packages"]
MODULES = [
    importlib.import_module(module.name)
    for name in PACKAGES
    for module in pkgutil.iter_modules(importlib.import_module(name).__path__, name + ".")
]
PAGES = runpy.run_path(str(ROOT / "docs/refresh.py"))
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


def test_environment_yml_lists_the_dependencies():
    listed = re.findall(r"^ +- (\S+>=\S+)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    assert {name.replace("matplotlib-base", "matplotlib") for name in listed} == {
        "python" + PROJECT["project"]["requires-python"],
        *PROJECT["project"]["dependencies"],
    }


def test_every_package_is_shipped_under_one_version():
    folders = {
        path.parent.relative_to(ROOT)
        for top in ("src", "exact", "models")
        for path in (ROOT / top).rglob("__init__.py")
    }
    assert {
        ".".join(folder.parts[1:] if folder.parts[0] == "src" else ("bayesfanova", *folder.parts))
        for folder in folders
    } == set(PACKAGES)
    assert (
        bf.__version__ == PROJECT["project"]["version"]
        and f"version: {bf.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    )


def test_a_closed_form_loads_neither_the_compiler_nor_scipys_slow_modules():
    code = (
        "import sys, bayesfanova as bf; fit = bf.exact.MatrixNormal('period', bf.load_example('elnino')).fit(); "
        "fit.contrasts('period').regions(); assert not set(sys.modules) & "
        "{'numba', 'rich', 'scipy.io', 'scipy.optimize', 'scipy.stats'}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_plots_load_only_when_asked_for():
    code = (
        "import sys, bayesfanova as bf; bf.models, bf.exact.Variation, bf.exact.screen, bf.validate, bf.compare; "
        "assert 'bayesfanova.plots' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(test, marks=[pytest.mark.slow] * bool(re.search("models|checks", test.name)))
        for test in EXAMPLES
    ],
    ids=lambda example: example.name,
)
def test_docstring_examples(example):
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
def test_the_readmes_example_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (text,) = re.findall(r"```pycon\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    example = doctest.DocTestParser().get_doctest(text, {}, "README", None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES["pages"](), ids=lambda page: page.stem)
def test_the_manuals_examples_run_and_each_output_is_shown(page, tmp_path):
    def outline(text):
        return re.sub(r"(?s)```text title=.*?```", "output", text)

    assert outline(PAGES["refreshed"](page, tmp_path)) == outline(page.read_text("utf-8"))
    shown = re.findall(r"figures/([\w-]+\.png)", page.read_text("utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)


def test_each_planted_bug_still_has_its_place():
    from planted_bugs import BUGS

    assert not [
        name for _, name, file, text, _ in BUGS if (ROOT / "models" / file).read_text().count(text) != 1
    ]
