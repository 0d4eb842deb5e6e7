"""Bounds and constraints in every form that users give them, checked and put in one form."""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array
from jax.experimental.sparse import JAXSparse

from ..core.box import Box
from ..core.constraints import ConvexConstraint, LinearConstraint, Multipliers
from ..core.control import is_traced, record, static, sum_at
from ..core.inputs import as_args, as_array, is_array
from ..core.variables import Layout, flat_layout, join_arrays, ravel
from ..kernels.numerics import clip, epsilon, namespace
from ..linalg.maps import Dense, Map, Sparse, from_array, in_best_form, stacked
from ..reading.callbacks import UNTRACEABLE, from_numpy
from ..reading.tracing import Traced, trace
from .expression import Unreadable
from .products import from_jax
from .reader import Reader
from .scans import LONG_SCAN


class Rows(NamedTuple):
    """matrix·x ≤ limits, or = limits. A row whose limit is +inf is not in force."""

    matrix: Map
    limits: Array
    places: Array  # among the user's multipliers; counted from one, and negative for a lower limit


@record
class Constraints:
    lower: Any
    upper: Any
    rows: Rows | None
    equalities: Rows | None
    functions: tuple[Traced, ...]
    places: tuple[Any, ...]  # of each function's results
    sizes: tuple[int, ...] = static()  # of the user's constraints

    @staticmethod
    def none() -> "Constraints":
        return Constraints(None, None, None, None, (), (), ())

    @property
    def are_bounds(self) -> bool:
        return self.rows is None and self.equalities is None and not self.functions

    @property
    def box(self) -> Box | None:
        return None if self.lower is None and self.upper is None else Box(self.lower, self.upper)

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper)

    def order(self) -> "Order":
        rows = [self.rows.places] if self.rows else []
        return Order((*rows, *self.places), self.equalities and self.equalities.places, self.sizes)


@record
class Order:
    """The places of the form's multipliers among the user's."""

    inequalities: tuple[Any, ...]
    equalities: Any
    sizes: tuple[int, ...] = static()

    def multipliers(self, bounds: Array, inequalities: list[Array], equalities: Any) -> Multipliers:
        parts = list(zip(self.inequalities, inequalities, strict=False))  # a radius has no place
        parts += [] if equalities is None else [(self.equalities, equalities)]
        total, xp = sum(self.sizes) + 1, namespace(bounds)
        joined = xp.zeros(total, bounds.dtype)
        for own, values in parts:
            joined = joined + sum_at(total, abs(own), xp.where(own < 0, -values, values))
        ends = np.cumsum([1, *self.sizes]).tolist()
        return Multipliers(bounds, tuple(joined[start:end] for start, end in zip(ends, ends[1:], strict=False)))


class _Function(NamedTuple):
    """Its results must not be positive. Each is one of the user's `size` rows, at its upper limit or its lower."""

    fn: Traced
    rows: np.ndarray
    signs: np.ndarray
    size: int


