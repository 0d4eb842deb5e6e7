"""The check of the reading: whether a standard form is the user's program. No claim stands unless it is.

The certificate proves the form. So the form is compared with the user's own objective and constraints, to rounding,
at the answer and at a few other points.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.control import record, static
from ..kernels.numerics import namespace
from ..lowering.agreement import Comparison, compare, points_about
from ..lowering.form import OBJECTIVE, Form, evaluate
from ..reading.tracing import Traced
from .certificate import assess, excesses


@record
class Source:
    """The user's functions behind a form."""

    objective: Traced | None  # `None` if the library wrote that part of the form itself
    functions: tuple[Traced, ...]  # of the constraints
    is_misread: Any  # whether one of those that were read as a matrix is known to differ from it
    first: int = static()  # the place of the first function among the form's constraints
    # If the objective gives losses, which are the arguments of the form's one top atom: their value, as a pytree.
    of_losses: jax.tree_util.Partial | None = None

    def value(self, results: Array) -> Array:
        """From the objective's flat results."""
        return results[0] if self.of_losses is None else self.of_losses(results)

    @property
    def is_opaque(self) -> bool:
        return any(fn.is_opaque for fn in (self.objective, *self.functions) if fn is not None)


class Reading(NamedTuple):
    agrees: Array
    is_finite: Array  # whether the user's functions are at x
    objective: Any  # its results there
    violation: Array


def _at_each(fn: Callable[[Array], Any], points: Array) -> Any:
    if namespace(points) is not np:
        return jax.vmap(fn)(points)
    return [np.array(rows) for rows in zip(*map(fn, points), strict=True)]


def _padded(form: Form, x: Array) -> Array:
    """The form's unknowns at the user's x."""
    extra = form.slope.size - form.count
    return form.rolled_out(namespace(x).concatenate([x, np.zeros(extra, x.dtype)])) if extra else x


def _by_function(form: Form, source: Source, of_value: Array, of_arguments: list) -> list:
    """Of the form's figures, those that stand for the objective's results and for each constraint's."""
    if source.of_losses is not None:
        (of_value,) = (u for u, block in zip(of_arguments, form.blocks, strict=True) if block.parent == OBJECTIVE)
    blocks = form.constraints[source.first :][: len(source.functions)]
    return [of_value.ravel(), *(of_arguments[at].ravel() for at in blocks)]


def _compared(form: Form, source: Source, points: Array) -> tuple[list[Comparison | None], list[Array]]:
    """The objective and each constraint against the form; and by how much the first point breaks each of its rows."""

    def read_at(x: Array) -> list:
        point = evaluate(form, _padded(form, x))
        return [*_by_function(form, source, point.value, point.arguments), *excesses(form, point)]

    def errors_at(x: Array) -> list:
        primal = assess(form, _padded(form, x), namespace(x).ones_like(form.slope))
        return _by_function(form, source, primal.noise, primal.errors)

    functions = source.objective, *source.functions
    read, errors = _at_each(read_at, points), functools.cache(lambda: _at_each(errors_at, points))
    of = lambda at, fn: fn and compare(fn, points, read[at], lambda: errors()[at])
    return [of(at, fn) for at, fn in enumerate(functions)], [rows[0] for rows in read[len(functions) :]]


def _points(form: Form, x: Array) -> Array:
    return points_about(x, *(None if side is None else side[: form.count] for side in (form.lower, form.upper)))


def agrees_about(form: Form, source: Source, x: Array) -> Array:
    """Whether the two agree at points about x.

    Where only one of them is finite, a point lies outside a domain or overflows, which shows nothing.
    """
    comparisons = filter(None, _compared(form, source, _points(form, x)[1:])[0])
    return ~functools.reduce(operator.or_, (found.differs.any() for found in comparisons))


def check_answer(form: Form, source: Source, x: Array) -> Reading:
    """Compare the two at x, where both must be finite or neither, and at points about it.

    A callback may be costly, or raise outside its domain, so it is asked nowhere else.
    """
    xp = namespace(x)
    comparisons, broken = _compared(form, source, x[None] if source.is_opaque else _points(form, x))
    differs, is_finite = xp.asarray(source.is_misread), xp.asarray(True)
    for at, found in enumerate(comparisons):
        if found is not None:
            is_idle = (found.values[0] == -np.inf) & (at > 0)  # a row whose limit is infinite
            differs = differs | found.differs.any() | (found.is_one_sided[0] & ~is_idle).any()
            is_finite = is_finite & (xp.isfinite(found.values[0]) | is_idle).all()
    objective, *functions = (found and found.values[0] for found in comparisons)
    broken[source.first : source.first + len(functions)] = functions  # type: ignore[assignment]
    violation = functools.reduce(xp.maximum, (rows.max() for rows in broken), xp.zeros((), x.dtype))
    return Reading(~differs, is_finite, objective, violation)
