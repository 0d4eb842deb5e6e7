"""A round of Gaussian samples, as the smoothing methods use it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.problem import Problem
from ...kernels.numerics import norm
from ..certified import Context, should_cool
from ..envelope import Cuts

_MOST_CUTS = 32


class Samples(NamedTuple):
    noise: Array
    gradients: Array
    x: Array  # the best point that lies in the ball
    value: Array
    cuts: Cuts
    bias: Array  # how far the mean plane lies below the objective at the centre


def sample_around(problem: Problem, centers: Array, sigma: Array, radius: Array, batch: int, key: Array) -> Samples:
    """Query `batch` points for each centre, all in one round: the centre, and Gaussian samples about it.

    A sample outside the bounds is taken at the nearest point inside.
    """
    count, size = centers.shape
    noise = jax.random.normal(key, (count, batch - 1, size), centers.dtype)
    points = problem.region(radius).clip(centers[:, None] + sigma * jnp.pad(noise, ((0, 0), (1, 0), (0, 0))))
    values, gradients = problem.objective.query(points.reshape(-1, size))

    def summarize(noise: Array, points: Array, values: Array, gradients: Array) -> Samples:
        inside = (norm(points - problem.x0) <= radius).at[0].set(True)
        best = jnp.argmin(jnp.where(inside & jnp.isfinite(values), values, jnp.inf))
        # Means over groups of samples: enough planes to cancel one another's noise, at little cost.
        groups = min(_MOST_CUTS, batch - 1, size + 1)
        cuts = Cuts.through(points[1:], values[1:], gradients[1:], problem.x0)
        members = (batch - 1) // groups
        cuts = jax.tree.map(
            lambda part: part[: groups * members].reshape(members, groups, *part.shape[1:]).mean(axis=0), cuts
        )
        bias = jnp.mean(values[0] - values[1:] + jnp.sum(gradients[1:] * (points[1:] - points[0]), axis=1))
        return Samples(noise, gradients[1:], points[best], values[best], cuts, bias)

    return jax.vmap(summarize)(noise, points, values.reshape(count, batch), gradients.reshape(points.shape))


def sample_once(problem: Problem, center: Array, sigma: Array, radius: Array, batch: int, key: Array) -> Samples:
    """`sample_around` for one centre."""
    return jax.tree.map(lambda part: part[0], sample_around(problem, center[None], sigma, radius, batch, key))


def first_width(context: Context) -> Array:
    """The σ whose samples lie about half the radius from their centre."""
    return context.radius / (2 * context.x.size**0.5)


def next_width(sigma: Array, samples: Samples, context: Context) -> Array:
    """σ, narrowed if the smoothing causes much of the certified gap."""
    return jnp.where(should_cool(samples.bias, context), 0.7, 1) * sigma


def smoothed_curvature(sigma: Array, samples: Samples, context: Context) -> Array:
    """About the gradients' standard deviation over σ."""
    return 2 * jnp.max(jnp.std(samples.gradients / context.lipschitz, axis=0)) * context.lipschitz / sigma
