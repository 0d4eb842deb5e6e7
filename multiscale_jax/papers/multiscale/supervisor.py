"""Running a gradient scheme to a tolerance: it estimates bands, notices failure and checks the answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.compiling import light
from ...core.control import first_of, on_host, select
from ...core.counting import tally
from ...core.problem import Problem, Report, Step, opening_report, report
from ...evidence.claims import has_escaped
from ...evidence.distance import aim, check_at_best, gradient_noise, surveyed
from ...evidence.spectrum import survey_at
from ...kernels.devices import is_on_accelerator
from ...kernels.numerics import epsilon, namespace, norm, positive_or, unit
from ...reading.smooth import Point, evaluate
from .bands import Bands, Levels, contradicted_edge
from .estimation import cheapest_levels
from .schemes import Memory, Scheme, as_count, given_levels, restart

_CHECK, _PROVED, _SHORTCUT = range(3)
_MOST_CAUTION = 16
_GRID_SLACK = 1.2  # Ritz values are known to within one cell
# The rounds that may be taken and discarded, once, when the budget runs out.
_MOST_DISCARDED = 1024


class _State(NamedTuple):
    point: Point
    best: Point
    memory: Memory
    levels: Levels  # as last estimated
    mark: Array  # the gradient's norm when it last halved
    idle: Array
    origin: Point  # where this attempt began
    caution: Array  # attempts that got nowhere, less those that got somewhere
    wariness: Array  # how far below the bands' promise the gradient must fall before the next check
    stalled: Array
    secant: Array  # the curvature along the last finite step


def _restarted(state: _State) -> _State:
    best = state.best
    return state._replace(
        point=best, memory=restart(best.x), origin=best, mark=norm(best.gradient), idle=0 * state.idle
    )


def _value_noise(point: Point, levels: Levels) -> Array:
    return 30 * epsilon(point.x) * (jnp.abs(point.value) + levels.lipschitz[-1] * norm(point.x) ** 2)


def _improves(new: Point, old: Point, levels: Levels, by: float = 1.0) -> Array:
    noise = _value_noise(old, levels)
    flatter = (norm(new.gradient) < by * norm(old.gradient)) & (new.value <= old.value + noise)
    return new.finite & (flatter | (new.value < old.value - noise))


def _outer_steps(advance: Callable[[Any], Any], count: Array, longest: Any, rounds: Any, carry: Any) -> Any:
    """`count` steps of so many `rounds` each. They are the `longest` number, unless the budget is running out."""
    if is_on_accelerator() and on_host(longest) and int(longest) * int(rounds) <= _MOST_DISCARDED:
        # A loop of known length does not wait for the host.
        return jax.lax.fori_loop(0, int(longest), lambda at, now: select(at < count, advance(now), now), carry)
    return jax.lax.fori_loop(0, count, lambda _, now: advance(now), carry)


class Supervisor(NamedTuple):
    proved: Scheme
    shortcut: Scheme | None
    bands: Bands | None
    most_levels: int

    @property
    def first_scheme(self) -> int:
        return _SHORTCUT if self.shortcut else _PROVED

    def levels(self, state: _State) -> Levels:
        return given_levels(self.bands) if self.bands else state.levels

    def phases(self) -> tuple[Step, ...]:
        schemes = [functools.partial(self.descend, phase) for phase in range(_PROVED, self.first_scheme + 1)]
        return (self.check, *schemes) if self.bands else (self.check, *schemes, self.estimate)

    @property
    def estimate_phase(self) -> int:
        return self.first_scheme + 1

    def init(self, problem: Problem) -> tuple[_State, Report]:
        point = evaluate(problem.objective, problem.x0)
        one, count = jnp.ones_like(point.value), jnp.int32(0)
        ones = jnp.full(self.most_levels, one)
        levels = Levels(ones, ones, ones > 0)
        state = _State(
            point, point, restart(point.x), levels, norm(point.gradient), count, point, count, 0.8 * one, one < 0, one
        )
        phase = self.first_scheme if self.bands else self.estimate_phase
        return state, opening_report(point.x, point.value, point.finite, phase=phase)

    @light
    def estimate(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, best = namespace(problem.x0), state.best
        spectrum = survey_at(problem.objective, best.x, problem.normal(best.x.shape), budget)
        levels = cheapest_levels(spectrum, self.shortcut or self.proved, self.most_levels)
        # Where the curvature moves too fast for bands, use one band and ever shorter steps.
        ones = xp.ones_like(levels.mu)
        top = levels.lipschitz[-1] * 4.0 ** (state.caution - 1).astype(ones.dtype)
        levels = select(state.caution >= 2, Levels(levels.mu[0] * ones, top * ones, xp.arange(ones.size) == 0), levels)
        trouble = surveyed(problem, best, spectrum, budget)
        phase = xp.where(state.caution == 0, self.first_scheme, _PROVED)
        state, steps = _restarted(state._replace(levels=levels)), spectrum.cg.steps
        return state, report(best.x, best.value, queries=tally(steps), rounds=steps, phase=phase, **trouble)

    def descend(self, phase: int, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        scheme = self.shortcut if self.shortcut and phase == _SHORTCUT else self.proved
        exact = self.levels(state)
        levels, lengths, patience = exact.like(problem.x0), scheme.lengths(exact), as_count(scheme.patience(exact))
        queries, rounds = (as_count(cost) + 1 for cost in scheme.inner_cost(lengths))

        def advance(old: tuple[Point, Memory]) -> tuple[Point, Memory]:
            x, memory = scheme.advance(jax.grad(problem.objective), *old, scheme.plan(exact, lengths))
            return evaluate(problem.objective, x), memory

        fits = rounds <= budget
        # A long run of cheap steps is looked at only now and then, since looking costs more than a step.
        longest = namespace(patience, rounds).minimum(patience // 32 // rounds + 1, 1024)
        stride = jnp.minimum(longest, budget // rounds)
        point, memory = _outer_steps(advance, stride, longest, rounds, (state.point, state.memory))
        size, moved = norm(point.gradient), point.x - state.point.x
        halved = size < state.mark / 2
        looks_done = point.finite & (size <= state.wariness * levels.mu[0] * aim(problem, point.x))
        secant = (point.gradient - state.point.gradient) @ unit(moved) / positive_or(norm(moved))
        state = state._replace(
            point=point,
            memory=memory,
            best=select(looks_done | _improves(point, state.best, levels), point, state.best),
            mark=jnp.where(halved, size, state.mark),
            idle=jnp.where(halved, 0, state.idle + stride),
            secant=jnp.where(jnp.isfinite(secant) & (secant != 0), secant, state.secant),
        )
        best = state.best
        blew_up = ~point.finite | (size / state.mark > 1e3 * levels.lipschitz[-1] / levels.mu[0])
        failed = ~looks_done & (blew_up | (state.idle > patience))
        at_floor = ~blew_up & (norm(best.gradient) <= gradient_noise(best.x, levels.lipschitz[-1]))
        got_somewhere = _improves(best, state.origin, levels, by=0.5)
        caution = jnp.where(got_somewhere, jnp.maximum(state.caution - 1, 0), state.caution + 1)
        if self.bands:
            stalled, retry = at_floor | (phase == _PROVED), _PROVED
        else:
            stalled, retry = (at_floor & ~got_somewhere) | (caution > _MOST_CAUTION), self.estimate_phase
        state = select(failed & ~stalled, _restarted(state)._replace(caution=caution), state)
        phase_next = first_of((looks_done | (failed & stalled), _CHECK), (failed, retry), otherwise=phase)
        counts: dict[str, Any] = {"queries": tally(stride, queries), "rounds": stride * rounds, "out_of_rounds": ~fits}
        state = state._replace(stalled=failed & stalled)
        return state, report(
            best.x, best.value, unbounded=has_escaped(problem, best.x, best.value), phase=phase_next, **counts
        )

    @light
    def check(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, levels = namespace(problem.x0), self.levels(state).like(problem.x0)
        best, verdict = check_at_best(problem, state.best, state.stalled, budget)
        stuck = state.stalled | (state.wariness < 1e-4) | verdict.flat
        unexplained = stuck & ~verdict.is_final & ~verdict.at_rounding
        evidence: dict[str, Any] = {"phase": self.estimate_phase}
        if self.bands:
            too_slow = (verdict.mu > 0) & (verdict.smallest * _GRID_SLACK < levels.mu[0])
            too_fast = xp.isfinite(verdict.largest) & (verdict.largest / _GRID_SLACK > levels.lipschitz[-1])
            inside = xp.any((levels.mu <= 1.01 * state.secant) & (state.secant <= 1.01 * levels.lipschitz))
            between = ~inside & (state.secant > 0) & state.stalled & unexplained
            seen = first_of((too_fast, verdict.largest), (too_slow, verdict.smallest), otherwise=state.secant)
            detail = seen, contradicted_edge(levels, seen)
            evidence = {"phase": self.first_scheme, "wrong_bands": too_slow | too_fast | between, "detail": detail}
        return _restarted(state._replace(best=best))._replace(wariness=state.wariness / 4), verdict.report(
            best, stuck=stuck, **evidence
        )
