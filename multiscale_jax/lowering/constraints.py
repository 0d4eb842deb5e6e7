"""Bounds and constraints in every form that users give them, checked and put in one form."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array
from jax.experimental.sparse import JAXSparse

from ..core.box import Box
from ..core.constraints import ConvexConstraint, LinearConstraint, Multipliers
from ..core.control import is_traced, record, static, sum_at
from ..core.inputs import as_args, as_array
from ..core.variables import Layout
from ..kernels.numerics import clip, namespace
from ..linalg.maps import Dense, Map, Sparse, from_array, in_best_form, stacked
from ..reading.tracing import Traced
from .limits import as_numbers, check_order, read_bounds, spread
from .products import from_jax
from .scipy_forms import Inequalities, each_row, from_scipy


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
    owners: tuple[int, ...] = static(default=())  # the place of each function among those
    is_misread: Any = np.False_  # whether a function that became rows differs from them, which only a trace can hide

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


def _as_map(given: Any, x: Array) -> Map:
    name = "A of a LinearConstraint"
    if isinstance(given, Dense | Sparse):
        return given
    is_sparse = scipy.sparse.issparse(given) or isinstance(given, JAXSparse)
    given = given if is_sparse else as_numbers(given, name, x.dtype)
    if given.ndim not in (1, 2) or given.shape[-1] != x.size:
        raise ValueError(
            f"constraints must have a matrix A with {x.size} columns, one for each unknown, not shape {given.shape}."
        )
    if scipy.sparse.issparse(given):
        matrix = Sparse.from_scipy(given.reshape(-1, x.size))
        return in_best_form(Sparse(as_numbers(matrix.values, name, x.dtype), matrix.pattern))
    if is_sparse and (kept := from_jax(given, x.dtype)) is not None:
        return in_best_form(kept)
    return from_array(as_numbers(as_array(given, name) if is_sparse else given, name, x.dtype).reshape(-1, x.size))


def _split(given: Any, x: Array, first: int) -> tuple[list[Rows], list[Rows], int]:
    """The inequalities, the equalities and their number. A row whose kind is traced is in both, and in force in one."""
    matrix = _as_map(given.A, x)
    count = matrix.shape[0]
    lower = spread(given.lb, matrix.shape[:1], "lb of constraints", x.dtype, -np.inf)
    upper = spread(given.ub, matrix.shape[:1], "ub of constraints", x.dtype, np.inf)
    check_order(lower, upper, "constraints")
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
    box = read_bounds(bounds, x, layout)
    rows: list[Rows] = []
    equalities: list[Rows] = []
    functions, places, owners = [], [], []
    is_misread = np.False_
    sizes: list[int] = []
    for given in constraints:
        first, found = 1 + sum(sizes), given
        if isinstance(given, dict | scipy.optimize.NonlinearConstraint):
            found, differs = from_scipy(given, x, box)
            is_misread = is_misread | differs
        elif isinstance(given, ConvexConstraint):
            found = each_row(given.fn, 1, x, layout, as_args(given.args))
        elif not isinstance(given, LinearConstraint | scipy.optimize.LinearConstraint):
            raise TypeError(
                f"constraints must be LinearConstraint, ConvexConstraint or SciPy's forms, not {type(given).__name__}."
            )
        if isinstance(found, Inequalities):
            sizes.append(found.size)
            if len(found.rows):
                functions.append(found.fn)
                owners.append(len(sizes) - 1)
                places.append((found.signs * (first + found.rows)).astype(np.int32))
        else:
            unequal, equal, count = _split(found, x, first)
            rows, equalities = rows + unequal, equalities + equal
            sizes.append(count)
    return Constraints(
        lower=box.lower,
        upper=box.upper,
        rows=_stacked(rows),
        equalities=_stacked(equalities),
        functions=tuple(functions),
        places=tuple(places),
        sizes=tuple(sizes),
        owners=tuple(owners),
        is_misread=is_misread,
    )
