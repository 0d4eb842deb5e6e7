"""Printing the scaling benchmarks."""

import numpy as np


def header(*cells):
    print("\n| " + " | ".join(map(str, cells)) + " |\n" + "|---" * len(cells) + "|", flush=True)


def row(name, counts, *more):
    """A count is `None` where the run did not succeed."""
    cells = ["–" if count is None else f"{count:,.0f}" for count in counts]
    print("| " + " | ".join([name, *cells, *more]) + " |", flush=True)


def slope(sizes, counts):
    """The fitted exponent of count against size, over the runs that succeeded."""
    points = np.log([(size, count) for size, count in zip(sizes, counts, strict=True) if count])
    return f"{np.polyfit(*points.T, 1)[0]:.2f}" if len(points) > 1 else "–"


def until_failure(measure, settings):
    """`measure` at each setting, from easy to hard, up to its first `None`."""
    counts = []
    for setting in settings:
        counts.append(None if counts and counts[-1] is None else measure(setting))
    return counts
