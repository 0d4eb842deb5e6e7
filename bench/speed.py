"""The library against its peers, in one run and at equal accuracy.

    python -m bench.speed [--quick] [PART ...]

It prints the table and writes out/speed.json. `--quick` checks the answers on small problems. With a GPU, its
figures stand beside the CPU's.
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

import multiscale_jax as msj
from bench import kinks, peers
from bench.batches import batches
from bench.contest import agree, beside, faster, times
from bench.first_calls import first_calls
from bench.gallery import gallery
from bench.problems import l1_error, multiscale, regression, relative_error, separable, sparse_classes
from bench.structure import chains, factors
from bench.timing import machine, once, warm
from multiscale_jax.core.variables import flatten_start
from multiscale_jax.cutting.oracle import TracedRound
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.reading.tracing import trace

BANDS = ((2e-5, 5e-5), (1.0, 8.0))


def chebyshev(quick):
    for index, shape in enumerate([(2000, 10)] if quick else [(100_000, 50), (20_000, 200)]):
        design, y = regression(*shape)
        work, data = f"Chebyshev fit, {shape[0]:,} × {shape[1]}", jax.device_put((design, y))
        solution, ours, cold = warm(lambda data=data: msj.chebyshev_fit(*data))
        if index == 0:
            value, theirs = once(lambda design=design, y=y: peers.cvxpy_chebyshev(design, y, "HIGHS"))
            single = once(lambda data=data: msj.chebyshev_fit(*data))[1]
            yield faster(work, "CVXPY, HiGHS", single, theirs, cold, agree(solution, value))
        value, theirs, _ = warm(lambda design=design, y=y: peers.row_generation(design, y))
        yield faster(work, "HiGHS, row generation", ours, theirs, cold, agree(solution, value))
    count = 11 if quick else 101
    frequencies = np.r_[np.linspace(0, 0.2, 600), np.linspace(0.2 + 2 / count, 0.5, 900)]
    design, y = np.cos(2 * np.pi * frequencies[:, None] * np.arange(count)), 1.0 * (frequencies <= 0.2)
    solution, ours, cold = warm(lambda: msj.chebyshev_fit(design, y))
    value, theirs, _ = warm(lambda: peers.whole_program(design, y))
    yield faster(f"equiripple filter, {count} coefficients", "HiGHS", ours, theirs, cold, agree(solution, value))


def geometry(quick):
    points, labels = separable(*((2000, 10) if quick else (100_000, 50)))
    size, placed = f"{len(points):,} × {points.shape[1]}", jnp.asarray(points)
    contests = {
        "enclosing ball": (lambda: msj.enclosing_ball(placed), lambda: peers.cvxpy_ball(points)),
        "maximum margin": (lambda: msj.max_margin(placed, labels), lambda: peers.cvxpy_margin(points, labels)),
    }
    for work, (solve, peer) in contests.items():
        (solution, ours, cold), (value, theirs) = warm(solve, 1), once(peer)
        yield faster(f"{work}, {size}", "CVXPY, Clarabel", ours, theirs, cold, agree(solution, value))


def sparse(quick):
    points, labels = sparse_classes(*((600, 1200) if quick else (30_000, 60_000)))
    solution, ours, cold = warm(lambda: msj.max_margin(points, labels, rtol=1e-4), 3)
    fitted, theirs, _ = warm(lambda: LinearSVC(loss="hinge", C=1e6, tol=1e-4, max_iter=10**5).fit(points, labels), 3)
    scores = points @ fitted.coef_[0] / np.linalg.norm(fitted.coef_)
    margin = (scores[labels > 0].min() - scores[labels < 0].max()) / 2
    assert solution.success and margin * (1 - 1e-4) <= -solution.value and margin <= solution.gap - solution.value
    work = "sparse maximum margin to 1e-4, {:,} × {:,}".format(*points.shape)
    yield faster(work, "scikit-learn's `LinearSVC`", ours, theirs, cold)


def logistic(quick):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 10) if quick else (150_000, 40))
    signs = np.sign(design @ rng.normal(size=design.shape[1]) / 3 + rng.logistic(size=len(design)))
    placed, work = jax.device_put(design * signs[:, None]), "logistic regression, {:,} × {}".format(*design.shape)
    fn = lambda x, signed: jnp.logaddexp(0, -signed @ x).sum() + x @ x / 2
    solution, ours, cold = warm(lambda: msj.minimize(fn, np.zeros(design.shape[1]), (placed,)), 3)
    peer = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-7)
    x, theirs, _ = warm(lambda: peer.fit(design, signs).coef_[0], 3)
    assert solution.success and relative_error(solution.x, x) <= 1e-5
    yield faster(work, "scikit-learn, newton-cholesky", ours, theirs, cold, relative_error(x, solution.x) <= 1e-6)


def softmax(quick):
    rows = 10_000 if quick else 1_000_000
    with jax.enable_x64(False):
        data, x = jax.random.normal(jax.random.key(0), (rows, 64)), jnp.full(64, 0.125)
        kernel = jax.jit(lambda x, data: msj.kernels.softmax_value_and_grad(jnp.dot, x, data, 0.5))
        product = jax.jit(full_precision(jnp.matmul))
        ((value, _), ours, _), (scores, theirs, _) = (
            warm(lambda: kernel(x, data), 20),
            warm(lambda: product(data, x), 20),
        )
        np.testing.assert_allclose(value, 0.5 * jax.nn.logsumexp(scores / 0.5), rtol=1e-5)
    yield times(f"softmax value and gradient, {rows:,} × 64", "one matrix-vector product", ours, theirs, "s")


def smooth(quick):
    size, limit = 40 if quick else 600, math.log(1e6) / msj.optimal_rate(BANDS)
    for curved in (False,) if quick else (False, True):
        fn, args, answer = multiscale(BANDS, size, curved=curved)
        work = f"`minimize`, two bands, d = {size}, {'not ' * curved}quadratic"
        solution, ours, cold = warm(lambda fn=fn, args=args: msj.minimize(fn, jnp.zeros(size), args), 2)
        assert solution.success and relative_error(solution.x, answer) <= 1e-6
        yield times(work, "the limit", int(solution.queries), limit, "queries")
        for name, peer in peers.smooth_peers(fn, args, answer).items():
            x, theirs, _ = warm(peer, 2)
            yield faster(work, name, ours, theirs, cold, relative_error(x, answer) <= 1e-6)


def parallel(quick):
    count, data = 64 if quick else 4096, jax.device_put(regression(500, 100))
    points = jax.random.normal(jax.random.key(0), (count, 100))
    traced = trace(l1_error, *flatten_start(points[0], data), (), data, "fn")
    as_a_round = jax.jit(lambda round_, points: round_.query(points))
    in_turn = jax.jit(lambda data, points: jax.lax.map(lambda x: jax.value_and_grad(l1_error)(x, *data), points))
    with jax.default_matmul_precision("highest"):
        found, ours, _ = warm(lambda: as_a_round(TracedRound(traced, traced.batch_limit, None), points), 20)
        expected, theirs, _ = warm(lambda: in_turn(data, points), 20)
    chex.assert_trees_all_close(found, expected, atol=1e-12)
    yield faster(f"a round of {count:,} queries, d = 100", "one by one in a jitted loop", ours, theirs)


WITH_KINKS = (
    kinks.kinks,
    kinks.small_programs,
    kinks.quantile,
    kinks.search,
    kinks.nonnegative,
    kinks.portfolio,
    chains,
    factors,
    gallery,
)
PARTS = {
    part.__name__: part
    for part in (chebyshev, geometry, sparse, logistic, softmax, smooth, batches, parallel, first_calls, *WITH_KINKS)
}


def on_the_cpu(arguments):
    """The table's rows from a process that sees no accelerator."""
    command = [sys.executable, "-m", "bench.speed", *arguments]
    lines = subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, text=True).splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|"))
    return [dict(zip(header, row, strict=True)) for row in rows]


def main(arguments):
    quick, rows, device = "--quick" in arguments, [], jax.devices()[0].device_kind
    found = (row for name in [word for word in arguments if word != "--quick"] or PARTS for row in PARTS[name](quick))
    if jax.default_backend() != "cpu":
        found = (beside(*pair, device) for pair in zip(on_the_cpu(arguments), found, strict=True))
    for row in found:
        if not rows:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        rows.append(row)
        print("| " + " | ".join(row.values()) + " |", flush=True)
    print(machine())
    if not quick:
        Path("out").mkdir(exist_ok=True)
        Path("out/speed.json").write_text(json.dumps({"machine": machine(), "rows": rows}, indent=1))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
