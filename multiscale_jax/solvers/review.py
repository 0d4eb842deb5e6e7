"""From the solution of a standard form to that of the user's problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.compiling import quick_jit, to_host
from ..core.control import held_fixed, is_staging, is_traced, select, when
from ..core.counting import add, tally
from ..core.device_types import without_explicit_axes
from ..core.history import History
from ..core.placement import large_to_device, suits_host
from ..core.problem import Problem
from ..core.solution import Solution, replace
from ..core.status import GAP_ALONE, Status, naming
from ..core.tiles import in_tiles
from ..evidence.chords import Witnessed
from ..evidence.convexity import needs_a_test, seek_witness
from ..evidence.gap import zero_value
from ..evidence.reading import Source, agrees_about, check_answer
from ..evidence.verdict import revised
from ..interior.factoring import factors_the_hessian
from ..kernels.numerics import namespace
from ..lowering.expression import Unreadable
from ..reading.values import rounded_at
from .driver import KEPT_SOLVERS

# The form's own rounding excuses a gap at a minimum of zero only if it is within this factor of the program's.
_COARSER = 16
_MISREAD = "a step whose reading has other values than the function"


class Lowered(NamedTuple):
    """A problem in standard form, and the user's functions that the form stands for."""

    problem: Problem
    source: Source
    is_on_host: bool  # whether NumPy compares the two

    @staticmethod
    def checked(problem: Problem, source: Source) -> "Lowered":
        """Raises `Unreadable` if the form is known by now not to be the program."""
        leaves = jax.tree.leaves((problem, source))
        lowered = Lowered(problem, source, suits_host(leaves))
        is_known = lowered.is_on_host or not (is_staging() or is_traced(leaves))
        is_read = source.objective is not None or bool(source.functions)
        if is_known and is_read and not source.is_opaque and not lowered.run(_agrees_about, problem.x0):
            raise Unreadable(_MISREAD)
        return lowered

    def run(self, fn: Callable[..., Any], x: Array, *more: Any) -> Any:
        """`fn(problem, source, x, *more)`, in NumPy or compiled."""
        if not self.is_on_host:
            return _run_compiled(fn, self.problem, self.source, x, *more)
        with np.errstate(all="ignore"):
            return fn(self.problem, self.source, np.asarray(x), *more)


@functools.lru_cache(maxsize=KEPT_SOLVERS)
def _compiled(fn: Callable[..., Any], _structure: Any) -> Callable[..., Any]:
    # One jit for each kind of problem: dropping it from this cache frees what was compiled for it.
    return quick_jit(in_tiles(fn))


def _run_compiled(fn: Callable[..., Any], *args: Any) -> Any:
    # Under `vmap` alone, a result that the solve only passed through may have come back on the caller's explicit mesh.
    args = jax.tree.map(without_explicit_axes, held_fixed(args))
    return _compiled(fn, jax.tree.structure(args))(*large_to_device(args))


def _agrees_about(problem: Problem, source: Source, x: Array) -> Array:
    return agrees_about(problem.objective.form, source, x)


def _witnessed(problem: Problem, source: Source, status: Array, proof: tuple | None) -> tuple[Witnessed, Array]:
    """The test of convexity behind a success or a contradiction, and its queries."""
    form, xp = problem.objective.form, namespace(status)
    nothing = Witnessed.nothing(status), xp.zeros((), np.int32)
    if proof is None or source.is_opaque:
        return nothing
    is_hessian_seen = factors_the_hessian(form)
    if not needs_a_test(form, is_hessian_seen):
        return nothing
    x, slopes, lengths = proof
    is_solved = status == int(Status.SUCCESS)
    seek = lambda _: seek_witness(form, x, slopes, is_solved.astype(x.dtype), lengths, is_hessian_seen)
    return when(is_solved | (status == int(Status.INFEASIBLE)), seek, nothing)


def _is_met(problem: Problem, source: Source, x: Array, solution: Solution) -> Array:
    """Whether its gap is within the tolerance, in which zero is what the user's own objective cannot tell from zero."""
    size, gap = abs(solution.value), vars(solution)["gap"]
    is_met = (vars(solution)["distance"] < np.inf) | (gap <= problem.tolerance(size))
    if source.objective is None or (namespace(x) is np and (is_met or not solution.success)):
        return is_met | (source.objective is None)
    noise = rounded_at(source.objective, x[None])[1].max()
    return is_met | (gap <= problem.tolerance(size, _COARSER * zero_value(noise, 0 * x)))


def _ending_with(history: History, solution: Solution) -> History:
    xp = namespace(history.value)
    is_last = xp.arange(history.value.size) >= history.length - 1
    return dataclasses.replace(
        history,
        value=xp.where(is_last, solution.value, history.value),
        gap=xp.where(is_last, vars(solution)["gap"], history.gap),
        _queries=xp.where(is_last[:, None], solution._queries, history._queries),
    )


def _reviewed(problem: Problem, source: Source, x: Array, solution: Solution, proof: tuple | None) -> tuple:
    xp, old = namespace(x), vars(solution)
    reading = check_answer(problem.objective.form, source, x)
    value = solution.value if source.objective is None else source.value(reading.objective)
    # The form's lower bound stands, so the gap follows the value up. It also covers what lies between the two values.
    change = value - solution.value
    gap = xp.maximum(old["gap"] + xp.maximum(change, 0), -change)
    gap = xp.where(xp.isnan(gap), np.inf, gap)
    witnessed, queries = _witnessed(problem, source, solution.status, proof)
    is_void = ~reading.agrees | witnessed.is_found
    solution = replace(solution, value=value, gap=gap)
    status = revised(
        solution.status,
        agrees=reading.agrees,
        is_finite=reading.is_finite,
        not_convex=witnessed.is_found,
        is_met=_is_met(problem, source, x, solution),
    )
    solution = replace(
        solution,
        status=status,
        gap=xp.where(is_void, np.inf, gap),
        distance=xp.where(is_void, np.inf, old["distance"]),
        violation=reading.violation,
        _queries=add(solution._queries, tally(queries)),
        _detail=select(witnessed.is_found, xp.asarray(naming(witnessed.constraint), x.dtype), solution._detail),
    )
    return replace(solution, history=solution.history and _ending_with(solution.history, solution)), reading.agrees


def review(lowered: Lowered, x: Array, solution: Solution, proof: tuple | None = None) -> Solution:
    """`solution` with the user's own value and violation, and with no claim that holds only of the form.

    `proof` has the interior-point method's x, the slopes of its blocks and its lengths. Raises `Unreadable` if the form
    is known not to be the program.
    """
    reviewed, agrees = lowered.run(_reviewed, x, replace(solution, x=None), proof)
    if not is_traced(agrees) and not agrees:
        raise Unreadable(_MISREAD)
    return replace(reviewed, x=vars(solution)["x"])


def _gap_alone_detail(status: Array, distance: Array, detail: Array) -> Array:
    is_alone = (status == int(Status.SUCCESS)) & (distance == np.inf)
    return select(is_alone, np.array(GAP_ALONE, detail.dtype), detail)


def noting_a_gap_alone(solution: Solution) -> Solution:
    """A result of `minimize`, whose message says so if it has succeeded without a distance."""
    figures = solution.status, vars(solution)["distance"], solution._detail
    if is_traced(figures):
        return replace(solution, _detail=_run_compiled(_gap_alone_detail, *figures))
    return replace(solution, _detail=_gap_alone_detail(*to_host(figures)))
