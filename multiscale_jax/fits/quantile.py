"""`quantile_fit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import host_or_jit
from ..core.control import is_traced, on_host
from ..core.inputs import as_array, check_number
from ..core.problem import check_method, pose
from ..core.sharding import split_rows
from ..core.solution import Solution, replace
from ..core.sparse import is_sparse
from ..core.variables import flat_layout
from ..cutting.affine import AffineLosses
from ..interior.functions import Pinball
from ..interior.limits import read_limits
from ..interior.method import SmoothedNewton
from ..interior.path import MOST_DENSE
from ..kernels.numerics import Scalar, finite_or, full_precision, namespace
from ..solvers.driver import on_device, solve
from ..solvers.interior import pose_interior, solve_interior
from ..solvers.nonsmooth import minimize_nonsmooth
from ..wide.method import PrimalDual
from ..wide.weighted import Box, Weighted
from .band import is_tall, solve_in_a_band
from .fitting import as_column, as_dense_matrix, as_matrix, as_table, in_one_precision, split_options, where_it_runs
from .least_squares import whiten


def _objective(x: Array, design: Array, b: Array, weights: Array, quantile: Array, penalty: Array) -> Array:
    excess = design @ x - b
    return weights @ (jnp.maximum(excess, 0) - quantile * excess) + penalty @ jnp.abs(x)


def _weights(given: Any, name: str, count: int, dtype: Any, entries: str) -> Array:
    """`count` numbers that are not negative. Bad ones that are traced become NaN, and end in `NON_FINITE`."""
    weights: Any = as_array(given, name)
    if weights.shape not in ((), (count,), (count, 1)):
        expected = f"be a scalar or have one entry for each of the {count} {entries} of A"
        raise ValueError(f"{name} must {expected}, but has shape {weights.shape}.")
    weights = weights if is_traced(weights) else np.asarray(weights)
    xp = namespace(weights)
    weights = xp.broadcast_to(weights.astype(dtype).ravel(), (count,))
    if xp is np and not np.all((weights >= 0) & (weights < np.inf)):
        raise ValueError(
            f"{name} must be finite and at least 0, but holds {weights[~((weights >= 0) & (weights < np.inf))][0]}."
        )
    return xp.where(weights >= 0, weights, np.nan)


def _start(design: Array, b: Array, block: int) -> tuple[Array, Array, Array]:
    whitened = whiten(design, b, block, True)
    return finite_or(whitened.start), whitened.basis, whitened.peaks


_started = host_or_jit(_start, static_argnums=2)


def _fit_wide(
    design: Any, b: Any, hinges: Box, penalty: Any, settings: dict[str, Any], history: bool, progress: bool
) -> Solution:
    start = 0 * penalty
    objective = Weighted(AffineLosses(design, -b, None, start, False), hinges, penalty if penalty.any() else None)
    problem = pose(objective, start, flat_layout(start), PrimalDual(), **settings)
    return on_device(replace(solve(PrimalDual(), problem, history, progress)[0], weights=None))


@full_precision
def quantile_fit(
    A: Any,
    b: Any,
    quantile: Scalar = 0.5,
    *,
    sample_weight: Any = None,
    l1: Any = 0.0,
    radius: Scalar | None = None,
    bounds: Any = None,
    constraints: Any = None,
    **options: Any,
) -> Solution:
    """Quantile regression: minimize the mean pinball loss of b − Ax, plus `l1`·‖x‖₁.

    Add a column of ones for an intercept. Coefficients that the penalty holds at zero are exactly zero. Outside
    `jit`, a tall fit works on a band of rows near the answer, and checks the rest in one pass.

    Args:
        A: An N × d array, list, frame or sparse matrix.
        b: N targets.
        quantile: Strictly between 0 and 1. A batch of quantiles is one `vmap`.
        sample_weight: N weights for the mean.
        l1: The penalty, or one for each coefficient.
        radius: Constrain ‖x‖ to this.
        bounds: As for `minimize`.
        constraints: As for `minimize`.
        **options: `method`, `rtol`, `atol`, `max_rounds`, `key`, `history` and `progress`, as for
            `minimize_nonsmooth`; and `mesh`, which splits the rows.

    Examples:
        >>> float(msj.quantile_fit(jnp.ones(5), [1, 2, 3, 4, 50], 0.7).x[0].round(2))
        4.0
    """
    is_limited = bounds is not None or constraints is not None
    design = (
        as_dense_matrix(A, "A") if is_limited else as_matrix(A, "A", options, b, quantile, sample_weight, l1, radius)
    )
    design, b = in_one_precision(design, as_column(as_table(b, "b"), "b", design.shape[0], "A"))
    (count, size), dtype = design.shape, design.dtype
    rtol, atol, block, rest = split_options(options, design)
    check_number("quantile", quantile)
    if quantile is None or (not is_traced(quantile) and float(quantile) >= 1):
        raise ValueError(f"quantile must be strictly between 0 and 1, not {quantile}.")
    quantile = (
        jnp.where((quantile > 0) & (quantile < 1), quantile, jnp.nan).astype(dtype)
        if is_traced(quantile)
        else dtype.type(quantile)
    )
    weights = _weights(1.0 if sample_weight is None else sample_weight, "sample_weight", count, dtype, "rows")
    if not is_traced(weights) and not weights.any():
        raise ValueError("sample_weight must not be all zero.")
    weights = weights / weights.max()
    weights, penalty = weights / weights.sum(), _weights(l1, "l1", size, dtype, "columns")
    zeros, chosen = np.zeros(size, dtype), rest.pop("method", None) or SmoothedNewton()
    check_method(chosen, "minimize_nonsmooth")
    history, progress, mesh = rest.pop("history", False), rest.pop("progress", False), rest.pop("mesh")
    settings = {"radius": radius, "rtol": rtol, "atol": atol, **rest}
    if is_sparse(design) and size > MOST_DENSE:
        hinges = Box(-quantile * weights, (1 - quantile) * weights)
        return _fit_wide(design, np.asarray(b), hinges, penalty, settings, history, progress)
    if not isinstance(chosen, SmoothedNewton) or size > MOST_DENSE:
        args = (design, b, weights, quantile, penalty)
        return minimize_nonsmooth(
            _objective, zeros, args, radius=radius, bounds=bounds, constraints=constraints, **options
        )

    limits = read_limits(bounds, constraints, zeros, flat_layout(zeros))
    if mesh is not None:
        design, b, weights = split_rows(jax.tree.map(jnp.asarray, (design, b, weights)), mesh)
        weights, block = jnp.where(jnp.arange(len(b)) < count, weights, 0), len(b)
    others = weights, quantile, penalty if is_traced(penalty) or penalty.any() else None
    fixed = where_it_runs((design, b), (settings, limits, others))
    least_squares, basis, peaks = _started(*fixed, block)
    start: Any = least_squares if radius is None else zeros
    if not is_traced((design, b)):
        design, b = fixed
    objective = Pinball(design, -b, *others)
    has_band = radius is None and is_tall(count, size) and not is_sparse(design)
    if has_band and on_host((objective, fixed)) and np.isfinite(peaks.sum() + b.sum()):
        with np.errstate(all="ignore"):
            return on_device(solve_in_a_band(objective, start, basis, peaks, limits, settings, history, progress))
    return solve_interior(pose_interior(objective, start, flat_layout(start), limits, settings), history, progress)[0]
