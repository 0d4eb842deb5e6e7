"""Many small problems under `jit(vmap(...))`. Each side's first call is timed in a new process, with no cache on disk.

python -m bench.batches    prints the working memory against the size of the batch
"""

import functools
import pickle
import subprocess
import sys

import cvxpy as cp
import daqp
import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench import peers
from bench.contest import faster, times
from bench.kinks import by_cvxpy
from bench.timing import once, warm

# A peer gets the loosest of those at which the fewest of its answers are inaccurate.
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


def programs(count, size, rows):
    """Strictly convex, with a feasible point that is not the origin."""
    rng = np.random.default_rng(0)
    roots, matrix = rng.normal(size=(count, size, size)), rng.normal(size=(count, rows, size))
    limits = np.matvec(matrix, rng.normal(size=(count, size))) + rng.uniform(0.1, 1, (count, rows))
    return roots @ roots.mT / size + np.eye(size) / 10, rng.normal(size=(count, size)), matrix, limits


def designs(count):
    """Each row is signed by its label."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, 100, 10))
    return (rows * np.sign(rows @ rng.normal(size=(count, 10, 1)) + rng.logistic(size=(count, 100, 1))),)


def proven(solution):
    return jnp.where(solution.success, solution.x, jnp.nan)


def our_program(hessian, slope, matrix, limits):
    within = msj.LinearConstraint(matrix, ub=limits)
    return proven(msj.minimize(lambda x: x @ hessian @ x / 2 + slope @ x, np.zeros(len(slope)), constraints=within))


def their_program(hessian, slope, matrix, limits, tolerance=TOLERANCES[-1], is_differentiated=False):
    import qpax

    data = hessian, slope, matrix[:0], limits[:0], matrix, limits
    if is_differentiated:
        return qpax.solve_qp_primal(*data, solver_tol=tolerance)
    return qpax.solve_qp(*data, solver_tol=tolerance)[0]


def through(solve):
    """The gradient of Σ‖x‖²/2 with respect to all the data, of which the slopes' part is returned first."""
    return jax.grad(lambda *data: jnp.sum(jax.vmap(solve)(*data) ** 2) / 2, (1, 0, 2, 3))


def solver(kind, tolerance):
    """The peer at that tolerance, or with none ours."""
    if kind == "logistic":
        ours = jax.vmap(lambda design: proven(msj.minimize(peers.logistic, np.zeros(10), (design,))))
        return functools.partial(peers.optimistix_logistics, tolerance=tolerance) if tolerance else ours
    theirs = functools.partial(their_program, tolerance=tolerance, is_differentiated=kind == "gradient")
    return (through if kind == "gradient" else jax.vmap)(theirs if tolerance else our_program)


def timed_here(kind, tolerance, *shape, repeats=15):
    solve = jax.jit(solver(kind, tolerance))
    data = jax.device_put((designs if kind == "logistic" else programs)(*shape))
    answer, seconds, first = warm(lambda: solve(*data), repeats)
    return np.asarray(jax.tree.leaves(answer)[0]), seconds, first


def timed_apart(*job):
    command = [sys.executable, "-m", "bench.batches", *map(str, job)]
    return pickle.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def by_daqp(data):
    """Its answers and multipliers."""
    found = [daqp.solve(*member, primal_tol=1e-10) for member in zip(*data, strict=True)]
    return np.array([x for x, *_ in found]), np.array([info["lam"] for *_, info in found])


def slope_gradients(data):
    """From the optimality conditions on DAQP's active sets."""
    for hessian, matrix, x, z in zip(data[0], data[2], *by_daqp(data), strict=True):
        active = matrix[z > 0]
        conditions = np.block([[hessian, active.T], [active, np.zeros((len(active),) * 2)]])
        yield -np.linalg.solve(conditions, np.r_[x, np.zeros(len(active))])[: len(x)]


def by_newton(rows):
    step = lambda x, own: x - jnp.linalg.solve(jax.hessian(peers.logistic)(x, own), jax.grad(peers.logistic)(x, own))
    return jax.vmap(lambda own: jax.lax.fori_loop(0, 20, lambda _, x: step(x, own), jnp.zeros(10)))(rows)


