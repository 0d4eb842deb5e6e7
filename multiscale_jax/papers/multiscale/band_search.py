"""Searching for the bands by trying them: Algorithm 6 of Kelner et al., Big-Step-Little-Step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.compiling import light
from ...core.control import select, when
from ...core.counting import add, tally
from ...core.inputs import check_count
from ...core.problem import Method, Problem, Report, Step, fixed_number, method, opening_report, report, settle
from ...evidence.distance import aim, check_at_best, gradient_noise, surveyed
from ...evidence.spectrum import survey
from ...kernels.numerics import norm
from ...reading.smooth import Point, evaluate, hessian_product
from .bands import Levels
from .grid import Grid
from .schemes import CleanOnce, Memory, as_count, restart
from .stochastic_search import StochasticSearch

_START, _RACE, _CHECK = range(3)
_MOST_CANDIDATES = 20_000
_MOST_ATTEMPTS = 8
_SCHEME = CleanOnce()


class _Runner(NamedTuple):
    point: Point
    memory: Memory
    mark: Array
    idle: Array


class _State(NamedTuple):
    best: Point
    runners: _Runner
    levels: Levels
    attempts: Array
    stalled: Array


@method
class BandSearch(Method):
    """Tuned `AcBSLS` on every arrangement of bands on a grid of powers of two, as one batch.

    The first candidate with ‖∇f‖/μ within the tolerance wins. It trades work for not knowing where the
    gaps are, and takes gradients alone until the final check.

    In `minimize_stochastic` it is Appendix E.4: the candidates run `StochBSLS`, one after another.

    Args:
        num_bands: m.
        mu: A lower bound on the curvature. Estimated if it or `lipschitz` is `None`.
        lipschitz: An upper bound on the curvature.
        condition_product: The product of the bands' condition numbers. If every candidate fails,
            `minimize` starts again with wider bands.

    Examples:
        >>> fn = lambda x: jnp.sum(jnp.array([1e-4, 1.0]) * (x - 1) ** 2) / 2
        >>> msj.minimize(fn, jnp.zeros(2), method=msj.BandSearch(mu=1e-4, lipschitz=1)).x.round(2).tolist()
        [1.0, 1.0]
    """

    num_bands: int = 2
    mu: float | None = None
    lipschitz: float | None = None
    condition_product: float = 4.0

    solves = ("minimize", "minimize_stochastic")
    default_rounds = 2_000_000

    def __post_init__(self) -> None:
        check_count("num_bands", self.num_bands, 3)
        settle(
            self, **{name: fixed_number(name, getattr(self, name)) for name in ("mu", "lipschitz", "condition_product")}
        )
        if self.condition_product < 1 or (self.mu and self.lipschitz and self.mu > self.lipschitz):
            raise ValueError(f"condition_product must be at least 1 and mu at most lipschitz, in {self}.")
        if self._grid.size > _MOST_CANDIDATES:
            raise ValueError(
                f"condition_product gives {self._grid.size:,} candidates; the limit is {_MOST_CANDIDATES:,}."
            )

    @property
    def _grid(self) -> Grid:
        return Grid(self.num_bands, self.condition_product)

    def on_samples(self) -> Method:
        return StochasticSearch(self._grid, self.mu, self.lipschitz)

    def _lined_up(self, best: Point, mu: Array, top: Array, attempts: Array) -> _State:
        levels = self._grid.candidates(mu, top, 1.5 ** jnp.maximum(attempts - 1, 0).astype(mu.dtype))
        runner = _Runner(best, restart(best.x), norm(best.gradient), jnp.int32(0))
        runners = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(levels.mu), *leaf.shape)), runner)
        return _State(best, runners, levels, attempts, jnp.array(False))

    def init(self, problem: Problem) -> tuple[_State, Report]:
        point = evaluate(problem.objective, problem.x0)
        one = jnp.ones_like(point.value)
        return self._lined_up(point, one, one, jnp.int32(0)), opening_report(point.x, point.value, point.finite)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return self._start, self._race, self._check

    def _start(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        best, one = state.best, jnp.ones_like(state.best.value)
        steps, trouble = jnp.int32(0), {}
        if self.mu and self.lipschitz:
            mu, top = self.mu * one, self.lipschitz * one
        else:
            spectrum = survey(hessian_product(problem.objective, best.x), problem.normal(best.x.shape), budget, jnp.inf)
            mu, top = (
                (self.mu or spectrum.mu) * one,
                (self.lipschitz or (2 * one) ** state.attempts * spectrum.largest) * one,
            )
            steps, trouble = spectrum.cg.steps, surveyed(problem, best, spectrum, budget)
        state = self._lined_up(best, mu, top, state.attempts + 1)
        return state, report(best.x, best.value, queries=tally(steps), rounds=steps, phase=_RACE, **trouble)

    def _race(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        """Line 9: one outer step of the cheapest candidates that are still on schedule."""
        on_schedule = jax.vmap(lambda runner, levels: runner.point.finite & (runner.idle <= _SCHEME.patience(levels)))

        def advance(runner: _Runner, levels: Levels, lengths: Array) -> _Runner:
            x, memory = _SCHEME.advance(jax.grad(problem.objective), *runner[:2], _SCHEME.plan(levels, lengths))
            point = evaluate(problem.objective, x)
            halved = norm(point.gradient) < runner.mark / 2
            return _Runner(point, memory, *select(halved, (norm(point.gradient), 0), (runner.mark, runner.idle + 1)))

        # The batch waits for its slowest member, so the costly ones start only when the cheap have failed.
        price = jax.vmap(lambda levels: _SCHEME.patience(levels) * (_SCHEME.inner_cost(_SCHEME.lengths(levels))[0] + 1))
        prices = jnp.where(on_schedule(state.runners, state.levels), price(state.levels), jnp.inf)
        alive = jnp.isfinite(prices) & (prices <= 3 * jnp.min(prices))
        lengths = jax.vmap(_SCHEME.lengths)(state.levels) * alive[:, None]
        costs = as_count(jax.vmap(lambda row: _SCHEME.inner_cost(row)[0] + 1.0)(lengths)) * alive
        rounds = as_count(_SCHEME.inner_cost(jnp.max(lengths, axis=0))[1]) + 1
        fits = rounds <= budget
        runners = when(fits, lambda old: jax.vmap(advance)(old, state.levels, lengths), state.runners)
        runners = jax.vmap(select)(alive, runners, state.runners)
        sizes = jnp.where(runners.point.finite, norm(runners.point.gradient), jnp.inf)
        leader = jax.tree.map(lambda leaf: leaf[jnp.argmin(sizes)], runners.point)
        best = select(jnp.min(sizes) < norm(state.best.gradient), leader, state.best)
        wariness = 0.8 ** (state.attempts**2).astype(sizes.dtype)
        won = norm(best.gradient) <= wariness * state.levels.mu[0, 0] * aim(problem, best.x)  # line 10
        stalled = ~jnp.any(on_schedule(runners, state.levels))
        return state._replace(best=best, runners=runners, stalled=stalled), report(
            best.x,
            best.value,
            out_of_rounds=~fits,
            queries=fits * add(tally(jnp.sum(costs >> 16), 2**16), tally(jnp.sum(costs & 0xFFFF))),
            rounds=fits * rounds,
            phase=jnp.where(won | stalled, _CHECK, _RACE),
        )

    @light
    def _check(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        best, mu, top = state.best, state.levels.mu[0, 0], state.levels.lipschitz[0, -1]
        best, verdict = check_at_best(problem, best, state.stalled, budget)
        too_slow = (verdict.mu > 0) & (verdict.smallest * 1.2 < mu) & bool(self.mu)
        too_fast = (verdict.largest < jnp.inf) & (verdict.largest / 1.2 > top) & bool(self.lipschitz)
        at_floor = state.stalled & (norm(best.gradient) <= gradient_noise(best.x, top))
        stuck = verdict.flat | at_floor | (state.attempts >= _MOST_ATTEMPTS)
        detail = select(too_fast, (verdict.largest, self.lipschitz or top), (verdict.smallest, self.mu or mu))
        return state, verdict.report(best, stuck=stuck, wrong_bands=too_slow | too_fast, detail=detail, phase=_START)
