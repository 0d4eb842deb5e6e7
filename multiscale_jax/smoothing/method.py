"""L-BFGS on the softmax of the losses, whose weights w also prove the gap.

For any w in the simplex, Σ wᵢfᵢ lies under the maximum. It is smooth at every temperature, so a second run of L-BFGS
soon finds a point where its tangent is level. No constant of the losses is needed. A round is one pass, and memory
is O(N + d).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, when
from ..core.problem import Dual, Method, Problem, Report, Step, method, opening_report, report
from ..cutting.losses import Tilted, largest
from ..evidence.planes import Bound, Mixture
from ..kernels.numerics import epsilon, finite_or, generic_direction, namespace, norm, positive_or
from ..kernels.softmax import softmax_weights
from .lbfgs import PAIRS, Descent, Memory, descend

_DESCEND, _LEVEL = range(2)
_STEPS = 4  # of L-BFGS between two decisions
# The temperature falls by the first factor once the descent's own error is the second share of the softmax's bias.
_COOLING, _SETTLED = 0.5, 0.05
# The weights so far become the next softmax's prior, as in the exponential method of multipliers of Kort and
# Bertsekas. This share stays even, so that a loss which comes to matter is soon felt.
_EVEN_SHARE = 0.1
_PATIENCE = 1000  # rounds without progress, beside thrice those that it took to get there


class _Best(NamedTuple):
    x: Array
    value: Array
    losses: Array
    bound: Bound
    mixture: Mixture  # behind that bound
    noise: Array  # the rounding of both


class _State(NamedTuple):
    soft: Descent
    prior: Array
    temperature: Array
    mixed: Descent  # on Σ wᵢfᵢ, for the weights at the point of `soft`
    best: _Best
    flatness: Array  # the root of how far Σ wᵢfᵢ last fell, over its slope before it did
    rounds: Array
    levelled_at: Array  # the rounds when the second run last began or ended
    mark: Array  # the relative gap that was expected when that last halved
    marked_at: Array


def _weights(state: _State) -> Array:
    return softmax_weights(state.soft.point.losses, state.temperature, state.prior)


def _radius(problem: Problem, x: Array) -> Array:
    return 2 * norm(x - problem.x0) + epsilon(x) * norm(x)


def _allowed(problem: Problem, best: _Best) -> Array:
    """The tolerance, less what rounding and the leftover slope took of it in the last proof."""
    return problem.tolerance(abs(best.value)) - best.noise - _radius(problem, best.x) * norm(best.bound.slope)


def _is_level(run: Descent, size: Array) -> Array:
    """Whether each slope is all but rounding, against the one that would move the value by its own `size`.

    No metric undoes columns that are nearly dependent, so this asks for more digits than `Proof.is_level` does.
    """
    slope = run.point.gradient
    return (abs(slope) <= epsilon(slope) ** (2 / 3) * namespace(slope).sqrt(size) * run.roots).all()


@method
class CooledSoftmax(Method):
    """It gives up after `default_rounds`, and on what it cannot prove. Another method then finds out why."""

    default_rounds: int  # type: ignore[misc]

    solves = ()
    least_rounds = 3

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def state_size(self, problem: Problem) -> int:
        return max(problem.objective.count, PAIRS * problem.x0.size)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return self._descend, self._level

    def init(self, problem: Problem) -> tuple[_State, Report]:
        xp, x, losses = namespace(problem.x0), problem.x0, problem.objective
        prior, count = xp.full(losses.count, 1 / losses.count, x.dtype), xp.zeros((), np.int32)
        mean = losses.tilted(x, prior, xp.asarray(np.inf, x.dtype))
        value, zero = largest(mean.losses), xp.zeros((), x.dtype)
        temperature = positive_or(xp.maximum(value - mean.value, abs(value))) / 4
        # Were the losses level, this step would lower them by the temperature.
        steepness = positive_or(norm(mean.gradient))
        memory = Memory.empty(x, temperature / steepness / steepness)
        soft, mixed = Descent.at(losses.tilted(x, prior, temperature), memory), Descent.at(mean, memory)
        best = _Best(x, value, mean.losses, Bound.none(x), Mixture(x, prior), zero)
        state = _State(soft, prior, temperature, mixed, best, zero, count, count, zero + np.inf, count)
        opening = opening_report(x, value, xp.isfinite(value), losses.queries(2))
        return state, opening._replace(rounds=opening.rounds + 1)

    def _descend(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, losses, best = namespace(problem.x0), problem.objective, state.best
        ask = lambda x: losses.tilted(x, state.prior, state.temperature)
        soft = descend(ask, state.soft, problem.tolerance(abs(best.value)), _STEPS, budget - 1)
        state, point, top = state._replace(soft=soft), soft.point, soft.point.losses.max()
        best = select(top < best.value, best._replace(x=point.x, value=top, losses=point.losses), best)
        weights, slope = _weights(state), point.gradient
        bias, allowed = weights @ (top - point.losses), _allowed(problem, best)
        fall = xp.maximum((state.flatness * norm(slope)) ** 2, slope @ soft.memory.solve(slope) / 2)
        expected, is_settled = best.value - top + bias + fall, (fall < _SETTLED * bias) | soft.is_stuck
        # `flatness` is measured again each time that the rounds have doubled.
        levels = (expected <= allowed) | (is_settled & (state.rounds > 2 * state.levelled_at + 2 * _STEPS))
        cools = is_settled & ~levels & (bias > allowed / 4)

        def begin_to_level(state: _State) -> _State:
            # A nudge in every direction shows the curvature of each unknown, and a saddle if this is one.
            length = positive_or(norm(point.x - problem.x0), positive_or(norm(point.x)))
            nudge = epsilon(top) ** (1 / 3) * length * generic_direction(slope)
            start = losses.tilted(point.x + nudge, weights, xp.full_like(top, np.inf))
            return state._replace(mixed=Descent.at(start, state.mixed.memory), levelled_at=state.rounds)

        def cool(state: _State) -> _State:
            prior, temperature = weights + _EVEN_SHARE * (1 / losses.count - weights), _COOLING * state.temperature
            cooler = Descent.at(losses.tilted(point.x, prior, temperature), soft.memory)
            return state._replace(soft=cooler, prior=prior, temperature=temperature)

        doubt = expected / xp.maximum(abs(best.value), allowed)
        mark, marked_at = select(doubt < state.mark / 2, (doubt, state.rounds), (state.mark, state.marked_at))
        state = state._replace(best=best, mark=mark, marked_at=marked_at)
        state, rounds = when(cools, cool, when(levels, begin_to_level, state)), soft.queries + (levels | cools)
        # A search that fails before the descent has settled has met a kink, a wall or a downward curve.
        is_stuck = soft.is_stuck & ~((levels | cools) & (fall <= xp.maximum(bias, allowed)))
        return self._report(problem, state, rounds, is_stuck, xp.where(levels, _LEVEL, _DESCEND))

    def _level(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, losses, best, weights = namespace(problem.x0), problem.objective, state.best, _weights(state)
        tolerance, origin = problem.tolerance(abs(best.value)), state.soft.point
        ask = lambda x: losses.tilted(x, weights, xp.full_like(tolerance, np.inf))
        mixed = descend(ask, state.mixed, tolerance, _STEPS, budget - 2)
        point, start, allowed = mixed.point, weights @ origin.losses, _allowed(problem, best)
        size, fall = xp.maximum(abs(best.value), tolerance), xp.maximum(start - point.value, 0)
        bound = Bound(point.x, point.value, point.gradient, 0 * size, xp.sqrt(size) * mixed.roots)
        steepness, is_short = norm(point.gradient), best.value - point.value > allowed
        is_flat = steepness * _radius(problem, best.x) <= allowed / 8
        has_ended = _is_level(mixed, size) & (is_flat | (steepness > norm(state.mixed.point.gradient) / 2))
        proves = has_ended & ~is_short
        best = when(proves, lambda best: _with_rounding(problem, best, bound, weights, point), best)

        # Weights that cannot prove enough are followed only until it is roughly known by how much.
        pace = (state.mixed.point.value - point.value) * (state.rounds - state.levelled_at).astype(size.dtype) / _STEPS
        is_known = (pace < fall / 2) | (fall > 4 * xp.maximum(origin.losses.max() - start, allowed))
        returns = has_ended | (is_known & is_short)
        measured = finite_or(xp.sqrt(fall) / norm(origin.gradient)), state.rounds
        flatness, levelled_at = select(returns, measured, (state.flatness, state.levelled_at))
        state = state._replace(mixed=mixed, best=best, flatness=flatness, levelled_at=levelled_at)
        # A sum with no minimum, or with one on a kink, never has a level tangent.
        is_stuck = (mixed.is_stuck & ~has_ended) | (_allowed(problem, best) < tolerance / 16)
        return self._report(problem, state, mixed.queries + 2 * proves, is_stuck, xp.where(returns, _DESCEND, _LEVEL))

    def _report(
        self, problem: Problem, state: _State, rounds: Array, is_stuck: Array, phase: Array
    ) -> tuple[_State, Report]:
        best, total, radius = state.best, state.rounds + rounds, _radius(problem, state.best.x)
        gap = best.bound.gap(best.value, problem.x0, radius) + best.noise
        return state._replace(rounds=total), report(
            best.x,
            best.value,
            gap=gap,
            radius=radius,
            error=gap,
            scale=abs(best.value),
            stuck=is_stuck | (total > 4 * state.marked_at + _PATIENCE) | (total >= self.default_rounds),
            at_rounding=finite_or(best.noise) > problem.tolerance(abs(best.value)),
            queries=problem.objective.queries(rounds),
            rounds=rounds,
            phase=phase,
        )

    def dual(self, problem: Problem, state: _State) -> Dual:
        return Dual(state.best.mixture.weights, state.best.mixture)


def _with_rounding(problem: Problem, best: _Best, bound: Bound, weights: Array, point: Tilted) -> _Best:
    """`best` with the bound, in two passes for the rounding of the losses at its point and at x."""
    errors, own = (problem.objective.errors(x) for x in (point.x, best.x))
    # The weights' sum is off by its own rounding, and the bound with it.
    summing = (4 + np.log2(len(weights))).item() * epsilon(own) * (weights @ abs(point.losses))
    noise = (best.losses - best.value + own).max() + weights @ errors + summing
    return best._replace(bound=bound, mixture=Mixture(point.x, weights), noise=finite_or(noise, np.inf))
