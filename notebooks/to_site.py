"""A MkDocs hook that puts the notebooks, as they were last run, into the manual. Equations become MathML."""

import base64
import json
import re
from html import escape
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

NOTEBOOKS = sorted(
    Path(__file__).parent.glob("*.ipynb"), key=lambda path: (int(re.match(r"\d+", path.name)[0]), path)
)
_EQUATION = re.compile(r"\$\$(.+?)\$\$|\$(.+?)\$", re.DOTALL)
_FENCED = re.compile(r"(^```.*?^```$)", re.DOTALL | re.MULTILINE)


def _mathml(match):
    text = convert(match[1] or match[2], display="block" if match[1] else "inline")
    # Markdown would take these marks for its own, and a line that starts with <math> for a block.
    text = re.sub(r"[*_\\]", lambda mark: f"&#{ord(mark[0])};", text).replace("\n", " ")
    return text if match[1] else f"<span>{text}</span>"


def prose(source):
    """A Markdown cell as MkDocs needs it, which reads Markdown in a folded answer only if told to."""
    parts = _FENCED.split(source)
    parts[::2] = [
        _EQUATION.sub(_mathml, part).replace("<details>", '<details markdown="1">') for part in parts[::2]
    ]
    return "".join(parts)


def _blocks(path, pictures):
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield prose(source) if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        for output in cell.get("outputs", []):
            data = {kind: "".join(content) for kind, content in output.get("data", {}).items()}
            if "image/png" in data:
                pictures[name := f"{path.stem}-{len(pictures)}.png"] = base64.b64decode(data["image/png"])
                yield f"![A figure from the code above]({name})"
            elif "text/html" in data:
                yield f'<div style="overflow-x: auto">{data["text/html"]}</div>'
            else:
                yield f"<pre>{escape(''.join(output.get('text', data.get('text/plain', ''))))}</pre>"


def on_config(config):
    guides = next(entry["Guides"] for entry in config["nav"] if "Guides" in entry)
    course = next(entry for entry in guides if isinstance(entry, dict) and "Course" in entry)
    course["Course"] = [f"course/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files, config):
    for path in NOTEBOOKS:
        pictures = {}
        text = "\n\n".join(_blocks(path, pictures))
        for name, content in {f"{path.stem}.md": text, **pictures}.items():
            files.append(File.generated(config, f"course/{name}", content=content))


def on_page_markdown(markdown, **_):
    """In a table, GitHub needs a backslash before a bar in code, and MkDocs would show it."""
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)
