"""`minimize_stochastic` and `StochBSLS`: Algorithm 3 of Kelner et al., Big-Step-Little-Step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import first_of, select, when
from ..core.counting import tally
from ..core.derivatives import with_envelope
from ..core.driver import solve
from ..core.inputs import as_args, as_key, check_choice, check_count
from ..core.problem import Method, Problem, Report, Step, check_method, method, pose, report, settle
from ..core.solution import Solution
from ..core.status import Status
from ..core.tracing import trace
from ..core.variables import flatten_start
from ..kernels import gd_step
from ..kernels.numerics import PyTree, Scalar, epsilon, full_precision, norm
from .bands import Bands, check_bands, check_schedule, contradicted_edge
from .distance import gradient_noise
from .objective import Point, distance_tolerance, evaluate, hessian_product
from .recursions import bsls
from .schemes import Scheme, as_count, given_levels
from .spectrum import survey

_DESCEND, _CHECK = range(2)
_SAMPLES_PER_UNKNOWN = 8
# A minibatch of 8d samples moves each eigenvalue by less than this factor (Marchenko and Pastur).
_SAMPLING_SLACK = 3.0


class _State(NamedTuple):
    point: Point  # with the minibatch's mean value and gradient
    noise: Array  # the standard error of that gradient
    best: Point
    key: Array
    steps: Array
    mark: Array
    idle: Array
    mu: Array


def _measure(problem: Problem, x: Array, key: Array, batch: int) -> tuple[Point, Array]:
    draws = jax.vmap(lambda key: evaluate(lambda x: problem.objective(x, key), x))(jax.random.split(key, batch))
    gradient = jnp.mean(draws.gradient, axis=0)
    spread = norm(norm(draws.gradient - gradient)) / math.sqrt(batch * max(batch - 1, 1))
    return Point(x, jnp.mean(draws.value), gradient), spread


def _minibatch(problem: Problem, key: Array, batch: int) -> Callable[[Array], Array]:
    return lambda x: jnp.mean(jax.vmap(problem.objective, (None, 0))(x, jax.random.split(key, batch)))


@method
class StochBSLS(Method):
    """`BSLS` on minibatch gradients, for least squares on a stream. Each minibatch is one vmapped batch.

    Without noise in the targets it converges linearly. With noise it stops at `NOISE_FLOOR`, unless the
    noise is too small to matter at the tolerance.

    Args:
        bands: Intervals (μᵢ, Lᵢ) that hold the eigenvalues of the mean Hessian.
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

    bands: Bands
    batch_size: int | None = None
    steps: tuple[int, ...] | None = None
    constants: str = "tuned"

    solves = ("minimize_stochastic",)
    default_rounds = 1_000_000

    def __post_init__(self) -> None:
        check_bands(self.bands)
        check_count("batch_size", self.batch_size, 2**24)
        check_choice("constants", self.constants, "tuned", "paper")
        settle(self, **check_schedule(self.bands, self.steps))

    def _batch(self, problem: Problem) -> int:
        return self.batch_size or max(64, _SAMPLES_PER_UNKNOWN * problem.x0.size)

    def _lengths(self) -> Any:
        mu, top, _ = given_levels(self.bands)
        if self.constants == "paper":
            return self.steps or 8 * np.ceil(top / mu * np.log(top[-1] / mu[0]))
        return self.steps or np.ceil((top / mu + 0.5) * (np.log(top / np.roll(mu, 1)) + 2))

    def init(self, problem: Problem) -> tuple[_State, Report]:
        key, now = jax.random.split(problem.key)
        point, noise = _measure(problem, problem.x0, now, self._batch(problem))
        count, one = jnp.int32(0), jnp.ones_like(noise)
        state = _State(point, noise, point, key, count, one * jnp.inf, count, one * self.bands[0][0])
        status = jnp.where(point.finite, Status.RUNNING, Status.NON_FINITE)
        return state, report(point.x, point.value, status=status, queries=tally(self._batch(problem)), rounds=1)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return (self._descend,) if self.steps else (self._descend, self._check)

    def _descend(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        levels, lengths, batch = given_levels(self.bands), self._lengths(), self._batch(problem)
        plan = Scheme().plan(levels, lengths)
        rounds = as_count(Scheme().inner_cost(lengths)[1]) + 1
        opening_clean = len(plan) > 1

        def sgd(now: tuple[Array, Array], lipschitz: float) -> tuple[Array, Array]:
            key, draw = jax.random.split(now[1])
            return gd_step(now[0], jax.grad(_minibatch(problem, draw, batch))(now[0]), lipschitz), key

        def advance(old: _State) -> _State:
            moved = gd_step(old.point.x, old.point.gradient, plan[0][1])
            x, key = bsls(sgd, (jnp.where((old.steps == 0) & opening_clean, old.point.x, moved), old.key), plan[1:])
            key, now = jax.random.split(key)
            point, noise = _measure(problem, x, now, batch)
            halved = norm(point.gradient) + noise < old.mark / 2
            mark, idle = select(halved, (norm(point.gradient) + noise, 0), (old.mark, old.idle + 1))
            best = select(point.finite & (point.value < old.best.value), point, old.best)
            return _State(point, noise, best, key, old.steps + 1, mark, idle, old.mu)

        fits = rounds <= budget
        state = when(fits, advance, state)
        shown = select(state.point.finite, state.point, state.best)
        status, phase = jnp.where(fits, Status.RUNNING, Status.MAX_ROUNDS), jnp.int32(_DESCEND)
        if self.steps:
            ended = state.steps == self.steps[0] + opening_clean
            status = first_of(
                (~state.point.finite, Status.NON_FINITE), (ended, Status.SCHEDULE_ENDED), otherwise=status
            )
        else:
            looks_done = self._pull(state) <= 0.5 * state.mu * distance_tolerance(problem, shown.x)
            phase = jnp.where(looks_done | self._has_stalled(state), _CHECK, _DESCEND)
        return state, report(
            shown.x, shown.value, status=status, queries=tally(fits * rounds, batch), rounds=fits * rounds, phase=phase
        )

    def _pull(self, state: _State) -> Array:
        """A bound on the norm of the mean gradient, to three standard errors."""
        return norm(state.point.gradient) + 3 * state.noise

    def _has_stalled(self, state: _State) -> Array:
        return ~state.point.finite | (state.idle > Scheme().patience(given_levels(self.bands)))

    def _check(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        """Test the bands on one large minibatch, then bound the distance by a fresh gradient over μ."""
        levels, stalled = given_levels(self.bands), self._has_stalled(state)
        batch = max(64, _SAMPLES_PER_UNKNOWN * problem.x0.size, self._batch(problem))
        grew = ~state.point.finite | (self._pull(state) > 1e3 * state.mark)
        shown = select(grew, state.best, state.point)
        key, first, second, third = jax.random.split(state.key, 4)
        fresh, noise = _measure(problem, shown.x, first, batch)
        spectrum = survey(
            hessian_product(_minibatch(problem, second, batch), shown.x), shown.x, third, budget - 1, jnp.inf
        )
        mu = jnp.minimum(state.mu, spectrum.mu)
        pull = norm(fresh.gradient) + 3 * noise + epsilon(mu) * mu * norm(shown.x)
        too_slow = spectrum.smallest * _SAMPLING_SLACK < levels.mu[0]
        too_fast = spectrum.largest > levels.lipschitz[-1] * jnp.where(grew, 1.5, _SAMPLING_SLACK)
        trouble = spectrum.trouble(budget - 1)
        status = first_of(
            (trouble != Status.RUNNING, trouble),
            (too_slow | too_fast, Status.WRONG_BANDS),
            (~stalled, Status.RUNNING),
            (~state.point.finite, Status.NON_FINITE),
            (pull <= gradient_noise(shown.x, levels.lipschitz[-1]), Status.PRECISION_LIMIT),
            (~grew & (norm(fresh.gradient) <= 10 * noise * (batch / self._batch(problem)) ** 0.5), Status.NOISE_FLOOR),
            otherwise=Status.STALLED,
        )
        seen = jnp.where(too_fast, spectrum.largest, spectrum.smallest)
        return state._replace(key=key, mu=mu / 2), report(
            shown.x,
            fresh.value,
            error=jnp.where(spectrum.mu > 0, pull / jnp.minimum(levels.mu[0], spectrum.mu), jnp.inf),
            tolerance=distance_tolerance(problem, shown.x, stalled),
            status=status,
            detail=(seen, contradicted_edge(levels, seen)),
            queries=tally(1 + spectrum.cg.steps, batch),
            rounds=1 + spectrum.cg.steps,
        )


def _sampled(x: PyTree, key: Array, fn: Callable[..., Array], sample: Callable[[Array], PyTree], *args: Any) -> Array:
    return fn(x, sample(key), *args)


@full_precision
def minimize_stochastic(
    fn: Callable[..., Array],
    x0: PyTree,
    sample: Callable[[Array], PyTree],
    *,
    method: Method,
    key: Array | None = None,
    args: tuple = (),
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_rounds: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimize the mean of `fn(x, sample(key), *args)`, where `sample` draws one example.

    Success means what it does for `minimize`, to three standard errors of the sampled gradient. `value`
    is the mean over the last minibatch, `queries` counts samples, and the options are those of `minimize`.

    Examples:
        >>> fn = lambda x, noise: (x - 1 - noise) ** 2 / 2
        >>> solution = msj.minimize_stochastic(fn, 0.0, jax.random.normal, method=msj.StochBSLS([(1, 2)]))
        >>> msj.Status(int(solution.status)).name
        'NOISE_FLOOR'
    """
    check_method(method, "minimize_stochastic")
    if not callable(sample):
        raise TypeError(f"sample must be a function of a random key, not {type(sample).__name__}.")
    args, key = as_args(args), as_key(key)
    start, layout = flatten_start(x0, args)
    objective = trace(_sampled, start, layout, (key,), (fn, sample, *args), "fn")
    problem = pose(objective, start, layout, method, rtol=rtol, atol=atol, max_rounds=max_rounds, key=key)
    return with_envelope(solve(method, problem, history, progress)[0], objective)
