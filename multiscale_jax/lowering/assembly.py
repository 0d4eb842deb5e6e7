"""From the expressions of an objective and its constraints to one standard form."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..atoms.ordered import LargestSums, Rule, RunningMaximum
from ..atoms.polyhedral import Hinge, Nonpositive
from ..core.control import held_fixed, is_traced
from ..kernels.numerics import namespace
from ..linalg.maps import Map, Sparse, add, as_sparse, entries_of, identity, in_best_form, stacked, summing
from ..linalg.pattern import Pattern
from .constants import is_false
from .constraints import Constraints, Rows
from .expression import Expression, Latent, Term, Unreadable, joined, places_of, span, total
from .form import OBJECTIVE, Block, Equalities, Form, States
from .merging import merged

# A sorted sum has a hinge for each entry and each step in its weights, and a solve keeps two kilobytes for each hinge.
# It may have this many, or a few for each entry.
_MOST_HINGES, _HINGES_PER_ENTRY = 2**21, 8
# Past that it is a black box, up to this many unknowns. In more, a bundle would take hours.
_MOST_FOR_A_BUNDLE = 1000

Parts = list[tuple[Map, int]]  # of a matrix, each with its first unknown


class _NotByTheRules(Unreadable):
    """A rule of convexity fails, for a term that is yet to be named."""


class _Forest:
    """Gives each result of an atom with kinks one parent, so that its epigraph variable can be eliminated."""

    def __init__(self, size: int, dtype: Any) -> None:
        self.size, self.dtype, self.is_sound = size, dtype, np.True_
        self.count = size  # of the unknowns that it starts with
        self.blocks: list[Block] = []
        self.parts: list[Parts] = []  # of each block's matrix
        self.firsts: dict[Latent | None, int] = {None: 0}  # of each source's unknowns
        self.states: list[tuple[Latent, Parts]] = []  # and the matrices of their equalities

    def require(self, holds: Any) -> None:
        if is_false(holds):
            raise _NotByTheRules
        self.is_sound = self.is_sound & namespace(holds).all(holds)

    def first_of(self, source: Any) -> int:
        """Unknowns get their places when they are first read, after those that they follow from."""
        if source not in self.firsts:
            drive = source.drive and self.children(-source.drive)[1]
            self.firsts[source], self.size = self.size, self.size + source.count
            if source.drive:
                own = add([identity(source.count, self.dtype), source.recurrence.feedback.entrywise(operator.neg)])
                self.states.append((source, [*drive, (own, self.firsts[source])]))
        return self.firsts[source]

    def children(self, expression: Expression) -> tuple[list[int], Parts]:
        """Blocks for its terms, and the parts of its own matrix."""
        expression = merged(expression)
        children: list[int] = []
        parts = [(rows, self.first_of(key)) for key, rows in expression.maps.items() if not isinstance(key, Term)]
        for term in expression.terms:
            try:
                blocks, rows = self.of_term(term, expression.maps[term])
            except _NotByTheRules:
                raise Unreadable(f"{term.operation}, which the rules do not show to be convex") from None
            children, parts = children + blocks, parts + rows
        return children, parts

    def of_term(self, term: Term, read_by: Map) -> tuple[list[int], Parts]:
        """The block that stands for a term, or the part of the matrix, or both."""
        self.require(term.is_sound)
        if not term.has_kinks:
            return [self.block(term.atom, term.argument, in_best_form(read_by))], []
        link = as_sparse(read_by)
        if isinstance(term.atom, LargestSums):
            hinges, levels = self.above_levels(term, link)
            return [hinges], [levels]
        if isinstance(term.atom, RunningMaximum):
            return [], [self.above(term.argument, link, term.atom.pieces)]
        # Unknowns that stand for its results may be fewer than a copy for each use.
        if len(link.values) * term.atom.pieces > (term.count + self.size) ** 2 + term.argument.size:
            return [], [self.above(term.results(), link, 1)]
        return [self.private_copy(term, link)], []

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

    def above(self, entries: Expression, link: Sparse, steps: int) -> tuple[Sparse, int]:
        """New unknowns that are at least the entries, and at least those of the step before, as `link` reads them."""
        self.require(link.values >= 0)
        latent, width = Latent(entries.size), entries.size // steps
        own, every = latent.expression(self.dtype), np.arange(entries.size)
        rises = [total([own.take(every[:-width]), -own.take(every[width:])])] if steps > 1 else []
        at = self.block(Nonpositive(), joined([total([entries, -own]), *rises]))
        self.blocks[at] = dataclasses.replace(self.blocks[at], rule=Rule(self.firsts[latent], latent.count, steps))
        return link, self.firsts[latent]

    def too_many(self, operation: str, hinges: int) -> Exception:
        if self.count <= _MOST_FOR_A_BUNDLE:
            return Unreadable(f"{operation} with so many distinct weights")
        return ValueError(
            f"This {operation} needs {hinges:,} hinges, one for each entry and each distinct weight, and the limit is "
            f"{_MOST_HINGES:,}. Round the weights to fewer values, or pass method=ParallelBundle() to "
            "minimize_nonsmooth, which is slow in so many unknowns."
        )

    def above_levels(self, term: Term, link: Sparse) -> tuple[int, tuple[Sparse, int]]:
        """For each sum that `link` reads, the hinges above a level of its own; and the levels' part of the matrix."""
        self.require(link.values >= 0)
        pieces, uses, entries = term.atom.pieces, len(link.values), term.argument
        count, xp = entries.size // pieces, namespace(link.values)
        ranks, columns = np.divmod(link.pattern.columns, count)
        if pieces * uses > max(_MOST_HINGES, _HINGES_PER_ENTRY * entries.size):
            raise self.too_many(term.operation, pieces * uses)
        if (
            uses > 2 * count and sum(map(entries_of, entries.maps.values())) > 4 * entries.size
        ):  # short rows are cheaper to repeat
            entries = entries.as_unknowns()
        latent, owners = Latent(uses), np.tile(np.arange(uses), pieces)
        excess = total(
            [entries.take(places_of((pieces, count))[:, columns].ravel()), -latent.expression(self.dtype).take(owners)]
        )
        added = summing(link.pattern.rows[owners], link.shape[0], np.ones(len(owners), self.dtype))
        weights = link.values[owners]
        at = self.block(
            Hinge(xp.stack([0 * weights, weights])), excess, in_best_form(added) if link.shape[0] == 1 else added
        )
        rule = Rule(self.firsts[latent], uses, ranks=tuple((ranks + 1).tolist()))
        self.blocks[at] = dataclasses.replace(self.blocks[at], rule=rule)
        costs = summing(link.pattern.rows, link.shape[0], link.values * (ranks + 1).astype(self.dtype))
        return at, (costs, rule.first)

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
            lowest = held_fixed(xp.where(is_affine, np.nan, xp.where(signs < 0, -high, low)))
        children, parts = self.children(argument)
        at = len(self.blocks)
        self.adopt(children, at)
        has_curves = any(self.blocks[child].atom.cone is None or self.blocks[child].has_curves for child in children)
        offset = argument.offset.reshape(atom.pieces, -1)
        self.blocks.append(Block(atom, None, None, offset, link, lowest, None, bool(children), has_curves))
        self.parts.append(parts)
        return at

    def adopt(self, children: Sequence[int], parent: int) -> None:
        for child in children:
            self.blocks[child] = dataclasses.replace(self.blocks[child], parent=parent)

    def matrix(self, parts: Parts) -> Any:
        widened = [part if part.shape[1] == self.size else part.widened(self.size, first) for part, first in parts]
        return in_best_form(add(widened)) if parts else None

    def equalities(self, given: Rows | None) -> tuple[Equalities | None, tuple[States, ...]]:
        parts, states = [] if given is None else [([((rows := _in_force(given))[0], 0)], rows[1])], []
        for latent, own in self.states:
            states.append(States(latent.recurrence, self.firsts[latent], sum(len(targets) for _, targets in parts)))
            parts.append((own, latent.drive.offset))
        if not parts:
            return None, ()
        matrix, targets = stacked([self.matrix(own) for own, _ in parts]), [targets for _, targets in parts]
        return Equalities(matrix, matrix.entrywise(abs), namespace(*targets).concatenate(targets)), tuple(states)


