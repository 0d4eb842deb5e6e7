"""A run of exactly the schedule that the user gave."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.control import select, when
from ...core.counting import tally
from ...core.problem import Problem, Report, opening_report, report
from ...reading.smooth import Point, evaluate
from .bands import Bands
from .schemes import Memory, Scheme, as_count, given_levels, restart


class _State(NamedTuple):
    point: Point
    best: Point
    memory: Memory
    left: Array


class FixedSchedule(NamedTuple):
    scheme: Scheme
    bands: Bands
    steps: tuple[int, ...]

    def init(self, problem: Problem) -> tuple[_State, Report]:
        point = evaluate(problem.objective, problem.x0)
        opening_clean = self.scheme.cleans_first and len(self.steps) > 1
        state = _State(point, point, restart(point.x), jnp.int32(self.steps[0] + opening_clean))
        return state, opening_report(point.x, point.value, point.finite)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        plan = self.scheme.plan(given_levels(self.bands), self.steps)
        queries, rounds = (as_count(cost) + 1 for cost in self.scheme.inner_cost(self.steps))

        def advance(old: _State) -> _State:
            x, memory = self.scheme.advance(jax.grad(problem.objective), old.point, old.memory, plan, old.left == 1)
            point = evaluate(problem.objective, x)
            return _State(
                point, select(point.finite & (point.value < old.best.value), point, old.best), memory, old.left - 1
            )

        fits = rounds <= budget
        state = when(fits, advance, state)
        shown, finite = select(state.point.finite, state.point, state.best), state.point.finite
        found: dict[str, Any] = {"non_finite": ~finite, "ended": state.left == 0, "out_of_rounds": ~fits}
        return state, report(shown.x, shown.value, queries=tally(fits * queries), rounds=fits * rounds, **found)
