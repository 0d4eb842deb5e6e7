"""`chebyshev_fit`."""

from typing import Any

import numpy as np
from jax import Array

from ..core.compiling import host_or_jit
from ..core.control import is_traced, select
from ..core.derivatives import with_envelope
from ..core.entry import entry_point
from ..core.placement import beside
from ..core.solution import Solution, replace
from ..core.tiles import in_tiles
from ..cutting.affine import AffineLosses, in_basis
from ..cutting.losses import largest
from ..cutting.metric import DENSE_LIMIT
from ..evidence.gap import zero_value
from ..interior.method import SmoothedNewton
from ..kernels.numerics import Scalar, epsilon, finite_or, huge, namespace, positive_or
from ..solvers.maximum import solve_max
from .fitting import (
    as_column,
    as_dense_matrix,
    as_matrix,
    as_table,
    in_one_precision,
    restate,
    solve_affine,
    split_options,
    where_it_runs,
)
from .least_squares import Whitened, whiten
from .traced_sparse import keeps_sparse


def _plain_residual(x: Array, row: tuple[Array, Array]) -> Array:
    return abs(row[0] @ x - row[1])


def _rounding(peaks: Array, x: Array, b: Array) -> Array:
    return epsilon(x) * (peaks @ abs(x) + abs(b).max())


def _prepare(matrix: Array, b: Array, atol: Any, block: int, is_whole: bool) -> tuple[Whitened, Array, Array]:
    """Also a radius that holds a minimizer of the inner problem, and the inner atol."""
    whitened = whiten(matrix, b, block, is_whole)
    # Both fits are within max|r| of b, so they are within twice that of each other.
    radius = namespace(b).minimum(positive_or(2.1 * abs(whitened.residuals).max()), huge(b))
    return whitened, radius, finite_or(_rounding(whitened.peaks, whitened.start, b) / 4) if atol is None else 0.9 * atol


_prepared = host_or_jit(_prepare, static_argnums=(3, 4))


@host_or_jit
def _finish(inner: Solution, whitened: Whitened, matrix: Array, b: Array, rtol: Array, atol: Any) -> Solution:
    xp, x = namespace(b), whitened.start + in_basis(whitened.basis, inner.x)
    value, first = largest(abs(matrix @ x - b)), largest(abs(whitened.residuals))
    x, value = select(first < value, (whitened.start, first), (x, value))
    rounding = _rounding(whitened.peaks, x, b)
    gap = (
        inner.gap
        + xp.maximum(value - inner.value, 0)
        + xp.maximum(rounding, _rounding(whitened.peaks, whitened.start, b))
    )
    gap = xp.minimum(xp.where(whitened.rank_is_clear, gap, np.inf), value + rounding)  # no residual is below zero
    zero, is_global = zero_value(rounding, 0 * x), x.size <= DENSE_LIMIT
    # Without the Gram matrix the bound holds on a ball in scaled variables, which holds the one reported.
    error = xp.where(inner.success | is_global, gap, value + rounding)
    solution = restate(
        inner, x, value, gap, (rtol, atol, zero), lambda value, gap: (value, xp.minimum(gap, value)), error=error
    )
    return solution if is_global else replace(solution, radius=inner.radius * whitened.basis.min())


def _lagrangian(data: tuple[Array, Array], witness: tuple[Array, Array]) -> Array:
    x, signed_weights = witness
    return signed_weights @ (data[0] @ x - data[1])


@entry_point
@keeps_sparse("radius", "bounds", "constraints")
@in_tiles
def chebyshev_fit(
    A: Any, b: Any, *, radius: Scalar | None = None, bounds: Any = None, constraints: Any = None, **options: Any
) -> Solution:
    """Minimize ‖Ax − b‖∞. The gap is global, and `weights` marks the rows that decide the fit.

    The solve starts from the least-squares fit, in variables that make the columns orthonormal. A is
    not copied. Add a column of ones for an intercept.

    Args:
        A: An N × d array, list, frame or sparse matrix.
        b: N targets.
        radius: Constrain ‖x‖ to this.
        bounds: As for `minimize`.
        constraints: As for `minimize`.
        **options: `method`, `rtol`, `atol`, `max_rounds`, `key`, `mesh`, `history` and `progress`, as
            for `minimize_max`.

    Examples:
        >>> fit = msj.chebyshev_fit([[1, 0], [1, 1], [1, 2]], [0, 2, 2])
        >>> fit.x.round(2).tolist(), float(fit.value.round(2))
        ([0.5, 1.0], 0.5)
    """
    is_limited = radius is not None or bounds is not None or constraints is not None
    matrix = as_dense_matrix(A, "A") if is_limited else as_matrix(A, "A", options, b)
    matrix, b = in_one_precision(matrix, as_column(as_table(b, "b"), "b", matrix.shape[0], "A"))
    rtol, atol, block, rest = split_options(options, matrix)
    if is_limited or isinstance(rest.get("method"), SmoothedNewton):
        return solve_max(
            _plain_residual,
            np.zeros(matrix.shape[1], matrix.dtype),
            (matrix, b),
            radius=radius,
            bounds=bounds,
            constraints=constraints,
            **options,
        )
    return beside((matrix, b), lambda: _fit(matrix, b, rtol, atol, block, rest))


def _fit(matrix: Any, b: Array, rtol: Scalar, atol: Scalar | None, block: int, rest: dict[str, Any]) -> Solution:
    data = where_it_runs((matrix, b), (rtol, atol, rest))
    whitened, known_radius, inner_atol = _prepared(*data, atol, block, rest["mesh"] is None)
    ball = {"radius": known_radius, "constrained": False} if matrix.shape[1] <= DENSE_LIMIT else {}
    losses = AffineLosses(
        data[0], whitened.residuals, whitened.basis, namespace(data[1]).zeros_like(whitened.peaks), True
    )
    inner = solve_affine(losses, rtol=0.9 * rtol, atol=inner_atol, **ball, **rest)
    solution = _finish(inner, whitened, *data, rtol, atol)
    if not is_traced((matrix, b)):
        return solution
    x, weights = vars(solution)["x"], vars(solution)["weights"]
    signs = namespace(x).sign(data[0] @ x - data[1])
    return with_envelope(solution, (matrix, b), (x, weights * signs), _lagrangian)
