"""Duchi, Bartlett and Wainwright, Randomized Smoothing for Stochastic Optimization."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.counting import tally
from ...core.inputs import check_choice, check_count
from ...core.problem import Problem, fixed_number, method, settle
from ...cutting.oracle import check_round
from ...kernels import project_ball
from ..certified import CertifiedMethod, Context, Probe
from .sampling import first_width, next_width, sample_once, smoothed_curvature


class _Averages(NamedTuple):
    x: Array
    z: Array
    origin: Array
    gradients: Array  # Σ gₜ/θₜ
    theta: Array
    t: Array
    key: Array


class _Published(NamedTuple):
    """Accelerated dual averaging, on a schedule that depends on L, R and the round alone."""

    lipschitz: float | None
    batch_size: int

    def begin(self, context: Context, key: Array) -> _Averages:
        x, one = context.x, jnp.ones_like(context.value)
        return _Averages(x, x, x, 0 * x, one, one, key)

    def iterate(self, problem: Problem, inner: _Averages, context: Context) -> tuple[_Averages, Probe]:
        x, z, origin, gradients, theta, t, key = inner
        key, draw = jax.random.split(key)
        lipschitz, radius = self.lipschitz or context.lipschitz, context.radius
        width = radius / x.size**0.25
        samples = sample_once(problem, x + theta * (z - x), theta * width, radius, self.batch_size, draw)
        gradients = gradients + jnp.mean(samples.gradients, axis=0) / theta
        following = 2 / (1 + jnp.sqrt(1 + 4 / theta**2))
        # The smoothed gradient's Lipschitz constant, plus a term that damps the sampling noise.
        curvature = (lipschitz / width + lipschitz * jnp.sqrt((t + 1) / (self.batch_size - 1)) / radius) / following
        z = problem.region(radius).nearest(origin - gradients / curvature)
        state = _Averages(x + theta * (z - x), z, origin, gradients, following, t + 1, key)
        return state, Probe(samples.x, samples.value, samples.cuts, 1 / theta, tally(self.batch_size))


class _Momentum(NamedTuple):
    x: Array
    y: Array
    steps: Array  # since the last restart
    sigma: Array
    key: Array


class _Steered(NamedTuple):
    """Nesterov's steps along the mean gradient, with the width and curvature that tuned `HighlyParallel` uses."""

    batch_size: int

    def begin(self, context: Context, key: Array) -> _Momentum:
        return _Momentum(context.x, context.x, jnp.zeros_like(context.value), first_width(context), key)

    def iterate(self, problem: Problem, inner: _Momentum, context: Context) -> tuple[_Momentum, Probe]:
        key, draw = jax.random.split(inner.key)
        samples = sample_once(problem, inner.y, inner.sigma, context.radius, self.batch_size, draw)
        curvature = smoothed_curvature(inner.sigma, samples, context) + context.gap / context.radius / context.radius
        gradient = jnp.mean(samples.gradients, axis=0)
        # Where the samples agree they show no curvature, and vouch for nothing beyond their own spread.
        step = project_ball(gradient / curvature, 0 * gradient, inner.sigma * gradient.size**0.5)
        x = problem.region(context.radius).nearest(inner.y - step)
        steps = jnp.where((inner.y - x) @ (x - inner.x) > 0, 0, inner.steps + 1)
        y = problem.region(context.radius).nearest(x + steps / (steps + 3) * (x - inner.x))
        mass = (steps + 1) * context.lipschitz / context.radius / curvature
        probe = Probe(samples.x, samples.value, samples.cuts, mass, tally(self.batch_size))
        return _Momentum(x, y, steps, next_width(inner.sigma, samples, context), key), probe


@method
class RandomizedSmoothing(CertifiedMethod):
    """Accelerated dual averaging on a Gaussian smoothing that narrows as θₜ·R/d^(1/4).

    With a large batch it needs about d^(1/4)·LR/ε rounds.

    Args:
        lipschitz: L, for `constants="paper"`; by default the steepest slope seen so far.
        batch_size: Queries in a round.
        constants: `"paper"` is the published schedule. `"tuned"` gets the help that tuned `HighlyParallel`
            gets: the smoothing narrows with the certified gap, and the samples set the step size.

    Examples:
        >>> options = dict(method=msj.RandomizedSmoothing(), radius=2.0, atol=0.01)
        >>> bool(msj.minimize_nonsmooth(lambda x: jnp.abs(x - 0.7), 0.0, **options).success)
        True
    """

    lipschitz: float | None = None
    batch_size: int = 256
    constants: str = "paper"

    solves = ("minimize_nonsmooth",)
    default_rounds = 20_000

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size, 2**24, least=2)
        check_choice("constants", self.constants, "tuned", "paper")
        settle(self, lipschitz=fixed_number("lipschitz", self.lipschitz))

    @property
    def _variant(self) -> Any:
        return _Published(self.lipschitz, self.batch_size) if self.constants == "paper" else _Steered(self.batch_size)

    def check(self, problem: Problem) -> None:
        check_round(self.batch_size, problem.x0.size)

    def begin(self, problem: Problem, context: Context, key: Array) -> Any:
        return self._variant.begin(context, key)

    def iterate(self, problem: Problem, inner: Any, context: Context) -> tuple[Any, Probe]:
        return self._variant.iterate(problem, inner, context)
