"""Answers from SciPy and CVXPY, which the tests and benchmarks check the solvers against."""

import cvxpy as cp
import numpy as np
import scipy.linalg
from scipy.optimize import linprog


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def linear_solve(matrix, b):
    factor = scipy.linalg.cho_factor(matrix)
    x = scipy.linalg.cho_solve(factor, b)
    for _ in range(3):
        x = x + scipy.linalg.cho_solve(factor, (b - matrix.astype(np.longdouble) @ x).astype(float))
    return x


def _well_scaled(design):
    norms = np.linalg.norm(design, axis=0)
    return scipy.linalg.orth(design / np.where(norms > 0, norms, 1)) * len(design) ** 0.5


def chebyshev(design, y):
    basis, ones, size = _well_scaled(design), np.ones((len(y), 1)), np.abs(y).max()
    cost = np.r_[np.zeros(basis.shape[1]), 1]
    rows = np.block([[basis, -ones], [-basis, -ones]])
    return size * linprog(cost, rows, np.r_[y, -y] / size, bounds=(None, None)).fun


def least_deviations(design, y):
    basis = _well_scaled(design)
    return -linprog(-y, A_eq=basis.T, b_eq=np.zeros(basis.shape[1]), bounds=(-1, 1)).fun


def ball_radius(points):
    centred = points - points.mean(axis=0)
    size = np.abs(centred).max()
    centred, x = centred / size, cp.Variable(points.shape[1])
    return size * solve(cp.max((centred**2).sum(axis=1) - 2 * centred @ x) + cp.sum_squares(x)) ** 0.5


def margin(points, labels):
    """The hard margin, or 0 if the classes cannot be separated."""
    signs, w, b = np.where(labels == labels.max(), 1, -1), cp.Variable(points.shape[1]), cp.Variable()
    return solve(cp.sum_squares(w), [cp.multiply(signs, points @ w + b) >= 1]) ** -0.5


def worst_group(design, y, groups):
    basis, size = _well_scaled(design), y.std()
    x = cp.Variable(basis.shape[1])
    errors = [cp.norm(basis[groups == g] @ x - y[groups == g] / size) / (groups == g).sum() ** 0.5 for g in set(groups)]
    return (size * solve(cp.max(cp.hstack(errors)))) ** 2
