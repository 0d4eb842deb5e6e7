"""The one loop that runs every method. It owns stopping, counting, history and progress.

The same steps run in three ways. Under `jit` they join into one compiled loop. Outside it, the default methods run
on the host and compile only their queries. The others run compiled, in slices, but for their `light` phases. So does
every phase of any method whose steps `core/placement.py` keeps on the device.
"""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..core.callbacks import check_cpu_backend
from ..core.compiling import quick_jit, to_host
from ..core.control import cast_like, for_any_member, for_each_member, held_fixed, is_staging, is_traced, on_host
from ..core.counting import add
from ..core.history import Recorder
from ..core.labels import as_labels
from ..core.placement import large_to_device, steps_on_host
from ..core.problem import Method, Problem, Report
from ..core.progress import Observer, ProgressBar
from ..core.solution import Solution, replace
from ..core.status import Status
from ..core.tiles import in_tiles
from ..core.variables import join_arrays
from ..evidence.verdict import judge
from ..kernels.numerics import PyTree, namespace

KEPT_SOLVERS = 32
# Outside jit the loop returns to Python about this often, so that Ctrl-C is heard.
_SECONDS_PER_CALL = 0.2
_MOST_FOLDED = 2**12


class _Run(NamedTuple):
    state: Any
    report: Report  # with running totals of queries and rounds
    status: Array
    recorder: Recorder | None


def _status(method: Method, problem: Problem, report: Report) -> Array:
    shown = report.evidence
    spent = shown.out_of_rounds | (report.rounds + method.least_rounds > problem.max_rounds)
    return judge(shown._replace(out_of_rounds=spent), report.value, problem.tolerance(shown.scale, shown.zero))


def _is_running(run: _Run) -> Array:
    return run.status == int(Status.RUNNING)


def _is_in(phase: int, run: _Run) -> Array:
    return _is_running(run) & (run.report.phase == phase)


def _entry(report: Report) -> tuple[Array, ...]:
    return report.value, report.gap, report.rounds, report.queries


def _show(bar: ProgressBar, *figures: Array) -> None:
    if on_host(figures):
        return bar(*figures)
    check_cpu_backend("progress=True in a compiled solve")
    return jax.debug.callback(bar, *figures)


class _Steps(NamedTuple):
    """The start, one step and the end of a solve, as pure functions."""

    method: Method
    history: bool
    bar: ProgressBar | None

    def start(self, problem: Problem) -> _Run:
        state, report = self.method.init(problem)
        recorder = Recorder.starting_with(_entry(report)) if self.history else None
        run = _Run(state, report, _status(self.method, problem, report), recorder)
        return run if on_host(problem.x0) else cast_like(run, run)

    def step(self, phase: int, problem: Problem, run: _Run) -> _Run:
        state, report = self.method.phases(problem)[phase](problem, run.state, problem.max_rounds - run.report.rounds)
        report = report._replace(
            queries=add(run.report.queries, report.queries), rounds=run.report.rounds + report.rounds
        )
        new = _Run(
            state, report, _status(self.method, problem, report), run.recorder and run.recorder.append(_entry(report))
        )
        if self.bar:
            _show(self.bar, report.rounds, report.value, report.gap, _is_running(new))
        return new if on_host(problem.x0) else cast_like(new, run)

    def advance(self, phase: int, problem: Problem, run: _Run, steps: Array | int) -> _Run:
        keep_going = lambda now: (now[0] < steps) & _is_in(phase, now[1])
        return lax.while_loop(keep_going, lambda now: (now[0] + 1, self.step(phase, problem, now[1])), (0, run))[1]

    def finish(self, problem: Problem, run: _Run) -> tuple[Solution, Array, PyTree]:
        last, dual = run.report, self.method.dual(problem, run.state)
        recorded = run.recorder.finish() if run.recorder else None
        fields = (last.value, last.gap, last.radius, run.status, last.rounds, dual.weights, recorded)
        violation = namespace(last.x).asarray(dual.violation, last.x.dtype)
        more = {"distance": last.distance, "violation": violation, "multipliers": dual.multipliers}
        more["_labels"] = as_labels(self.method.name)
        return (
            Solution(problem.layout.unravel_arrays(last.x), *fields, last.queries, last.detail, **more),
            last.x,
            dual.witness,
        )

    def whole(self, problem: Problem) -> tuple[Solution, Array, PyTree]:
        problem = dataclasses.replace(problem, prepared=self.method.prepared(problem))

        steps = [jax.jit(functools.partial(self.step, at, problem)) for at in range(len(self.method.phases(problem)))]

        def sweep(run: _Run) -> _Run:
            for phase, step in enumerate(steps):
                run = lax.while_loop(functools.partial(_is_in, phase), step, run)
            return run

        first = for_each_member(self.start(problem))
        if len(steps) == 1:
            return self.finish(problem, sweep(first))
        # A sweep leaves a member that has ended as it is, so this loop needs no mask.
        return self.finish(problem, lax.while_loop(lambda run: for_any_member(_is_running(run)), jax.jit(sweep), first))


def _steps(method: Method, history: bool, progress: bool) -> _Steps:
    return _Steps(method, history, ProgressBar(type(method).__name__) if progress else None)


