"""The one loop that runs every method. It owns stopping, counting, history and progress."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.numerics import PyTree
from .compiling import quick_jit
from .control import cast_like, first_of, held_fixed, is_traced, record
from .counting import add
from .history import Recorder
from .problem import MOST_ROUNDS, Method, Problem, Report
from .progress import ProgressBar
from .solution import Solution, replace
from .status import Status
from .variables import join_arrays

# Outside jit the loop returns to Python about this often, so that Ctrl-C is heard.
_SECONDS_PER_CALL = 0.2


@record
class _Run:
    state: Any
    report: Report  # with running totals of queries and rounds
    recorder: Recorder | None


def _judge(method: Method, problem: Problem, report: Report) -> Report:
    met = (report.error <= report.tolerance) & jnp.isfinite(report.error) & jnp.isfinite(report.value)
    status = first_of(
        (met, Status.SUCCESS),
        (report.status != Status.RUNNING, report.status),
        (report.rounds + method.least_rounds > problem.max_rounds, Status.MAX_ROUNDS),
        otherwise=Status.RUNNING,
    )
    return dataclasses.replace(report, status=status.astype(jnp.int32))


def _is_running(run: _Run) -> Array:
    return run.report.status == Status.RUNNING


def _entry(report: Report) -> tuple[Array, ...]:
    return report.value, report.gap, report.rounds, report.queries


class _Programs:
    """The compiled start, middle and end of one kind of solve."""

    def __init__(self, method: Method, history: bool, progress: bool) -> None:
        bar = self.bar = ProgressBar(type(method).__name__)

        def start(problem: Problem) -> _Run:
            state, report = method.init(problem)
            report = _judge(method, problem, report)
            recorder = Recorder.starting_with(_entry(report)) if history else None
            return _Run(cast_like(state, state), report, recorder)

        def step(phase: int, problem: Problem, run: _Run) -> _Run:
            budget = problem.max_rounds - run.report.rounds
            state, report = method.phases(problem)[phase](problem, run.state, budget)
            totals = {"queries": add(run.report.queries, report.queries), "rounds": run.report.rounds + report.rounds}
            report = _judge(method, problem, dataclasses.replace(report, **totals))
            if progress:
                jax.debug.callback(bar, report.rounds, report.value, report.gap, report.status == Status.RUNNING)
            return cast_like(_Run(state, report, run.recorder and run.recorder.append(_entry(report))), run)

        def advance(phase: int, problem: Problem, run: _Run, steps: Array | int) -> _Run:
            keep_going = lambda now: (now[0] < steps) & _is_running(now[1]) & (now[1].report.phase == phase)
            return lax.while_loop(keep_going, lambda now: (now[0] + 1, step(phase, problem, now[1])), (0, run))[1]

        def complete(problem: Problem, run: _Run) -> _Run:
            def sweep(run: _Run) -> _Run:
                for phase in range(len(method.phases(problem))):
                    run = advance(phase, problem, run, MOST_ROUNDS)
                return run

            return lax.while_loop(_is_running, sweep, run)

        def finish(problem: Problem, run: _Run) -> tuple[Solution, Array, PyTree]:
            last = run.report
            weights, witness = method.dual(problem, run.state)
            x = problem.layout.unravel_arrays(last.x)
            recorded = run.recorder.finish() if run.recorder else None
            fields = (last.value, last.gap, last.radius, last.status, last.rounds, weights, recorded)
            return Solution(x, *fields, last.queries, last.detail), last.x, witness

        self.start, self.complete, self.finish = quick_jit(start), jax.jit(complete), quick_jit(finish)
        self.advance = quick_jit(advance, static_argnums=0)


@functools.lru_cache(maxsize=32)
def _programs(method: Method, history: bool, progress: bool, _structure: Any) -> _Programs:
    # One jit for each traced objective: dropping it from this cache frees what was compiled for it.
    return _Programs(method, history, progress)


def _run_in_slices(programs: _Programs, problem: Problem, run: _Run) -> _Run:
    steps, phase = 1, int(run.report.phase)
    try:
        while int(run.report.status) == Status.RUNNING:
            began = time.perf_counter()
            run = programs.advance(phase, problem, run, np.int32(steps))
            previous, phase = phase, int(run.report.phase)
            speedup = _SECONDS_PER_CALL / (time.perf_counter() - began)
            steps = max(1, int(steps * min(speedup, 16))) if phase == previous else 1
        return run
    finally:
        programs.bar.close()


def solve(method: Method, problem: Problem, history: bool, progress: bool) -> tuple[Solution, Array, PyTree]:
    """Run `method` to its end. Returns the solution, its x as a flat vector, and the method's witness.

    The result does not depend on the problem as far as differentiation can see.
    """
    programs = _programs(method, bool(history), bool(progress), jax.tree.structure(problem))
    problem = held_fixed(problem)
    run = programs.start(problem)
    run = programs.complete(problem, run) if is_traced(run) else _run_in_slices(programs, problem, run)
    solution, flat, witness = programs.finish(problem, run)
    return replace(solution, x=join_arrays(vars(solution)["x"], problem.layout.frame)), flat, witness
