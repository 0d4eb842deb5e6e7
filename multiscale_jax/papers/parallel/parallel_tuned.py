"""`HighlyParallel` for practice: one round an iteration, with no line search and nothing to set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.control import loop
from ...core.counting import tally
from ...core.problem import Problem
from ...kernels.devices import is_on_accelerator
from ...kernels.numerics import norm, positive_or, unit
from ..acceleration.monteiro_svaiter import Iterates, damped_step
from ..certified import Context, Probe
from .sampling import Samples, first_width, next_width, sample_once, smoothed_curvature

_FIELD_STEPS = 12
_MOST_REUSES = 3


class _State(NamedTuple):
    iterates: Iterates
    regularization: Array
    sigma: Array
    key: Array


class TunedParallel(NamedTuple):
    batch_size: int

    def field(self, samples: Samples, shift: Array) -> Array:
        """Algorithm 1's field at `shift` standard deviations from the centre, with its weights normalized.

        That removes most of its variance, so it holds to about one standard deviation with no cut-off.
        """
        return jax.nn.softmax(samples.noise @ shift) @ samples.gradients

    def begin(self, problem: Problem, context: Context, key: Array) -> _State:
        return _State(Iterates.at(context.x), context.lipschitz / context.radius, first_width(context), key)

    def iterate(self, problem: Problem, inner: _State, context: Context) -> tuple[_State, Probe]:
        key, draw = jax.random.split(inner.key)
        sigma, center = inner.sigma, inner.iterates.query_point(inner.regularization)
        samples = sample_once(problem, center, sigma, context.radius, self.batch_size, draw)
        curvature, region = smoothed_curvature(sigma, samples, context), problem.region(context.radius)

        def accelerate(now: tuple[Iterates, Array, Array]) -> tuple[Iterates, Array, Array]:
            iterates, lam, count = now
            y = iterates.query_point(lam)
            slope = lambda x: self.field(samples, (x - center) / sigma) + lam * (x - y)
            descend = lambda _, x: region.nearest_within(x - slope(x) / (curvature + lam), center, sigma)
            x = lax.fori_loop(0, _FIELD_STEPS, descend, y)
            pull = -slope(x) @ unit(x - y) / positive_or(norm(x - y))
            needed = lam + jnp.where(norm(x - center) > 0.99 * sigma, jnp.maximum(pull, 0), 0)
            iterates, guess = damped_step(iterates, lam, x, needed, region)
            return iterates, jnp.maximum(guess, context.gap / context.radius / context.radius), count + 1

        def samples_still_serve(now: tuple[Iterates, Array, Array]) -> Array:
            return (now[2] == 0) | ((now[2] < _MOST_REUSES) & (norm(now[0].query_point(now[1]) - center) < sigma / 2))

        first = inner.iterates, inner.regularization, jnp.int32(0)
        # The first use needs no test. A second copy of it in the program is worth that only where a test is a wait.
        first = accelerate(first) if is_on_accelerator() else first
        iterates, guess, _ = loop(samples_still_serve, accelerate, first)
        mass = context.lipschitz / context.radius * inner.iterates.step_weight(inner.regularization)
        probe = Probe(samples.x, samples.value, samples.cuts, mass, tally(self.batch_size))
        return _State(iterates, guess, next_width(sigma, samples, context), key), probe
