"""SciPy's constraints on a function of x, as a matrix or as functions that must not be positive."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import NonlinearConstraint

from ..core.box import Box
from ..core.compiling import to_host
from ..core.constraints import LinearConstraint
from ..core.control import held_fixed, is_traced
from ..core.inputs import is_array
from ..core.placement import suits_host
from ..core.variables import Layout, flat_layout
from ..foreign.affine import as_affine
from ..foreign.callbacks import as_traceable
from ..foreign.domain import Domain
from ..foreign.function import ForeignFunction
from ..kernels.numerics import epsilon, namespace
from ..linalg.maps import Dense, in_best_form
from ..reading.tracing import Traced, as_one_vector, trace
from .agreement import compare, points_about
from .expression import Unreadable
from .implied import deciding_rows
from .limits import check_order, spread
from .reader import Reader
from .scans import LONG_SCAN

_NAME = "a constraint"


class Inequalities(NamedTuple):
    """Its results must not be positive. Each is one of the user's `size` rows, at its upper limit or its lower."""

    fn: Traced
    rows: np.ndarray
    signs: np.ndarray
    size: int


def _traced(fn: Callable[..., Any], x: Array, layout: Layout | None = None, args: tuple = ()) -> Traced:
    return trace(fn, x, flat_layout(x) if layout is None else layout, (), args, _NAME, is_scalar=False)


def _as_array(result: Any) -> Array:
    """What a constraint returned. An array keeps its shape, which its limits may share."""
    return as_one_vector(result, _NAME).reshape(getattr(result, "shape", -1))


def each_row(
    fn: Callable[..., Any], signs: Any, x: Array, layout: Layout | None = None, args: tuple = ()
) -> Inequalities:
    """But for those that another implies, whose multipliers are zero."""
    traced = _traced(fn, x, layout, args)
    count, signs = traced.program.size(traced.program.graph.outputs[0]), np.where(signs < 0, -1, 1)
    if (rows := deciding_rows(traced)) is None:
        return Inequalities(traced, np.arange(count), signs, count)
    ends = lambda *args: as_one_vector(fn(*args), _NAME)[rows]
    return Inequalities(_traced(ends, x, layout, args), rows, np.broadcast_to(signs.ravel(), count)[rows], count)


def as_nonlinear(given: dict) -> NonlinearConstraint:
    kind, args, jac = str(given.get("type")).lower(), given.get("args", ()), given.get("jac")
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(f'constraints given as dicts need a "type" of "eq" or "ineq" and a "fun", not {given!r}.')
    slopes = (lambda x: jac(x, *args)) if callable(jac) else "2-point"
    return NonlinearConstraint(lambda x: given["fun"](x, *args), 0.0, 0.0 if kind == "eq" else np.inf, slopes)


def _as_affine(fn: Traced, x: Array, has_equalities: bool) -> tuple[Any, Any] | None:
    """Its matrix and offset, if it is affine. Limits on many states get no matrix."""
    with contextlib.suppress(Unreadable):
        if not (found := (reader := Reader(fn)).result()).terms:
            if any(found.maps):
                if found.size > LONG_SCAN and not has_equalities:
                    return None, found.offset
                found = reader.as_one_map()
            rows = found.maps.get(None)
            return np.zeros((found.size, x.size), x.dtype) if rows is None else in_best_form(rows), found.offset
    return None


def _between(fn: Callable[[Any], Any], lb: Any, ub: Any, count: int, x: Array) -> Inequalities:
    """Of an affine function, which may have both limits."""
    lower, upper = (
        spread(side, (count,), "limits of constraints", x.dtype, far) for side, far in ((lb, -np.inf), (ub, np.inf))
    )
    check_order(lower, upper, "constraints")
    sides, rows = np.nonzero([np.broadcast_to(_may_bind(side), count) for side in (lower, upper)])
    signs, limits = (2 * sides - 1).astype(x.dtype), namespace(lower, upper).where(sides, upper[rows], lower[rows])
    excess = lambda x: signs * (as_one_vector(fn(x), _NAME)[rows] - limits)
    return Inequalities(_traced(excess, x), rows, 2 * sides - 1, count)


def _may_bind(limit: Any) -> np.ndarray:
    return np.ones(limit.shape, bool) if is_traced(limit) else np.isfinite(limit)


