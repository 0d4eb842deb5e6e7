"""The master problem, min over s of max(slopes·s − errors) + ‖s‖²/2, by Mehrotra's predictor-corrector."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core import cone
from ..core.control import select, set_at, strided_loop
from ..core.linear import cholesky, cholesky_solve, gram, identity_like
from ..kernels.numerics import epsilon, namespace, norm, positive_or

_MOST_ITERATIONS = 50
# The share of the last round's weights in a warm start. The rest keeps the point clear of the boundary.
_WARM = 0.7


class Ball(NamedTuple):
    """The constraint ‖offset + matrix·s‖ ≤ 1."""

    offset: Array
    matrix: Array


class Walls(NamedTuple):
    """The constraints normals·s ≤ distances, which may be infinite."""

    normals: Array
    distances: Array


class _Rows(NamedTuple):
    """slopes·s − errors ≤ the epigraph variable for a plane, and ≤ 0 for a wall."""

    slopes: Array
    errors: Array
    valid: Array
    is_plane: Array  # as a number


class _Iterate(NamedTuple):
    step: Array
    epigraph: Array
    slacks: Array
    excess: Array  # of each slack over the true one, since a start on a wall needs room
    weights: Array
    cone_primal: Array  # both are empty without a ball
    cone_dual: Array


def _complementarity(now: _Iterate) -> Array:
    return now.weights @ now.slacks + now.cone_primal @ now.cone_dual


def _residual(slopes: Array, ball: Ball | None, now: _Iterate) -> Array:
    return now.step + now.weights @ slopes - (now.cone_dual[1:] @ ball.matrix if ball else 0)


def _moved(now: _Iterate, move: _Iterate, length: Array | int) -> _Iterate:
    return _Iterate(*[old + length * change for old, change in zip(now, move, strict=True)])


def _iterate(rows: _Rows, ball: Ball | None, ball_gram: Array, now: _Iterate) -> _Iterate:
    (slopes, _, valid, is_plane), xp = rows, namespace(rows.slopes)
    scaling_weights = now.weights / now.slacks
    total = scaling_weights @ is_plane
    # Centring the planes' slopes eliminates the epigraph variable from the Newton system.
    mean_slope = (scaling_weights * is_plane / total) @ slopes
    centred, identity = slopes - is_plane[:, None] * mean_slope, identity_like(slopes)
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

    def response(
        step: Array, row_target: Array, excess: Array, cone_target: Array, cone_head: Array | float
    ) -> _Iterate:
        """The whole Newton move that goes with a given change of s."""
        lift = row_target @ is_plane / total
        slacks = (lift * is_plane - centred @ step) * valid
        primal = dual = now.cone_primal
        if ball:
            primal = cone.join(cone_head, ball.matrix @ step)
            dual = scaling.inverse(cone_target - scaling.inverse(primal))
        weights = row_target - scaling_weights * slacks
        return _Iterate(step, lift + mean_slope @ step, slacks - excess, -excess, weights, primal, dual)

    def solved(row_target: Array, cone_target: Array) -> _Iterate:
        """The move that meets the given targets and leaves no residual."""
        row_target = row_target + scaling_weights * now.excess
        left = residual + row_target @ centred
        if ball:
            left -= scaling.inverse(cone_target - scaling.inverse(cone.join(head, 0 * ball.offset)))[1:] @ ball.matrix
        return response(cholesky_solve(factor, -left), row_target, now.excess, cone_target, head)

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
    change, none = cholesky_solve(factor, -residual - _residual(slopes, ball, move)), 0 * scaling_weights
    move = _moved(move, response(change, none, none, 0 * now.cone_dual, 0.0), 1)
    return _moved(now, move, reach(move))


def _start(rows: _Rows, ball: Ball | None, hint: Array, warm: Array | None) -> _Iterate:
    """A centred point at s = 0, with some of its weights replaced by `warm` ones."""
    (slopes, errors, valid, is_plane), xp = rows, namespace(rows.slopes)
    epigraph = hint - xp.where(valid & (is_plane > 0), errors, np.inf).min()
    true = epigraph * is_plane + errors
    slacks = xp.where(valid, xp.maximum(true, hint), 1)
    product = hint / (valid * is_plane * hint / slacks).sum()
    weights = valid * product / slacks
    if warm is not None:
        warm = warm * valid
        weights = weights + _WARM * (warm - (warm @ is_plane) * weights)
    primal = cone.join(1.1, ball.offset) if ball else xp.zeros(0, slopes.dtype)
    dual = product * cone.reflect(primal) / cone.size(primal) ** 2 if ball else primal
    excess = xp.where(valid & (is_plane == 0), slacks - true, 0)
    return _Iterate(xp.zeros_like(slopes[0]), epigraph, slacks, excess, weights, primal, dual)


def _solve(rows: _Rows, ball: Ball | None, hint: Array, accuracy: float, warm: Array | None) -> tuple[Array, Array]:
    xp, start = namespace(rows.slopes), _start(rows, ball, hint, warm)
    ball_gram = ball.matrix.T @ ball.matrix if ball else start.cone_primal

    def improve(carry: tuple) -> tuple:
        now, best, best_gap, count, _ = carry
        now = _iterate(rows, ball, ball_gram, now)
        residual, complementarity = _residual(rows.slopes, ball, now), _complementarity(now)
        gap = complementarity + residual @ residual / 2 + now.weights @ now.excess
        if ball:
            gap += (now.cone_primal[0] - 1) * now.cone_dual[0]
        enough = accuracy * abs(now.epigraph + now.step @ now.step / 2)
        # What is left once complementarity is far below the gap is rounding in the residual.
        hopeless = ~(complementarity > 1e-3 * xp.minimum(gap, enough) * accuracy)
        best, best_gap = select(gap < best_gap, ((now.step, now.weights), gap), (best, best_gap))
        return now, best, best_gap, count + 1, (gap > enough) & ~hopeless & (gap > epsilon(gap) ** 2 * hint)

    carry = (start, (start.step, start.weights), hint + np.inf, np.int32(0), (rows.valid * rows.is_plane).any())
    step, weights = strided_loop(lambda now: now[4] & (now[3] < _MOST_ITERATIONS), improve, carry)[1]
    weights = xp.where(rows.valid, xp.maximum(weights, 0), 0)
    return step, weights / (weights @ rows.is_plane)


def solve_master(
    slopes: Array,
    errors: Array,
    valid: Array,
    ball: Ball | None,
    hint: Array,
    accuracy: float,
    walls: Walls | None = None,
    warm: Array | None = None,
) -> tuple[Array, Array]:
    """The step and the planes' weights, to a relative `accuracy`. `hint` guesses the size of the optimum.

    The multipliers of any `walls` follow the weights. `warm` holds a guess of both.
    """
    xp = namespace(slopes, errors)
    rows, scale = _Rows(slopes, errors, valid, xp.ones_like(errors)), xp.ones_like(errors)
    if walls is not None:
        lengths = positive_or(norm(walls.normals))
        distances = walls.distances / lengths
        more = walls.normals / lengths[:, None], distances, distances * epsilon(errors) < 1, xp.zeros_like(lengths)
        rows, scale = _Rows(*map(xp.concatenate, zip(rows, more, strict=True))), xp.concatenate([scale, lengths])
    warm = None if warm is None else warm * scale
    if xp is np and valid.any():  # where shapes are free, the work is that of the valid rows
        kept = np.flatnonzero(rows.valid)
        step, weights = _solve(
            _Rows(*(part[kept] for part in rows)), ball, hint, accuracy, None if warm is None else warm[kept]
        )
        return step, set_at(0 * scale, kept, weights) / scale
    rows = rows._replace(
        slopes=xp.where(rows.valid[:, None], rows.slopes, 0), errors=xp.where(rows.valid, rows.errors, 0)
    )
    step, weights = _solve(rows, ball, hint, accuracy, warm)
    return step, weights / scale
