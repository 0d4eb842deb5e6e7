"""The test of convexity that comes before a global claim.

The certificate takes the tangents of smooth atoms for lower bounds. The rules of convexity vouch for some of those
atoms. For the others, this looks for a direction in which a tangent may fail, and then for a witness along it.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..atoms.quadratic import Product
from ..atoms.remainder import Curve, Remainder
from ..core.control import repeat, select, when
from ..kernels.numerics import epsilon, finite_or, generic_direction, namespace
from ..lowering.agreement import scale_of
from ..lowering.form import Block, Form, Point, evaluate, weight_of
from ..reading.poles import has_crossed
from .certificate import Primal
from .chords import CHORD_POINTS, Witnessed, witness_along
from .krylov import conjugate_gradients

# Probes lie at these multiples of each unknown's scale, on both sides. The last goes on to a bound, if there is one.
_REACHES = np.array([1 / 2, -1 / 2, 2, -2, 16, -16])
# They stop short of a bound, on which a barrier is not finite.
_TO_BOUND = 63 / 64
# Conjugate gradients end after so many products, or when what is left of a generic vector hides no direction.
_MOST_PRODUCTS, _LEFT = 200, 1e-3


class _Tangent(NamedTuple):
    """A smooth block whose tangent at the answer enters the proof, with its weight there."""

    at: int
    block: Block
    weight: Array


def _tangents(form: Form, slopes: list, of_objective: Array) -> Iterator[_Tangent]:
    for at, block in enumerate(form.blocks):
        if block.atom.cone is None:
            yield _Tangent(at, block, weight_of(block, slopes, of_objective))


def _is_curved(block: Block) -> bool:
    """Whether it is smooth, and its Hessian changes from point to point."""
    return block.atom.cone is None and (block.has_children or not block.atom.is_quadratic)


def _is_vouched_for(tangent: _Tangent) -> Any:
    """Whether the rules of convexity show that the tangent lies under its weighted atom."""
    block = tangent.block
    if isinstance(block.atom, Remainder | Product) or (block.has_children and block.lowest is None):
        return np.False_
    return block.atom.times(tangent.weight)[2].all()


def _shortfalls(tangent: _Tangent, here: Point, there: Point) -> Array:
    """For each result, the share of its terms by which it lies under its tangent; or 1 if it curves downward."""
    first, second = here.expansions[tangent.at], there.expansions[tangent.at]
    assert first is not None and second is not None
    xp, rises = namespace(here.x), first.slope * (there.arguments[tangent.at] - here.arguments[tangent.at])
    under = xp.sign(tangent.weight) * (first.value + rises.sum(axis=0) - second.value)
    shares = finite_or(under / (abs(first.value) + abs(rises).sum(axis=0) + abs(second.value)))
    shares = xp.where(shares > epsilon(shares) ** 0.5, shares, 0)
    if isinstance(tangent.block.atom, Curve):
        shares = xp.where(tangent.weight * second.curvature[0] < 0, 1, shares)
    return shares * _is_beside(first, second)


def _is_beside(first: Any, second: Any) -> Any:
    """Whether no pole lies between two expansions."""
    return np.True_ if first is None or first.sides is None else ~has_crossed(first.sides, second.sides)


def _readers(block: Block, is_short: Array) -> Array:
    """Which unknowns move those results of a block."""
    if block.has_children or block.offset.shape[1] != is_short.size:
        return is_short.any()
    rows = namespace(is_short).broadcast_to(is_short, block.offset.shape)
    return block.sizes.transposed_dot(rows.ravel().astype(block.offset.dtype)) > 0


def _across_the_bounds(form: Form, here: Point, tangents: list[_Tangent]) -> Array:
    """The way to the probe at which a tangent fails most, in the unknowns that make it fail; or zeros."""
    xp, x = namespace(here.x), here.x
    steps = np.sign(generic_direction(x)) * scale_of(x)
    below, above = (xp.full_like(x, np.inf) if side is None else abs(x - side) for side in (form.lower, form.upper))

    def probe(index: Any, worst: tuple[Array, Array]) -> tuple[Array, Array]:
        move = xp.asarray(_REACHES, x.dtype)[index] * steps
        room = _TO_BOUND * xp.where(move < 0, below, above)
        goes_on = (index >= len(_REACHES) - 2) & (room < np.inf)
        move = xp.sign(move) * xp.where(goes_on, room, xp.minimum(abs(move), room))
        there = evaluate(form, form.rolled_out(x + move))
        shortfalls = [_shortfalls(tangent, here, there) for tangent in tangents]
        most = functools.reduce(xp.maximum, (shares.max() for shares in shortfalls))
        if xp is np and most <= worst[0]:
            return worst
        pairs = zip(tangents, shortfalls, strict=True)
        moves = functools.reduce(operator.or_, (_readers(tangent.block, shares > 0) for tangent, shares in pairs))
        return select(most > worst[0], (most, xp.where(moves, move, 0)), worst)

    return repeat(len(_REACHES), probe, (0 * x[0], 0 * x))[1]


def _hessian_dot(here: Point, tangents: list[_Tangent], v: Array) -> Array:
    """The Hessian times v, of the weighted atoms that read x directly, but for a few that are convex by themselves."""
    total = 0 * v
    for at, block, weight in tangents:
        expansion: Any = here.expansions[at]
        if block.has_children or expansion.coupling is not None or expansion.frame is not None:
            continue
        du = block.linear(v)
        if expansion.curvature is not None:
            image = weight * expansion.curvature * du
        elif isinstance(block.atom, Product):
            image = weight * du[::-1]
        else:
            image = block.atom.hessian_dot(here.arguments[at], weight, du.ravel())
        total = total + block.matrix.transposed_dot(image.ravel())
    return total


def _downward(form: Form, here: Point, tangents: list[_Tangent], lengths: Array) -> tuple[Array, Array]:
    """A direction of negative curvature, by conjugate gradients, or zeros; and the products that it took."""
    xp = namespace(here.x)
    scales = lengths if form.is_free is None else lengths * form.is_free
    product = lambda v: scales * _hessian_dot(here, tangents, scales * v)
    generic = xp.asarray(generic_direction(lengths))
    cg = conjugate_gradients(product, generic, lambda _: _LEFT / generic.size**0.5, _MOST_PRODUCTS)  # type: ignore[arg-type, return-value]
    return xp.where(cg.curves_downward, scales * cg.last_direction / abs(cg.last_direction).max(), 0), cg.steps


def _counts(form: Form, slopes: list, here: Point, there: Primal) -> Array:
    """Which functions need be convex at a point: those that the proof rests on, where the other constraints let x go.

    So a constraint may keep x in the domain of a function that is convex only there, as x ≥ 0 does for x³.
    """
    xp, point = namespace(here.x), there.point
    is_inside = functools.reduce(operator.and_, map(_is_beside, here.expansions, point.expansions), xp.asarray(True))
    holds = [
        (point.arguments[at] <= xp.maximum(here.arguments[at], 0) + there.errors[at]).all() for at in form.constraints
    ]
    broken = sum(~flag for flag in holds)
    of_rows = [(slopes[at][0] != 0) & (broken == ~own) for at, own in zip(form.constraints, holds, strict=True)]
    return xp.concatenate([xp.asarray(broken == 0)[None], *of_rows]) & is_inside


def needs_a_test(form: Form, is_hessian_seen: bool) -> bool:
    """Whether there is anything to test. A Hessian `is_hessian_seen` if the solve has factored it at the answer."""
    return any(map(_is_curved, form.blocks)) or (None in form.cones and not is_hessian_seen)


def seek_witness(
    form: Form, x: Array, slopes: list, of_objective: Array, lengths: Array, is_hessian_seen: bool
) -> tuple[Witnessed, Array]:
    """Seek a witness against the claim that rests on those `slopes` at x. Also returns the queries that it took."""
    xp, tangents = namespace(x), list(_tangents(form, slopes, of_objective))
    is_doubtful = lambda some: ~functools.reduce(operator.and_, map(_is_vouched_for, some), xp.asarray(True))
    here = functools.cache(lambda: evaluate(form, x))
    direction, queries = 0 * x, xp.zeros((), np.int32)
    if xp is not np:
        here()  # outside the branches, which share it
    if not is_hessian_seen:
        seek = lambda _: _downward(form, here(), tangents, lengths)
        direction, queries = when(is_doubtful(tangents), seek, (direction, queries))
    if curved := [tangent for tangent in tangents if _is_curved(tangent.block)]:
        seek = lambda _: (_across_the_bounds(form, here(), curved), queries + len(_REACHES))
        direction, queries = when(is_doubtful(curved) & ~direction.any(), seek, (direction, queries))
    along = lambda _: witness_along(form, x, direction, lengths, functools.partial(_counts, form, slopes, here()))
    return when(direction.any(), along, Witnessed.nothing(x)), queries + CHORD_POINTS * direction.any().astype(np.int32)
