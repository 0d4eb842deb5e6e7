"""The two ball oracles of Carmon et al., Thinking Inside the Ball (Section 4 and Appendix C)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.box import Region
from ...core.control import loop
from ...kernels import exponentiated_softmax_gradient, project_two_balls
from ...kernels.numerics import PyTree, Scalar
from ...reading.tracing import Traced


class BallProblem(NamedTuple):
    """Γ on the ball about `center`, within the solve's own `region`."""

    loss: Traced
    data: PyTree
    center: Array
    center_losses: Array
    weights: Array
    temperature: Scalar
    regularization: Scalar
    ball_radius: Scalar
    region: Region
    center_gradient: Array | None = None  # where given, samples estimate only the change from it

    def gradient(self, x: Array, indices: Array, weights: Array | None = None) -> Array:
        if self.center_gradient is None:
            return self._sampled(x, indices, weights)
        return self.center_gradient + self._sampled(x, indices, weights) - self._sampled(self.center, indices, weights)

    def _sampled(self, x: Array, indices: Array, weights: Array | None) -> Array:
        return exponentiated_softmax_gradient(
            self.loss,
            self.region.clip(x),  # against rounding
            self.data,
            indices,
            center=self.center,
            center_losses=self.center_losses,
            temperature=self.temperature,
            regularization=self.regularization,
            weights=weights,
        )

    def full_gradient(self, x: Array) -> Array:
        return self.gradient(x, jnp.arange(self.weights.size), self.weights)

    def project(self, x: Array) -> Array:
        return self.region.nearest_within(x, self.center, self.ball_radius)


def draw_rows(cumulative: Array, key: Array, shape: tuple[int, ...]) -> Array:
    """Indices drawn by the weights whose running sum is `cumulative`, with no work of order N."""
    heights = jax.random.uniform(key, shape, cumulative.dtype) * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, heights, side="right"), cumulative.size - 1)


def epoch_sgd(
    ball: BallProblem,
    key: Array,
    *,
    budget: Scalar,
    step_size: Scalar,
    domain: Scalar,
    first_epoch: int = 450,
    batch: int = 1,
) -> tuple[Array, Array]:
    """Algorithm 2, Epoch-SGD-Proj. Returns the point and the number of steps, at most `budget`."""
    cumulative = jnp.cumsum(ball.weights)

    def epoch(now: tuple) -> tuple:
        start, chunks, step_size, domain, done = now

        def step(sums: tuple[Array, Array], indices: Array) -> tuple[tuple[Array, Array], None]:
            x, total = sums
            moved = x - step_size * ball.gradient(x, indices)
            projected = project_two_balls(moved, ball.center, ball.ball_radius, start, domain)
            projected = jnp.where(ball.region.holds(projected), projected, ball.project(moved))
            return (projected, total + (x - start)), None

        def chunk(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            indices = draw_rows(cumulative, jax.random.fold_in(key, done + index), (first_epoch, batch))
            x, total = lax.scan(step, (sums[0], 0 * start), indices)[0]
            return x, sums[1] + total

        _, total = lax.fori_loop(0, chunks, chunk, (start, 0 * start))
        mean = start + total / (first_epoch * chunks.astype(start.dtype))
        return mean, 2 * chunks, step_size / 2, domain / 2**0.5, done + chunks

    one = jnp.ones((), ball.center.dtype)
    fits = lambda now: (now[4] + now[1]) * (first_epoch * one) <= budget
    end = loop(fits, epoch, (ball.center, jnp.int32(1), step_size * one, domain * one, jnp.int32(0)))
    return end[0], end[4] * first_epoch


def katyusha(
    ball: BallProblem,
    key: Array,
    gradient: Array,
    *,
    smoothness: Scalar,
    epochs: Array | int,
    length: int,
    batch: int = 1,
) -> Array:
    """Katyusha1 (Allen-Zhu), sampling by the weights and projecting onto the ball.

    `gradient` is ∇Γ at the centre. Each epoch after the first takes a pass, and each step 2·`batch` queries.
    """
    cumulative, center = jnp.cumsum(ball.weights), ball.center
    sigma = ball.regularization / 3  # Γ is at least this strongly convex on the paper's ball
    tau_2 = 1 / (2 * batch)
    tau_1 = jnp.minimum(jnp.sqrt(length * batch * sigma / (3 * smoothness)) / batch**0.5, 0.5)
    alpha = 1 / (3 * tau_1 * smoothness)

    def proximal(start: Array, slope: Array, size: Scalar) -> Array:
        return ball.project(center + (start - center - size * slope) / (1 + size * sigma))

    def epoch(index: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        snapshot = now[0]
        anchor = (
            gradient
            if isinstance(epochs, int) and epochs == 1
            else lax.cond(index == 0, lambda _: gradient, ball.full_gradient, snapshot)
        )

        def step(state: tuple, indices: Array) -> tuple[tuple, None]:
            mean, y, z, mass = state
            x = y + tau_1 * (z - y) + tau_2 * (snapshot - y)
            slope = anchor + ball.gradient(x, indices) - ball.gradient(snapshot, indices) - sigma * (x - center)
            y, z = proximal(x, slope, 1 / (3 * smoothness)), proximal(z, slope, alpha)
            mass = 1 + mass / (1 + alpha * sigma)  # the weights (1 + ασ)ʲ, relative to the last
            return (mean + (y - mean) / mass, y, z, mass), None

        indices = draw_rows(cumulative, jax.random.fold_in(key, index), (length, batch))
        return lax.scan(step, (*now, jnp.zeros((), center.dtype)), indices)[0][:3]

    return lax.fori_loop(0, epochs, epoch, (center, center, center))[0]
