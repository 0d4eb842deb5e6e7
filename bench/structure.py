"""Long chains, and the sparse factorizations that could serve them."""

import cvxpy as cp
import jax
import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.linalg import splu

import multiscale_jax as msj
from bench.contest import agree, faster, times
from bench.kinks import by_cvxpy, total_variation
from bench.timing import warm


def chains(quick):
    seconds, lengths = [], (300, 1200) if quick else (25_000, 100_000)
    for length in lengths:
        rng = np.random.default_rng(0)
        y = np.repeat(rng.normal(size=length // 100), 100) + rng.normal(size=length)
        placed = jax.device_put(y)
        solution, ours, cold = warm(lambda y=placed: msj.minimize_nonsmooth(total_variation, np.zeros(len(y)), (y,)), 3)
        x, theirs, _ = warm(lambda y=y: by_cvxpy(len(y), lambda v: cp.sum_squares(v - y) / 2 + 2 * cp.tv(v)), 3)
        is_accurate = agree(solution, total_variation(x, placed))
        yield faster(f"total variation, {length:,}", "CVXPY, Clarabel", ours, theirs, cold, is_accurate)
        seconds.append(ours)
    yield times(f"total variation, {lengths[1]:,}", "a quarter of the length", seconds[1], seconds[0], "s")


def grid(side, axes):
    """A shifted Laplacian."""
    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(axes - 1):
        matrix = scipy.sparse.kronsum(matrix, line)
    return scipy.sparse.csc_matrix(matrix)


def factors(quick):
    """A step's factorization and one solve. qdldl keeps its analysis, which SuperLU cannot."""
    for side, axes in [(10, 2)] if quick else [(100_000, 1), (300, 2), (20, 3)]:
        matrix = grid(side, axes)
        upper, ones = scipy.sparse.triu(matrix, format="csc"), np.ones(matrix.shape[0])
        kept, options = qdldl.Solver(upper, upper=True), {"SymmetricMode": True}

        def by_qdldl(kept=kept, upper=upper, ones=ones):
            kept.update(upper, upper=True)
            return kept.solve(ones)

        def by_superlu(matrix=matrix, options=options, ones=ones):
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(ones)

        (x, ours, _), (expected, theirs, _) = warm(by_qdldl, 3), warm(by_superlu, 3)
        np.testing.assert_allclose(x, expected, rtol=1e-9)
        yield faster(f"qdldl on a grid of {' × '.join([f'{side:,}'] * axes)}", "SciPy's SuperLU", ours, theirs)
