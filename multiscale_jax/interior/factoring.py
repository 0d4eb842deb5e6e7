"""Whether a Newton system is solved as a dense matrix, as a sparse one, or by products. The patterns decide."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import on_host
from ..kernels.numerics import epsilon, generic_direction, namespace, positive_or, tiny
from ..linalg.dense import MOST_DENSE, DenseSystem
from ..linalg.fill import Fill
from ..linalg.gram import Gram
from ..linalg.maps import Dense, Map, Sparse, as_sparse, entries_of, identity, is_selection
from ..linalg.matrix_free import MOST_PRODUCTS, MatrixFreeSystem
from ..linalg.sparse import SparseSystem
from ..linalg.twins import SharedSystem, Twins
from ..lowering.form import Form, Point
from .system import System, constant_hessian, is_coupled

# The most entries in a factor. A dense one has as many at 10,000 unknowns.
MOST_FACTORED = 50_000_000
# Up to this order, a dense factor costs less than the calls that a sparse one takes. Under `jit` those are callbacks.
LEAST_SPARSE, LEAST_CALLED_BACK = 200, 1000
# BLAS multiplies about this many times as fast as a sparse factorization.
_BLAS = 12
# Conjugate gradients make this many passes over each entry in a step, if the barrier makes them take their most.
# Even those may not do, so there a factor is worth more. Without a barrier they take far fewer.
_PASSES = 4 * MOST_PRODUCTS


def _maps(form: Form) -> list[Map]:
    return [part.matrix for part in (*form.blocks, form.equalities) if part and part.matrix is not None]


def _needs_a_factor(form: Form) -> bool:
    return form.equalities is not None or bool(form.constraints) or any(atom.reads_a_matrix for atom in form.atoms)


def _dense_entries(form: Form) -> float:
    return max(form.slope.size, form.order - form.slope.size) ** 2 / 2


def may_be_dense(form: Form) -> bool:
    return _dense_entries(form) <= (MOST_FACTORED if _needs_a_factor(form) else MOST_DENSE**2 / 2)


def _affordable(form: Form) -> Fill:
    """The sparse factor that would cost as much as the other way to solve the system."""
    if may_be_dense(form):
        rows = sum(rows.shape[0] for rows in _maps(form) if isinstance(rows, Dense))
        return Fill(MOST_FACTORED, (form.order**3 / 3 + rows * form.slope.size**2) / _BLAS + 8 * form.order**2)
    if _needs_a_factor(form):
        return Fill(MOST_FACTORED, np.inf)
    passes = lambda rows: _PASSES / _BLAS if isinstance(rows, Dense) else _PASSES * (8 if any(form.cones) else 1 / 4)
    return Fill(MOST_FACTORED, sum(passes(rows) * entries_of(rows) for rows in _maps(form)))


def may_be_sparse(form: Form) -> bool:
    """Unless its dense maps alone would make the factor too costly, or a Hessian has no pattern."""
    if form.order <= LEAST_SPARSE or any(is_coupled(block) or block.atom.reads_a_matrix for block in form.blocks):
        return False
    shapes = [rows.shape for rows in _maps(form) if isinstance(rows, Dense)]
    least = Fill(sum(m * n for m, n in shapes), sum(m * n * min(m, n) for m, n in shapes))
    return least.is_within(_affordable(form))


def is_chain(form: Form) -> bool:
    """Whether each row reads two neighbouring unknowns at most, as those of a tridiagonal Newton matrix do."""
    return form.equalities is None and all(isinstance(rows, Sparse) and rows.pattern.width <= 1 for rows in _maps(form))


def factors_the_hessian(form: Form) -> bool:
    """Whether a solve is sure to factor the Hessian, and so to see any negative curvature.

    Products and a tridiagonal solve do not.
    """
    return (may_be_dense(form) or _needs_a_factor(form)) and not (may_be_sparse(form) and is_chain(form))


def _refusal(form: Form, entries: float) -> ValueError:
    return ValueError(
        f"constraints need a factor of the Newton matrix, and this one of {form.slope.size:,} unknowns would have "
        f"about {entries:.1g} entries. The limit is {MOST_FACTORED:.1g}. The factor is small if each row and each "
        "atom reads a few nearby unknowns, but for a few that read them all. Bounds alone have no limit."
    )


def _twins(form: Form) -> Twins | None:
    """Of the unknowns that a matrix atom reads in pairs. Only known data shows them."""
    pairs = []
    for block in form.blocks:
        if block.atom.reads_a_matrix and block.matrix is not None and on_host(form):
            pattern = as_sparse(block.matrix).pattern
            starts = pattern.starts[:-1][pattern.counts == 2]
            pairs.append(pattern.columns[[starts, starts + 1]])
    if not pairs:
        return None
    return Twins.among(np.unique(np.hstack(pairs), axis=1), [Dense(form.slope[None]), *_maps(form)], form.is_free)


class Choice(NamedTuple):
    """What is known of the Newton system before the first step."""

    hessian: Any  # the constant part of a dense one
    twins: Twins | None


def choose(form: Form, point: Point) -> Choice:
    """Raises `ValueError` if it is known by now that the factor would be too large."""
    if may_be_sparse(form):
        return Choice(None, None)
    if _needs_a_factor(form) and not may_be_dense(form):
        raise _refusal(form, _dense_entries(form))
    return Choice(constant_hessian(form, point) if may_be_dense(form) else None, _twins(form))


def _sparse_hessian(form: Form, smooth: list[Gram], floor: Array, is_small: bool) -> Any:
    """A diagonal that lies under it, if that is all or shows enough; else its own sparse system."""
    diagonal = sum((term.dot(1 + 0 * floor) for term in smooth if term.is_diagonal), 0 * floor)
    if all(term.is_diagonal for term in smooth):
        return diagonal if smooth else None
    is_convex = functools.reduce(operator.and_, (term.others is None and (term.weights >= 0).all() for term in smooth))
    if is_small:
        return diagonal * is_convex
    sizes = sum((abs(term.diagonal()) for term in smooth), 0 * floor)
    if namespace(floor) is np and is_convex and (diagonal.min() > 0 or sizes.min() == 0):
        return diagonal
    sizes = positive_or(sizes, positive_or(sizes.max()))
    diagonals = None, epsilon(floor) * sizes, lambda: sizes
    return SparseSystem.of(form.factors, smooth, None, diagonals, form.is_free, Fill(np.inf, np.inf))[0]


def _by_products(system: System, terms: tuple, floor: Array, accuracy: float) -> tuple[Any, Callable[[], Array]]:
    (smooth, conic, remainders), form, xp = terms, system.form, namespace(floor)

    def product(at: int, rows: Map, v: Array) -> Array:
        image = form.blocks[at].atom.hessian_dot(system.point.arguments[at], system.weights[at], rows.dot(v))
        return rows.transposed_dot(image)

    products = [functools.partial(product, at, rows) for at, rows in remainders]
    probe = np.sign(generic_direction(floor))
    hessian = sum(gram.diagonal() for gram in smooth) + sum(abs(times(probe)) for times in products) + 0 * floor
    is_diagonal = not remainders and all(is_selection(gram.rows) and not gram.others for gram in smooth)
    diagonal = abs(hessian) + sum(gram.diagonal() for gram in conic if gram.sign > 0) + floor
    columns = diagonal**-0.5 if form.is_free is None else xp.where(form.is_free, diagonal**-0.5, 0)
    solver = MatrixFreeSystem(products + [gram.dot for gram in (*smooth, *conic)], columns, accuracy)
    return solver, lambda: hessian if is_diagonal else xp.minimum(hessian, 0)


def _summed(*parts: Any) -> Any:
    kept = [part for part in parts if part is not None]
    return sum(kept[1:], kept[0]) if kept else None


def _dense(system: System, terms: tuple, choice: Choice, floor: Array) -> tuple[Any, Callable[[], Any]]:
    (smooth, conic, remainders), form, (constant, twins) = terms, system.form, choice
    given = _summed(
        *(gram.array() for gram in smooth if gram.others),
        None if constant is None else system.of_objective * constant,
        *(
            form.blocks[at].atom.hessian(system.point.arguments[at], system.weights[at], rows)
            for at, rows in remainders
        ),
    )
    smooth, is_free = [gram for gram in smooth if not gram.others], form.is_free
    equalities = form.equalities and form.equalities.matrix.whole
    if twins is not None:
        smooth, conic, floor = list(map(twins.gram, smooth)), list(map(twins.gram, conic)), floor[twins.kept]
        given = None if given is None else given[np.ix_(twins.kept, twins.kept)]
        is_free, equalities = (None if part is None else part[..., twins.kept] for part in (is_free, equalities))
    hessian = _summed(given, *(gram.array() for gram in smooth))
    matrix = _summed(hessian, *(gram.array() for gram in conic if gram.sign > 0))
    matrix = namespace(floor).zeros((floor.size,) * 2, floor.dtype) if matrix is None else matrix
    diagonal = abs(matrix.diagonal()) + floor
    matrix = _summed(matrix, *(gram.array() for gram in conic if gram.sign < 0))
    solver = DenseSystem.of([*smooth, *conic], given, matrix, diagonal, is_free, equalities)
    if twins is None:
        return solver, lambda: hessian
    return SharedSystem(twins, solver), lambda: None if hessian is None else hessian[np.ix_(twins.places, twins.places)]


def sparse_system(
    system: System, terms: tuple, damping: Any, floor: Array, typical: Callable[[], Array]
) -> SparseSystem | None:
    """`None` if another way is cheaper. Raises `ValueError` if the factor is too large, and there is no other."""
    form, grams, is_compiled = system.form, [*terms[0], *terms[1]], namespace(floor) is not np
    most, equalities = _affordable(form), form.equalities and form.equalities.matrix
    solver, fill = SparseSystem.of(form.factors, grams, equalities, (damping, floor, typical), form.is_free, most)
    if is_compiled and solver.factor.analysis.is_tridiagonal:
        return solver
    if fill.is_within(most) and not (is_compiled and form.order <= LEAST_CALLED_BACK):
        return solver
    if _needs_a_factor(form) and not may_be_dense(form):
        raise _refusal(form, fill.entries)
    return None


def factor(
    system: System, choice: Choice, floor: Array, typical: Callable[[], Array], damping: Any, accuracy: float
) -> tuple[Any, Callable[[], Any]]:
    """A solver, and a way to the Hessian of the smooth atoms, in a form that `least_curvature` takes.

    `floor` and what `typical` makes are the curvatures of `Numbers`. `damping` is added to the diagonal.
    """
    form, xp = system.form, namespace(floor)
    smooth, conic, remainders = system.terms(skips_constant=choice.hessian is not None)
    floor = xp.maximum(floor, tiny(floor) / epsilon(floor))
    if choice.hessian is None and may_be_sparse(form):
        solver = sparse_system(system, (smooth, conic), damping, floor, typical)
        if solver is not None:
            is_direct = xp is not np and solver.factor.analysis.is_tridiagonal
            return solver, functools.partial(_sparse_hessian, form, smooth, floor, is_direct)
    conic += [] if damping is None else [Gram(identity(floor.size, floor.dtype), damping)]
    terms = *([part for gram in grams for part in gram.uncoupled()] for grams in (smooth, conic)), remainders
    return _dense(system, terms, choice, floor) if may_be_dense(form) else _by_products(system, terms, floor, accuracy)
