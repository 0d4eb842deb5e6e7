"""The master problem, min over s of max(slopes·s − errors) + ‖s‖²/2, by Mehrotra's predictor-corrector."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core import cone
from ..core.control import loop, select
from ..core.linear import cholesky, cholesky_solve, gram, identity_like
from ..kernels.numerics import epsilon, namespace

_MOST_ITERATIONS = 50


class Ball(NamedTuple):
    """The constraint ‖offset + matrix·s‖ ≤ 1."""

    offset: Array
    matrix: Array


class _Iterate(NamedTuple):
    step: Array
    level: Array
    slacks: Array
    weights: Array
    cone_primal: Array  # both are empty without a ball
    cone_dual: Array


def _complementarity(now: _Iterate) -> Array:
    return now.weights @ now.slacks + now.cone_primal @ now.cone_dual


def _residual(slopes: Array, ball: Ball | None, now: _Iterate) -> Array:
    return now.step + now.weights @ slopes - (now.cone_dual[1:] @ ball.matrix if ball else 0)


def _moved(now: _Iterate, move: _Iterate, length: Array | int) -> _Iterate:
    return _Iterate(*[old + length * change for old, change in zip(now, move, strict=True)])


def _iterate(slopes: Array, valid: Array, ball: Ball | None, ball_gram: Array, now: _Iterate) -> _Iterate:
    xp, scaling_weights = namespace(slopes), now.weights / now.slacks
    total = scaling_weights.sum()
    # Centring the slopes eliminates the level from the Newton system.
    mean_slope = (scaling_weights / total) @ slopes
    centred, identity = slopes - mean_slope, identity_like(slopes)
    matrix = gram(centred, scaling_weights) + identity
    if ball:
        scaling = cone.Scaling.between(now.cone_primal, now.cone_dual)
        scaled = scaling.inverse(now.cone_primal)
        outward = scaling.axis[1:] @ ball.matrix
        matrix += (ball_gram + 2 * xp.outer(outward, outward)) / scaling.size**2
    factor = cholesky(matrix * (1 + 4 * epsilon(matrix) * len(matrix) ** 0.5 * identity))
    residual, complementarity = _residual(slopes, ball, now), _complementarity(now)
    mean_product = complementarity / (valid.sum().astype(slopes.dtype) + bool(ball))
    safe_weights = xp.where(valid, now.weights, np.inf)

    def response(step: Array, row_target: Array, cone_target: Array, cone_head: Array | float) -> _Iterate:
        """The whole Newton move that goes with a given change of s."""
        lift = row_target.sum() / total
        slacks = (lift - centred @ step) * valid
        primal = dual = now.cone_primal
        if ball:
            primal = cone.join(cone_head, ball.matrix @ step)
            dual = scaling.inverse(cone_target - scaling.inverse(primal))
        return _Iterate(step, lift + mean_slope @ step, slacks, row_target - scaling_weights * slacks, primal, dual)

    def solved(row_target: Array, cone_target: Array) -> _Iterate:
        """The move that meets the given targets and leaves no residual."""
        left = residual + row_target @ centred
        if ball:
            left -= scaling.inverse(cone_target - scaling.inverse(cone.join(head, 0 * ball.offset)))[1:] @ ball.matrix
        return response(cholesky_solve(factor, -left), row_target, cone_target, head)

    def reach(move: _Iterate) -> Array:
        shrink = -xp.minimum((move.slacks / now.slacks).min(), (move.weights / safe_weights).min())
        if ball:
            shrink = xp.maximum(shrink, cone.shrinkage(now.cone_primal, move.cone_primal))
            shrink = xp.maximum(shrink, cone.shrinkage(now.cone_dual, move.cone_dual))
        return 0.99 / xp.maximum(shrink, 0.99)

    cone_target, head = (-scaled, 1 - now.cone_primal[0]) if ball else (now.cone_primal, 0.0)
    predictor = solved(-now.weights, cone_target)
    predicted = _complementarity(_moved(now, predictor, reach(predictor))) / complementarity
    target = xp.maximum(predicted**3, 1e-3) * mean_product
    row_target = (target * valid - predictor.weights * predictor.slacks) / now.slacks - now.weights
    if ball:
        primal = scaling.inverse(predictor.cone_primal)
        second_order = cone.multiply(primal, cone_target - primal)
        cone_target = cone_target + cone.divide(cone.join(target - second_order[0], -second_order[1:]), scaled)
    move = solved(row_target, cone_target)
    # Adding a refinement's own effect, not recomputing the whole, is what cancels the rounding.
    change = cholesky_solve(factor, -residual - _residual(slopes, ball, move))
    move = _moved(move, response(change, 0 * scaling_weights, 0 * now.cone_dual, 0.0), 1)
    return _moved(now, move, reach(move))


def solve_master(
    slopes: Array, errors: Array, valid: Array, ball: Ball | None, hint: Array, accuracy: float
) -> tuple[Array, Array]:
    """The step and the planes' weights, to a relative `accuracy`. `hint` guesses the size of the optimum."""
    xp = namespace(slopes, errors)
    slopes = xp.where(valid[:, None], slopes, 0)
    level = hint - xp.where(valid, errors, np.inf).min()
    slacks = xp.where(valid, xp.maximum(level + errors, hint), 1)
    product = hint / (valid * hint / slacks).sum()
    primal = cone.join(1.1, ball.offset) if ball else xp.zeros(0, slopes.dtype)
    dual = product * cone.reflect(primal) / cone.size(primal) ** 2 if ball else primal
    start = _Iterate(xp.zeros_like(slopes[0]), level, slacks, valid * product / slacks, primal, dual)
    ball_gram = ball.matrix.T @ ball.matrix if ball else primal

    def improve(carry: tuple) -> tuple:
        now, best, best_gap, count, _ = carry
        now = _iterate(slopes, valid, ball, ball_gram, now)
        residual, complementarity = _residual(slopes, ball, now), _complementarity(now)
        gap = complementarity + residual @ residual / 2
        if ball:
            gap += (now.cone_primal[0] - 1) * now.cone_dual[0]
        enough = accuracy * abs(now.level + now.step @ now.step / 2)
        # What is left once complementarity is far below the gap is rounding in the residual.
        hopeless = ~(complementarity > 1e-3 * xp.minimum(gap, enough) * accuracy)
        best, best_gap = select(gap < best_gap, ((now.step, now.weights), gap), (best, best_gap))
        return now, best, best_gap, count + 1, (gap > enough) & ~hopeless & (gap > epsilon(gap) ** 2 * hint)

    carry = (start, (start.step, start.weights), hint + np.inf, np.int32(0), valid.any())
    step, weights = loop(lambda now: now[4] & (now[3] < _MOST_ITERATIONS), improve, carry)[1]
    weights = xp.where(valid, xp.maximum(weights, 0), 0)
    return step, weights / weights.sum()
