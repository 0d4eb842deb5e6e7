"""`minimize` at its defaults on quadratic programs in the Maros and Mészáros format, beside CVXPY and PIQP.

    python -m bench.quadratic_programs FOLDER [NAME ...]

FOLDER holds NAME.mat with P, q, r, A, l and u, where the last rows of A are the bounds, and optima.csv.
"""

import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import piqp
import scipy.io
from jax.experimental.sparse import BCOO

import multiscale_jax as msj
from bench.timing import warm


class Program(NamedTuple):
    hessian: Any
    linear: np.ndarray
    constant: float
    rows: Any
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]

    def value(self, x):
        return x @ (self.hessian @ x) / 2 + self.linear @ x + self.constant


def load(path):
    stored = scipy.io.loadmat(path)
    linear, (constant,), lower, upper = (stored[name].astype(float).ravel() for name in "qrlu")
    lower, upper = np.where(lower <= -1e19, -np.inf, lower), np.where(upper >= 1e19, np.inf, upper)
    hessian, rows, count = stored["P"].astype(float).tocsc(), stored["A"].astype(float).tocsr(), -len(linear)
    return Program(
        hessian, linear, constant, rows[:count], lower[:count], upper[:count], (lower[count:], upper[count:])
    )


def solve(program):
    within = msj.LinearConstraint(program.rows, program.lower, program.upper)
    return msj.minimize(program.value, 0 * program.linear, bounds=program.bounds, constraints=within)


def by_cvxpy(program):
    hessian, linear, _, rows, lower, upper, bounds = program
    x, is_equal = cp.Variable(len(linear), bounds=list(bounds)), lower == upper
    below, above = ((abs(side) < np.inf) & ~is_equal for side in (upper, lower))
    limits = rows[is_equal] @ x == lower[is_equal], rows[below] @ x <= upper[below], rows[above] @ x >= lower[above]
    objective = cp.Minimize(cp.quad_form(x, hessian, assume_PSD=True) / 2 + linear @ x)
    cp.Problem(objective, [limit for limit in limits if limit.size]).solve(cp.CLARABEL)
    return x.value


def by_piqp(program):
    hessian, linear, _, rows, lower, upper, bounds = program
    solver, equal = piqp.SparseSolver(), lower == upper
    inequalities = rows[~equal].tocsc(), lower[~equal], upper[~equal]
    solver.setup(hessian, linear, rows[equal].tocsc(), lower[equal], *inequalities, *bounds)
    solver.solve()
    return np.array(solver.result.x)


def main(folder, names):
    optima, ratios = pd.read_csv(folder / "optima.csv", index_col=0).iloc[:, -1], {by_cvxpy: [], by_piqp: []}
    print("| problem | unknowns | status | relative error | first call, s | ours, s | CVXPY, s | PIQP, s |")
    print("|---" * 8 + "|")
    for name in names or optima.index:
        program, least = load(folder / f"{name}.mat"), optima[name]
        error = lambda value, least=least: abs(float(value) - least) / (abs(least) if abs(least) > 1e-8 else 1)
        placed = program._replace(hessian=BCOO.from_scipy_sparse(program.hessian))
        found, ours, cold = warm(functools.partial(solve, placed), 3)
        cells = [f"{found.x.size:,}", msj.Status(int(found.status)).name, f"{error(found.value):.0e}"]
        cells += [f"{cold:.2g}", f"{ours:.2g}"]
        for peer, kept in ratios.items():
            x, theirs, _ = warm(functools.partial(peer, program), 3)
            is_accurate = x is not None and error(program.value(x)) <= 1e-6
            cells.append(f"{theirs:.2g}" + ("" if is_accurate else ", misses 1e-6"))
            kept += [theirs / ours] if found.success and is_accurate else []
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for peer, kept in zip(("CVXPY", "PIQP"), ratios.values(), strict=True):
        print(f"{peer}'s time over ours, where both are right: {np.exp(np.log(kept).mean()):.2g} on {len(kept)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]), sys.argv[2:])