def _in_force(rows: Rows) -> tuple[Map, Any, Any]:
    """A row whose limit is +inf is scaled by zero, so that neither the pattern nor the matrix depends on the limits."""
    xp, is_idle = namespace(rows.limits), rows.limits == np.inf
    if xp is np and not is_idle.any():
        return rows.matrix, rows.limits, is_idle
    return rows.matrix.scaled((~is_idle).astype(rows.limits.dtype)), xp.where(is_idle, 0, rows.limits), is_idle


def _without_idle_rows(excess: Expression) -> Expression:
    """A function of x that must not be positive. A row whose limit is infinite becomes the constant −1."""
    xp, is_idle = namespace(excess.offset), excess.offset == -np.inf
    if xp is np and not is_idle.any():
        return excess
    return Expression(excess.scaled(~is_idle).maps, xp.where(is_idle, -1, excess.offset))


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
    inequalities = list(map(_without_idle_rows, inequalities))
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
    owners = (-1,) * (constraints.rows is not None) + constraints.owners
    slope, extra = forest.matrix(parts), forest.size - size
    padded = lambda array, fill: (
        array
        if array is None or not extra
        else namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], constant_values=fill)
    )
    return Form(
        tuple(blocks),
        np.zeros(forest.size, dtype) if slope is None else slope.array()[0],
        objective.offset[0],
        *forest.equalities(constraints.equalities),
        padded(lower, -np.inf),
        padded(upper, np.inf),
        padded(is_free, True),
        forest.is_sound,
        is_traced(forest.is_sound),
        size,
        bounds,
        places,
        owners + (-1,) * (len(places) - len(owners)),
    )
