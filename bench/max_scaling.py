"""Passes over the data of every `minimize_max` method, against 1/ε and against N.

python -m bench.max_scaling [accuracy rows large calls weak]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import multiscale_jax as msj
from bench import references, tables
from bench.problems import absolute_residual, regression
from multiscale_jax.papers.acceleration.ball_loop import BallParameters, BallState, ball_step
from multiscale_jax.papers.ball.ball_tuned import ROUNDS

# With Table 1's exponent of 1/ε.
METHODS = {
    "`SoftmaxAGD`": (msj.SoftmaxAGD(), "1"),
    "`LinearizedAGD`": (msj.LinearizedAGD(), "0.5"),
    "`BallAcceleration('sgd')`": (msj.BallAcceleration("sgd"), "0.67"),
    "`BallAcceleration('katyusha')`": (msj.BallAcceleration("katyusha"), "0.67"),
    "`Subgradient`": (msj.Subgradient(), "2"),
    "`WorkingSet`": (msj.WorkingSet(), "–"),
}
SAMPLING = ["`SoftmaxAGD`", "`BallAcceleration('sgd')`", "`BallAcceleration('katyusha')`"]


def problem(setting):
    """A setting is the loss, the data and ε."""
    loss, data, accuracy = setting
    return (msj.minimize_max, loss, jnp.zeros(data[0].shape[1]), data), {"radius": 1.0, "atol": accuracy, "rtol": 0.0}


def passes(settings, names=METHODS, **options):
    count = lambda solution, setting: int(solution.queries) / len(setting[1][0])
    return tables.against(settings, problem, {name: METHODS[name][0] for name in names}, count, **options)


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
        for name, counts in passes([(*instance(eps), eps) for eps in levels], stop_at_failure=True).items():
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
        for name, counts in passes([(*instance(n), 0.01) for n in sizes], SAMPLING).items():
            tables.row(name, counts, tables.slope(sizes, counts), "≤ 0" if "Ball" in name else "0")


def large():
    """Where sampling begins to pay: the median of three seeds."""
    sizes, levels = (1000, 10_000, 100_000), (1e-2, 1e-3)
    tables.header("d = 30, ε = 0.01 / 0.001", *(f"N = {size:,}" for size in sizes))
    cells = {name: [] for name in SAMPLING}
    for size in sizes:
        data = [jax.device_put(regression(size, 30, seed=seed, unit_rows=True)) for seed in range(3)]
        settings = [(absolute_residual, item, eps) for eps in levels for item in data]
        for name, counts in passes(settings, SAMPLING).items():
            medians = np.median(np.reshape([count or np.inf for count in counts], (2, 3)), axis=1)
            cells[name].append(" / ".join(f"{median:,.0f}" for median in medians))
    for name, row in cells.items():
        tables.row(name, [], *row)


def printed_loop_calls(design, y, eps, goal):
    """Oracle calls of Algorithm 1 until its value is at most `goal`. The oracle is nearly exact: projected AGD."""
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
    while np.abs(design @ state.iterates.x - y).max() > goal:
        if stop:
            return None
        state, stop, total = step(state, total)
    return int(total)


def calls():
    """Both runs are counted to their first point within ε of the true minimum."""
    levels, data = [0.1, 0.02, 0.003], jax.device_put(regression(1000, 10, unit_rows=True))
    minimum = references.chebyshev(*map(np.asarray, data))
    tables.header("oracle calls, 1,000 × 10", *(f"ε = {eps:g}" for eps in levels))
    tables.row("Algorithm 1 as printed", [printed_loop_calls(*data, eps, minimum + eps) for eps in levels])

    def tuned(eps):
        (solver, *arguments), options = problem((absolute_residual, data, eps))
        history = solver(*arguments, method=msj.BallAcceleration(), history=True, **options).history
        return int(history.rounds[np.argmax(history.value <= minimum + eps)]) // ROUNDS

    tables.row("tuned", map(tuned, levels))


def weak():
    """Where `WorkingSet` is weakest."""
    wide, (design, _) = regression(4000, 1500, unit_rows=True), regression(20_000, 30, unit_rows=True)
    tied = np.r_[design, design], np.r_[design[:, 0] / 2 + 0.2, design[:, 0] / 2 - 0.2]
    methods = {name: METHODS[name][0] for name in ["`WorkingSet`", "`BallAcceleration('katyusha')`"]}
    tables.header("milliseconds, ε = 0.001", "4,000 × 1,500", "40,000 × 30, all tied")
    posed = [problem((absolute_residual, data, 1e-3)) for data in jax.device_put([wide, tied])]
    runs = [msj.compare(*call, methods=methods, history=False, **options) for call, options in posed]
    for name in methods:
        tables.row(name, [1e3 * run.seconds[name] if run.solutions[name].success else None for run in runs])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (accuracy, rows, large, calls, weak)}
    for part in sys.argv[1:] or parts:
        parts[part]()
