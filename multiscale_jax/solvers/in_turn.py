"""Several methods as one: each starts afresh when the one before it has stalled."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import on_host, select
from ..core.problem import Dual, Method, Problem, Report, Step, method, settle
from ..core.status import Status
from ..evidence.verdict import judge
from ..kernels.numerics import namespace

_FIGURES = ("x", "value", "gap", "radius")


class _State(NamedTuple):
    inner: tuple  # of each method; on the host, `None` until it has begun
    rounds: Array  # of this turn
    best: dict[str, Array]  # the figures of the report that was last shown
    shown_from: Array  # and the turn that they are of


class Witnesses(NamedTuple):
    """Those of all the methods, and the place of the one that counts."""

    each: tuple
    chosen: Array


def _status(problem: Problem, report: Report) -> Array:
    shown = report.evidence
    return judge(shown, report.value, problem.tolerance(shown.scale, shown.zero))


@method
class InTurn(Method):
    """The phases are those of the first method, then the start of the second, its phases, and so on."""

    methods: tuple[Method, ...]
    is_capped: bool  # whether the last keeps to its own default number of rounds

    solves = ()

    def __post_init__(self) -> None:
        settle(self, least_rounds=max(each.least_rounds for each in self.methods))
        settle(self, default_rounds=sum(each.default_rounds for each in self.methods))
        settle(self, needs_host=any(each.needs_host for each in self.methods))

    @property
    def name(self) -> str:
        return " then ".join(each.name for each in self.methods)

    def for_host(self, problem: Problem) -> Problem | None:
        return self.methods[-1].for_host(problem)

    def state_size(self, problem: Problem) -> int:
        return max(each.state_size(problem) for each in self.methods)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        steps: list[Step] = []
        for turn, each in enumerate(self.methods):
            own = each.phases(problem)
            if turn:
                steps.append(functools.partial(self._step, turn, len(steps) + 1, len(own), None))
            steps += [functools.partial(self._step, turn, len(steps), len(own), step) for step in own]
        return tuple(steps)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        first, report = self.methods[0].init(self._posed(0, problem))
        blank = lambda each: jax.tree.map(jnp.zeros_like, jax.eval_shape(each.init, problem)[0])
        later = [None if on_host(problem.x0) else blank(each) for each in self.methods[1:]]
        zero, best = 0 * report.rounds, {name: getattr(report, name) for name in _FIGURES}
        return _State((first, *later), zero, best, zero), report

    def _posed(self, turn: int, problem: Problem) -> Problem:
        return (self.methods[turn].for_host(problem) if on_host(problem.x0) else None) or problem

    def _step(
        self, turn: int, offset: int, count: int, step: Step | None, problem: Problem, state: _State, budget: Array
    ) -> tuple[_State, Report]:
        """One `step` of a method whose `count` phases begin at `offset`; or without one, its start."""
        xp, posed = namespace(problem.x0), self._posed(turn, problem)
        inner, report = step(posed, state.inner[turn], budget) if step else self.methods[turn].init(posed)
        rounds, status, shown = report.rounds + (state.rounds if step else 0), _status(problem, report), report.evidence
        if turn + 1 < len(self.methods):
            passes_on = status == int(Status.STALLED)
            shown, phase = shown._replace(stuck=shown.stuck & ~passes_on), xp.where(passes_on, count, report.phase)
        else:
            is_spent = self.is_capped & (rounds >= self.methods[turn].default_rounds)
            shown, phase = shown._replace(out_of_rounds=is_spent), report.phase
        # Until this method proves its own point or finds a lower one, the result stays that of an earlier one.
        is_behind = (state.shown_from < turn) & (state.best["value"] < report.value) & (status != int(Status.SUCCESS))
        own = {name: getattr(report, name) for name in _FIGURES}, 0 * state.shown_from + turn
        best, shown_from = select(is_behind, (state.best, state.shown_from), own)
        inners = (*state.inner[:turn], inner, *state.inner[turn + 1 :])
        report = report._replace(evidence=shown, phase=(offset + phase).astype(np.int32), **best)
        return _State(inners, rounds, best, shown_from), report

    def dual(self, problem: Problem, state: _State) -> Dual:
        if on_host(problem.x0):
            turn = int(state.shown_from)
            return self.methods[turn].dual(self._posed(turn, problem), state.inner[turn])
        duals: list[Any] = [each.dual(problem, inner) for each, inner in zip(self.methods, state.inner, strict=True)]
        weights = jnp.stack([dual.weights for dual in duals])[state.shown_from]
        return Dual(weights, Witnesses(tuple(dual.witness for dual in duals), state.shown_from))
