"""How long a first call takes, against that of optimistix's BFGS. Each runs in a new process, with no cache on disk."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench.contest import times
from bench.problems import absolute_residual, l1_error, multiscale, regression, separable
from bench.timing import once

ROWS, SIZE = 500, 8
PAPERS = ("AcBSLS", "BallAcceleration", "HighlyParallel")


def calls(name):
    """A solve of `rows` rows with a constant of `c`, and for a solver one with a different objective."""
    (A, b), (points, labels), x0 = regression(ROWS, SIZE), separable(ROWS, SIZE), np.zeros(SIZE)
    logistic = lambda c: lambda x: jnp.mean(jnp.logaddexp(0, A @ x)) + c * x @ x
    if name == "optimistix":
        import optimistix as optx

        return (lambda rows, c: optx.minimise(lambda x, _: logistic(c)(x), optx.BFGS(1e-8, 1e-8), x0).value,)
    if name in PAPERS:
        fn, args, _ = multiscale(((1e-6, 2e-6), (1e-3, 2e-3), (1, 2)), 60)
        method, rough = getattr(msj, name)(), {"rtol": 1e-2}
        return {
            "minimize": (lambda *_: msj.minimize(fn, np.zeros(60), args, method=method),),
            "minimize_max": (lambda *_: msj.minimize_max(absolute_residual, x0, (A, b), method=method, **rough),),
            "minimize_nonsmooth": (lambda *_: msj.minimize_nonsmooth(l1_error, x0, (A, b), method=method, **rough),),
        }[method.solves[0]]
    squared = lambda x, row: (row[0] @ x - row[1]) ** 2
    return {
        "minimize": (
            lambda rows, c: msj.minimize(logistic(c), x0),
            lambda: msj.minimize(lambda x: jnp.mean(jnp.sqrt(1 + (A @ x - b) ** 2)), x0),
        ),
        "minimize_max": (
            lambda rows, c: msj.minimize_max(lambda x, row: jnp.abs(row[0] @ x - row[1]) + c * x @ x, x0, (A, b)),
            lambda: msj.minimize_max(squared, x0, (A, b)),
        ),
        "minimize_nonsmooth": (
            lambda rows, c: msj.minimize_nonsmooth(lambda x: jnp.mean(jnp.abs(A @ x - b)) + c * x @ x, x0),
            lambda: msj.minimize_nonsmooth(lambda x: jnp.mean((A @ x - b) ** 2) + jnp.abs(x).sum(), x0),
        ),
        "chebyshev_fit": (lambda rows, c: msj.chebyshev_fit(A[:rows], b[:rows]),),
        "quantile_fit": (lambda rows, c: msj.quantile_fit(A[:rows], b[:rows]),),
        "enclosing_ball": (lambda rows, c: msj.enclosing_ball(points[:rows]),),
        "max_margin": (lambda rows, c: msj.max_margin(points[:rows], labels[:rows]),),
        "worst_group_fit": (
            lambda rows, c: msj.worst_group_fit(squared, x0, (A[:rows], b[:rows]), np.arange(rows) % 4),
        ),
    }[name]


def in_a_new_process(name):
    printed = subprocess.run(
        [sys.executable, "-m", "bench.first_calls", name], check=True, text=True, stdout=subprocess.PIPE
    )
    return list(map(float, printed.stdout.split()))


def first_calls(quick):
    (theirs,) = in_a_new_process("optimistix")
    solvers, fits = (
        ("minimize", "minimize_max", "minimize_nonsmooth"),
        ("chebyshev_fit", "quantile_fit", "enclosing_ball", "max_margin", "worst_group_fit"),
    )
    for name in fits[:1] if quick else (*solvers, *fits, *PAPERS):
        waits = (
            ("first call", "a new `lambda` and constant", "another objective")
            if name in solvers
            else ("first call", "a second call" if name in PAPERS else "five rows fewer")
        )
        for wait, seconds in zip(waits, in_a_new_process(name), strict=True):
            yield times(f"`{name}`, {wait}", "optimistix's first call", seconds, theirs, "s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.device_put(0.0)  # starts the backend, for either side
    solve, *other = calls(sys.argv[1])
    runs = [lambda: solve(ROWS, 0.01), lambda: solve(ROWS - 5, 0.02), *other]
    for run in runs[:1] if sys.argv[1] == "optimistix" else runs:
        solution, seconds = once(run)
        assert getattr(solution, "success", True), solution
        print(seconds)
