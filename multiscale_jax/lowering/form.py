"""The standard form: minimize a sum of atoms of affine maps, subject to more such sums being at most zero.

It is a forest, stored children first. A block is an atom of u = A·x + b + Σ link·(a child's results). Its own
results go to its parent, or to the objective. A constraint is a block with no results.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from ..atoms.atom import Expansion
from ..atoms.ordered import Rule
from ..core.control import record, set_at, static
from ..kernels.numerics import clip
from ..linalg.maps import Map
from ..linalg.recurrence import Recurrence
from ..linalg.sparse import Factors

OBJECTIVE = -1


@record
class Block:
    atom: Any
    matrix: Any  # `None` if it reads x only through its children
    sizes: Any  # of the matrix's entries
    offset: Array
    link: Any = None  # from its results to its parent's flat u
    lowest: Any = None  # where a child has kinks, the least that u can be; elsewhere NaN
    parent: int | None = static(default=None)
    has_children: bool = static(default=False)
    has_curves: bool = static(default=False)  # among its descendants
    rule: Rule | None = static(default=None)  # for unknowns of its own

    @property
    def is_constraint(self) -> bool:
        return self.parent is None

    def linear(self, x: Array) -> Array:
        """A·x."""
        return 0 * self.offset if self.matrix is None else self.matrix.dot(x).reshape(self.offset.shape)


class Equalities(NamedTuple):
    matrix: Map
    sizes: Map
    targets: Array


@record
class States:
    """Unknowns from `first` on, which the equalities from `row` on tie to those before them."""

    recurrence: Recurrence
    first: int = static()
    row: int = static()


@record
class Form:
    blocks: tuple[Block, ...]
    slope: Any
    constant: Array
    equalities: Equalities | None  # the user's, and then those of the states
    states: tuple[States, ...]
    lower: Any
    upper: Any
    is_free: Any  # `None` if no unknown's bounds meet
    is_sound: Any  # whether the atoms are the user's functions, and convex
    may_be_unsound: bool = static()  # since that depends on traced data
    count: int = static()  # of the user's unknowns, which come first
    bounds: int | None = static()  # the block that holds them
    constraints: tuple[int, ...] = static()  # the blocks of the user's inequalities
    owners: tuple[int, ...] = static()  # their places among the user's constraints; −1 for linear rows and the radius
    factors: Factors = static(default_factory=Factors)

    @functools.cached_property
    def atoms(self) -> list:
        return [block.atom for block in self.blocks]

    @functools.cached_property
    def cones(self) -> list:
        return [atom.cone for atom in self.atoms]

    @functools.cached_property
    def is_quadratic_program(self) -> bool:
        """Whether the optimality conditions are linear but for complementarity, so that no step needs a search."""
        return all(block.atom.cone or (block.atom.is_quadratic and block.parent == OBJECTIVE) for block in self.blocks)

    @functools.cached_property
    def has_curved_cones(self) -> bool:
        return any(cone.is_curved for cone in self.cones if cone)

    @property
    def may_be_infeasible(self) -> bool:
        return bool(self.constraints) or self.given_equalities > 0

    @property
    def order(self) -> int:
        """Of its Newton system."""
        return self.slope.size + (0 if self.equalities is None else len(self.equalities.targets))

    @property
    def given_equalities(self) -> int:
        return self.states[0].row if self.states else len(self.equalities.targets) if self.equalities else 0

    def rolled_out(self, x: Array) -> Array:
        """With the states that the user's unknowns lead to."""
        for states in self.states:
            (matrix, _, targets), count = self.equalities, states.recurrence.feedback.shape[0]  # type: ignore[misc]
            own = slice(states.first, states.first + count)
            drive = (targets - matrix.dot(set_at(x, own, 0)))[states.row : states.row + count]
            x = set_at(x, own, states.recurrence.states(drive))
        return x

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper)


class Flow:
    """What children pass up to their parents, on the way from the leaves to the objective."""

    def __init__(self) -> None:
        self.sums: dict[int | None, Any] = {}

    def add(self, block: Block, results: Any, link: Any = None) -> None:
        if not block.is_constraint:
            more = (link or block.link).dot(results)
            self.sums[block.parent] = self.sums[block.parent] + more if block.parent in self.sums else more

    def into(self, at: int, own: Any) -> Array:
        return own + self.sums[at].reshape(own.shape) if at in self.sums else own


def weight_of(block: Block, slopes: Sequence[Any], of_objective: Array) -> Any:
    """What a unit of each of its results costs, given its parent's slope y."""
    if block.parent is None:
        return None
    return block.link.transposed_dot(of_objective[None] if block.parent == OBJECTIVE else slopes[block.parent].ravel())


def weighted(block: Block, slope: Array, weight: Array) -> Array:
    """A smooth atom's y. A remainder's results all read one column."""
    return slope * weight if slope.shape == block.offset.shape else (slope @ weight)[:, None]


class Point(NamedTuple):
    """The form evaluated: each block's argument and results, and the expansions of those that are smooth."""

    x: Array
    arguments: list
    results: list
    expansions: list[Expansion | None]
    value: Array


def evaluate(form: Form, x: Array, epigraphs: Any = None, known: Point | None = None) -> Point:
    """The true functions at x, or with `epigraphs` for the results of the atoms that have kinks.

    They are a list, or a function of a block's place and its argument. `known` is another evaluation at the
    same x, whose leaves are used again.
    """
    flow, arguments, results, expansions = Flow(), [], [], []
    for at, block in enumerate(form.blocks):
        expansion, result = None, None
        if block.rule is not None and epigraphs is None:
            own = slice(block.rule.first, block.rule.first + block.rule.size)
            u = flow.into(at, block.linear(set_at(x, own, 0)) + block.offset)
            best = block.rule.best(u)
            x, u = set_at(x, own, best), u + block.linear(set_at(0 * x, own, best))
        elif known is not None and not block.has_children and form.count == x.size:
            u, expansion = known.arguments[at], known.expansions[at]
        else:
            u = flow.into(at, block.linear(x) + block.offset)
        if block.atom.cone is None:
            expansion = block.atom.expand(u) if expansion is None else expansion
            result = expansion.value
        elif not block.is_constraint:
            result = (
                block.atom.value(u) if epigraphs is None else epigraphs(at, u) if callable(epigraphs) else epigraphs[at]
            )
        flow.add(block, result)
        arguments.append(u)
        results.append(result)
        expansions.append(expansion)
    return Point(x, arguments, results, expansions, flow.into(OBJECTIVE, form.slope @ x + form.constant)[()])
