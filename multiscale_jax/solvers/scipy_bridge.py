"""`scipy_method`: the default solvers as a method of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from ..reading.callbacks import UNTRACEABLE, from_numpy
from .nonsmooth import minimize_nonsmooth
from .smooth import minimize


def _as_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Here a sequence is always SciPy's list of pairs."""
    if isinstance(bounds, optimize.Bounds):
        return np.broadcast_to(bounds.lb, size), np.broadcast_to(bounds.ub, size)
    pairs = [(None, None)] if bounds is None else bounds
    lower, upper = ([pair[side] for pair in pairs] for side in range(2))
    if len(pairs) not in (1, size):
        raise ValueError(f"bounds must have one pair for each of the {size} unknowns, not {len(pairs)}.")
    filled = lambda side, far: np.broadcast_to([far if end is None else float(end) for end in side], size)
    return filled(lower, -np.inf), filled(upper, np.inf)


def _traceable(fun: Callable, jac: Any, x0: np.ndarray, args: tuple, lower: Any, upper: Any) -> Callable:
    # SciPy wraps a function that returns its own gradient, in a cache that needs concrete numbers.
    plain = (lambda *given: fun.fun(*given)[0]) if type(fun).__name__ == "MemoizeJac" else fun  # type: ignore[attr-defined]
    objective = lambda x: plain(x, *args)
    try:
        jax.eval_shape(objective, x0)
    except (*UNTRACEABLE, TypeError, ValueError) as error:
        if not callable(jac):
            objective(np.clip(x0, lower, upper))  # an error that is not about tracing is the user's to see
            raise TypeError(
                "JAX cannot trace the objective. Write it with jax.numpy, or pass its gradient as jac=."
            ) from error
        return from_numpy(lambda x: fun(x, *args), lambda x: jac(x, *args), (), lambda x: np.clip(x, lower, upper))
    return objective


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    maxiter: int | None = None,
    smooth: bool = True,
    **unused: Any,
) -> optimize.OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, for a convex problem. It solves in float64.

    An objective that JAX can trace is differentiated by JAX. One in plain NumPy needs `jac`. `tol` is `rtol`, and
    `options={"maxiter": n}` is `max_rounds`. With `options={"smooth": False}` it runs `minimize_nonsmooth` in place of
    `minimize`. Besides SciPy's fields, the result has the whole `Solution` as `solution`.

    Examples:
        >>> import scipy.optimize
        >>> fn = lambda x: ((x - 2) ** 2).sum()
        >>> scipy.optimize.minimize(fn, [0, 0], method=msj.scipy_method, bounds=[(0, 1), (0, 1.5)]).x
        array([1. , 1.5])
    """
    # JAX finds its own second derivatives, so `hess` and `hessp` change nothing.
    ignored = [name for name, value in unused.items() if value and name not in ("hess", "hessp")]
    if ignored:
        warnings.warn(f"scipy_method does not use {', '.join(ignored)}.", optimize.OptimizeWarning, stacklevel=3)
    start = np.asarray(x0, np.float64)
    lower, upper = _as_bounds(bounds, start.size)
    limits = {"bounds": None if bounds is None else optimize.Bounds(lower, upper), "constraints": constraints or None}
    with jax.enable_x64(True):
        objective = _traceable(fun, jac, start, args, lower, upper)
        solver: Any = minimize if smooth else minimize_nonsmooth
        solution = jax.device_get(solver(objective, start, rtol=tol, max_rounds=maxiter, **limits))
    return optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.rounds),
        nfev=int(solution.queries),
        maxcv=float(solution.violation),
        solution=solution,
    )