def race(work, peer, job, exact, quick):
    """The rows against a peer in JAX; and our seconds and first call, for the rows against loops."""
    (kind, *shape), timed, scales = job, timed_here if quick else timed_apart, np.linalg.norm(exact, axis=1)
    scales = scales.max() if kind == "gradient" else scales  # at a vertex the gradient is zero
    misses = lambda answers: int(np.sum(~(np.linalg.norm(answers - exact, axis=1) <= 1e-6 * scales)))
    tolerance = TOLERANCES[-1]
    if not quick:
        tolerance = min(TOLERANCES, key=lambda tolerance: misses(timed_here(kind, tolerance, *shape, repeats=1)[0]))
    (x, ours, cold), (found, theirs, wait) = timed(kind, 0, *shape), timed(kind, tolerance, *shape)
    assert not misses(x)
    yield faster(work, f"{peer}, tolerance {tolerance:.0e}", ours, theirs, cold, not misses(found))
    yield times(f"{work}, first call", peer, cold, wait, "s")
    return ours, cold


def batches(quick):
    for shape in [(6, 4, 12)] if quick else [(1024, 30, 60), (8192, 4, 12)]:
        data, work = programs(*shape), "{:,} QPs, {} unknowns and {} rows".format(*shape)
        (exact, _), in_c, _ = warm(lambda data=data: by_daqp(data))
        ours, cold = yield from race(work, "qpax under `vmap`", ("programs", *shape), exact, quick)
        yield faster(work, "DAQP in a loop", ours, in_c, cold)
        if shape[0] <= 1024:
            one = lambda p, q, g, h: by_cvxpy(
                len(q), lambda x: cp.quad_form(x, cp.psd_wrap(p)) / 2 + q @ x, lambda x: [g @ x <= h]
            )
            found, theirs = once(lambda data=data, one=one: np.array(list(map(one, *data))))
            np.testing.assert_allclose(found, exact, atol=1e-3)
            yield faster(work, "CVXPY in a loop", ours, theirs, cold)
            gradients = np.array(list(slope_gradients(data)))
            yield from race("a gradient through those", "qpax under `vmap`", ("gradient", *shape), gradients, quick)
    (rows,) = designs(count := 16 if quick else 1024)
    work, exact = f"{count:,} logistic regressions, 100 × 10", np.asarray(by_newton(rows))
    ours, cold = yield from race(work, "optimistix BFGS under `vmap`", ("logistic", count), exact, quick)
    found, theirs, _ = warm(lambda: peers.scipy_logistics(rows), 2)
    is_accurate = np.all(np.linalg.norm(found - exact, axis=1) <= 1e-6 * np.linalg.norm(exact, axis=1))
    yield faster(work, "SciPy L-BFGS-B in a loop", ours, theirs, cold, is_accurate)


def memory():
    """Beside the data and the results, as the compiler reports it."""
    print("| megabytes, 30 unknowns and 60 rows | 1,024 QPs | 10,240 QPs |\n|---|---|---|")
    member = [array[0] for array in programs(1, 30, 60)]
    for name, solve in {"ours": our_program, "qpax": their_program}.items():
        for sharing, axes in {"own matrices": (0, 0, 0, 0), "shared matrices": (None, 0, None, 0)}.items():
            sizes = []
            for count in (1024, 10_240):
                shapes = [a.shape if axis is None else (count, *a.shape) for a, axis in zip(member, axes, strict=True)]
                lowered = jax.jit(jax.vmap(solve, axes)).lower(*(jax.ShapeDtypeStruct(s, float) for s in shapes))
                sizes.append(f"{lowered.compile().memory_analysis().temp_size_in_bytes / 1e6:,.1f}")
            print(f"| {name}, {sharing} | {' | '.join(sizes)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        pickle.dump(timed_here(sys.argv[1], float(sys.argv[2]), *map(int, sys.argv[3:])), sys.stdout.buffer)
    else:
        memory()
