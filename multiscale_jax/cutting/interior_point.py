"""The master problem, min over s of max(slopes·s − errors) + ‖s‖²/2, by Mehrotra's predictor-corrector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from ..core.control import loop, select
from ..kernels.numerics import epsilon
from . import cone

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
    return _Iterate(*(old + length * change for old, change in zip(now, move, strict=True)))


def _iterate(slopes: Array, columns: Array, valid: Array, ball: Ball | None, gram: Array, now: _Iterate) -> _Iterate:
    stiffness = now.weights / now.slacks
    total = jnp.sum(stiffness)
    # Centring the slopes eliminates the level from the Newton system.
    mean_slope = (stiffness / total) @ slopes
    centred = slopes - mean_slope
    matrix = ((columns - mean_slope[:, None]) * stiffness) @ centred + jnp.eye(slopes.shape[1], dtype=slopes.dtype)
    if ball:
        scaling = cone.Scaling.between(now.cone_primal, now.cone_dual)
        scaled = scaling.inverse(now.cone_primal)
        outward = scaling.axis[1:] @ ball.matrix
        matrix += (gram + 2 * jnp.outer(outward, outward)) / scaling.size**2
    ridge = 1 + 4 * epsilon(matrix) * len(matrix) ** 0.5 * jnp.eye(len(matrix), dtype=matrix.dtype)
    factor = lax.linalg.cholesky(matrix * ridge, symmetrize_input=False)
    mean_product = _complementarity(now) / (jnp.sum(valid) + bool(ball))

    def complete(step: Array, pressure: Array, cone_pressure: Array) -> _Iterate:
        """The whole Newton move that goes with a given change of s."""
        lift = jnp.sum(pressure) / total
        slacks = lift - centred @ step
        primal = dual = now.cone_primal
        if ball:
            primal = cone.join(1 - now.cone_primal[0], ball.matrix @ step)
            dual = scaling.inverse(cone_pressure - scaling.inverse(primal))
        return _Iterate(step, lift + mean_slope @ step, slacks, pressure - stiffness * slacks, primal, dual)

    def reach(move: _Iterate) -> Array:
        shrink = jnp.max(jnp.where(valid, jnp.maximum(-move.slacks / now.slacks, -move.weights / now.weights), 0))
        if ball:
            shrink = jnp.maximum(shrink, cone.shrinkage(now.cone_primal, move.cone_primal))
            shrink = jnp.maximum(shrink, cone.shrinkage(now.cone_dual, move.cone_dual))
        return jnp.minimum(1, 0.99 / jnp.maximum(shrink, 0.5))

    def pass_(index: Array, carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        """Predictor, corrector, and a refinement: each solves for what the move before it left over."""
        move, pressure, cone_pressure = carry
        predicted = _complementarity(_moved(now, move, reach(move))) / _complementarity(now)
        target = jnp.maximum(predicted**3, 1e-3) * mean_product
        centring = jnp.where(valid, (target - move.weights * move.slacks) / now.slacks, 0)
        pressure = pressure + jnp.where(index == 1, centring, 0)
        if ball:
            primal = scaling.inverse(move.cone_primal)
            second_order = cone.multiply(primal, cone_pressure - primal)
            cone_pressure += jnp.where(index == 1, cone.divide(-second_order.at[0].add(-target), scaled), 0)
        move = select(index == 2, move, complete(move.step, pressure, cone_pressure))
        change = cho_solve((factor, True), -_residual(slopes, ball, _moved(now, move, 1)))
        # Adding the change's own effect, not recomputing the whole, is what cancels the rounding.
        extra = complete(change, 0 * pressure, 0 * cone_pressure)
        if ball:
            primal = extra.cone_primal.at[0].set(0)
            extra = extra._replace(cone_primal=primal, cone_dual=-scaling.inverse(scaling.inverse(primal)))
        return _moved(move, extra, 1), pressure, cone_pressure

    nothing = _Iterate(*(0 * part for part in now))
    move = lax.fori_loop(0, 3, pass_, (nothing, -now.weights, -scaled if ball else now.cone_primal))[0]
    moved = _moved(now, move, reach(move))
    return moved._replace(slacks=jnp.where(valid, moved.slacks, 1))


def solve_master(
    slopes: Array, errors: Array, valid: Array, ball: Ball | None, hint: Array, accuracy: float
) -> tuple[Array, Array]:
    """The step and the planes' weights, to a relative `accuracy`. `hint` guesses the size of the optimum."""
    slopes = jnp.where(valid[:, None], slopes, 0)
    level = hint - jnp.min(jnp.where(valid, errors, jnp.inf))
    slacks = jnp.where(valid, level + errors, 1)
    slacks = jnp.where(valid, jnp.maximum(slacks, hint), 1)
    product = hint / jnp.sum(valid * hint / slacks)
    primal = cone.join(1.1, ball.offset) if ball else jnp.zeros(0, slopes.dtype)
    dual = product * cone.reflect(primal) / cone.determinant(primal) if ball else primal
    start = _Iterate(jnp.zeros_like(slopes[0]), level, slacks, valid * product / slacks, primal, dual)
    columns = slopes.T  # stored once, which makes each iteration's product a third faster
    gram = ball.matrix.T @ ball.matrix if ball else primal

    def improve(carry: tuple) -> tuple:
        now, best, best_gap, count, _ = carry
        now = _iterate(slopes, columns, valid, ball, gram, now)
        residual = _residual(slopes, ball, now)
        gap = _complementarity(now) + residual @ residual / 2
        if ball:
            gap += (now.cone_primal[0] - 1) * now.cone_dual[0]
        enough = accuracy * jnp.abs(now.level + now.step @ now.step / 2)
        hopeless = ~(_complementarity(now) > 1e-3 * jnp.minimum(gap, enough) * accuracy)
        best, best_gap = select(gap < best_gap, ((now.step, now.weights), gap), (best, best_gap))
        return now, best, best_gap, count + 1, (gap > enough) & ~hopeless & (gap > epsilon(gap) ** 2 * hint)

    carry = (start, (start.step, start.weights), hint + jnp.inf, jnp.int32(0), jnp.any(valid))
    step, weights = loop(lambda now: now[4] & (now[3] < _MOST_ITERATIONS), improve, carry)[1]
    weights = jnp.where(valid, jnp.maximum(weights, 0), 0)
    return step, weights / jnp.sum(weights)
