"""A Newton step with the whole Hessian."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of
from ..core.counting import tally
from ..core.problem import Problem, Report, report
from ..evidence.claims import LINE_PROBES, ZERO_MARGIN, zero_by_differences, zero_length
from ..evidence.surround import PAIRS, PROBES, ROOM, confirm_distance
from ..kernels.numerics import epsilon, namespace, norm, positive_or, tiny, unit
from ..reading.smooth import Point, rounding, slope_errors
from .curvature import Curvature, measure_curvature, solve_in
from .line_search import line_search
from .progress import CHECK, WIDE, WITH_MATRIX, State, limit_length, review

# A step that has to be cut to less than this shows that the Hessian here says little about the way ahead.
_MISLED = 1 / 8
# After a wide step, the Hessian gets this many trials to show that it serves again.
_TRIALS_ON_PROBATION = 2
# Convergence is quadratic once a step is this much shorter than the last. Until then a step understates the distance.
_QUADRATIC = 1 / 20


class Last(NamedTuple):
    """What a step leaves for its check."""

    basis: Array  # as in `Curvature`
    flat: Array
    unsettled: Array  # the unknowns whose curvature is moving
    settled_length: Array  # of the Newton step, or NaN while steps still make progress
    stiffest: Array
    promised: Array  # the fall in value
    may_confirm: Array
    is_sliding: Array
    is_flat: Array
    is_walled_in: Array

    @staticmethod
    def none(x: Array) -> "Last":
        xp = namespace(x)
        flags, zero, no = xp.zeros(x.size, bool), xp.zeros((), x.dtype), xp.asarray(False)
        return Last(xp.zeros((x.size,) * 2, x.dtype), flags, flags, zero, zero, zero, no, no, no, no)


def _size(curvature: Curvature, point: Point) -> Array:
    """The root of the size of the objective's terms, in units in which the Hessian has a unit diagonal."""
    is_curved, xp = curvature.diagonal != 0, namespace(point.x)
    terms = norm(is_curved * point.x / curvature.scale) + norm(is_curved * point.gradient * curvature.scale)
    return terms + xp.sqrt(xp.abs(point.value))


def _slopes_where_flat(curvature: Curvature, point: Point) -> Array:
    # An unknown with no curvature at all has a gradient that no other unknown's rounding enters.
    exposure = norm((curvature.diagonal != 0) * curvature.basis / curvature.scale)
    noise = ZERO_MARGIN * epsilon(point.x) * _size(curvature, point) * exposure
    return (curvature.flat & (abs(curvature.basis @ point.gradient) > noise)).any()


def _far_along_flats(problem: Problem, curvature: Curvature, point: Point) -> tuple[Array, Array]:
    xp, draws = namespace(point.x), problem.normal((LINE_PROBES - 1, point.x.size), 2)
    lengths = (
        positive_or(_size(curvature, point))
        / epsilon(draws) ** 0.5
        * np.linspace(0.5, 1, len(draws), dtype=draws.dtype)
    )
    return lengths[:, None] * unit(xp.where(curvature.flat, draws, 0)) @ curvature.basis, lengths


