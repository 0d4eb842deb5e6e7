"""From the solution of a standard form to that of the user's problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..core.compiling import quick_jit, small_to_host, to_host
from ..core.control import held_fixed, is_staging, is_traced, select, when
from ..core.counting import add, tally
from ..core.history import History
from ..core.placement import large_to_device, suits_host
from ..core.problem import Problem
from ..core.solution import Solution, replace
from ..core.status import GAP_ALONE, Status, naming
from ..evidence.chords import Witnessed
from ..evidence.convexity import needs_a_test, seek_witness
from ..evidence.gap import zero_value
from ..evidence.reading import Source, check_reading
from ..evidence.verdict import revised
from ..interior.factoring import factors_the_hessian
from ..kernels.numerics import namespace
from ..lowering.expression import Unreadable
from ..reading.values import rounded_at

# The form's own rounding excuses a gap at a minimum of zero only if it is within this factor of the program's.
_COARSER = 16
_MISREAD = "a step whose reading has other values than the function"


def _where_it_lies(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn(problem, source, x, *more)` in NumPy if all that suits the host, and else compiled."""
    compiled = quick_jit(fn)

    def call(problem: Problem, source: Source, x: Array, *more: Any) -> Any:
        problem, source, x, more = held_fixed((problem, source, x, more))
        if not suits_host((problem, source, x)):
            return compiled(*large_to_device((problem, source, x, *more)))
        with np.errstate(all="ignore"):
            return fn(to_host(problem), source, to_host(x), *to_host(more))

    return call


@_where_it_lies
def _agrees_about(problem: Problem, source: Source, x: Array) -> Array:
    return check_reading(problem.objective.form, source, x, is_answer=False).agrees


def check_before_solving(problem: Problem, source: Source) -> None:
    """Raises `Unreadable` if the form is known by now not to be the program."""
    if is_staging() or is_traced((problem, source)) or source.is_opaque:
        return
    if (source.objective is not None or source.functions) and not _agrees_about(problem, source, problem.x0):
        raise Unreadable(_MISREAD)


def _witnessed(problem: Problem, source: Source, status: Array, proof: tuple | None) -> tuple[Witnessed, Array]:
    """The test of convexity behind a success or a contradiction, and its queries."""
    form, xp = problem.objective.form, namespace(status)
    nothing = Witnessed.nothing(status), xp.zeros((), np.int32)
    if proof is None or source.is_opaque or not needs_a_test(form, factors_the_hessian(form)):
        return nothing
    (x, slopes, lengths), is_solved = proof, status == int(Status.SUCCESS)
    seek = lambda _: seek_witness(form, x, slopes, is_solved.astype(x.dtype), lengths, factors_the_hessian(form))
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


@_where_it_lies
def _reviewed(problem: Problem, source: Source, x: Array, solution: Solution, proof: tuple | None) -> tuple:
    xp, old = namespace(x), vars(solution)
    reading = check_reading(problem.objective.form, source, x, is_answer=True)
    value = solution.value if source.objective is None else source.value(reading.objective)
    # The form's lower bound stands, so the gap follows the value up. It also covers what lies between the two values.
    change = value - solution.value
    gap = xp.where(
        reading.agrees & xp.isfinite(change), xp.maximum(old["gap"] + xp.maximum(change, 0), -change), np.inf
    )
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


def review(problem: Problem, source: Source, x: Array, solution: Solution, proof: tuple | None = None) -> Solution:
    """`solution` with the user's own value and violation, and with no claim that holds only of the form.

    `proof` has the interior-point method's x, the slopes of its blocks and its lengths. Raises `Unreadable` if the form
    is known not to be the program.
    """
    reviewed, agrees = _reviewed(problem, source, x, replace(solution, x=None), proof)
    if not is_traced(agrees) and not agrees:
        raise Unreadable(_MISREAD)
    return replace(reviewed, x=vars(solution)["x"])


def noting_a_gap_alone(solution: Solution) -> Solution:
    """A result of `minimize`, whose message says so if it has succeeded without a distance."""
    status, distance, detail = small_to_host(
        held_fixed((solution.status, vars(solution)["distance"], solution._detail))
    )
    is_alone = (status == int(Status.SUCCESS)) & (distance == np.inf)
    return replace(solution, _detail=select(is_alone, np.array(GAP_ALONE, detail.dtype), detail))
