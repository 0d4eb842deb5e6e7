"""The arguments of `scipy.optimize.minimize` as a problem for our solvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from ..core.constraints import LinearConstraint
from ..foreign.affine import as_affine, bends
from ..foreign.callbacks import Loan
from ..foreign.domain import Domain
from ..foreign.function import Continued, ForeignFunction
from ..lowering.scipy_forms import as_nonlinear
from .kept_feasible import kept_region

# A Hessian by differences takes 4·d² calls, so past this many unknowns a function without `jac` is traced if it can be.
_MOST_DIFFERENCED = 32


def _as_box(bounds: Any, size: int) -> Domain:
    """Here a sequence is always SciPy's list of pairs."""
    if isinstance(bounds, optimize.Bounds):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = [(None, None)] if bounds is None else list(bounds)
        end = lambda given, far: far if given is None else np.asarray(given).item()
        sides = [[end(pair[side], far) for pair in pairs] for side, far in enumerate((-np.inf, np.inf))]
    if len(sides[0]) not in (1, size):
        raise ValueError(f"bounds must have one pair for each of the {size} unknowns, not {len(sides[0])}.")
    lower, upper = (np.broadcast_to(np.asarray(side, np.float64), size) for side in sides)
    if not (lower <= upper).all():
        raise ValueError(f"bounds must have lower <= upper and no NaN, unlike entry {np.argmin(lower <= upper)}.")
    return Domain(lower, upper)


class _Given(ForeignFunction):
    """One of the user's functions. It sees a tracer only if it answers in JAX's arrays, or if that is needed."""

    is_traced = has_been_tried = False

    def flat(self, x: Any) -> jax.Array:
        return jnp.ravel(jnp.asarray(self.fn(x)))

    def try_tracing(self) -> bool:
        """Whether it is traced from now on, and was not before."""
        if self.has_been_tried:
            return False
        self.has_been_tried, self.calls = True, self.calls + 1
        try:
            jax.eval_shape(self.flat, self.start)
        except Exception:  # it has just run on numbers, so the tracer is at fault
            return False
        self.is_traced = True
        return True


class ScipyProblem:
    def __init__(self, fun: Any, x0: Any, args: tuple, jac: Any, bounds: Any, constraints: Any, smooth: bool) -> None:
        self.box, self.smooth = _as_box(bounds, np.size(x0)), smooth
        self.start = self.box.clip(np.asarray(x0, np.float64))
        if not np.isfinite(self.start).all():
            raise ValueError("x0 must be finite.")
        is_one = isinstance(constraints, dict) or not np.iterable(constraints)
        listed = [] if constraints is None else [constraints] if is_one else list(constraints)
        self.constraints = [as_nonlinear(one) if isinstance(one, dict) else one for one in listed]
        self.functions = {
            at: self._given(one.fun, one.jac, self.box)
            for at, one in enumerate(self.constraints)
            if isinstance(one, optimize.NonlinearConstraint)
        }
        self.left_out: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.region = kept_region(self.box, self.start, self.constraints, self.functions, self._posed_constraint)
        slope = (lambda x: jac(x, *args)) if callable(jac) else None
        self.objective = self._given(lambda x: fun(x, *args), slope, self.region or self.box, self.region is None)
        if self.objective.count != 1:
            raise ValueError(f"The objective must return a scalar, not shape {np.shape(self.objective.first)}.")
        if not (smooth or self.objective.is_traced or callable(jac)):
            raise TypeError("Differences give no subgradient. Write the objective with jax.numpy, or pass jac=.")

    def _given(self, fn: Callable, jac: Any, domain: Domain, may_trace: bool = True) -> _Given:
        given = _Given(fn, jac if callable(jac) else None, domain, self.start)
        is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given.first))
        if not self.smooth or (may_trace and (is_jax or (given.jac is None and self.start.size > _MOST_DIFFERENCED))):
            given.try_tracing()
        return given

    @property
    def is_objective_traced(self) -> bool:
        return self.objective.is_traced

    def trace_more(self) -> bool:
        """Whether any function that was called as it stands can be traced."""
        return sum(given.try_tracing() for given in (*self.functions.values(), self.objective)) > 0

    def _posed_constraint(self, at: int, loan: Loan) -> Any:
        one, given = self.constraints[at], self.functions.get(at)
        if given is None:
            return one
        if not given.is_traced and (affine := as_affine(given)) is not None:
            return LinearConstraint(affine[0], np.asarray(one.lb) - affine[1], np.asarray(one.ub) - affine[1])
        fn = given.flat if given.is_traced else loan.traceable(given)
        lower, upper = (np.broadcast_to(np.asarray(side, np.float64), given.count) for side in (one.lb, one.ub))
        has_both = np.isfinite(lower) & np.isfinite(upper)
        if not (has_both.any() and (signs := bends(given)).any()) or (signs[lower == upper]).any():
            return optimize.NonlinearConstraint(fn, one.lb, one.ub)
        # One limit of a curved row is convex, as in 0 ≤ ‖x‖² ≤ 1. A minimizer that meets the other is one for both.
        is_convex, is_concave, far = has_both & (signs > 0), has_both & (signs < 0), np.full(given.count, np.inf)
        self.left_out[at] = np.where(is_convex, lower, -far), np.where(is_concave, upper, far)
        limits = np.append(np.where(is_convex, -far, lower), -far), np.append(far, np.where(is_concave, far, upper))
        return optimize.NonlinearConstraint(lambda x: jnp.tile(fn(x), 2), *limits)

    def excess_over_left_out(self, x: np.ndarray) -> float:
        """By how much x breaks the limits that were not posed, because they are not convex."""
        found = [(self.functions[at].value(x), *limits) for at, limits in self.left_out.items()]
        return max((np.fmax(lower - rows, rows - upper).max(initial=0) for rows, lower, upper in found), default=0.0)

    def posed(self, loan: Loan) -> tuple[Callable, dict[str, Any]]:
        """The objective for JAX, and the bounds and constraints as keywords."""
        given = self.objective
        flat = given.flat if given.is_traced else loan.traceable(Continued(given) if self.region else given)
        is_bounded = np.isfinite([self.box.lower, self.box.upper]).any()
        return lambda x: flat(x)[0], {
            "bounds": optimize.Bounds(self.box.lower, self.box.upper) if is_bounded else None,
            "constraints": [self._posed_constraint(at, loan) for at in range(len(self.constraints))],
        }

    def shown(self, x: np.ndarray, value: float) -> tuple[np.ndarray, float]:
        """An iterate and its value as the user sees them: within the constraints that are kept feasible."""
        inside = self.objective.domain.inside(x)
        return inside, value if np.array_equal(inside, x, equal_nan=True) else float(self.objective.value(inside)[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if self.objective.is_traced:
            return np.array(jax.grad(lambda x: self.objective.flat(x)[0].astype(x.dtype))(x))
        with np.errstate(all="ignore"):
            return self.objective.slopes(x).matrix[0].copy()
