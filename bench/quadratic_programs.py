"""`minimize` at its defaults on quadratic programs in the Maros and Mészáros format.

    python -m bench.quadratic_programs FOLDER [NAME ...]

FOLDER holds NAME.mat with P, q, r, A, l and u, where the last rows of A are the bounds, and optima.csv.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.io

import multiscale_jax as msj
from bench.timing import once


def objective(x, hessian, linear, constant):
    return x @ (hessian @ x) / 2 + linear @ x + constant


def solve(path):
    stored = scipy.io.loadmat(path)
    hessian, rows = (stored[name].toarray().astype(float) for name in "PA")
    linear, constant, lower, upper = (stored[name].astype(float).ravel() for name in "qrlu")
    lower, upper, size = np.where(lower <= -1e19, -np.inf, lower), np.where(upper >= 1e19, np.inf, upper), len(linear)
    constraints = [msj.LinearConstraint(rows[:-size], lower[:-size], upper[:-size])]
    args, bounds = (hessian, linear, constant[0]), (lower[-size:], upper[-size:])
    return msj.minimize(objective, np.zeros(size), args, bounds=bounds, constraints=constraints)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    optima = pd.read_csv(folder / "optima.csv", index_col=0).iloc[:, -1]
    print("| problem | unknowns | status | relative error | violation | rounds | seconds, cold |\n" + "|---" * 7 + "|")
    for name in sys.argv[2:] or optima.index:
        found, seconds = once(lambda name=name: solve(folder / f"{name}.mat"))
        error = (float(found.value) - optima[name]) / (abs(optima[name]) if abs(optima[name]) > 1e-8 else 1)
        cells = found.x.size, msj.Status(int(found.status)).name, f"{error:.0e}", f"{found.violation:.0e}", found.rounds
        print(f"| {name} | {' | '.join(map(str, cells))} | {seconds:.1f} |", flush=True)
