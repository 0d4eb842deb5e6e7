"""`scipy_method`: the default solvers as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from ..core.inputs import check_count
from ..core.problem import MOST_ROUNDS
from ..core.progress import Observer
from ..core.solution import Solution
from ..core.status import Status
from ..foreign.callbacks import Loan, lending
from .nonsmooth import minimize_nonsmooth
from .scipy_problem import ScipyProblem
from .smooth import minimize

# SciPy's own, for a callback that asks to stop.
_STOPPED = 99, "`callback` raised `StopIteration`."
# The statuses that exact derivatives, or kinks that are read, would not change.
_SETTLED = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)


def _as_listener(callback: Any) -> Callable[[optimize.OptimizeResult], Any]:
    """In any of SciPy's signatures. Only that of trust-constr stops the solve by what it returns."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # of a builtin
        parameters = {}  # type: ignore[assignment]
    required = [one for one in parameters.values() if one.default is one.empty and one.kind < one.VAR_POSITIONAL]
    if len(required) == 2:
        return lambda result: callback(result.x.copy(), result)
    if set(parameters) == {"intermediate_result"}:
        return lambda result: (callback(intermediate_result=result), False)[1]
    return lambda result: (callback(result.x), False)[1]


class _Iterations(Observer):
    """Counts the steps, and shows each to the callback."""

    def __init__(self, problem: ScipyProblem, loan: Loan, callback: Any, most: int | None) -> None:
        self.problem, self.loan, self.most, self.count, self.was_stopped = problem, loan, most, 0, False
        self.listener = None if callback is None else _as_listener(callback)

    def is_enough(self, x: np.ndarray, value: float) -> bool:
        self.loan.raise_error()
        self.count += 1
        if self.listener is not None:
            x, value = self.problem.shown(x, value)
            try:
                self.was_stopped = bool(self.listener(optimize.OptimizeResult(x=x, fun=value, nit=self.count)))
            except StopIteration:
                self.was_stopped = True
        return self.was_stopped or self.count == self.most


def _result(problem: ScipyProblem, solution: Solution, iterations: _Iterations, queries: int) -> Any:
    x, value = problem.shown(np.asarray(solution.x), float(solution.value))
    status, message = _STOPPED if iterations.was_stopped else (int(solution.status), solution.message)
    if status == Status.MAX_ROUNDS:
        message = "The iterations ran out. Raise maxiter, or solve again from this x."
    excess = float(problem.excess_over_left_out(x))
    if (status == Status.SUCCESS and excess > 0) or (status == Status.UNBOUNDED and problem.left_out):
        status, message = (
            int(Status.NOT_CONVEX),
            "A curved constraint has two limits, and the one that is not convex matters.",
        )
    return optimize.OptimizeResult(
        x=x,
        fun=value,
        jac=problem.gradient(x),
        success=status == Status.SUCCESS,
        status=status,
        message=message,
        nit=iterations.count,
        nfev=problem.objective.calls + queries,
        njev=problem.objective.slope_calls + queries,
        nhev=0,
        maxcv=max(float(solution.violation), excess),
        solution=solution,
    )


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    smooth: bool = True,
    **unused: Any,
) -> optimize.OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, for a convex problem. It solves in float64.

    Functions may be written in NumPy, `math` or JAX, with or without `jac`. `tol` is `rtol`, and the `options` are
    `maxiter`, `disp` and `smooth`: with `{"smooth": False}` it runs `minimize_nonsmooth` in place of `minimize`.
    Besides SciPy's fields, the result has the whole `Solution` as `solution`.

    Examples:
        >>> import scipy.optimize
        >>> fn = lambda x: np.cosh(x - 2).sum()
        >>> scipy.optimize.minimize(fn, [0, 0], method=msj.scipy_method, bounds=[(0, 1), (0, 1.5)]).x
        array([1. , 1.5])
    """
    # Second derivatives come from JAX or from differences, so `hess` and `hessp` change nothing.
    is_set = lambda value: value is not None and value is not False
    if ignored := [name for name, value in unused.items() if is_set(value) and name not in ("hess", "hessp")]:
        warnings.warn(f"scipy_method does not use {', '.join(ignored)}.", optimize.OptimizeWarning, stacklevel=3)
    maxiter = None if maxiter is None else int(min(maxiter, MOST_ROUNDS))
    check_count("maxiter", maxiter, MOST_ROUNDS)
    solver: Any = minimize if smooth else minimize_nonsmooth
    with jax.enable_x64(True), lending() as loan:
        problem, queries = ScipyProblem(fun, x0, args, jac, bounds, constraints, smooth), 0
        iterations = _Iterations(problem, loan, callback, maxiter)
        options = {"rtol": tol, "max_rounds": maxiter and MOST_ROUNDS, "progress": iterations}
        while True:
            objective, limits = problem.posed(loan)
            solution = jax.device_get(solver(objective, problem.start, **limits, **options))
            queries += int(solution.queries) * problem.is_objective_traced
            loan.raise_error()
            is_over = solution.status in _SETTLED or iterations.was_stopped or iterations.count == maxiter
            if is_over or not problem.trace_more():
                break
        result = _result(problem, solution, iterations, queries)
    if disp:
        print(result.message, *(f"{name}: {result[name]}" for name in ("fun", "nit", "nfev", "njev")), sep="\n    ")
    return result
