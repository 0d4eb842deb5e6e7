"""Draws the pictures of docs/benchmarks.md from that page's own tables.

python -m bench.figures
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
# The first cell of a table's header, and the labels of its plot.
SCALINGS = {
    "κ": ("Two bands of curvature", "κ", "queries"),
    "hard instance, N = 2,000": ("The worst of N losses", "ε", "passes over the data"),
    "rounds, ℓ₁, d = 100": ("Parallel queries", "ε", "rounds"),
}


def read_tables(page):
    """Each table's header and rows, by its first cell."""
    cells = lambda line: [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]]
    blocks = ([cells(line) for line in block.splitlines()] for block in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE))
    return {header[0]: (header, rows) for header, _, *rows in blocks}


def number(cell):
    found = re.search(r"\d[\d,.e]*", cell)
    return float(found[0].replace(",", "")) if found else np.nan


def speed(rows):
    timed = [row for row in rows if re.search("faster|slower|level", row[-1])]
    ratios, names = zip(*sorted((number(row[4]) / number(row[2]), f"{row[0]}: {row[1]}") for row in timed), strict=True)
    figure, axes = plt.subplots(figsize=(10, 0.24 * len(names) + 1), layout="constrained")
    axes.barh(names, np.subtract(ratios, 1), left=1, color=["C0" if ratio > 1 else "C3" for ratio in ratios])
    axes.set(xscale="log", xlabel="the peer's time over ours", ylim=(-1, len(names)))
    axes.tick_params(axis="y", labelsize=8)
    return figure


def scaling(tables):
    figure, panels = plt.subplots(1, len(SCALINGS), figsize=(13, 5.5), layout="constrained")
    for axes, (key, (title, across, up)) in zip(panels, SCALINGS.items(), strict=True):
        header, rows = tables[key]
        settings = slice(1, header.index("slope"))
        for row in rows:
            axes.loglog(*([number(cell) for cell in line[settings]] for line in (header, row)), ".-", label=row[0])
        axes.set(title=title, xlabel=across, ylabel=up)
        axes.xaxis.set_inverted(across == "ε")
        axes.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    return figure


if __name__ == "__main__":
    found = read_tables((DOCS / "benchmarks.md").read_text(encoding="utf-8"))
    speed(found["work"][1]).savefig(DOCS / "speed.png", dpi=90)
    scaling(found).savefig(DOCS / "scaling.png", dpi=90)
