"""Random problems with known answers, across solvers, scales and precisions.

    python -m bench.sweep [COUNT] [FAMILY ...]

A success is false if it misses the known answer by more than the tolerance; a gap is false if
value − gap is above the known minimum. Numbers are drawn from a coarse binary grid, so that the planted
answers are exact for the data as stored in either precision.
"""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj

SIZE, ROWS = 8, 400


class Outcome(NamedTuple):
    status: str
    false_success: bool
    false_gap: bool


def grid(rng, *shape):
    return np.round(16 * rng.normal(size=shape)) / 16


def scales(rng, dtype):
    """Powers of two for the objective, for x, and for each column."""
    wide = dtype == np.float64
    spread = rng.choice([0, 0, 4, 10] if wide else [0, 0, 1, 3])
    reach = (60, 10) if wide else (30, 4)
    objective, length = (2.0 ** rng.integers(-r, r + 1) for r in reach)
    return objective, 2.0 ** rng.integers(-spread, spread + 1, SIZE) / length


def cast(dtype, *arrays):
    return tuple(jnp.asarray(array, dtype) for array in arrays)


def judge_value(solution, minimum, dtype, zero_level):
    value, gap, eps = float(solution.value), float(solution.gap), np.finfo(dtype).eps
    allowed = (1e-6 if dtype == np.float64 else 1e-3) * abs(value) + 1e4 * eps * zero_level
    false_success = bool(solution.success) and not value - minimum <= allowed
    return Outcome(msj.Status(int(solution.status)).name, false_success, value - gap > minimum + 2 * eps * abs(minimum))


def mixed_losses(x, design, target, weights, unit):
    r = design @ x - target
    terms = jnp.stack([r**2, r**2 / (1 + jnp.sqrt(1 + r**2)), r**4 + r**2 / 16, jnp.logaddexp(r, -r)])
    return unit * jnp.sum(weights * terms)


def smooth(rng, dtype):
    """Rows come in pairs with opposite residuals, so the planted point is the minimizer of any even loss."""
    unit, columns = scales(rng, dtype)
    answer, half, noise = grid(rng, SIZE), grid(rng, 20, SIZE), grid(rng, 20) * rng.choice([0, 1])
    half[:, -1] = half[:, 0] + half[:, -1] * 2.0 ** -rng.integers(0, 10 if dtype == np.float64 else 4)
    design, target = np.r_[half, half], np.r_[half @ answer + noise, half @ answer - noise]
    weights = np.eye(4)[rng.integers(4)][:, None] * np.ones(40)
    start = grid(rng, SIZE) * rng.choice([0, 1, 100]) / columns
    x0, *args = cast(dtype, start, design * columns, target, weights, unit)
    solution = msj.minimize(mixed_losses, x0, tuple(args))
    error = np.linalg.norm(solution.x - (answer / columns).astype(dtype)) / np.linalg.norm(answer / columns)
    false_success = bool(solution.success) and error > (1e-6 if dtype == np.float64 else 1e-3)
    return Outcome(msj.Status(int(solution.status)).name, false_success, False)


def balanced(rng, count):
    """Slopes of which the first few sum to zero, and how many those are."""
    slopes, active = grid(rng, count, SIZE), rng.integers(2, min(2 * SIZE, count))
    slopes[active - 1] = -slopes[: active - 1].sum(axis=0)
    return slopes, active


def planted_pieces(rng, dtype, count):
    """Pieces level + slope·u + curve·‖u‖² in u = x − answer, whose maximum is least at u = 0."""
    unit, columns = scales(rng, dtype)
    slopes, active = balanced(rng, count)
    minimum = rng.choice([0.0, 1.0, -3.0, 64.0])
    levels = minimum - np.where(np.arange(count) < active, 0, np.abs(grid(rng, count)) * rng.choice([0.125, 4]))
    curves = np.abs(grid(rng, count)) * rng.choice([0, 1])
    order, answer = rng.permutation(count), grid(rng, SIZE)
    data = cast(dtype, unit * levels[order], unit * slopes[order], unit * curves[order])
    start = (answer + grid(rng, SIZE) * rng.choice([0, 1, 1, 8])) / columns
    return jnp.asarray(start, dtype), data, cast(dtype, columns, answer), unit * minimum, unit


def piece(x, row, columns, answer):
    u = columns * x - answer
    return row[0] + row[1] @ u + row[2] * (u @ u)


def largest_piece(x, data, columns, answer):
    return jnp.max(jax.vmap(piece, (None, 0, None, None))(x, data, columns, answer))


def maximum(rng, dtype):
    x0, data, args, minimum, unit = planted_pieces(rng, dtype, ROWS)
    return judge_value(msj.minimize_max(piece, x0, data, args=args), minimum, dtype, 100 * unit)


