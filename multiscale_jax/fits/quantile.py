"""`quantile_fit`."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..atoms.polyhedral import Hinge
from ..core.closures import with_shortcut
from ..core.compiling import host_or_jit, small_to_host
from ..core.control import is_staging, is_traced
from ..core.entry import entry_point
from ..core.inputs import as_array, check_number
from ..core.placement import beside, namespace_for
from ..core.problem import check_method, pose
from ..core.sharding import is_split, split_rows
from ..core.solution import Solution, replace
from ..core.sparse import is_sparse
from ..core.tiles import in_tiles
from ..core.variables import flat_layout
from ..cutting.affine import AffineLosses
from ..interior.method import SmoothedNewton
from ..kernels.numerics import Scalar, finite_or, namespace
from ..linalg.dense import MOST_DENSE
from ..linalg.maps import Dense, Sparse
from ..lowering.constants import known
from ..lowering.constraints import read_constraints
from ..lowering.expression import Expression, Unreadable, applied, summed, total, unknowns
from ..solvers.driver import solve
from ..solvers.nonsmooth import minimize_nonsmooth
from ..solvers.review import Lowered
from ..solvers.structured import pose_form, solve_form
from ..wide.method import PrimalDual
from ..wide.weighted import Box, Weighted
from .band import Band, compile_in_a_band, is_tall, solve_in_a_band
from .fitting import as_column, as_dense_matrix, as_matrix, as_table, in_one_precision, split_options, where_it_runs
from .least_squares import whiten
from .traced_sparse import keeps_sparse


def _objective(x: Array, design: Array, b: Array, weights: Array, quantile: Array, penalty: Array) -> Array:
    excess = design @ x - b
    return weights @ (jnp.maximum(excess, 0) - quantile * excess) + penalty @ jnp.abs(x)


def _lowered(design: Any, b: Any, weights: Any, quantile: Any, penalty: Any) -> Expression:
    """The same in standard form."""
    rows = Sparse.from_scipy(design) if is_sparse(design) else Dense(design)
    sides = lambda left, right: Hinge(namespace(left, right).stack([left, right]))
    parts = [applied(sides(-quantile * weights, (1 - quantile) * weights), Expression({None: rows}, -b))]
    if is_traced(penalty) or penalty.any():
        parts.append(applied(sides(-penalty, penalty), unknowns(penalty.size, penalty.dtype)))
    return total([summed(part) for part in parts])


def _weights(given: Any, name: str, count: int, dtype: Any, entries: str) -> Array:
    """`count` numbers that are not negative. Bad ones that are traced become NaN, and end in `NON_FINITE`."""
    weights: Any = as_array(given, name)
    if weights.shape not in ((), (count,), (count, 1)):
        expected = f"be a scalar or have one entry for each of the {count} {entries} of A"
        raise ValueError(f"{name} must {expected}, but has shape {weights.shape}.")
    weights = known(weights).astype(dtype).ravel()
    is_valid = (weights >= 0) & (weights < np.inf)
    if not is_traced(weights) and not is_valid.all():
        raise ValueError(f"{name} must be finite and at least 0, but holds {weights[~is_valid][0]}.")
    xp = jnp if is_traced(weights) else namespace_for(count)
    return xp.where(weights >= 0, xp.broadcast_to(weights, (count,)), np.nan)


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
    return replace(solve(PrimalDual(), problem, history, progress)[0], weights=None)


def _fit(
    data: tuple, given: Any, settings: dict[str, Any], mesh: Any, block: int, history: bool, progress: bool
) -> Solution:
    design, b, weights, quantile, penalty = data
    (count, size), is_free = design.shape, settings["radius"] is None
    if mesh is not None:
        design, b, weights = split_rows(jax.tree.map(jnp.asarray, (design, b, weights)), mesh)
        weights, block = jnp.where(jnp.arange(len(b)) < count, weights, 0), len(b)
    fixed = where_it_runs((design, b), (settings, given, weights, quantile, penalty))
    least_squares, basis, peaks = small_to_host(_started(*fixed, block))
    start: Any = least_squares if is_free else np.zeros(size, design.dtype)
    if not is_traced((design, b)):
        design, b = fixed

    def posed(design: Any, b: Any, weights: Any, start: Any, settings: dict[str, Any]) -> Lowered:
        objective = _lowered(design, b, weights, quantile, penalty)
        return pose_form(objective, None, start, flat_layout(start), given, settings)

    in_full = lambda: solve_form(posed(design, b, weights, start, settings), history, progress)
    has_band = is_free and is_tall(count, size) and not is_sparse(design)
    if has_band and is_staging() and mesh is None and not history:
        in_band = lambda *parts: solve_form(posed(*parts), False, progress)
        band = Band(design, b, weights, quantile, penalty, peaks, in_band)
        return with_shortcut(in_full, lambda: compile_in_a_band(band, start, basis, settings))
    is_known = not (is_staging() or is_traced((data, given, settings)) or is_split(fixed))
    if not (has_band and is_known and np.isfinite(peaks.sum() + b.sum())):
        return in_full()
    fit = lambda *parts: small_to_host(solve_form(posed(*small_to_host(parts)), history, progress))
    with np.errstate(all="ignore"):
        band = Band(design, b, weights, quantile, penalty, peaks, fit)
        return solve_in_a_band(band, start, basis, given is not None, settings)


@entry_point
@keeps_sparse("bounds", "constraints")
@in_tiles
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

    Add a column of ones for an intercept. Coefficients that the penalty holds at zero are exactly zero. A tall
    fit works on a band of rows near the answer, and checks the rest in one pass.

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
    limits = {"radius": radius, "bounds": bounds, "constraints": constraints}
    return beside((design, b), lambda: _fit_table(design, b, quantile, sample_weight, l1, limits, options))


def _fit_table(
    design: Any, b: Any, quantile: Any, sample_weight: Any, l1: Any, limits: dict[str, Any], options: dict[str, Any]
) -> Solution:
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
    settings = {"radius": limits["radius"], "rtol": rtol, "atol": atol, **rest}
    if is_sparse(design) and size > MOST_DENSE:
        hinges = Box(-quantile * weights, (1 - quantile) * weights)
        return _fit_wide(design, np.asarray(b), hinges, penalty, settings, history, progress)
    if isinstance(chosen, SmoothedNewton) and size <= MOST_DENSE:
        given = read_constraints(limits["bounds"], limits["constraints"], zeros, flat_layout(zeros))
        with contextlib.suppress(Unreadable):  # a constraint may be
            return _fit((design, b, weights, quantile, penalty), given, settings, mesh, block, history, progress)
    args = (design, b, weights, quantile, penalty)
    return minimize_nonsmooth(_objective, zeros, args, **limits, **options)
