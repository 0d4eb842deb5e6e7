"""From the expressions of an objective and its constraints to one standard form."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..atoms.polyhedral import Nonpositive
from ..core.control import is_traced
from ..kernels.numerics import namespace
from ..linalg.maps import Dense, Map, Pattern, Sparse, add, as_sparse, in_best_form
from .constants import is_false
from .constraints import Constraints, Rows
from .expression import Expression, Term, Unreadable, identity, places_of, span
from .form import OBJECTIVE, Block, Equalities, Form

# Each block is a few dozen array operations in every step, and as many to compile.
_MOST_BLOCKS = 256


class _Forest:
    """Gives each result of an atom with kinks one parent, so that its epigraph variable can be eliminated."""

    def __init__(self, size: int, dtype: Any) -> None:
        self.size, self.dtype, self.is_sound = size, dtype, np.True_
        self.blocks: list[Block] = []
        self.parts: list[list[tuple[Map, int]]] = []  # of each block's matrix, and their first unknowns

    def require(self, holds: Any) -> None:
        if is_false(holds):
            raise Unreadable
        self.is_sound = self.is_sound & namespace(holds).all(holds)

    def children(self, expression: Expression) -> tuple[list[int], list[tuple[Map, int]]]:
        """Blocks for its terms, and the parts of its own matrix."""
        children, parts = [], [(expression.maps[None], 0)] if None in expression.maps else []
        for term in expression.terms:
            self.require(term.is_sound)
            link = expression.maps[term]
            if not term.has_kinks:
                children.append(self.block(term.atom, term.argument, in_best_form(link)))
            elif (
                len((link := as_sparse(link)).values) * term.atom.pieces
                > (term.count + self.size) ** 2 + term.argument.size
            ):
                parts.append((link, self.stand_in(term, link)))
            elif len(link.values):
                children.append(self.private_copy(term, link))
        return children, parts

    def private_copy(self, term: Term, link: Sparse) -> int:
        """A result for each use, with that use's weight taken into the atom."""
        used, argument = link.pattern.columns, term.argument
        argument = argument.take(places_of((term.atom.pieces, term.count))[:, used].ravel())
        atom, factors, is_convex = term.atom.take(used).times(link.values)
        self.require(is_convex)
        if factors is not None:
            argument = argument.scaled(namespace(factors).tile(factors, atom.pieces))
        pattern = Pattern(link.pattern.rows, np.arange(len(used)), (link.shape[0], len(used)))
        unit = Sparse(np.ones(len(used), self.dtype), pattern)
        return self.block(atom, argument, in_best_form(unit) if link.shape[0] == 1 else unit)

    def stand_in(self, term: Term, link: Sparse) -> int:
        """New unknowns that are at least the term's results. That is smaller than a copy for each use."""
        self.require(link.values >= 0)
        first, own = self.size, identity(term.count, self.dtype)
        self.size += term.count
        at = self.block(Nonpositive(), Expression({term: own}, np.zeros(term.count, self.dtype)))
        self.parts[at].append((own.scaled(-own.values), first))
        self.blocks[at] = dataclasses.replace(self.blocks[at], stands_for=first)
        return first

    def block(self, atom: Any, argument: Expression, link: Map | None = None) -> int:
        lowest = None
        if argument.terms and link is not None and (atom.cone is not None or argument.has_kinks):
            # The composition rule: an atom must rise with each entry of its argument that is not affine.
            low, high = (side.reshape(atom.pieces, -1) for side in span(argument))
            count = lambda term: argument.maps[term].entrywise(abs).dot(np.ones(term.count, self.dtype))
            is_affine = (sum(map(count, argument.terms), namespace(low).zeros(low.size, self.dtype)) == 0).reshape(
                low.shape
            )
            atom, signs, rises = atom.rising(low, high)
            self.require(rises | is_affine)
            xp = namespace(signs, low, is_affine)
            argument = (
                argument if isinstance(signs, int) else argument.scaled(xp.broadcast_to(signs, low.shape).ravel())
            )
            lowest = xp.where(is_affine, np.nan, xp.where(signs < 0, -high, low))
        children, parts = self.children(argument)
        at = len(self.blocks)
        if at >= _MOST_BLOCKS:
            raise Unreadable
        self.adopt(children, at)
        has_curves = any(self.blocks[child].atom.cone is None or self.blocks[child].has_curves for child in children)
        offset = argument.offset.reshape(atom.pieces, -1)
        self.blocks.append(Block(atom, None, None, offset, link, lowest, None, bool(children), has_curves))
        self.parts.append(parts)
        return at

    def adopt(self, children: Sequence[int], parent: int) -> None:
        for child in children:
            self.blocks[child] = dataclasses.replace(self.blocks[child], parent=parent)

    def matrix(self, parts: Sequence[tuple[Map, int]]) -> Map | None:
        widened = [part if part.shape[1] == self.size else part.widened(self.size, first) for part, first in parts]
        return in_best_form(add(widened)) if parts else None


