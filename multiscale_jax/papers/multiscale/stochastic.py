"""`StochBSLS`: Algorithm 3 of Kelner et al., Big-Step-Little-Step."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.control import select, when
from ...core.counting import add, tally
from ...core.inputs import check_choice, check_count
from ...core.problem import MOST_ROUNDS, Method, Problem, Report, Step, method, opening_report, report, settle
from ...evidence.distance import aim, gradient_noise
from ...evidence.spectrum import survey
from ...kernels import gd_step
from ...kernels.numerics import epsilon, namespace, norm
from ...reading.smooth import Point, evaluate, hessian_product
from .bands import Bands, Levels, check_schedule, contradicted_edge
from .estimation import cheapest_levels
from .recursions import bsls
from .schemes import Scheme, ShortSteps, as_count, given_levels

DESCEND, CHECK = range(2)
_SAMPLES_PER_UNKNOWN = 8
# A minibatch of 8d samples moves each eigenvalue by less than this factor (Marchenko and Pastur).
SAMPLING_SLACK = 3.0
_MOST_ESTIMATED = 3


class Run(NamedTuple):
    point: Point  # with the minibatch's mean value and gradient
    noise: Array  # the standard error of that gradient
    best: Point
    key: Array
    steps: Array
    mark: Array
    idle: Array
    mu: Array
    estimated: Levels | None

    @property
    def pull(self) -> Array:
        """A bound on the norm of the mean gradient, to three standard errors."""
        return norm(self.point.gradient) + 3 * self.noise

    @property
    def has_grown(self) -> Array:
        return ~self.point.finite | (self.pull > 1e3 * self.mark)


def _measure(problem: Problem, x: Array, key: Array, batch: int) -> tuple[Point, Array]:
    draws = jax.vmap(lambda key: evaluate(lambda x: problem.objective(x, key), x))(jax.random.split(key, batch))
    gradient = jnp.mean(draws.gradient, axis=0)
    spread = norm(norm(draws.gradient - gradient)) / math.sqrt(batch * max(batch - 1, 1))
    return Point(x, jnp.mean(draws.value), gradient), spread


def _minibatch(problem: Problem, key: Array, batch: int) -> Callable[[Array], Array]:
    return lambda x: jnp.mean(jax.vmap(problem.objective, (None, 0))(x, jax.random.split(key, batch)))


def sgd(problem: Problem, batch: int, now: tuple[Array, Array], lipschitz: float) -> tuple[Array, Array]:
    """Procedure SGD of Algorithm 3, on x and a key. With it, `recursions.bsls` is the rest of the box."""
    key, draw = jax.random.split(now[1])
    return gd_step(now[0], jax.grad(_minibatch(problem, draw, batch))(now[0]), lipschitz), key


@method
class StochBSLS(Method):
    """`BSLS` on minibatch gradients, for least squares on a stream. Each minibatch is one vmapped batch.

    Without noise in the targets it converges linearly. With noise it stops at `NOISE_FLOOR`, unless the
    noise is too small to matter at the tolerance.

    Args:
        bands: Intervals (μᵢ, Lᵢ) that hold the eigenvalues of the mean Hessian. By default up to three are
            estimated from one minibatch.
        batch_size: Samples for each gradient; by default 8d, and at least 64.
        steps: Run exactly these lengths (T₁, ..., Tₘ), and return the last iterate.
        constants: `"paper"` for Tᵢ = 8⌈κᵢ log κ⌉, or `"tuned"` for lengths set by the neighbouring band.

    Examples:
        >>> sample = lambda key: jnp.array([0.01, 1.0]) * jax.random.normal(key, (2,))
        >>> method = msj.StochBSLS([(5e-5, 2e-4), (0.5, 2)])
        >>> fn = lambda x, a: (a @ (x - 1)) ** 2 / 2
        >>> msj.minimize_stochastic(fn, jnp.zeros(2), sample, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    bands: Bands | None = None
    batch_size: int | None = None
    steps: tuple[int, ...] | None = None
    constants: str = "tuned"

    solves = ("minimize_stochastic",)
    default_rounds = 1_000_000

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size, 2**24)
        check_choice("constants", self.constants, "tuned", "paper")
        settle(self, **check_schedule(self.bands, self.steps))

    def _batch(self, problem: Problem) -> int:
        return self.batch_size or max(64, _SAMPLES_PER_UNKNOWN * problem.x0.size)

    def _survey_batch(self, problem: Problem) -> int:
        return max(64, _SAMPLES_PER_UNKNOWN * problem.x0.size, self._batch(problem))

    def _levels(self, state: Run) -> Levels:
        return state.estimated or given_levels(self.bands or ())

    def lengths(self, levels: Levels) -> Any:
        xp, (mu, top, used) = namespace(levels.mu), levels
        if self.constants == "paper":
            lengths = 8 * xp.ceil(top / mu * xp.log(top[-1] / mu[0]))
        else:
            lengths = xp.ceil((top / mu + 0.5) * (xp.log(top / xp.roll(mu, 1)) + 2))
        return self.steps or xp.where(used, xp.minimum(lengths, MOST_ROUNDS), 0)

    def init(self, problem: Problem) -> tuple[Run, Report]:
        key, now = jax.random.split(problem.key)
        point, noise = _measure(problem, problem.x0, now, self._batch(problem))
        count, one = jnp.int32(0), jnp.ones_like(noise)
        opening = opening_report(point.x, point.value, point.finite, tally(self._batch(problem)))
        if self.bands:
            return Run(point, noise, point, key, count, one * jnp.inf, count, one * self.bands[0][0], None), opening
        key, draw, probe = jax.random.split(key, 3)
        batch, budget = self._survey_batch(problem), problem.max_rounds - 1
        product = hessian_product(_minibatch(problem, draw, batch), point.x)
        spectrum = survey(product, jax.random.normal(probe, point.x.shape, point.x.dtype), budget)
        levels, steps = cheapest_levels(spectrum, ShortSteps(), _MOST_ESTIMATED), spectrum.cg.steps
        trouble: dict[str, Any] = spectrum.trouble(budget)
        trouble["non_finite"] |= ~point.finite
        counts: dict[str, Any] = {"queries": add(opening.queries, tally(steps, batch)), "rounds": 1 + steps}
        state = Run(point, noise, point, key, count, one * jnp.inf, count, levels.mu[0], levels)
        return state, report(point.x, point.value, stuck=trouble["flat"], **trouble, **counts)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return (self.descend,) if self.steps else (self.descend, self.examine)

    def descend(self, problem: Problem, state: Run, budget: Array) -> tuple[Run, Report]:
        levels, batch = self._levels(state), self._batch(problem)
        lengths = self.lengths(levels)
        plan = Scheme().plan(levels, lengths)
        rounds = as_count(Scheme().inner_cost(lengths)[1]) + 1
        opening_clean = len(plan) > 1

        def advance(old: Run) -> Run:
            moved = gd_step(old.point.x, old.point.gradient, plan[0][1])
            start = jnp.where((old.steps == 0) & opening_clean, old.point.x, moved)
            x, key = bsls(functools.partial(sgd, problem, batch), (start, old.key), plan[1:])
            key, now = jax.random.split(key)
            point, noise = _measure(problem, x, now, batch)
            halved = norm(point.gradient) + noise < old.mark / 2
            mark, idle = select(halved, (norm(point.gradient) + noise, 0), (old.mark, old.idle + 1))
            best = select(point.finite & (point.value < old.best.value), point, old.best)
            return Run(point, noise, best, key, old.steps + 1, mark, idle, old.mu, old.estimated)

        fits = rounds <= budget
        state = when(fits, advance, state)
        shown = select(state.point.finite, state.point, state.best)
        found: dict[str, Any] = {"out_of_rounds": ~fits}
        if self.steps:
            found |= {"non_finite": ~state.point.finite, "ended": state.steps == self.steps[0] + opening_clean}
        else:
            looks_done = state.pull <= 0.5 * state.mu * aim(problem, shown.x)
            found["phase"] = jnp.where(looks_done | self._has_stalled(state), CHECK, DESCEND)
        return state, report(shown.x, shown.value, queries=tally(fits * rounds, batch), rounds=fits * rounds, **found)

    def _has_stalled(self, state: Run) -> Array:
        return ~state.point.finite | (state.idle > as_count(Scheme().patience(self._levels(state))))

    def examine(self, problem: Problem, state: Run, budget: Array) -> tuple[Run, Report]:
        """Test the bands on one large minibatch, then bound the distance by a fresh gradient over μ."""
        levels, stalled = self._levels(state).like(problem.x0), self._has_stalled(state)
        batch = self._survey_batch(problem)
        grew = state.has_grown
        shown = select(grew, state.best, state.point)
        # A minimizer of exactly zero has no relative tolerance, so it has to be hit.
        shown = select(
            (norm(shown.x) <= 4 * aim(problem, 0 * shown.x)) & (problem.atol is None),
            shown._replace(x=0 * shown.x),
            shown,
        )
        key, first, second, third = jax.random.split(state.key, 4)
        fresh, noise = _measure(problem, shown.x, first, batch)
        spectrum = survey(
            hessian_product(_minibatch(problem, second, batch), shown.x),
            jax.random.normal(third, shown.x.shape, shown.x.dtype),
            budget - 1,
            jnp.inf,
        )
        mu = jnp.minimum(state.mu, spectrum.mu)
        pull = norm(fresh.gradient) + 3 * noise + epsilon(mu) * mu * norm(shown.x)
        too_slow = spectrum.smallest * SAMPLING_SLACK < levels.mu[0]
        too_fast = spectrum.largest > levels.lipschitz[-1] * jnp.where(grew, 1.5, SAMPLING_SLACK)
        trouble = spectrum.trouble(budget - 1)
        distance = jnp.where(spectrum.mu > 0, pull / jnp.minimum(levels.mu[0], spectrum.mu), jnp.inf)
        seen = jnp.where(too_fast, spectrum.largest, spectrum.smallest)
        return state._replace(key=key, mu=mu / 2), report(
            shown.x,
            fresh.value,
            distance=distance,
            error=distance,
            scale=norm(shown.x),
            not_convex=spectrum.cg.curves_downward,
            wrong_bands=(too_slow | too_fast) & (spectrum.mu > 0) & bool(self.bands),
            stuck=stalled | trouble["flat"],
            at_rounding=pull <= gradient_noise(shown.x, levels.lipschitz[-1]),
            noisy=~grew & (norm(fresh.gradient) <= 10 * noise * (batch / self._batch(problem)) ** 0.5),
            **trouble,
            detail=(seen, contradicted_edge(levels, seen)),
            queries=tally(1 + spectrum.cg.steps, batch),
            rounds=1 + spectrum.cg.steps,
        )
