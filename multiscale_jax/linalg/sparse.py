"""The Newton system as a sparse matrix. Under `jit` a tridiagonal one is solved by JAX, and any other on the host."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.callbacks import call_back
from ..core.control import on_host, sum_at
from ..core.tiles import in_tiles
from ..kernels.numerics import epsilon, finite_or, namespace, positive_or
from .analysis import SHORT, Analysis, Term
from .fill import Fill, estimate_fill
from .gram import Gram
from .ldl import STIFFEST, Factor, Numbers
from .maps import Dense, Map, Sparse, add
from .pattern import Pattern


class Factors:
    """One solve's analyses, by their patterns. It is no part of a compiled program's key."""

    def __init__(self) -> None:
        self.known: dict[tuple, tuple[Factor, Fill]] = {}

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factors)


def _is_long(rows: Map) -> bool:
    return (rows.shape[1] if isinstance(rows, Dense) else rows.pattern.longest) > SHORT


def _polarized(term: Gram) -> list[Gram]:
    """A product of two long rows, as a difference of two squares: 2ab = ((a + b)² − (a − b)²)/2."""
    if term.others is None or not (_is_long(term.rows) and _is_long(term.others)):
        return [term]
    ones = namespace(term.weights).ones(term.rows.shape[1], term.weights.dtype)
    sizes = [positive_or(rows.entrywise(abs).dot(ones)) for rows in (term.rows, term.others)]
    first, weights = term.rows.scaled(1 / sizes[0]), term.weights * sizes[0] * sizes[1] / 2
    return [Gram(add([first, term.others.scaled(sign / sizes[1])]), sign * weights) for sign in (1, -1)]


def _layout(rows: Map | None) -> Any:
    return rows and (rows.pattern if isinstance(rows, Sparse) else rows.shape)


def _entries(rows: Map) -> Array:
    return rows.values if isinstance(rows, Sparse) else rows.array().ravel()


def _numbers(grams: Sequence[Gram], damping: Any, floor: Array, typical: Array, is_free: Any) -> Numbers:
    values, diagonal = [floor[:0]], [0 * floor if damping is None else damping]
    for term in grams:
        values += [_entries(rows) for rows in (term.rows, term.others) if rows is not None]
        if term.coupling is not None:
            values.append(-term.coupling.levers.ravel())
            diagonal.append(finite_or(term.coupling.radial / term.coupling.weight))
    join = lambda parts: namespace(*parts).concatenate(parts)
    return Numbers(
        join(values), join([floor[:0], *(g.weights for g in grams)]), join(diagonal), floor, typical, is_free
    )


def _by_callback(fn: Callable[..., Any], like: Any, *args: Any) -> Any:
    # The buffers are JAX's own, and the factor keeps its numbers to know them again.
    copying = lambda *args: jax.tree.map(np.asarray, fn(*jax.tree.map(np.array, args)))
    types = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)
    return call_back("A compiled sparse factorization", copying, types, *args)


def _linear_solve(solve: Callable[[Any], Any], product: Callable[[Any], Any], b: Any) -> Any:
    return lax.custom_linear_solve(product, b, lambda _, b: solve(b), symmetric=True)


class SparseSystem(NamedTuple):
    factor: Factor
    numbers: Numbers
    grams: Sequence[Gram]
    equalities: Map | None

    @staticmethod
    def of(
        factors: Factors,
        grams: Sequence[Gram],
        equalities: Map | None,
        diagonals: tuple[Any, Array, Callable[[], Array]],
        is_free: Any,
        most: Fill,
    ) -> tuple["SparseSystem", Fill]:
        """`diagonals` are a damping, and the floor and the typical curvature of `Numbers`. Nothing is factored yet."""
        floor, count = diagonals[1], 0 if equalities is None else equalities.shape[0]
        terms = [part for term in grams for part in _polarized(term)]
        rigid: Any = np.full(count, np.inf, floor.dtype)
        terms += [Gram(equalities, rigid)] if equalities else []
        layouts = [(_layout(g.rows), _layout(g.others), len(g.coupling.weight) if g.coupling else 0) for g in terms]
        known_free = is_free if namespace(floor) is np else None
        if (key := (known_free is None, count, *layouts)) not in factors.known:
            pattern = lambda layout: Pattern.full(layout) if isinstance(layout, tuple) else layout
            patterns = [Term(pattern(rows), pattern(others), results) for rows, others, results in layouts]
            factor = Factor(Analysis(patterns, floor.size, count, known_free))
            factors.known[key] = factor, estimate_fill(factor.upper, most)
        factor, fill = factors.known[key]
        typical = diagonals[2]() if len(factor.analysis.long_rows) else floor
        return SparseSystem(factor, _numbers(terms, *diagonals[:2], typical, is_free), grams, equalities), fill

    def _plain(self) -> list[Gram]:
        return [part for term in self.grams for part in term.uncoupled()]

    @property
    def columns(self) -> Array:
        diagonal = self.numbers.floor + sum(term.diagonal() for term in self.grams)
        is_free = self.numbers.is_free
        return diagonal**-0.5 if is_free is None else namespace(diagonal).where(is_free, diagonal**-0.5, 0)

    @property
    def stiffest(self) -> Array:
        """For each unknown, the most curvature that a finish should give its rows."""
        return self.numbers.typical * (STIFFEST if len(self.factor.analysis.long_rows) else np.inf)

    def _product(self, step: tuple[Array, Array]) -> tuple[Array, Array]:
        dx, dy = step
        image = self.numbers.diagonal[: dx.size] * dx + sum(term.dot(dx) for term in self._plain())
        if self.equalities is None:
            return image, dy
        return image + self.equalities.transposed_dot(dy), self.equalities.dot(dx)

    def _tridiagonal(self, b: tuple[Array, Array]) -> tuple[Array, Array]:
        plan, (values, weights, damping, floor, _, is_free) = self.factor.analysis, self.numbers
        places = 2 * plan.entry_rows + (plan.entry_columns > plan.entry_rows)
        middle, upper = sum_at(2 * plan.size, places[plan.of_pairs], plan.products(values, weights)).reshape(-1, 2).T
        columns = (abs(middle) + damping + floor) ** -0.5
        columns = columns if is_free is None else jnp.where(is_free, columns, 0)
        middle = jnp.where(columns == 0, 1, (middle + damping) * columns * columns + 4 * epsilon(floor))
        upper = columns * upper * jnp.roll(columns, -1)
        solve = in_tiles(lax.linalg.tridiagonal_solve, 8 * plan.size)
        return columns * solve(jnp.roll(upper, 1), middle, upper, (columns * b[0])[:, None])[:, 0], b[1]

    def _solved(self, f: Array, g: Any) -> tuple[Array, Array, Any]:
        g, solve = f[:0] if g is None else g, self.factor.solve
        if on_host((self.numbers, f, g)):
            return solve(self.numbers, f, g)
        if self.factor.analysis.is_tridiagonal:
            return *self._tridiagonal((f, g)), True
        return _by_callback(solve, (f, g, np.True_), self.numbers, f, g)

    def solve(self, f: Array, g: Any) -> tuple[Array, Any]:
        solve = lambda b: self._solved(b[0], b[1])[:2]
        b = f, f[:0] if g is None else g
        dx, dy = solve(b) if namespace(f) is np else _linear_solve(solve, self._product, b)
        return dx, None if g is None else dy

    def response(self, f: Array, g: Any) -> Array:
        """dx alone; or infinity, if the regularization may have hidden a part of it."""
        dx, _, is_accurate = self._solved(f, g)
        return namespace(dx).where(is_accurate, dx, np.inf)

    def downward(self) -> Array:
        """A direction in which the pivots show negative curvature, or zeros."""
        if on_host(self.numbers):
            return self.factor.downward(self.numbers)
        return _by_callback(self.factor.downward, self.numbers.floor, self.numbers)
