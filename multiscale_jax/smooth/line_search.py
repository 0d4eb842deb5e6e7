"""A line search that decides by slopes, because slow progress is below the rounding of the value."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.control import first_of, loop, select
from ..kernels.numerics import epsilon, positive_or, unit
from .objective import Function, Point, evaluate

_MOST_TRIALS = 60
# A Newton step on exp, a power or a logarithm leaves at most half the slope, and must pass at once.
_SLOPE_LEFT = 0.6


class Search(NamedTuple):
    point: Point  # the farthest point known to lie below the start
    length: Array
    slope: Array  # there, as a share of the slope at the start
    beyond: Array  # the shortest length known to be too long
    slope_beyond: Array
    trial: Array
    queries: Array
    accepted: Array
    met_non_finite: Array


def _next_trial(search: Search) -> Array:
    low, high = search.length, search.beyond
    secant = search.slope / (search.slope - search.slope_beyond)
    secant = jnp.where(jnp.isfinite(secant), secant, 0.5 ** search.queries.astype(low.dtype))
    # The factors grow with each trial, so a step that is wrong by 1e100 is still put right.
    boldness = 4.0 ** jnp.minimum(search.queries, 12).astype(low.dtype)
    return first_of(
        (jnp.isinf(high), 4 * low),
        (low == 0, high * jnp.clip(secant, 1 / boldness, 0.9)),
        (high > 4 * low, jnp.sqrt(low) * jnp.sqrt(high)),
        otherwise=low + (high - low) * jnp.clip(secant, 0.25, 0.75),
    )


def line_search(fn: Function, start: Point, direction: Array, budget: Array, may_extend: Array) -> Search:
    """Move along `direction` until most of the slope is gone. Non-finite points count as too far."""
    heading = unit(direction)
    descent = -start.gradient @ heading

    def attempt(search: Search) -> Search:
        point = evaluate(fn, start.x + search.trial * direction)
        slope = jnp.where(point.finite, -point.gradient @ heading / positive_or(descent), jnp.nan)
        no_higher = point.value <= start.value + 8 * epsilon(descent) * jnp.abs(start.value)
        # By convexity a point that still slopes downward lies below the start, whatever its value says.
        below = (slope >= 0) | ((slope >= -_SLOPE_LEFT) & no_higher)
        at_limit = jnp.isinf(search.beyond) & (~may_extend | (search.queries >= 3))
        search = select(
            below,
            search._replace(point=point, length=search.trial, slope=slope),
            search._replace(beyond=search.trial, slope_beyond=slope),
        )._replace(
            queries=search.queries + 1,
            accepted=below & ((slope <= _SLOPE_LEFT) | at_limit),
            met_non_finite=search.met_non_finite | ~point.finite,
        )
        return search._replace(trial=_next_trial(search))

    def keep_going(search: Search) -> Array:
        is_open = search.beyond - search.length > 1e-3 * search.length
        is_open &= jnp.any(start.x + search.trial * direction != search.point.x)
        return ~search.accepted & is_open & (search.queries < jnp.minimum(budget, _MOST_TRIALS)) & (descent > 0)

    one, no = jnp.ones_like(descent), jnp.array(False)
    return loop(keep_going, attempt, Search(start, 0 * one, one, jnp.inf * one, -one, one, jnp.int32(0), no, no))