def _in_force(rows: Rows) -> tuple[Dense, Any, Any]:
    """A row whose limit is +inf is scaled by zero, so that neither the pattern nor the matrix depends on the limits."""
    xp, is_idle = namespace(rows.limits), rows.limits == np.inf
    if xp is np and not is_idle.any():
        return Dense(rows.matrix), rows.limits, is_idle
    return Dense(rows.matrix, (~is_idle).astype(rows.limits.dtype)), xp.where(is_idle, 0, rows.limits), is_idle


def _bound_rows(constraints: Constraints, is_free: Any, size: int, dtype: Any) -> Expression | None:
    columns, signs, offsets = [], [], []
    for sign, side in ((-1, constraints.lower), (1, constraints.upper)):
        if side is not None:
            is_live = (sign * side < np.inf) & (True if is_free is None else is_free)
            xp = namespace(is_live)
            columns.append(np.flatnonzero(is_live) if xp is np else np.arange(size))
            signs.append(xp.where(is_live, sign, 0).astype(dtype)[columns[-1]])
            offsets.append(xp.where(is_live, -sign * side, -1)[columns[-1]])
    if not sum(map(len, columns)):
        return None
    join = namespace(*signs, *offsets).concatenate
    return Expression({None: Sparse.selecting(np.concatenate(columns), size, join(signs))}, join(offsets))


def assemble(
    objective: Expression, functions: Sequence[Expression], constraints: Constraints, size: int, spare: int
) -> Form:
    """`functions` are those of the constraints. Raises `Unreadable` if a rule of convexity fails."""
    with np.errstate(all="ignore"):
        return _assemble(objective, list(functions), constraints, size, spare)


def _assemble(objective: Expression, inequalities: list, constraints: Constraints, size: int, spare: int) -> Form:
    dtype = objective.offset.dtype
    forest, lower, upper = _Forest(size + spare, dtype), constraints.lower, constraints.upper
    children, parts = forest.children(objective)
    forest.adopt(children, OBJECTIVE)
    if constraints.rows is not None:
        rows, limits, is_idle = _in_force(constraints.rows)
        inequalities.insert(0, Expression({None: rows}, -limits - is_idle.astype(dtype)))
    places = tuple(forest.block(Nonpositive(), expression) for expression in inequalities)
    is_free = None if lower is None or upper is None else lower < upper
    is_free = is_free if is_traced(is_free) or is_free is None or not is_free.all() else None
    bound_rows = _bound_rows(constraints, is_free, size, dtype)
    bounds = None if bound_rows is None else forest.block(Nonpositive(), bound_rows)

    blocks = []
    for block, own in zip(forest.blocks, forest.parts, strict=True):
        matrix = forest.matrix(own)
        blocks.append(dataclasses.replace(block, matrix=matrix, sizes=matrix and matrix.entrywise(abs)))
    slope, extra = forest.matrix(parts), forest.size - size
    padded = lambda array, fill: (
        array
        if array is None or not extra
        else namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], constant_values=fill)
    )
    equalities = None
    if constraints.equalities is not None:
        rows, targets, _ = _in_force(constraints.equalities)
        equalities = Equalities(padded(rows.array(), 0), targets)
    return Form(
        tuple(blocks),
        np.zeros(forest.size, dtype) if slope is None else slope.array()[0],
        objective.offset[0],
        equalities,
        padded(lower, -np.inf),
        padded(upper, np.inf),
        padded(is_free, True),
        forest.is_sound,
        is_traced(forest.is_sound),
        size,
        bounds,
        places,
    )