def _numbers(value: Any, name: str, dtype: Any) -> Any:
    """A NumPy array if it is known, so that its signs and infinities can be seen."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if type(value) in (float, int) or (type(value) is np.ndarray and value.dtype == dtype):
        return np.asarray(value, dtype)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return np.asarray(as_array(value, name), dtype)


def _spread(side: Any, shape: tuple[int, ...], name: str, dtype: Any, default: float) -> Any:
    if isinstance(side, list | tuple):
        side = [default if entry is None else entry for entry in side]
    side = _numbers(default if side is None else side, name, dtype)
    if side.shape != shape and side.size != 1 and (side.ndim != 1 or side.size != np.prod(shape)):
        try:
            return namespace(side).broadcast_to(side, shape).ravel() if len(shape) > 1 else np.broadcast_to(side, shape)
        except (ValueError, TypeError):
            raise ValueError(f"{name} must be a scalar or have shape {shape}, but has shape {side.shape}.") from None
    return namespace(side).broadcast_to(side.ravel(), (int(np.prod(shape)),))


def _check_order(lower: Any, upper: Any, name: str) -> None:
    if not is_traced((lower, upper)) and not np.all(ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        at = int(np.argmin(ordered))
        raise ValueError(
            f"{name} must have lower <= upper and no NaN, but entry {at} is ({lower[at]:g}, {upper[at]:g})."
        )


def _sides(bounds: Any, layout: Layout, size: int) -> tuple[Any, Any]:
    if isinstance(bounds, scipy.optimize.Bounds):
        return bounds.lb, bounds.ub
    is_number = lambda item: item is None or isinstance(item, numbers.Real) or (is_array(item) and np.ndim(item) == 0)
    is_pair = lambda item: (
        (isinstance(item, list | tuple) or (is_array(item) and np.ndim(item) == 1))
        and len(item) == 2
        and all(map(is_number, item))
    )
    is_sequence = isinstance(bounds, list | tuple) or (is_array(bounds) and np.ndim(bounds) > 0)
    if is_sequence and len(bounds) == size and all(map(is_pair, bounds)):
        # (array, array) is ours, and so is a pair of pytrees that are shaped like x0.
        is_ours = isinstance(bounds, tuple) and size == 2 and (all(map(is_array, bounds)) or len(layout.shapes) == 2)
        if size == 2 and not is_ours:
            raise ValueError(
                "bounds is ambiguous: for two unknowns, two pairs could be (lower, upper) or one (low, high) for each. "
                "Pass scipy.optimize.Bounds(lower, upper), or a tuple of two arrays."
            )
        if not is_ours:
            return [pair[0] for pair in bounds], [pair[1] for pair in bounds]
    if not is_sequence or len(bounds) != 2:
        raise ValueError(f"bounds must be (lower, upper), scipy.optimize.Bounds, or a list of {size} pairs.")
    return bounds[0], bounds[1]


def _bound(side: Any, layout: Layout, x: Array, default: float) -> Any:
    """One side, as a scalar, a flat array, or a pytree like x0 whose leaves or branches may be scalars or `None`."""
    places = join_arrays(
        range(len(layout.shapes)), (layout.frame[0], tuple(kept and (int, -1) for kept in layout.frame[1]))
    )
    is_flat = isinstance(side, list) and len(side) == x.size and not isinstance(places, list)
    if side is None or is_array(side) or is_flat or isinstance(places, int) or isinstance(side, numbers.Real):
        return _spread(side, layout.shapes[0] if len(layout.shapes) == 1 else x.shape, "bounds", x.dtype, default)
    parts = {}

    def fill(value: Any, branch: Any) -> None:
        for at in jax.tree.leaves(branch):
            if at >= 0:
                parts[at] = _spread(value, layout.shapes[at], "bounds", x.dtype, default)

    try:
        jax.tree.map(
            fill,
            side,
            places,
            is_leaf=lambda part: (
                part is None or (isinstance(part, list) and not isinstance(places, list) and np.ndim(part) > 0)
            ),
        )
    except ValueError as error:
        raise ValueError(f"bounds must be scalars or pytrees like x0: {error}") from None
    return ravel([parts[at] for at in range(len(layout.shapes))])


def _as_affine(fn: Callable[[Any], Any], x: Array, has_equalities: bool) -> tuple[Any, Any] | None:
    """The matrix and offset of a function of the flat x, if it is affine. Limits on many states get no matrix."""
    try:
        traced = trace(fn, x, flat_layout(x), (), (), "a constraint", is_scalar=False)
    except UNTRACEABLE:
        value = lambda point: np.ravel(np.asarray(fn(point), float))
        with np.errstate(all="ignore"):
            offset = value(np.zeros(x.size))
            matrix = np.stack([value(row) - offset for row in np.eye(x.size)], axis=1)
            points = np.random.default_rng(0).normal(size=(6, x.size)) * 10.0 ** np.arange(-2, 10, 2)[:, None]
            fits = lambda at: (
                abs(value(at) - matrix @ at - offset)
                <= 1e3 * epsilon(at) * ((abs(matrix) + abs(offset)[:, None]) @ (1 + abs(at)))
            )
            return (matrix, offset) if all(fits(at).all() for at in (*points, *-points)) else None
    with contextlib.suppress(Unreadable):
        if not (found := (reader := Reader(traced)).result()).terms:
            if any(found.maps):
                if found.size > LONG_SCAN and not has_equalities:
                    return None, found.offset
                found = reader.as_one_map()
            rows = found.maps.get(None)
            return np.zeros((found.size, x.size), x.dtype) if rows is None else in_best_form(rows), found.offset
    return None


def _each(fn: Traced, signs: Any) -> _Function:
    count = fn.program.size(fn.program.graph.outputs[0])
    return _Function(fn, np.arange(count), np.where(signs < 0, -1, 1), count)


def _between(fn: Callable[[Any], Any], lb: Any, ub: Any, count: int, x: Array) -> _Function:
    """Of an affine function, which may have both limits."""
    lower, upper = (
        _spread(side, (count,), "limits of constraints", x.dtype, far) for side, far in ((lb, -np.inf), (ub, np.inf))
    )
    _check_order(lower, upper, "constraints")
    sides, rows = np.nonzero(np.isfinite([lower, upper]))
    signs, limits = (2 * sides - 1).astype(x.dtype), np.where(sides, upper[rows], lower[rows])
    excess = lambda x: signs * (jnp.ravel(jnp.asarray(fn(x)))[rows] - limits)
    return _Function(
        trace(excess, x, flat_layout(x), (), (), "a constraint", is_scalar=False), rows, 2 * sides - 1, count
    )


def _from_scipy(given: Any, x: Array, flat: Layout) -> LinearConstraint | _Function:
    if isinstance(given, dict):
        kind, args = str(given.get("type")).lower(), given.get("args", ())
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f'constraints given as dicts need a "type" of "eq" or "ineq" and a "fun", not {given!r}.')
        fn, jac = lambda x: given["fun"](x, *args), given.get("jac") and (lambda x: given["jac"](x, *args))
        lb, ub = 0.0, 0.0 if kind == "eq" else np.inf
    else:
        fn, jac, lb, ub = given.fun, given.jac if callable(given.jac) else None, given.lb, given.ub
    affine = _as_affine(fn, x, bool(np.any(np.asarray(lb) == np.asarray(ub))))
    if affine is not None and affine[0] is not None:
        return LinearConstraint(affine[0], np.asarray(lb) - affine[1], np.asarray(ub) - affine[1])
    if affine is not None:
        return _between(fn, lb, ub, affine[1].size, x)
    has_lower, has_upper = np.isfinite(np.asarray(lb, float)), np.isfinite(np.asarray(ub, float))
    if np.any(has_lower & has_upper):
        raise ValueError(
            "constraints that are equalities, or have two finite limits, must be affine: otherwise they are not convex."
        )
    signs, limits = np.where(has_upper, 1, -1 * has_lower), np.where(has_upper, ub, np.where(has_lower, lb, 0))

    def excess(fn: Callable[[Any], Any]) -> Any:
        if np.all(signs == signs.flat[0]) and signs.flat[0]:
            over = lambda x: jnp.asarray(fn(x)) - limits.astype(x.dtype)
            return over if signs.flat[0] > 0 else lambda x: -over(x)
        return lambda x: signs.astype(x.dtype) * (jnp.asarray(fn(x)) - limits.astype(x.dtype)) - (signs == 0)

    try:
        return _each(trace(excess(fn), x, flat, (), (), "a constraint", is_scalar=False), signs)
    except UNTRACEABLE as error:
        if jac is None:
            raise TypeError("constraints must be affine, be written in jax.numpy, or come with their jac.") from error
    shape = np.shape(fn(np.ones(x.size) if is_traced(x) else np.asarray(x)))
    return _each(trace(excess(from_numpy(fn, jac, shape)), x, flat, (), (), "a constraint", is_scalar=False), signs)


def _as_map(given: Any, x: Array) -> Map:
    name = "A of a LinearConstraint"
    if isinstance(given, Dense | Sparse):
        return given
    is_sparse = scipy.sparse.issparse(given) or isinstance(given, JAXSparse)
    given = given if is_sparse else _numbers(given, name, x.dtype)
    if given.ndim not in (1, 2) or given.shape[-1] != x.size:
        raise ValueError(
            f"constraints must have a matrix A with {x.size} columns, one for each unknown, not shape {given.shape}."
        )
    if scipy.sparse.issparse(given):
        matrix = Sparse.from_scipy(given.reshape(-1, x.size))
        return in_best_form(Sparse(_numbers(matrix.values, name, x.dtype), matrix.pattern))
    if is_sparse and (kept := from_jax(given, x.dtype)) is not None:
        return in_best_form(kept)
    return from_array(_numbers(as_array(given, name) if is_sparse else given, name, x.dtype).reshape(-1, x.size))


def _split(given: Any, x: Array, first: int) -> tuple[list[Rows], list[Rows], int]:
    """The inequalities, the equalities and their number. A row whose kind is traced is in both, and in force in one."""
    matrix = _as_map(given.A, x)
    count = matrix.shape[0]
    lower = _spread(given.lb, matrix.shape[:1], "lb of constraints", x.dtype, -np.inf)
    upper = _spread(given.ub, matrix.shape[:1], "ub of constraints", x.dtype, np.inf)
    _check_order(lower, upper, "constraints")
    xp, places, every = namespace(lower, upper), np.arange(first, first + count, dtype=np.int32), np.ones(count, bool)
    may_bind = [every if is_traced(side) else np.isfinite(side) for side in (lower, upper)]
    is_equal = lower == upper if all(may.any() for may in may_bind) else ~every
    surely_equal = every if given.lb is given.ub else ~every if is_traced(is_equal) else is_equal

    def take(rows: Any, sign: int, limits: Any) -> list[Rows]:
        if not rows.any():
            return []
        kept, limits = (matrix, limits) if rows.all() else (matrix.take(np.flatnonzero(rows)), limits[rows])
        return [Rows(kept if sign > 0 else kept.scaled(np.full(len(limits), -1, x.dtype)), limits, sign * places[rows])]

    sides = [
        part
        for may, sign, side in zip(may_bind, (-1, 1), (lower, upper), strict=True)
        for part in take(may & ~surely_equal, sign, xp.where(is_equal, np.inf, sign * side))
    ]
    may_be_equal = may_bind[0] & may_bind[1] if is_traced(is_equal) else is_equal
    return sides, take(may_be_equal, 1, xp.where(is_equal, upper, np.inf)), count


def _stacked(parts: list[Rows]) -> Rows | None:
    if not parts:
        return None
    matrices, *columns = zip(*parts, strict=True)
    return Rows(stacked(matrices), *(namespace(*column).concatenate(column) for column in columns))


def read_constraints(bounds: Any, constraints: Any, x: Any, layout: Layout) -> Constraints | None:
    """`None` if there are none."""
    constraints = (
        [] if constraints is None else list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    )
    if bounds is None and not constraints:
        return None
    lower = upper = None
    if bounds is not None:
        sides = _sides(bounds, layout, x.size)
        lower, upper = _bound(sides[0], layout, x, -np.inf), _bound(sides[1], layout, x, np.inf)
        _check_order(lower, upper, "bounds")
        lower, upper = (side if is_traced(side) or np.isfinite(side).any() else None for side in (lower, upper))
    rows: list[Rows] = []
    equalities: list[Rows] = []
    functions, places = [], []
    sizes: list[int] = []
    for given in constraints:
        first, found = 1 + sum(sizes), given
        if isinstance(given, dict | scipy.optimize.NonlinearConstraint):
            found = _from_scipy(given, x, flat_layout(x))
        elif isinstance(given, ConvexConstraint):
            found = _each(trace(given.fn, x, layout, (), as_args(given.args), "a constraint", is_scalar=False), 1)
        elif not isinstance(given, LinearConstraint | scipy.optimize.LinearConstraint):
            raise TypeError(
                f"constraints must be LinearConstraint, ConvexConstraint or SciPy's forms, not {type(given).__name__}."
            )
        if isinstance(found, _Function):
            functions.append(found.fn)
            sizes.append(found.size)
            places.append((found.signs * (first + found.rows)).astype(np.int32))
        else:
            unequal, equal, count = _split(found, x, first)
            rows, equalities = rows + unequal, equalities + equal
            sizes.append(count)
    return Constraints(
        lower, upper, _stacked(rows), _stacked(equalities), tuple(functions), tuple(places), tuple(sizes)
    )