def nonsmooth(rng, dtype):
    x0, data, args, minimum, unit = planted_pieces(rng, dtype, 24)
    solution = msj.minimize_nonsmooth(largest_piece, x0, (data, *args), method=msj.ParallelBundle(64))
    return judge_value(solution, minimum, dtype, 100 * unit)


def exponential(x, row, columns, answer):
    return jnp.exp(row[0] + row[1] @ (columns * x - answer))


def largest_exponential(x, data, columns, answer):
    return jnp.max(exponential(x, data, columns, answer))


def planted_exponentials(rng, dtype, count):
    """Their maximum is least, and 1, at the answer. At the start it is up to e²⁰⁰, or e⁴⁰ in float32."""
    _, columns = scales(rng, dtype)
    slopes, active = balanced(rng, count)
    levels = np.where(np.arange(count) < active, 0, -np.abs(grid(rng, count)))
    answer, offset = grid(rng, 2, SIZE)
    offset *= rng.uniform(0, 200 if dtype == np.float64 else 40) / np.abs(slopes @ offset).max()
    return jnp.asarray((answer + offset) / columns, dtype), cast(dtype, levels, slopes), cast(dtype, columns, answer)


def steep_maximum(rng, dtype):
    x0, data, args = planted_exponentials(rng, dtype, ROWS)
    return judge_value(msj.minimize_max(exponential, x0, data, args=args), 1.0, dtype, 0)


def steep_nonsmooth(rng, dtype):
    x0, data, args = planted_exponentials(rng, dtype, 24)
    solution = msj.minimize_nonsmooth(largest_exponential, x0, (data, *args), method=msj.ParallelBundle(64))
    return judge_value(solution, 1.0, dtype, 0)


def chebyshev(rng, dtype):
    unit, columns = scales(rng, dtype)
    design, active = balanced(rng, ROWS)
    level = rng.choice([0.0, 1.0, 4.0])
    residuals = level * np.where(np.arange(ROWS) < active, 1, rng.integers(-16, 17, ROWS) / 16)
    design[:, -1] = design[:, 0] if rng.random() < 0.2 else design[:, -1]
    target = design @ grid(rng, SIZE) + residuals
    return judge_value(msj.chebyshev_fit(*cast(dtype, design * columns**2, unit * target)), unit * level, dtype, unit)


def ball(rng, dtype):
    unit, _ = scales(rng, dtype)
    points = grid(rng, ROWS, SIZE)
    far = points[np.argmax(np.linalg.norm(points, axis=1))]
    points[:2] = far, -far
    shifted = unit * (rng.permutation(points) + grid(rng, SIZE) * rng.choice([0, 1, 64]))
    return judge_value(msj.enclosing_ball(*cast(dtype, shifted)), unit * np.linalg.norm(far), dtype, 0)


def margin(rng, dtype):
    unit, _ = scales(rng, dtype)
    points, labels = grid(rng, ROWS, SIZE), rng.choice([-1, 1], ROWS)
    width = 2.0 ** -rng.integers(0, 12 if dtype == np.float64 else 5)
    points[:2], labels[:2] = points[0] * (np.arange(SIZE) > 0), (1, -1)
    points[:, 0] = labels * (width + np.abs(points[:, 0]))
    mixing = np.kron(np.eye(2), [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2
    return judge_value(msj.max_margin(*cast(dtype, unit * points @ mixing), labels), -unit * width, dtype, 0)


FAMILIES = {
    family.__name__: family
    for family in (smooth, maximum, steep_maximum, nonsmooth, steep_nonsmooth, chebyshev, ball, margin)
}


def run(name, dtype, count):
    return [FAMILIES[name](np.random.default_rng(seed), dtype) for seed in range(count)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    each = -(-int(sys.argv[1] if sys.argv[1:] else 10_000) // (2 * len(FAMILIES)))
    print(
        "| family | precision | problems | false successes | false gaps | other statuses |\n|---|---|---|---|---|---|"
    )
    for name in sys.argv[2:] or FAMILIES:
        for dtype in (np.float64, np.float32):
            outcomes = run(name, dtype, each)
            others = collections.Counter(outcome.status for outcome in outcomes if outcome.status != "SUCCESS")
            wrong = [[seed for seed, outcome in enumerate(outcomes) if outcome[field]] for field in (1, 2)]
            cells = [f"{len(seeds)} (seeds {seeds[:5]})" if seeds else "0" for seeds in wrong]
            statuses = ", ".join(f"{count} {status}" for status, count in others.items()) or "none"
            print(f"| {name} | {dtype.__name__} | {each} | {cells[0]} | {cells[1]} | {statuses} |", flush=True)
