"""Chambolle and Pock's primal-dual steps, with Halpern's anchor, reflection and restarts as in Lu and Yang (2024).

A round is one pass, and memory is O(N + d).
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..core.problem import Dual, Method, Problem, Report, method, opening_report, report
from ..cutting.affine import AffineLosses
from ..evidence.claims import ZERO_MARGIN
from ..evidence.gap import zero_value
from ..kernels.numerics import epsilon, norm, positive_or
from ..kernels.projections import into_ball
from .record import Record
from .steps import POWER_STEPS, Sizes, measure
from .weighted import Signed, Simplex, Weighted

_LONGEST_STEP = 40  # rounds between looks at the gap
_SIZING = 3 + 3 * POWER_STEPS  # rounds, at most
_PATIENCE = 2000  # rounds without a smaller gap, beside thrice those that it took to get there
# A restart comes when the residual has fallen to the first share, or to the second and then risen, or after the
# third share of all the rounds so far.
_ENOUGH, _SOME, _OVERDUE = 0.2, 0.8, 0.36


class _Pair(NamedTuple):
    x: Any
    weights: Any


class _Epoch(NamedTuple):
    """The steps since a restart."""

    anchor: _Pair
    now: _Pair
    sizes: Sizes
    balance: Any  # of the weights' steps to those of x
    caution: float  # by which both are shortened
    steps: int = 0
    first_residual: Any = np.inf
    last_residual: Any = np.inf


class _State(NamedTuple):
    epoch: _Epoch
    record: Record
    rounds: int
    mark: Any  # the doubt when it last fell
    marked_at: int


def _advance(problem: Problem, epoch: _Epoch, count: int) -> tuple[_Epoch, _Pair, Any]:
    """`count` steps. Also the last one's end, which is feasible, and its length: NaN if the steps are too long."""
    objective, (x, weights) = problem.objective, epoch.now
    primal, dual, relaxation = epoch.sizes.steps(epoch.balance, epoch.caution)
    radius = problem.radius if problem.constrained else None
    for done in range(epoch.steps, epoch.steps + count):
        moved = x - primal * objective.losses.pull(x, weights)
        moved = moved if objective.l1 is None else moved - objective.held(moved, primal)
        moved = moved if radius is None else into_ball(moved, problem.x0, radius)
        pieces = objective.losses.pieces(2 * moved - x)
        last, end = _Pair(x, weights), _Pair(moved, objective.allowed.project(weights + dual * pieces, dual))
        share = (done + 1) / (done + 2)
        x, weights = (
            (share * relaxation) * new + (share * (1 - relaxation)) * old + (1 - share) * anchor
            for new, old, anchor in zip(end, last, epoch.anchor, strict=True)
        )
    move, shift = end.x - last.x, end.weights - last.weights
    plain, coupled = move @ (move / primal) + shift @ (shift / dual), shift @ (pieces - objective.losses.pieces(last.x))
    return (
        epoch._replace(now=_Pair(x, weights), steps=epoch.steps + count),
        end,
        np.sqrt(max(plain + coupled, plain / 100)),
    )


def _rebalanced(epoch: _Epoch, end: _Pair) -> Any:
    """Halfway to the ratio of how far the weights and x have come, as in Applegate et al. (2021)."""
    move = norm((end.x - epoch.anchor.x) * np.sqrt(epoch.sizes.columns.shape))
    shift = norm((end.weights - epoch.anchor.weights) * np.sqrt(epoch.sizes.rows.shape))
    ratio = np.nan_to_num(shift / (move * epoch.balance), nan=1)
    return epoch.balance * np.sqrt(np.clip(ratio, 1 / 100, 100))


@method
class PrimalDual(Method):
    """Gradient steps on x and on the weights of a `Weighted` objective. Each pair gives a value and a bound."""

    solves = ()
    default_rounds = 100_000
    least_rounds = 3
    needs_host = True

    def for_host(self, problem: Problem) -> Problem:
        losses = problem.objective
        if isinstance(losses, Weighted):
            return problem
        is_signed = isinstance(losses, AffineLosses) and losses.is_absolute
        return dataclasses.replace(problem, objective=Weighted(losses, Signed() if is_signed else Simplex()))

    def init(self, problem: Problem) -> tuple[Any, Report]:
        objective, x = problem.objective, problem.x0
        pieces = objective.losses.pieces(x)
        start, value = _Pair(x, objective.allowed.even(pieces)), objective.value(x, pieces)
        size = positive_or(norm(x)) if problem.radius is None else problem.radius
        sizes, passes = measure(problem, *start, size, 0, None)
        spread = norm(objective.allowed.along(pieces, 1 / sizes.rows.shape) / np.sqrt(sizes.rows.shape))
        height = norm(pieces / np.sqrt(sizes.rows.shape))
        spread = spread if spread > epsilon(x) ** 0.5 * height else height  # pieces that start level show no scale
        length = positive_or(spread / positive_or(np.sqrt(sizes.columns.top), np.inf), size)
        length = length if problem.radius is None else min(length, size)
        epoch = _Epoch(start, start, sizes, norm(start.weights * np.sqrt(sizes.rows.shape)) / length, 1.0)
        state = _State(epoch, Record.at(x, value, start.weights, np.minimum(length, size)), 0, np.inf, 0)
        return state, opening_report(x, value, np.isfinite(value), objective.losses.queries(1 + passes))

    def step(self, problem: Problem, state: _State, budget: Any) -> tuple[_State, Report]:
        count = int(min(max(state.epoch.steps, 1), _LONGEST_STEP, budget - 2))
        epoch, end, residual = _advance(problem, state.epoch, count)
        record, passes = state.record.after(problem, *end, epoch.sizes)
        rounds, first = count + 2, residual if epoch.steps == 1 else epoch.first_residual
        passes, total = passes + rounds, state.rounds + rounds
        is_due = residual <= _ENOUGH * first or epoch.last_residual < residual <= _SOME * first
        if not residual <= 4 * first or not np.isfinite(residual):
            epoch = _Epoch(epoch.anchor, epoch.anchor, epoch.sizes, epoch.balance, 2 * epoch.caution)
        elif (is_due or epoch.steps > _OVERDUE * total) and budget >= rounds + _SIZING:
            sizes, sizing = measure(problem, *end, norm(end.x) + record.length, total, epoch.sizes)
            epoch = _Epoch(end, end, sizes, _rebalanced(epoch, end), max(epoch.caution / 1.2, 1))
            rounds, passes = rounds + _SIZING, passes + sizing
        else:
            epoch = epoch._replace(first_residual=first, last_residual=residual)

        gap, radius, error, rounding = record.evidence(problem)
        doubt = gap * record.tilt
        mark, marked_at = (doubt, total) if doubt < _SOME * state.mark else (state.mark, state.marked_at)
        return _State(epoch, record, total, mark, marked_at), report(
            record.x,
            record.value,
            gap=gap,
            radius=radius,
            error=error,
            scale=abs(record.value),
            zero=zero_value(record.noise, 0 * record.x),
            stuck=total > 4 * marked_at + _PATIENCE,
            at_rounding=gap <= ZERO_MARGIN * rounding,
            queries=problem.objective.losses.queries(passes),
            rounds=rounds,
        )

    def dual(self, problem: Problem, state: _State) -> Dual:
        return Dual(abs(state.record.weights))
