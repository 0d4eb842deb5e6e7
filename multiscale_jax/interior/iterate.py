"""A primal and dual iterate, and a move from it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax import Array

from ..kernels.numerics import namespace, tiny
from ..lowering.form import Form
from .system import Direction

_MANY_ROWS, _LARGE = 128, 200


class Iterate(NamedTuple):
    """Epigraph variables t, slacks s and multipliers z for each block that has them, and y for the equalities."""

    x: Array
    t: list
    s: list
    z: list
    y: Any


class Move(NamedTuple):
    direction: Direction
    ds: list
    dz: list


def leaps(form: Form) -> bool:
    """Whether the first step is a new start, after which x may lie outside its bounds until the residuals are closed.

    Chains of constraints carry x and the multipliers far beyond what any one row shows. A few rows form no long chain.
    """
    rows = sum(form.blocks[at].offset.size for at in form.constraints) + form.given_equalities
    is_polyhedral = any(form.cones) and not form.has_curved_cones
    return rows > _MANY_ROWS and form.order > _LARGE and form.is_quadratic_program and is_polyhedral


def cones(form: Form, *lists: list) -> Iterator[tuple]:
    """The cone of each block that has one, and the block's items of `lists`."""
    return (items for items in zip(form.cones, *lists, strict=True) if items[0])


def for_cones(form: Form, fn: Callable[..., Any], *lists: Any) -> list:
    """`fn(atom, *items)` for each block with a cone, and `None` for the others."""
    return [fn(*items) if items[0].cone else None for items in zip(form.atoms, *lists, strict=True)]


def gap_of(form: Form, s: list, z: list, zero: Array) -> Array:
    return sum((namespace(a, b).vdot(a, b) for _, a, b in cones(form, s, z)), zero)


def degree_of(form: Form, s: list) -> int:
    return max(1, sum(cone.degree(slack) for cone, slack in cones(form, s)))


def equality_residual(form: Form, x: Array) -> Any:
    return form.equalities and form.equalities.matrix.dot(x) - form.equalities.targets


def moved(values: list, changes: list, length: Any) -> list:
    return [None if value is None else value + length * change for value, change in zip(values, changes, strict=True)]


def advanced(form: Form, now: Iterate, move: Move, primal: Array, dual: Array) -> Iterate:
    inside = lambda atom, v: atom.cone.at_least(v, tiny(v))
    s, z = (for_cones(form, inside, moved(*pair)) for pair in ((now.s, move.ds, primal), (now.z, move.dz, dual)))
    y = None if now.y is None else now.y + dual * move.direction.dy
    x = now.x + primal * move.direction.dx
    return Iterate(x if leaps(form) else form.clip(x), moved(now.t, move.direction.dt, primal), s, z, y)
