"""Goldfarb and Idnani's dual method (Mathematical Programming 27, 1983), for an identity Hessian.

It departs from their implementation in how it holds the factors: as one square table, which a pivot changes by rank
two, with no rotations in sequence. Each active constraint owns a row of it, that of their N*. The other rows are an
orthonormal basis of the face, as their J₂ is.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import first_of, for_any_member, for_each_member, steps_per_test
from ..core.reductions import at_largest, reduced
from ..kernels.blocks import take_rows
from ..kernels.numerics import epsilon, huge

# A constraint joins and leaves about once. Far more pivots than that are a cycle, which the next round breaks.
_PIVOTS_A_ROW = 4


class Kind(enum.IntEnum):
    INACTIVE = 0
    IMPLIED = 1  # by the active constraints, to rounding
    JOINING = 2
    CONTRADICTING = 3  # the active constraints
    ACTIVE = 4


class Face(NamedTuple):
    table: Array
    owners: Array  # of its rows: a constraint, or −1
    kinds: Array  # of the constraints

    @staticmethod
    def empty(size: int, count: int, dtype: np.dtype) -> "Face":
        return Face(jnp.eye(size, dtype=dtype), jnp.full(size, -1, np.int32), jnp.zeros(count, np.int32))

    @property
    def is_free(self) -> Array:
        return self.owners < 0

    def has(self, kind: Kind) -> Array:
        return self.kinds == kind.value

    def by_row(self, of_constraints: Array) -> Array:
        """Each row of the table gets its owner's entry, or zero."""
        return jnp.where(self.is_free, 0, take_rows(of_constraints, jnp.maximum(self.owners, 0)))

    def by_constraint(self, of_rows: Array) -> Array:
        """The inverse of `by_row`."""
        return (np.arange(len(self.kinds), dtype=np.int32)[:, None] == self.owners).astype(of_rows.dtype) @ of_rows


class Normals(NamedTuple):
    """diag(by_row)·matrix·diag(by_column), in whose rows the sizes add up to one. A batch may share the matrix."""

    by_row: Array
    matrix: Array
    by_column: Array

    def dot(self, move: Array) -> Array:
        return self.by_row * (self.matrix @ (self.by_column * move))


class Rules(NamedTuple):
    """What stays the same from pivot to pivot."""

    normals: Normals
    inequalities: int  # which come first
    tolerances: Array
    doubt: Array  # a normal within so many roundings of the active ones' span lies in it
    only_drops: Array  # the constraints whose multipliers are negative


class Pivoted(NamedTuple):
    face: Face
    move: Array
    multipliers: Array  # by the table's rows. After a contradiction, they show it.
    joining: Array  # the multiplier of the constraint that is not yet active
    excess: Array  # of each constraint after the move
    pivots: Any


def _most_violated(rules: Rules, now: Pivoted) -> list[Array]:
    """Step 1, as `at_largest`. Equalities go first, whether they hold or not. After a contradiction nothing does."""
    face, excess, most = now.face, now.excess, huge(now.excess)
    scores = jnp.where(excess > rules.tolerances, excess, 0)
    if rules.inequalities < len(excess):
        is_due = (np.arange(len(excess)) >= rules.inequalities) & ((rules.normals.by_row != 0) | (excess != 0))
        scores = jnp.where(is_due, most / 2, scores)
    cases = (face.has(Kind.INACTIVE), scores), (face.has(Kind.JOINING), most), (face.has(Kind.CONTRADICTING), np.inf)
    return at_largest(first_of(*cases, otherwise=0), excess, rules.tolerances, rules.normals.by_row)


def _changed_table(
    face: Face, image: Array, z: Array, squares: Array, place: Array, adds: Array, drops: Array
) -> Array:
    """Row `place` is given to the constraint whose normal has that `image`, or is taken from its owner."""
    row, is_own = take_rows(face.table, place), np.arange(len(image), dtype=np.int32) == place
    # To add it, Householder's reflection turns that row of the basis to z.
    products, own = face.table @ row, take_rows(image, place)
    length = jnp.where(own < 0, -1, 1) * jnp.sqrt(squares)
    reflected = image / (squares + own * length)
    by_z, by_row = jnp.where(face.is_free, reflected, image / squares), jnp.where(face.is_free, length * reflected, 0)
    # To drop it, the other owners' rows lose their parts along its row, which joins the basis.
    stretch = lax.rsqrt(take_rows(products, place))
    by_row = jnp.where(drops, jnp.where(face.is_free, 0, products * stretch**2), jnp.where(adds, by_row, 0))
    changed = face.table - jnp.where(adds, by_z, 0)[:, None] * z - by_row[:, None] * row
    return jnp.where(is_own[:, None] & (adds | drops), jnp.where(adds, z / squares, stretch * row), changed)


