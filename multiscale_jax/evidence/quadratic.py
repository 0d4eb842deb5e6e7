"""The certificate of `certificate.py`, for a quadratic program whose rows are stacked."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.reductions import reduced
from ..kernels.numerics import epsilon, tiny
from ..lowering.quadratic import Quadratic
from .certificate import CONTRADICTION_MARGIN, ROUNDINGS, leeway, sliver
from .gap import zero_value


class Rows(NamedTuple):
    """The program at x: each row's u, and a bound on its rounding."""

    x: Array
    u: Array
    errors: Array


class Duals(NamedTuple):
    shift: Array  # of the objective's rows, to where its tangent is taken
    multipliers: Array
    objective: Array  # its weight: 1, or 0 for multipliers that are to show a contradiction


class Certificate(NamedTuple):
    value: Array
    noise: Array
    violation: Array
    is_feasible: Array
    is_tight: Array  # whether x itself, and not only its value, meets the optimality conditions to rounding
    is_level: Array  # the Lagrangian's tangent plane
    gap: Array  # global, and infinite unless x is feasible and that plane is level
    zero: Array
    slope: Array  # of that plane. Where an unknown's bounds meet, they take it up.
    terms: Array  # the sizes of its terms
    share: Array  # of their limits by which the multipliers' constraints are broken together
    contradicts: Array  # whether that is so at every x


def rows_at(program: Quadratic, x: Array) -> Rows:
    errors = epsilon(x) / 2 * (program.sizes(x) + abs(program.offset))
    return Rows(x, program.linear(x) + program.offset, errors)


def certify(program: Quadratic, rows: Rows, duals: Duals, floors: Array, easing: Array) -> Certificate:
    """Weak duality. `floors` are the errors allowed to rows that have no limit.

    The violation is of the limits as they were before their `easing`.
    """
    (x, u, errors), (shift, multipliers, weight), eps, is_row = rows, duals, epsilon(rows.x), program.is_constraint
    y = program.duals(weight * (u + shift), multipliers)
    y = jnp.where(is_row & ~program.is_equality, jnp.maximum(y, 0), y)
    slope = weight * program.slope + program.pull(y)
    residual = program.free(slope)
    if program.is_bound.any():  # the multiplier of one that x sits on takes up the rounding
        held = program.pull(jnp.where(program.is_bound & (u == 0), y, 0))
        residual = jnp.where(abs(residual) <= ROUNDINGS * eps * abs(held), 0, residual)
    terms = weight * abs(program.slope) + program.pull_sizes(y)
    # A square's tangent taken a sliver of u's rounding away is as good.
    slivers: Any = 0
    if program.is_square.any():
        slivers = weight * program.pull_sizes(program.is_square * program.bend(errors)) / sliver(x)

    excess, bent = jnp.where(is_row, program.excess(u), 0), program.bend(u)
    broken, eased = jnp.maximum(excess, 0), jnp.where(is_row, program.excess(u + easing), 0)
    allowed = errors + jnp.where(program.offset == 0, floors, 0)
    is_off = jnp.where(y != 0, abs(u), excess) > ROUNDINGS * allowed * ~program.is_bound
    curved, slackness, owed, rounding, noise, limits, violation, is_broken, is_loose = reduced(
        [
            bent * u / 2,
            jnp.where(is_row, -y * u, weight * shift * program.bend(shift) / 2),
            abs(y) * broken,
            abs(y) * (errors * ~program.is_bound + eps * abs(u)),  # x less a bound rounds only once
            (abs(bent) + abs(program.bend(errors))) * errors + eps / 2 * abs(bent * u),
            jnp.where(is_row & ~program.is_bound, abs(y * program.offset), 0),
        ],
        [
            eased,
            excess > leeway(x) * (errors + floors),
            jnp.where(is_row, is_off, abs(shift) > leeway(x) * (errors + floors)),
        ],
    )
    is_steep = ~(abs(residual) <= ROUNDINGS * eps * (terms + slivers) + tiny(x)) | (terms == np.inf)
    linear, linear_size, tilt, is_tilted = reduced(
        [program.slope * x, abs(program.slope * x), abs(residual * x)], [is_steep]
    )
    value, own = curved + linear + program.constant, eps * (linear_size + abs(program.constant))
    noise, rounding = noise + own, rounding + tilt + weight * own
    gap = jnp.maximum(slackness + owed, 0) + owed + rounding + noise + ROUNDINGS * eps * abs(value)
    gap = jnp.where(~is_tilted & ~is_broken & (weight > 0) & (gap >= 0), gap, np.inf)
    is_farkas = ~is_tilted & (weight == 0)
    return Certificate(
        value,
        noise,
        violation,
        ~is_broken,
        ~is_loose,
        ~is_tilted,
        gap,
        zero_value(noise, 0 * noise),
        slope,
        terms,
        jnp.where(is_farkas, -slackness / limits, np.nan),
        is_farkas & (-slackness > CONTRADICTION_MARGIN * rounding + tiny(x)),
    )


def falls_without_limit(program: Quadratic, ray: Array) -> Array:
    """Whether no constraint stops the ray, the objective has no curvature along it, and its slope is negative."""
    du, sizes, allowed = program.linear(ray), program.sizes(ray), 4 * ROUNDINGS * epsilon(ray)
    at_zero = program.bend(program.offset)
    bends, rate, is_stopped = reduced(
        [
            du * program.bend(du) - allowed * abs(du * program.bend(sizes)),
            at_zero * du + allowed * abs(at_zero) * sizes,
        ],
        [program.is_constraint & ~(program.excess(du) <= allowed * sizes)],
    )
    linear, size = reduced([program.slope * ray, abs(program.slope * ray)])
    return ~is_stopped & (bends <= 0) & (linear + rate + allowed * size < 0)
