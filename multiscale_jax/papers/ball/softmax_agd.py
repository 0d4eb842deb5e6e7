"""Accelerated gradient descent on the softmax: a baseline of Table 1 in Thinking Inside the Ball."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.problem import Problem, fixed_number, method, settle
from ...cutting.losses import Softmax
from ...kernels.numerics import norm, positive_or, unit
from ..certified import CertifiedMethod, Context, Probe, should_cool
from ..envelope import Cuts

COOLING = 0.6


def log_count(problem: Problem) -> float:
    """log N, kept positive for N = 1, where any temperature serves."""
    return math.log(max(problem.objective.count, 2))


def first_temperature(problem: Problem, context: Context) -> Array:
    return context.lipschitz * context.radius / (8 * log_count(problem))


def softmax_probe(problem: Problem, found: Softmax, mass: Array) -> Probe:
    """One pass as a candidate point and a cutting plane."""
    cuts = Cuts.single(found.x, found.height, found.gradient, problem.x0, found.weights)
    return Probe(found.x, found.value, cuts, mass, problem.objective.queries(1))


class _State(NamedTuple):
    x: Array
    y: Array
    last_y: Array
    last_gradient: Array
    momentum: Array
    smoothness: Array
    temperature: Array


@method
class SoftmaxAGD(CertifiedMethod):
    """Nesterov's method on T·log Σ exp(fᵢ/T), one pass a step. It needs about LR/ε passes.

    The step size follows the curvature between passes, and momentum restarts when it points uphill.

    Args:
        temperature: A fixed T; the paper takes ε/(2 log N). By default it falls with the certified gap.

    Examples:
        >>> options = dict(method=msj.SoftmaxAGD(), radius=5.0, atol=0.01)
        >>> bool(msj.minimize_max(lambda x, y: jnp.abs(x - y), 0.0, jnp.array([1.0, 3.0]), **options).success)
        True
    """

    temperature: float | None = None

    solves = ("minimize_max",)

    def __post_init__(self) -> None:
        settle(self, temperature=fixed_number("temperature", self.temperature))

    def begin(self, problem: Problem, context: Context, key: Array) -> _State:
        x, one = context.x, jnp.ones_like(context.value)
        temperature = self.temperature * one if self.temperature else first_temperature(problem, context)
        return _State(x, x, x, 0 * x, 0 * one, 4 * context.lipschitz / context.radius, temperature)

    def iterate(self, problem: Problem, inner: _State, context: Context) -> tuple[_State, Probe]:
        found = problem.objective.softmax(inner.y, inner.temperature)
        moved, turned = inner.y - inner.last_y, found.gradient - inner.last_gradient
        # By co-coercivity ‖Δg‖²/(Δg·Δy) is at most the smoothness. The cap guards against a change of T.
        alignment = jnp.maximum(unit(moved) @ unit(turned), 0.25)
        seen = jnp.where(norm(moved) > 0, norm(turned) / positive_or(norm(moved)) / alignment, 0)
        smoothness = jnp.maximum(jnp.minimum(seen, 4 * inner.smoothness), 0.85 * inner.smoothness)
        smoothness = jnp.maximum(smoothness, 0.1 * context.gap / context.radius / context.radius)
        x = problem.region(context.radius).nearest(inner.y - found.gradient / smoothness)
        momentum = jnp.where((inner.y - x) @ (x - inner.x) > 0, 0, inner.momentum + 1)
        y = problem.region(context.radius).nearest(x + momentum / (momentum + 3) * (x - inner.x))
        cool = should_cool(found.value - found.height, context) & (self.temperature is None)
        temperature = jnp.where(cool, COOLING, 1) * inner.temperature
        state = _State(x, y, inner.y, found.gradient, momentum, smoothness, temperature)
        mass = (momentum + 1) * context.lipschitz / context.radius / smoothness
        return state, softmax_probe(problem, found, mass)