def _pivot(rules: Rules, now: Pivoted) -> tuple[Pivoted, Array]:
    """Also whether it found anything to do."""
    face, multipliers, places = now.face, now.multipliers, np.arange(len(now.move), dtype=np.int32)
    score, joining, violation, tolerance, scale = _most_violated(rules, now)
    sign = jnp.where(violation < 0, -1, 1).astype(violation.dtype) if rules.inequalities < len(now.excess) else 1

    # Step 2a: the directions z, in the primal space, and r, which is the image's entries in the owned rows.
    image = face.table @ (scale * take_rows(rules.normals.matrix, joining) * rules.normals.by_column)
    in_basis, r = jnp.where(face.is_free, image, 0), jnp.where(face.is_free, 0, sign * image)
    squares, total, implied, free_row = reduced(
        [in_basis**2, abs(r), abs(r) * face.by_row(rules.tolerances)], [face.is_free * places]
    )
    noise = rules.doubt * epsilon(image) * (1 + total)
    z, is_dependent = in_basis @ face.table, squares <= noise**2

    # Step 2b: the full step meets the constraint, and the partial step ends where a multiplier reaches zero.
    may_leave = ~face.is_free & (face.owners < rules.inequalities)
    ratios = jnp.where(r > noise, jnp.maximum(multipliers, 0) / r, np.inf)
    ratios = jnp.where(rules.only_drops, jnp.where(multipliers < 0, 0, np.inf), ratios)
    partial, leaving, owner = at_largest(jnp.where(may_leave, -ratios, -np.inf), face.owners)
    partial, full = -partial, jnp.where(is_dependent | rules.only_drops, np.inf, abs(violation) / squares)
    tries = (score > 0) & (score < np.inf) & ~rules.only_drops
    steps = tries & ~(is_dependent & (abs(violation) <= tolerance + implied))
    drops = (steps | rules.only_drops) & (partial < full)
    adds, contradicts = steps & ~drops & (full < np.inf), steps & ~drops & (full == np.inf)

    # Step 2c: move, and add or drop a constraint.
    length = jnp.where(adds | drops, jnp.minimum(partial, full), 0)
    primal, place = jnp.where(is_dependent, 0, sign * length), jnp.where(drops, leaving, free_row)
    gained, is_changed = now.joining + sign * length, (places == place) & (adds | drops)
    multipliers = jnp.where(is_changed, adds * gained, multipliers - length * r)
    kind = first_of(
        (adds, Kind.ACTIVE), (drops, Kind.JOINING), (contradicts, Kind.CONTRADICTING), otherwise=Kind.IMPLIED
    )
    constraints = np.arange(len(face.kinds), dtype=np.int32)
    kinds = jnp.where(tries & (constraints == joining), kind.astype(np.int32), face.kinds)
    face = Face(
        _changed_table(face, image, z, squares, place, adds, drops),
        jnp.where(is_changed, jnp.where(adds, joining, -1), face.owners),
        jnp.where(drops & (constraints == owner), Kind.INACTIVE.value, kinds),
    )
    return Pivoted(
        face,
        now.move - primal * z,
        jnp.where(contradicts, jnp.where(abs(r) > noise, -r, 0), multipliers),
        first_of((contradicts, sign), (drops, gained), (tries, 0), otherwise=now.joining),
        now.excess - primal * rules.normals.dot(z),
        now.pivots + (adds | drops),
    ), tries | drops


def pivot_to_optimum(rules: Rules, start: Pivoted) -> Pivoted:
    """From the minimizer on a face. A pass changes nothing for a member that is done, so a batch needs no mask."""
    most = _PIVOTS_A_ROW * (len(start.move) + len(start.excess))

    @jax.jit
    def one_pass(carry: tuple) -> tuple:
        now, is_busy = _pivot(rules, carry[0])
        return now, for_any_member(is_busy & (now.pivots < most))

    # So the passes past the end need none either. They may exceed `most` by a few.
    stride = steps_per_test()
    passes = one_pass if stride == 1 else functools.partial(lax.fori_loop, 0, stride, lambda _, carry: one_pass(carry))
    return lax.while_loop(lambda carry: carry[1], passes, (for_each_member(start), np.True_))[0]