class _Programs:
    """The compiled forms of one kind of solve."""

    def __init__(self, steps: _Steps) -> None:
        self.steps = steps
        self.start, self.finish = (
            quick_jit(lambda *args: steps.start(*args)),
            quick_jit(lambda *args: steps.finish(*args)),
        )
        self.advance = quick_jit(lambda *args: steps.advance(*args), static_argnums=0)
        self.whole = quick_jit(lambda problem: in_tiles(steps.whole)(problem))


@functools.lru_cache(maxsize=KEPT_SOLVERS)
def _programs(method: Method, history: bool, progress: bool, _structure: Any) -> _Programs:
    # One jit for each kind of objective: dropping it from this cache frees what was compiled for it.
    return _Programs(_steps(method, history, progress))


def _unfolded(problem: Problem) -> Problem:
    """XLA would work out products of large closed-over arrays while it compiles, in its slow interpreter."""
    return jax.tree.map(lambda leaf: lax.optimization_barrier(leaf) if np.size(leaf) > _MOST_FOLDED else leaf, problem)


def _with_host_options(problem: Problem) -> Problem:
    options = {name: getattr(problem, name) for name in ("x0", "radius", "rtol", "atol", "max_rounds", "box")}
    return dataclasses.replace(problem, **to_host(options))


def _observed(observer: Observer | None, run: _Run) -> _Run:
    ends = observer is not None and observer.is_enough(np.array(run.report.x), float(run.report.value))
    return run._replace(status=0 * run.status + int(Status.MAX_ROUNDS)) if ends and _is_running(run) else run


def _may_use_host(method: Method, problem: Problem) -> bool:
    # An objective that calls back to the host would drag each step's arrays there anyway.
    is_tied = method.needs_host or getattr(problem.objective, "is_opaque", False)
    return steps_on_host(problem, lambda: 0 if is_tied else method.state_size(problem))


def _run_in_slices(programs: _Programs, problem: Problem, run: _Run, observer: Observer | None) -> _Run:
    steps, phase, method = 1, int(run.report.phase), programs.steps.method
    is_light = [hasattr(step, "is_light") and _may_use_host(method, problem) for step in method.phases(problem)]
    try:
        while int(run.status) == Status.RUNNING:
            began = time.perf_counter()
            if is_light[phase]:
                with np.errstate(all="ignore"):
                    new = programs.steps.step(phase, _with_host_options(problem), to_host(run))
                run = jax.tree.map(
                    lambda leaf, like: leaf if leaf.dtype == like.dtype else leaf.astype(like.dtype), new, run
                )
            else:
                run = programs.advance(phase, problem, run, np.int32(steps))
            run, previous, phase = _observed(observer, run), phase, int(run.report.phase)
            speedup = _SECONDS_PER_CALL / (time.perf_counter() - began)
            steps = max(1, int(steps * min(speedup, 16))) if phase == previous and observer is None else 1
        return run
    finally:
        if programs.steps.bar:
            programs.steps.bar.close()


def _run_on_host(steps: _Steps, problem: Problem, observer: Observer | None) -> tuple[Solution, Array, PyTree]:
    problem = dataclasses.replace(_with_host_options(problem), is_watched=bool(steps.history or steps.bar or observer))
    try:
        with np.errstate(all="ignore"):
            run = steps.start(problem)
            while _is_running(run):
                run = _observed(observer, steps.step(int(run.report.phase), problem, run))
            return steps.finish(problem, run)
    finally:
        if steps.bar:
            steps.bar.close()


def solve(method: Method, problem: Problem, history: bool, progress: bool | Observer) -> tuple[Solution, Array, PyTree]:
    """Run `method` to its end. Returns the solution, its x as a flat vector, and the method's witness.

    The result does not depend on the problem as far as differentiation can see. From the host it is NumPy's.
    """
    problem = held_fixed(problem)
    observer = progress if isinstance(progress, Observer) else None
    shown = bool(history), bool(progress) and observer is None
    programs = lambda: _programs(method, *shown, jax.tree.structure(problem))
    if is_traced(problem) or is_staging():
        solution, flat, witness = programs().whole(_unfolded(problem))
    elif _may_use_host(method, problem) and (hosted := method.for_host(problem)):
        solution, flat, witness = _run_on_host(_steps(method, *shown), hosted, observer)
    else:
        compiled, problem = programs(), large_to_device(problem)
        run = _run_in_slices(compiled, problem, compiled.start(problem), observer)
        solution, flat, witness = compiled.finish(problem, run)
    return replace(solution, x=join_arrays(vars(solution)["x"], problem.layout.frame)), flat, witness


def left_by(spent: Solution | None, problem: Problem) -> Problem:
    """With the rounds that an attempt on the host has left."""
    return problem if spent is None else dataclasses.replace(problem, max_rounds=problem.max_rounds - spent.rounds)


def counting(spent: Solution | None, solution: Solution) -> Solution:
    """With the rounds and queries of that attempt."""
    if spent is None:
        return solution
    return replace(solution, rounds=solution.rounds + spent.rounds, _queries=add(solution._queries, spent._queries))