def _on_one_side(fn: Callable[[Any], Any], lb: Any, ub: Any, x: Array) -> Inequalities:
    """Of a function that is not affine."""
    has_lower, has_upper, xp = _may_bind(lb), _may_bind(ub), namespace(lb, ub)
    if np.any(has_lower & has_upper):
        raise ValueError(
            "constraints that are equalities, or have two finite limits, must be affine: otherwise they are not convex."
        )
    signs = np.where(has_upper, 1, -1 * has_lower)
    limits = xp.where(has_upper, ub, xp.where(has_lower, lb, 0)).astype(x.dtype)
    over = lambda x: _as_array(fn(x)) - limits
    if np.all(signs == signs.flat[0]) and signs.flat[0]:
        return each_row(over if signs.flat[0] > 0 else lambda x: -over(x), signs, x)
    return each_row(lambda x: signs.astype(x.dtype) * over(x) - (signs == 0), signs, x)


def _as_floats(limit: Any) -> np.ndarray:
    """A limit that is known. A masked entry is NaN."""
    return np.ma.filled(np.ma.asarray(limit, float), np.nan)


def _foreign(given: NonlinearConstraint, x: Array, box: Box) -> ForeignFunction:
    """What `jit` hides of the bounds and the start cannot guide its calls."""
    known = lambda array, default: np.full(x.size, default if array is None or is_traced(array) else array, float)
    domain = Domain(known(box.lower, -np.inf), known(box.upper, np.inf))
    return ForeignFunction(given.fun, given.jac if callable(given.jac) else None, domain, known(x, 1))


def _differs(fn: Traced, x: Array, box: Box, matrix: Any, offset: Array) -> Any:
    """Whether the function is not matrix·x + offset, at x or about it."""
    fn, x, box, rows, offset = held_fixed((fn, x, box, Dense(matrix) if is_array(matrix) else matrix, offset))
    is_known = suits_host((fn, x, box, rows, offset))
    x, box, rows, offset = to_host((x, box, rows, offset)) if is_known else (jnp.asarray(x), box, rows, offset)
    points, xp = points_about(box.clip(x), box.lower, box.upper), namespace(x)
    errors = lambda: epsilon(x) * xp.stack([rows.entrywise(abs).dot(abs(point)) + abs(offset) for point in points])
    with np.errstate(all="ignore"):
        found = compare(fn, points, xp.stack([rows.dot(point) + offset for point in points]), errors)
    return (found.differs | found.is_one_sided).any()


def from_scipy(given: dict | NonlinearConstraint, x: Array, box: Box) -> tuple[LinearConstraint | Inequalities, Any]:
    """The constraint in our form, and whether that is a matrix from which its function turns out to differ."""
    posed = as_nonlinear(given) if isinstance(given, dict) else given
    lb, ub = (jnp.asarray(side) if is_traced(side) else _as_floats(side) for side in (posed.lb, posed.ub))
    if not is_traced((lb, ub)):
        lower, upper = np.broadcast_arrays(lb, ub)
        check_order(lower.ravel(), upper.ravel(), "constraints")
    foreign = None
    try:
        traced = _traced(posed.fun, x)
    except (TypeError, ValueError, IndexError, AttributeError):
        foreign = _foreign(posed, x, box)  # an error that is not about tracing is raised here again
    if foreign is None:
        may_be_equal = _may_bind(lb) & _may_bind(ub) if is_traced((lb, ub)) else lb == ub
        affine = _as_affine(traced, x, bool(np.any(may_be_equal)))
    else:
        affine = as_affine(foreign)
    if affine is not None and affine[0] is None:
        return _between(posed.fun, lb, ub, affine[1].size, x), np.False_
    if affine is not None:
        differs = np.False_ if foreign is not None else _differs(traced, x, box, *affine)
        if is_traced(differs) or not differs:
            return LinearConstraint(affine[0], lb - affine[1], ub - affine[1]), differs
    if foreign is not None and foreign.jac is None:
        raise TypeError("constraints must be affine, be written in jax.numpy, or come with their jac.")
    return _on_one_side(posed.fun if foreign is None else as_traceable(foreign), lb, ub, x), np.False_
