"""Passes over the data of every `minimize_max` method, against 1/ε and against N.

python -m bench.max_scaling [accuracy rows large calls weak]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import multiscale_jax as msj
from bench import tables
from bench.problems import absolute_residual, regression
from bench.timing import warm
from multiscale_jax.papers.acceleration.ball_loop import BallParameters, BallState, ball_step
from multiscale_jax.papers.ball.ball_tuned import ROUNDS

# With Table 1's exponent of 1/ε, and the most rounds to allow.
METHODS = {
    "`Subgradient`": (msj.Subgradient(), "2", 20_000),
    "`SoftmaxAGD`": (msj.SoftmaxAGD(), "1", 3000),
    "`LinearizedAGD`": (msj.LinearizedAGD(), "0.5", 400),
    "`BallAcceleration('sgd')`": (msj.BallAcceleration("sgd"), "0.67", 400 * ROUNDS),
    "`BallAcceleration('katyusha')`": (msj.BallAcceleration("katyusha"), "0.67", 400 * ROUNDS),
    "`WorkingSet`": (msj.WorkingSet(), "–", 2000),
}


def solve(name, loss, data, accuracy):
    method, _, most = METHODS[name]
    return msj.minimize_max(
        loss, jnp.zeros(data[0].shape[1]), data, method=method, radius=1.0, atol=accuracy, rtol=0.0, max_rounds=most
    )


def passes(name, loss, data, accuracy):
    solution = solve(name, loss, data, accuracy)
    return int(solution.queries) / len(data[0]) if solution.success else None


def digits():
    """A Chebyshev fit of one pixel to the others, on rows of norm 1, so that L = R = 1."""
    pixels = load_digits().data
    pixels = pixels - pixels.mean(axis=0)
    others = np.delete(pixels, 28, axis=1)
    norms = np.linalg.norm(others, axis=1)
    return absolute_residual, (others / norms[:, None], pixels[:, 28] / norms)


def accuracy():
    levels = [1e-2, 3e-3, 1e-3, 3e-4]
    # Each ε has its own chain, as long as its lower bound allows. The rotation gives them one shape.
    chain = lambda eps: msj.problems.zero_chain(int((8 * eps) ** (-2 / 3)), 2000, dimension=64, key=jax.random.key(0))
    for title, instance in {"hard instance, N = 2,000": chain, "digits, N = 1,797": lambda _: digits()}.items():
        tables.header(title, *(f"ε = {eps:g}" for eps in levels), "slope", "Table 1")
        for name in METHODS:
            counts = tables.until_failure(
                lambda eps, name=name, instance=instance: passes(name, *instance(eps), eps), levels
            )
            tables.row(name, counts, tables.slope(1 / np.array(levels), counts), METHODS[name][1])


def rows():
    sizes = [1000, 30_000]
    loss, data = digits()
    instances = {
        "hard instance, ε = 0.01": lambda n: msj.problems.zero_chain(5, n, dimension=16, key=jax.random.key(0)),
        "digits, resampled, ε = 0.01": lambda n: (loss, tuple(part[np.arange(n) % 1797] for part in data)),
    }
    for title, instance in instances.items():
        tables.header(title, *(f"N = {n:,}" for n in sizes), "slope", "Table 1")
        for name in METHODS:
            counts = [passes(name, *instance(n), 0.01) for n in sizes]
            tables.row(name, counts, tables.slope(sizes, counts), "≤ 0" if "Ball" in name else "0")


def large():
    data = [jax.device_put(regression(100_000, 30, seed=seed, unit_rows=True)) for seed in range(3)]
    tables.header("100,000 × 30, ε = 0.001", "seed 0", "seed 1", "seed 2")
    for name in ["`SoftmaxAGD`", "`BallAcceleration('sgd')`", "`BallAcceleration('katyusha')`", "`WorkingSet`"]:
        tables.row(name, [passes(name, absolute_residual, item, 1e-3) for item in data])


def printed_loop_calls(design, y, eps):
    """Oracle calls of Algorithm 1 with a near-exact oracle: projected AGD on the regularized softmax."""
    temperature = eps / (2 * np.log(len(y)))
    slope = lambda x: msj.kernels.softmax_value_and_grad(absolute_residual, x, (design, y), temperature)[1]

    def oracle(center, lam, _, calls):
        def step(k, pair):
            ahead = pair[0] + k / (k + 3) * (pair[0] - pair[1])
            moved = ahead - (slope(ahead) + lam * (ahead - center)) / (1 / temperature + lam)
            return msj.kernels.project_ball(moved, center, temperature), pair[0]

        return jax.lax.fori_loop(0, 200, step, (center, center))[0], calls + 1

    x0 = jnp.zeros(design.shape[1])
    step = jax.jit(
        lambda state, calls: ball_step(oracle, state, BallParameters(x0, 1.0, 1.0, temperature, eps / 2), calls)
    )
    state, stop, total = BallState.at(x0), False, 0
    while not stop:
        state, stop, total = step(state, total)
    return int(total)


def calls():
    levels, data = [0.1, 0.02, 0.003], jax.device_put(regression(1000, 10, unit_rows=True))
    tables.header("oracle calls, 1,000 × 10", *(f"ε = {eps:g}" for eps in levels))
    tables.row("Algorithm 1 as printed", [printed_loop_calls(*data, eps) for eps in levels])
    tables.row(
        "tuned",
        [int(solve("`BallAcceleration('katyusha')`", absolute_residual, data, eps).rounds) // ROUNDS for eps in levels],
    )


def weak():
    """Where `WorkingSet` is weakest: in seconds, at ε = 0.001."""
    wide, (design, _) = regression(4000, 1500, unit_rows=True), regression(20_000, 30, unit_rows=True)
    tied = np.r_[design, design], np.r_[design[:, 0] / 2 + 0.2, design[:, 0] / 2 - 0.2]
    tables.header("milliseconds, ε = 0.001", "4,000 × 1,500", "40,000 × 30, all tied")
    for name in ["`WorkingSet`", "`BallAcceleration('katyusha')`"]:
        runs = [
            warm(lambda name=name, data=data: solve(name, absolute_residual, data, 1e-3), repeats=1)
            for data in jax.device_put([wide, tied])
        ]
        tables.row(name, [1e3 * seconds if solution.success else None for solution, seconds, _ in runs])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (accuracy, rows, large, calls, weak)}
    for part in sys.argv[1:] or parts:
        parts[part]()
