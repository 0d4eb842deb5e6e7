"""Whether a Newton system is solved as a dense matrix, as a sparse one, or by products. The patterns decide."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..kernels.numerics import epsilon, generic_direction, namespace, positive_or, tiny
from ..linalg.dense import MOST_DENSE, DenseSystem
from ..linalg.fill import Fill
from ..linalg.gram import Gram
from ..linalg.maps import Dense, Map, entries_of, identity, is_selection
from ..linalg.matrix_free import MOST_PRODUCTS, MatrixFreeSystem
from ..linalg.sparse import SparseSystem
from ..lowering.form import Form
from .system import System, is_coupled

# The most entries in a factor. A dense one has as many at 10,000 unknowns.
MOST_FACTORED = 50_000_000
# Up to this order, a dense factor costs less than the calls that a sparse one takes. Under `jit` those are callbacks.
LEAST_SPARSE, LEAST_CALLED_BACK = 200, 1000
# BLAS multiplies about this many times as fast as a sparse factorization.
_BLAS = 12
# Conjugate gradients make this many passes over each entry in a step, if the barrier makes them take their most.
_PASSES = 4 * MOST_PRODUCTS


def _maps(form: Form) -> list[Map]:
    return [part.matrix for part in (*form.blocks, form.equalities) if part and part.matrix is not None]


def _needs_a_factor(form: Form) -> bool:
    return form.equalities is not None or bool(form.constraints) or any(atom.reads_a_matrix for atom in form.atoms)


def _dense_entries(form: Form) -> float:
    return max(form.slope.size, form.order - form.slope.size) ** 2 / 2


def _may_be_dense(form: Form) -> bool:
    return _dense_entries(form) <= (MOST_FACTORED if _needs_a_factor(form) else MOST_DENSE**2 / 2)


def _affordable(form: Form) -> Fill:
    """The sparse factor that would cost as much as the other way to solve the system."""
    if _may_be_dense(form):
        rows = sum(rows.shape[0] for rows in _maps(form) if isinstance(rows, Dense))
        return Fill(MOST_FACTORED, (form.order**3 / 3 + rows * form.slope.size**2) / _BLAS + 8 * form.order**2)
    if _needs_a_factor(form):
        return Fill(MOST_FACTORED, np.inf)
    passes = lambda rows: _PASSES / _BLAS if isinstance(rows, Dense) else 8 * _PASSES
    return Fill(MOST_FACTORED, sum(passes(rows) * entries_of(rows) for rows in _maps(form)))


def _may_be_sparse(form: Form) -> bool:
    """Unless its dense maps alone would make the factor too costly, or a Hessian has no pattern."""
    if form.order <= LEAST_SPARSE or any(is_coupled(block) or block.atom.reads_a_matrix for block in form.blocks):
        return False
    shapes = [rows.shape for rows in _maps(form) if isinstance(rows, Dense)]
    least = Fill(sum(m * n for m, n in shapes), sum(m * n * min(m, n) for m, n in shapes))
    return least.is_within(_affordable(form))


def _refusal(form: Form, entries: float) -> ValueError:
    return ValueError(
        f"constraints need a factor of the Newton matrix, and this one of {form.slope.size:,} unknowns would have "
        f"about {entries:.1g} entries. The limit is {MOST_FACTORED:.1g}. The factor is small if each row and each "
        "atom reads a few nearby unknowns, but for a few that read them all. Bounds alone have no limit."
    )


def is_surely_dense(form: Form) -> bool:
    """Raises `ValueError` if it is known by now that the factor would be too large."""
    if not _may_be_sparse(form) and _needs_a_factor(form) and not _may_be_dense(form):
        raise _refusal(form, _dense_entries(form))
    return _may_be_dense(form) and not _may_be_sparse(form)


def _sparse_hessian(form: Form, smooth: list[Gram], floor: Array, is_small: bool) -> Any:
    """A diagonal that lies under it, if that is all or shows enough; else its own sparse system."""
    is_diagonal = lambda term: is_selection(term.rows) and term.others is None and term.coupling is None
    diagonal = sum((term.diagonal() for term in smooth if is_diagonal(term)), 0 * floor)
    if all(map(is_diagonal, smooth)) or is_small:
        return diagonal if smooth else None
    sizes = sum(abs(term.diagonal()) for term in smooth)
    sizes = positive_or(sizes, positive_or(sizes.max()))
    diagonals = None, epsilon(floor) * sizes, lambda: sizes
    return SparseSystem.of(form.factors, smooth, None, diagonals, form.is_free, Fill(np.inf, np.inf))[0]


def _by_products(system: System, terms: tuple, floor: Array, accuracy: float) -> tuple[Any, Callable[[], Array]]:
    (smooth, conic, remainders), form, xp = terms, system.form, namespace(floor)

    def product(at: int, rows: Map, v: Array) -> Array:
        image = form.blocks[at].atom.hessian_dot(system.point.arguments[at], system.weights[at], rows.dot(v))
        return rows.transposed_dot(image)

    products, probe = [functools.partial(product, *each) for each in remainders], np.sign(generic_direction(floor))
    hessian = sum(gram.diagonal() for gram in smooth) + sum(abs(product(probe)) for product in products) + 0 * floor
    is_diagonal = not remainders and all(is_selection(gram.rows) and not gram.others for gram in smooth)
    diagonal = abs(hessian) + sum(gram.diagonal() for gram in conic if gram.sign > 0) + floor
    columns = diagonal**-0.5 if form.is_free is None else xp.where(form.is_free, diagonal**-0.5, 0)
    solver = MatrixFreeSystem(products + [gram.dot for gram in (*smooth, *conic)], columns, accuracy)
    return solver, lambda: hessian if is_diagonal else xp.minimum(hessian, 0)


def _summed(*parts: Any) -> Any:
    kept = [part for part in parts if part is not None]
    return sum(kept[1:], kept[0]) if kept else None


def _dense(system: System, terms: tuple, constant: Any, floor: Array) -> tuple[Any, Callable[[], Any]]:
    (smooth, conic, remainders), form = terms, system.form
    given = _summed(
        *(gram.array() for gram in smooth if gram.others),
        None if constant is None else system.of_objective * constant,
        *(
            form.blocks[at].atom.hessian(system.point.arguments[at], system.weights[at], rows)
            for at, rows in remainders
        ),
    )
    smooth = [gram for gram in smooth if not gram.others]
    hessian = _summed(given, *(gram.array() for gram in smooth))
    matrix = _summed(hessian, *(gram.array() for gram in conic if gram.sign > 0))
    matrix = namespace(floor).zeros((floor.size,) * 2, floor.dtype) if matrix is None else matrix
    diagonal = abs(matrix.diagonal()) + floor
    matrix = _summed(matrix, *(gram.array() for gram in conic if gram.sign < 0))
    equalities = form.equalities and form.equalities.matrix.array()
    return DenseSystem.of([*smooth, *conic], given, matrix, diagonal, form.is_free, equalities), lambda: hessian


def factor(
    system: System, constant: Any, floor: Array, typical: Callable[[], Array], damping: Any, accuracy: float
) -> tuple[Any, Callable[[], Any]]:
    """A solver, and a way to the Hessian of the smooth atoms, in a form that `least_curvature` takes.

    `constant` is the part of it that is known already. `floor` is the least curvature that an unknown is scaled as if
    it had, and `typical` makes the one of `Numbers`. `damping` is added to the diagonal.
    """
    form, xp = system.form, namespace(floor)
    smooth, conic, remainders = system.terms(skips_constant=constant is not None)
    floor = xp.maximum(floor, tiny(floor) / epsilon(floor))
    if constant is None and _may_be_sparse(form):
        most, equalities = _affordable(form), form.equalities and form.equalities.matrix
        solver, fill = SparseSystem.of(
            form.factors, [*smooth, *conic], equalities, (damping, floor, typical), form.is_free, most
        )
        is_small = xp is not np and form.order <= LEAST_CALLED_BACK
        is_direct = xp is not np and solver.factor.analysis.is_tridiagonal
        if is_direct or (fill.is_within(most) and not is_small):
            return solver, functools.partial(_sparse_hessian, form, smooth, floor, is_direct)
        if _needs_a_factor(form) and not _may_be_dense(form):
            raise _refusal(form, fill.entries)
    conic += [] if damping is None else [Gram(identity(floor.size, floor.dtype), damping)]
    terms = *([part for gram in grams for part in gram.uncoupled()] for grams in (smooth, conic)), remainders
    return (
        _dense(system, terms, constant, floor) if _may_be_dense(form) else _by_products(system, terms, floor, accuracy)
    )
