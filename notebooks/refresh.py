"""Run the notebooks in place, and then their exercises' answers.

An answer is a Python block, folded away in a Markdown cell. What it prints is stored below it, and its figures are
not. Progress bars live only in a kernel, so they are not kept.
"""

import re
import sys
from pathlib import Path

ANSWER = re.compile(
    r"<details><summary>Answer</summary>\n\n```python\n(?P<code>.+?)\n```\n\n"
    r"(?P<printed>(?:```text\n.*?\n```\n\n)?)(?P<words>[^\n].*?)\n\n</details>",
    re.DOTALL,
)


def run(notebook, folder):
    """Run the lesson's cells and then its answers, in one kernel. Returns the answers as cells with outputs."""
    from nbclient import NotebookClient
    from nbformat.v4 import new_code_cell

    exercises = [(cell, found) for cell in notebook.cells if (found := ANSWER.search(cell.source))]
    answers, length = [new_code_cell(found["code"]) for _, found in exercises], len(notebook.cells)
    notebook.cells.extend(answers)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    tidy(notebook)
    del notebook.cells[length:]
    for (cell, found), answer in zip(exercises, answers):
        text = "".join(output.get("text", "") for output in answer.outputs).rstrip()
        start, end = found.span("printed")
        cell.source = cell.source[:start] + (f"```text\n{text}\n```\n\n" if text else "") + cell.source[end:]
    return answers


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
    import nbformat

    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        run(notebook, Path(path).parent)
        nbformat.write(notebook, path)
