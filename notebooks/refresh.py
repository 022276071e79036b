"""Run the notebooks in place. Progress bars live only in a kernel, so they are not kept."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def tidy(notebook):
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_a_bar(output)]


def is_a_bar(output):
    data = output.get("data", {})
    return "application/vnd.jupyter.widget-view+json" in data or not data.get("text/plain", "kept").strip()


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": Path(path).parent}}).execute()
        tidy(notebook)
        nbformat.write(notebook, path)
