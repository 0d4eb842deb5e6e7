"""Random problems with exact answers, for the sweep.

Numbers are drawn from a coarse binary grid and scaled by powers of two, so that the planted answers are exact for
the data as stored in either precision. Each objective also runs on NumPy's extended precision.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj

ROWS = 400
SIZES, SHARES = (1, 2, 8, 30, 300), (0.15, 0.2, 0.44, 0.2, 0.01)


class Planted(NamedTuple):
    solve: Callable  # takes the options of a solver
    minimum: float = np.nan
    value_at: Callable | None = None  # in extended precision
    distance_of: Callable | None = None  # to the nearest minimizer
    terms: float = 0.0  # the size of the objective's terms at the answer, which says what is zero to rounding
    expected: str = "SUCCESS"
    solvable: bool = True  # whether the precision leaves room for the tolerance
    holds: Callable | None = None  # whether x meets the constraints, to a share of their terms


def grid(rng, *shape):
    return np.round(16 * rng.normal(size=shape)) / 16


def is_wide(dtype):
    return dtype == np.float64


def scales(rng, dtype, size):
    """Powers of two for the objective and for each column."""
    spread = rng.choice([0, 0, 4, 20] if is_wide(dtype) else [0, 0, 1, 6])
    objective, length = (2.0 ** rng.integers(-r, r + 1) for r in ((60, 10) if is_wide(dtype) else (30, 4)))
    return objective, 2.0 ** rng.integers(-spread, spread + 1, size) / length


def mixing(rng, dtype, size):
    """A matrix that scales the columns and adds a large multiple of the first to the last, as a timestamp does."""
    unit, columns = scales(rng, dtype, size)
    shift = np.eye(size)
    shift[0, -1] += (size > 1) * rng.choice([0, 0, 2**8, 2**20] if is_wide(dtype) else [0, 0, 2, 16])
    return unit, shift * columns, (2 * np.eye(size) - shift) / columns[:, None]


def cast(dtype, *arrays):
    return tuple(jax.device_put(np.asarray(array, dtype)) for array in arrays)


def exactly(fn, *args):
    widen = lambda array: np.asarray(array, np.longdouble)
    return lambda x: fn(widen(x), *jax.tree.map(widen, args), xp=np)


def distance_to(answer):
    return lambda x: np.linalg.norm(np.asarray(x, float) - answer)


def a_start(rng, dtype, answer, inverse):
    far = rng.choice([0, 1, 1, 100, 1e15 if is_wide(dtype) else 1e5])
    return inverse @ (answer + far * grid(rng, len(answer))) if rng.random() < 0.8 else 0 * answer


def even_losses(x, design, target, weights, unit, xp=jnp):
    r = design @ x - target
    huber = xp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5)
    terms = [r**2, r**2 / (1 + xp.sqrt(1 + r**2)), xp.logaddexp(r, -r), huber]
    return unit * sum(weight * term.sum() for weight, term in zip(weights, terms, strict=True))


def full_rank(rng, size):
    return np.r_[grid(rng, size + 4, size), 2 * np.eye(size)]


def smooth(rng, dtype, size, method=None):
    """Rows come in pairs with opposite residuals, so the planted point is the minimizer of any even loss."""
    unit, matrix, inverse = mixing(rng, dtype, size)
    answer, half = grid(rng, size) * rng.choice([0, 1, 1, 1, 1024 if is_wide(dtype) else 8]), full_rank(rng, size)
    noise = np.r_[grid(rng, size + 4) * rng.choice([0, 1, 64 if is_wide(dtype) else 4]), np.zeros(size)]
    weak = rng.integers(0, 10 if is_wide(dtype) else 7)
    half[:, -1] = half[:, 0] * (size > 1) + half[:, -1] * 2.0**-weak
    start, weights = a_start(rng, dtype, answer, inverse), np.eye(4)[rng.integers(4)]
    if method:  # a gradient method pays for every order of the condition number
        matrix = inverse = np.eye(size)
        half, start, weights = full_rank(rng, size), grid(rng, size), np.eye(4)[0]
    design, target = np.r_[half, half], np.r_[half @ answer + noise, half @ answer - noise]
    x0, *args = cast(dtype, start, design @ matrix, target, weights, unit)
    value_at, minimizer = exactly(even_losses, *args), inverse @ answer
    # First-order perturbation theory for least squares, with each entry of the data off by one rounding.
    pseudo, entries = np.linalg.pinv(design), np.abs(design @ matrix)
    moved = np.abs(inverse @ pseudo) @ (entries @ np.abs(minimizer))
    moved += np.abs(inverse @ pseudo @ (inverse @ pseudo).T) @ (entries.T @ np.abs(np.r_[noise, noise]))
    room = (1e-6 if is_wide(dtype) else 1e-3) * np.linalg.norm(minimizer) / np.finfo(dtype).eps
    solve = functools.partial(msj.minimize, even_losses, x0, tuple(args), method=method)
    terms = np.linalg.norm(moved)
    return Planted(solve, value_at(minimizer), value_at, distance_to(minimizer), terms, solvable=10 * terms <= room)


def cross_entropy(x, features, answer, xp=jnp):
    scores = features @ (x.reshape(answer.shape) - answer)
    top = scores.max(axis=1, keepdims=True)
    return (xp.log(xp.exp(scores - top).sum(axis=1)) + (top - scores).mean(axis=1)).sum()


def redundant(rng, dtype, size):
    """A softmax regression in which each row has every label. A shift common to the classes changes nothing."""
    size = max(1, size // 3)
    _, columns = scales(rng, dtype, size)
    answer = (grid(rng, size, 3) + [2, 0, -2]) / 4 / columns[:, None]
    args = cast(dtype, full_rank(rng, size) * columns, answer)
    centred = lambda x: (x - x.mean(axis=1, keepdims=True)).ravel()
    distance_of = lambda x: np.linalg.norm(centred(np.asarray(x, float).reshape(size, 3) - answer))
    value_at = exactly(cross_entropy, *args)
    solve = functools.partial(msj.minimize, cross_entropy, np.zeros(3 * size, dtype), args)
    return Planted(solve, value_at(answer), value_at, distance_of)


def logistic(x, design, penalty, unit, xp=jnp):
    return unit * (xp.logaddexp(0 * design[:, 0], -design @ x).sum() + penalty @ x**2)


def no_minimizer(rng, dtype, size):
    """Logistic regression on rows that are all separable, or some. The least penalty gives it a minimizer."""
    unit, columns = scales(rng, dtype, size)
    design = full_rank(rng, size)
    design[:, 0] = np.abs(design[:, 0]) + 1 / 16
    if rng.random() < 0.5:
        tied = full_rank(rng, size) * (np.arange(size) > 0)
        design = np.r_[design, tied, -tied]
    else:
        design = np.r_[design, design, design]
    design[:, -1] += (size > 1) * rng.choice([0, 1]) * design[:, 0]
    penalty = rng.choice([0, 0, 1e-10 if is_wide(dtype) else 1e-3])
    x0, *args = cast(
        dtype, grid(rng, size) * rng.choice([0, 1]) / columns, design * columns, penalty * columns**2, unit
    )
    solve = functools.partial(msj.minimize, logistic, x0, tuple(args))
    return Planted(solve, expected="SUCCESS" if penalty else "UNBOUNDED")


def balanced(rng, count, size):
    """Slopes of which the first few sum to zero, and how many those are."""
    slopes, active = grid(rng, count, size), rng.integers(2, min(2 * size + 1, count))
    slopes[active - 1] = -slopes[: active - 1].sum(axis=0)
    return slopes, active


def planted_pieces(rng, dtype, count, size):
    """Pieces level + slope·u + curve·‖u‖² in u = matrix·x − answer, whose maximum is least at u = 0."""
    unit, matrix, inverse = mixing(rng, dtype, size)
    slopes, active = balanced(rng, count, size)
    minimum = rng.choice([0.0, 1.0, -3.0, 64.0])
    levels = minimum - np.where(np.arange(count) < active, 0, np.abs(grid(rng, count)) * rng.choice([0.125, 4]))
    curves = np.abs(grid(rng, count)) * rng.choice([0, 1])
    order, answer = rng.permutation(count), grid(rng, size)
    data = cast(dtype, unit * levels[order], unit * slopes[order], unit * curves[order])
    start = inverse @ (answer + grid(rng, size) * rng.choice([0, 1, 1, 8, 1e4 if is_wide(dtype) else 32]))
    # So few flat pieces leave a whole subspace of minimizers, and the nearest of them is as large as the start.
    sizes = np.abs(inverse @ answer) + np.abs(start) * (count <= size and not curves.any())
    terms = np.abs(slopes).max(axis=0) @ (np.abs(matrix) @ (sizes + np.abs(inverse).sum(axis=1)))
    solvable = not minimum or 10 * terms * np.finfo(dtype).eps <= (1e-6 if is_wide(dtype) else 1e-3) * abs(minimum)
    known = {"minimum": unit * minimum, "terms": unit * terms, "solvable": solvable}
    return *cast(dtype, start), data, cast(dtype, matrix, answer), known


def piece(x, row, matrix, answer):
    u = matrix @ x - answer
    return row[0] + row[1] @ u + row[2] * (u @ u)


SPELLINGS = {
    "max": lambda pieces, xp: pieces.max(),
    "minus min": lambda pieces, xp: -(-pieces).min(),
    "maximum": lambda pieces, xp: xp.maximum(pieces[::2], pieces[1::2]).max(),
    "stack": lambda pieces, xp: xp.stack([pieces[::2], pieces[1::2]]).max(axis=0).max(),
    "sort": lambda pieces, xp: xp.sort(pieces)[-1],
    "where": lambda pieces, xp: xp.where(pieces[::2] > pieces[1::2], pieces[::2], pieces[1::2]).max(),
}


def largest_piece(x, data, matrix, answer, spelling="max", xp=jnp):
    return SPELLINGS[spelling](piece(x, data, matrix, answer), xp)


def maximum(rng, dtype, size):
    x0, data, args, known = planted_pieces(rng, dtype, rng.choice([4, ROWS]), size)
    solve = functools.partial(msj.minimize_max, piece, x0, data, args=args)
    return Planted(solve, value_at=exactly(largest_piece, data, *args), **known)


def nonsmooth(rng, dtype, size, method=None):
    x0, data, args, known = planted_pieces(rng, dtype, 24, size)
    spelling = str(rng.choice(list(SPELLINGS)))
    solve = functools.partial(msj.minimize_nonsmooth, largest_piece, x0, (data, *args, spelling), method=method)
    return Planted(solve, value_at=exactly(largest_piece, data, *args), **known)


def bundle(rng, dtype, size):
    return nonsmooth(rng, dtype, min(size, 30), msj.ParallelBundle(64))


def exponential(x, row, columns, answer, xp=jnp):
    return xp.exp(row[0] + row[1] @ (columns * x - answer))


def largest_exponential(x, data, columns, answer, xp=jnp):
    return exponential(x, data, columns, answer, xp).max()


def planted_exponentials(rng, dtype, count, size):
    """Their maximum is least, and 1, at the answer. At the start it is up to e²⁰⁰, or e⁴⁰ in float32."""
    _, columns = scales(rng, dtype, size)
    slopes, active = balanced(rng, count, size)
    levels = np.where(np.arange(count) < active, 0, -np.abs(grid(rng, count)))
    answer, offset = grid(rng, 2, size)
    offset *= rng.uniform(0, 200 if is_wide(dtype) else 40) / max(np.abs(slopes @ offset).max(), 1)
    return *cast(dtype, (answer + offset) / columns), cast(dtype, levels, slopes), cast(dtype, columns, answer)


def steep_maximum(rng, dtype, size):
    x0, data, args = planted_exponentials(rng, dtype, ROWS, min(size, 30))
    solve = functools.partial(msj.minimize_max, exponential, x0, data, args=args)
    return Planted(solve, 1.0, exactly(largest_exponential, data, *args))


def steep_nonsmooth(rng, dtype, size):
    x0, data, args = planted_exponentials(rng, dtype, 24, min(size, 8))
    method = msj.ParallelBundle(64) if rng.random() < 0.5 else None
    solve = functools.partial(msj.minimize_nonsmooth, largest_exponential, x0, (data, *args), method=method)
    return Planted(solve, 1.0, exactly(largest_exponential, data, *args))


def worst_residual(x, design, target, xp=jnp):
    return abs(design @ x - target).max()


def chebyshev(rng, dtype, size):
    unit, matrix, inverse = mixing(rng, dtype, size)
    design, active = balanced(rng, ROWS, size)
    level, answer = rng.choice([0.0, 1.0, 4.0]), grid(rng, size)
    residuals = level * np.where(np.arange(ROWS) < active, 1, rng.integers(-16, 17, ROWS) / 16)
    design[:, -1] = design[:, 0] if rng.random() < 0.2 else design[:, -1]
    data = cast(dtype, design @ matrix, unit * (design @ answer + residuals))
    terms = (np.abs(design @ matrix) @ np.abs(inverse @ answer)).max()
    solvable = not level or 10 * terms * np.finfo(dtype).eps <= (1e-6 if is_wide(dtype) else 1e-3) * level
    solve = functools.partial(msj.chebyshev_fit, *data)
    return Planted(solve, unit * level, exactly(worst_residual, *data), terms=unit * terms, solvable=solvable)


def ball(rng, dtype, size):
    unit, points = scales(rng, dtype, size)[0], grid(rng, ROWS, size)
    far = points[np.argmax(np.linalg.norm(points, axis=1))]
    points[:2] = far, -far
    (shifted,) = cast(dtype, unit * (rng.permutation(points) + grid(rng, size) * rng.choice([0, 1, 64])))
    farthest = lambda x, points, xp: xp.sqrt(((points - x) ** 2).sum(axis=1).max())
    minimum = unit * np.sqrt(np.longdouble(far @ far))
    return Planted(functools.partial(msj.enclosing_ball, shifted), minimum, exactly(farthest, shifted))


def margin(rng, dtype, size):
    unit, points, labels = scales(rng, dtype, size)[0], grid(rng, ROWS, size), rng.choice([-1, 1], ROWS)
    width = 2.0 ** -rng.integers(0, 12 if is_wide(dtype) else 5)
    points[:2], labels[:2] = points[0] * (np.arange(size) > 0), (1, -1)
    points[:, 0] = labels * (width + np.abs(points[:, 0]))
    if size >= 4:
        points[:, :4] = points[:, :4] @ np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2
    return Planted(functools.partial(msj.max_margin, *cast(dtype, unit * points), labels), -unit * width)


def deviations(x, design, target, weights, unit, xp=jnp):
    """Least deviations, hinges, a group norm and a square, in the shares that `weights` gives."""
    r = design @ x - target
    pairs = xp.sqrt((r.reshape(2, -1) ** 2).sum(axis=0))
    terms = [abs(r), xp.maximum(r, 0), pairs, r**2]
    return unit * sum(weight * term.sum() for weight, term in zip(weights, terms, strict=True))


def kinks(rng, dtype, size):
    """Rows come in pairs that mirror each other about the planted point, so it minimizes any convex loss."""
    unit, matrix, inverse = mixing(rng, dtype, size)
    answer, half = grid(rng, size), full_rank(rng, size)
    offsets = grid(rng, len(half)) * (rng.random(len(half)) < rng.choice([0.5, 1]))
    design = np.stack([half, -half], axis=1).reshape(-1, size)
    weights = rng.integers(0, 2, 4) + np.eye(4)[rng.integers(3)]
    start = inverse @ (answer + grid(rng, size) * rng.choice([0, 1, 1, 100]))
    x0, *args = cast(dtype, start, design @ matrix, design @ answer - np.repeat(offsets, 2), weights, unit)
    value_at = exactly(deviations, *args)
    minimum = value_at(inverse @ answer)
    terms = unit * weights.sum() * (np.abs(design @ matrix) @ np.abs(inverse @ answer)).sum()
    solvable = not minimum or 10 * terms * np.finfo(dtype).eps <= (1e-6 if is_wide(dtype) else 1e-3) * minimum
    solve = functools.partial(msj.minimize_nonsmooth, deviations, x0, tuple(args))
    return Planted(solve, minimum, value_at, terms=terms, solvable=solvable)


def tilted_squares(x, design, answer, slope, unit, xp=jnp):
    return unit * (((design @ (x - answer)) ** 2).sum() / 2 + slope @ (x - answer) + 1)


def outside_ellipsoid(x, columns, center, size):
    return ((columns * (x - center)) ** 2).sum() - size


def constrained(rng, dtype, size, conflict=0.0, length=1.0, idle=np.inf):
    """The objective's slope at the planted point is minus a mixture of the constraints that bind there.

    Some of those have no multiplier, some rows repeat, and the rows' scales differ widely.
    """
    unit, columns = scales(rng, dtype, size)
    columns = columns / length
    answer, rows, equalities = grid(rng, size), grid(rng, 2 * size + 2, size), grid(rng, size // 4 + 1, size)
    rows[-1], equalities[-1] = rows[0], equalities[0] * (size > 2)
    binds = rng.random(len(rows)) < 0.2
    sides = rng.choice([-1, 0, 0, 0, 1], size)
    prices = lambda count: np.abs(grid(rng, count)) * (rng.random(count) < 0.9)
    outward, is_curved = grid(rng, size) + np.eye(size)[0] / 32, rng.random() < 0.3
    slope = -(
        (binds * prices(len(rows))) @ rows
        + grid(rng, len(equalities)) @ equalities
        + sides * prices(size)
        + is_curved * outward
    )
    limits = rows @ answer + ~binds * (np.abs(grid(rng, len(rows))) + 1 / 16)
    if conflict:
        rows[-2], limits[-2] = -rows[:2].sum(axis=0), -limits[:2].sum() - conflict
    stretch = 2.0 ** (rng.integers(-12, 13, len(rows)) * rng.choice([0, 1]))
    room = np.where(rng.random(size) < 0.5, np.inf, 2)
    bounds = cast(
        dtype, (answer - np.where(sides < 0, 0, room)) / columns, (answer + np.where(sides > 0, 0, room)) / columns
    )
    bounds = cast(dtype, *np.clip(bounds, -idle, idle))
    constraints = [
        msj.LinearConstraint(*cast(dtype, stretch[:, None] * rows * columns), ub=(stretch * limits).astype(dtype)),
        msj.LinearConstraint(*cast(dtype, equalities * columns, equalities @ answer, equalities @ answer)),
    ]
    if is_curved:
        constraints.append(
            msj.ConvexConstraint(
                outside_ellipsoid, cast(dtype, columns, (answer - outward) / columns, outward @ outward)
            )
        )
    is_strict = rng.random() < 0.6
    args = cast(dtype, is_strict * full_rank(rng, size) * columns, answer / columns, slope * columns, unit)
    x0 = (grid(rng, size) * rng.choice([0, 1, 100]) / columns).astype(dtype)
    solve = functools.partial(msj.minimize, tilted_squares, x0, args, bounds=bounds, constraints=constraints)
    if conflict:
        return Planted(solve, expected="INFEASIBLE")
    holds = lambda x, slack: np.all(
        rows @ (columns * x) - limits <= slack * (np.abs(rows) @ (np.abs(columns * x) + 1) + np.abs(limits))
    )
    value_at = exactly(tilted_squares, *args)
    return Planted(
        solve,
        unit,
        value_at,
        distance_to(answer / columns) if is_strict else None,
        np.linalg.norm(1 / columns) * is_strict,
        holds=holds,
    )


def other_units(rng, dtype, size):
    """A constrained problem whose unknowns are huge or tiny, with 1e20 for a missing bound."""
    length = 2.0 ** (rng.choice([-1, 1]) * (30 if is_wide(dtype) else 14))
    return constrained(rng, dtype, size, rng.choice([0, 0, 0, 1]), length, rng.choice([np.inf, 1e20]))


def infeasible(rng, dtype, size):
    return constrained(rng, dtype, size, conflict=rng.choice([1, 2.0**-8 if is_wide(dtype) else 1 / 4]))


def multiscale_methods(rng, dtype, size):
    return smooth(rng, dtype, 8, [msj.AcBSLS(), msj.AGD()][rng.integers(2)])


def ball_and_parallel(rng, dtype, size):
    """Their cost is polynomial in 1/ε, so they get a radius and an atol."""
    slopes, active = balanced(rng, 24, 8)
    levels, answer = -np.abs(grid(rng, 24)) * (np.arange(24) >= active), grid(rng, 8) / 4
    data, args = cast(dtype, levels, slopes, 0 * levels), cast(dtype, np.eye(8), answer)
    options: dict[str, Any] = {"radius": 2.0, "atol": 0.1}
    if rng.random() < 0.5:
        solve = functools.partial(msj.minimize_max, piece, 0 * args[1], data, args=args, method=msj.BallAcceleration())
    else:
        method = msj.HighlyParallel()
        solve = functools.partial(msj.minimize_nonsmooth, largest_piece, 0 * args[1], (data, *args), method=method)
    return Planted(functools.partial(solve, **options), 0.0, exactly(largest_piece, data, *args))


FAMILIES = {
    family.__name__: family
    for family in (
        *(smooth, redundant, no_minimizer, maximum, steep_maximum, nonsmooth, bundle, steep_nonsmooth),
        *(kinks, constrained, other_units, infeasible),
        *(chebyshev, ball, margin, multiscale_methods, ball_and_parallel),
    )
}


def plant(family, dtype, seed, sizes=SIZES):
    rng = np.random.default_rng(seed)
    size = int(rng.choice(SIZES, p=SHARES))
    return FAMILIES[family](rng, dtype, size if size in sizes else sizes[seed % len(sizes)])
