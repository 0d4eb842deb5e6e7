"""Printing the scaling benchmarks."""

import numpy as np

import multiscale_jax as msj


def against(settings, problem, methods, count, *, stop_at_failure=False, **options):
    """For each method, `count(solution, setting)` at each setting, or `None` where it did not succeed.

    `problem(setting)` gives the solver with its arguments, and more options. With `stop_at_failure` the settings
    run from easy to hard, and a method that has failed is not tried again.
    """
    counts = {name: [] for name in methods}
    for setting in settings:
        (solver, *arguments), more = problem(setting)
        going = {name: method for name, method in methods.items() if not (stop_at_failure and None in counts[name])}
        table = going and msj.compare(solver, *arguments, methods=going, repeats=0, history=False, **options | more)
        for name, row in counts.items():
            succeeded = name in going and table.solutions[name].success
            row.append(count(table.solutions[name], setting) if succeeded else None)
    return counts


def rounds(solution, _):
    return int(solution.rounds)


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
