"""An MkDocs hook that runs each notebook at its small size, and makes a page of its text, code, output and pictures."""

import contextlib
import io
import os
import tempfile
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).resolve().parent.parent / "notebooks"


def render(path):
    """The page, and its pictures by name."""
    parts, pictures, names = [], {}, {}
    for cell in jupytext.read(path).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell.source, names)
        parts.append(f"```python\n{cell.source}\n```")
        if printed.getvalue():
            parts.append(f"```text\n{printed.getvalue().rstrip()}\n```")
        for number in plt.get_fignums():
            name, picture = f"{path.stem}_{len(pictures)}.png", io.BytesIO()
            plt.figure(number).savefig(picture)
            pictures[name] = picture.getvalue()
            parts.append(f"![What the code above draws]({name})")
        plt.close("all")
    return "\n\n".join(parts), pictures


def on_files(files, config):
    os.environ["SMALL"] = "1"
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for path in sorted(NOTEBOOKS.glob("*.py")):
            page, pictures = render(path)
            for name, content in ({f"{path.stem}.md": page} | pictures).items():
                files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
