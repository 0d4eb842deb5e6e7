"""Every default solver on public data, against an independent answer.

    python -m bench.real_data FOLDER [matrices nist tables]

FOLDER holds matrices/*.mtx (SuiteSparse), nist/*.dat (NIST StRD linear regression) and tables/ with
winequality-white.csv, housing.csv, agaricus.txt.train and heart_scale.
"""

import re
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.io
from sklearn.datasets import load_svmlight_file

import multiscale_jax as msj
from bench import references
from bench.problems import quadratic


def show(name, solve, error):
    began = time.perf_counter()
    solution = solve()
    status, seconds = msj.Status(int(solution.status)).name, time.perf_counter() - began
    counts = f"{int(solution.queries):,} | {int(solution.rounds):,}"
    print(f"| {name} | {status} | {error(solution):.1e} | {counts} | {seconds:.1f} |", flush=True)


def distance_to(answer):
    return lambda solution: np.linalg.norm(solution.x - answer) / np.linalg.norm(answer)


def value_against(minimum):
    return lambda solution: (float(solution.value) - minimum) / abs(minimum)


def squares(x, matrix, b):
    return jnp.sum((matrix @ x - b) ** 2)


def read_system(path):
    """A Matrix Market matrix, a random right-hand side, and the solution refined in extended precision."""
    matrix = scipy.io.mmread(path).toarray()
    b = np.random.default_rng(0).normal(size=len(matrix))
    return matrix, b, references.linear_solve(matrix, b)


def matrices(folder):
    for path in sorted(folder.glob("matrices/*.mtx")):
        matrix, b, answer = read_system(path)
        show(path.stem, lambda m=matrix, b=b: msj.minimize(quadratic, 0 * b, (m, b)), distance_to(answer))


def nist(folder):
    for path in sorted(folder.glob("nist/*.dat")):
        lines = path.read_text().splitlines()
        answer = np.array([float(line.split()[1]) for line in lines[30:60] if re.match(r"\s*B\d+\s", line)])
        y, *columns = np.loadtxt(lines[60:]).T
        polynomial = np.vander(columns[0], len(answer), increasing=True)
        design = polynomial if len(columns) == 1 else np.column_stack([np.ones_like(y), *columns])
        show(path.stem, lambda a=design, y=y: msj.minimize(squares, 0 * a[0], (a, y)), distance_to(answer))


def tables(folder):
    wine = pd.read_csv(folder / "tables/winequality-white.csv", sep=";")
    housing = pd.read_csv(folder / "tables/housing.csv").dropna()
    groups = housing.pop("ocean_proximity")
    fits = {}
    for name, table, target in (("wine", wine, "quality"), ("housing", housing, "median_house_value")):
        design, y = fits[name] = (table.drop(columns=target).assign(one=1.0).to_numpy(), table[target].to_numpy(float))
        minimum = references.chebyshev(design, y)
        show(f"{name}, Chebyshev", lambda a=design, y=y: msj.chebyshev_fit(a, y), value_against(minimum))
        radius = references.ball_radius(table.to_numpy())
        show(f"{name}, ball", lambda table=table: msj.enclosing_ball(table), value_against(radius))

    design, y = fits["housing"]
    solve = lambda: msj.worst_group_fit(lambda x, row: (row[0] @ x - row[1]) ** 2, 0 * design[0], (design, y), groups)
    show("housing, worst group", solve, value_against(references.worst_group(design, y, groups.to_numpy())))
    design, y = fits["wine"]
    solve = lambda: msj.minimize_nonsmooth(lambda x, a, y: jnp.abs(a @ x - y).sum(), 0 * design[0], (design, y))
    show("wine, l1 regression", solve, value_against(references.least_deviations(design, y)))
    for name in ("agaricus.txt.train", "heart_scale"):
        points, labels = load_svmlight_file(folder / "tables" / name)
        margin = references.margin(points.toarray(), labels)
        error = value_against(-margin) if margin else lambda _: np.nan
        show(f"{name}, margin", lambda x=points, y=labels: msj.max_margin(x, y), error)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| problem | status | relative error | queries | rounds | seconds, cold |\n|---|---|---|---|---|---|")
    for part in sys.argv[2:] or ("matrices", "nist", "tables"):
        {"matrices": matrices, "nist": nist, "tables": tables}[part](Path(sys.argv[1]))