def dense_step(problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
    """`state.dense` is the last Hessian's diagonal."""
    xp, fn, start = namespace(state.point.x), problem.objective, state.point
    curvature = measure_curvature(fn, start.x, budget - 1)
    newton = -curvature.solve(start.gradient)
    sliding, has_flat = _slopes_where_flat(curvature, start), curvature.flat.any()
    trials = xp.minimum(budget - curvature.rounds, xp.where(state.wide.is_on, _TRIALS_ON_PROBATION, budget))
    search = line_search(fn, start, limit_length(newton, state.progress, start.x), trials, False)
    used, next_step = curvature.rounds + search.queries, norm(curvature.solve(search.point.gradient))

    aim, settling = problem.tolerance(norm(search.point.x)), state.progress.idle >= 1
    room = xp.where((next_step <= _QUADRATIC * norm(newton)) | settling, ROOM, ROOM / _QUADRATIC)
    is_near = ((room * next_step <= aim) & (_QUADRATIC * norm(newton) <= ROOM * aim)) | settling
    is_near &= xp.isfinite(state.dense).all() | (norm(start.gradient) == 0)
    # Curvature that has underflowed on a tail does not show that an unknown is unused.
    underflowed = (curvature.diagonal == 0) & (state.dense > 0) & (state.dense < tiny(aim) ** 0.75)
    is_unused = curvature.exactly_flat & ~sliding & ~underflowed.any()
    if fn.is_opaque:  # nor does curvature that differences have lost
        is_unused &= ~slope_errors(fn, start.x).any()
    seen = review(
        problem,
        state,
        search,
        budget - used,
        moving_on=False,
        downward=curvature.downward,
        lost_curvature=has_flat | settling,
        flats=(
            is_near & has_flat & ~is_unused & ~sliding & curvature.has_gap,
            lambda: _far_along_flats(problem, curvature, search.point),
        ),
    )
    point, progress, used = seen.state.point, seen.state.progress, used + seen.rounds
    resolved = ~has_flat | is_unused | seen.redundant

    # The values' own rounding is known only to `check_step`, which asks again.
    promised = -start.gradient @ newton
    is_cut = (search.length < _MISLED) & ~xp.isnan(search.slope_beyond)
    misled = sliding | (is_cut & (promised > ZERO_MARGIN * epsilon(aim) * xp.abs(point.value)))
    last = Last(
        curvature.basis,
        curvature.flat,
        xp.abs(curvature.diagonal - state.dense) > curvature.diagonal / 5,
        xp.where(settling, norm(newton), np.nan),
        curvature.diagonal.max(),
        promised,
        is_near & resolved & ~seen.shown["unbounded"],
        sliding,
        ~resolved & ~(sliding & curvature.exactly_flat),
        seen.shown["non_finite"],  # the check may yet show success
    )
    diagonal = xp.where(underflowed, state.dense, curvature.diagonal)
    state = seen.state._replace(dense=diagonal, wide=state.wide._replace(is_on=misled), last=last)
    checks = is_near | progress.stalled
    return state, report(
        point.x,
        point.value,
        out_of_rounds=~checks & (used + 2 > budget),
        queries=tally(curvature.rounds * point.x.size + search.queries + seen.queries),
        rounds=used,
        phase=first_of((checks, CHECK), (misled, WIDE), otherwise=WITH_MATRIX),
        not_convex=seen.shown["not_convex"],
        unbounded=seen.shown["unbounded"],
    )


def check_step(problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
    """What a step that came near, or stalled, has shown. As a phase of its own, a tile of a batch takes it together."""
    xp, fn, point, last = namespace(state.point.x), problem.objective, state.point, state.last
    solve, noise = functools.partial(solve_in, last.basis, last.flat), rounding(fn, point.x)
    # An error in the gradient may be the same at every probe, so no probe would show it.
    bias = ROOM * norm(abs(solve(xp.diag(slope_errors(fn, point.x)))).sum(axis=0)) if fn.is_opaque else 0
    zero = zero_length(point.x, last.settled_length, noise, last.stiffest)
    zero = xp.maximum(zero, zero_by_differences(point.x, bias))
    tolerance = problem.tolerance(norm(point.x), zero)
    worth_it = last.may_confirm & (ROOM * norm(solve(point.gradient)) + bias <= tolerance)
    draws = problem.normal((2, PAIRS, point.x.size))
    random = xp.where(last.flat, 0, draws[0]) @ last.basis, draws[1]
    tries = xp.where(worth_it, xp.minimum(2, budget), 0)
    distance, tried = confirm_distance(fn, solve, point, random, last.unsettled, tolerance - bias, tries)
    distance = distance + bias
    at_rounding = ~last.is_sliding & (last.promised <= ZERO_MARGIN * noise)
    misled = state.wide.is_on & ~at_rounding
    return state._replace(wide=state.wide._replace(is_on=misled)), report(
        point.x,
        point.value,
        distance=distance,
        gap=xp.where(distance < np.inf, norm(point.gradient) * distance + noise, np.inf),
        error=distance,
        scale=norm(point.x),
        zero=zero,
        stuck=state.progress.stalled,
        flat=last.is_flat,
        non_finite=last.is_walled_in,
        at_rounding=at_rounding,
        out_of_rounds=tried + 2 > budget,
        queries=tally(PROBES * tried),
        rounds=tried,
        phase=xp.where(misled, WIDE, WITH_MATRIX),
    )
