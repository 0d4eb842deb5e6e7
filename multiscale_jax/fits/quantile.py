"""`quantile_fit`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import host_or_jit
from ..core.control import is_traced, on_host
from ..core.counting import add
from ..core.inputs import as_array, check_number
from ..core.problem import check_method
from ..core.solution import Solution, replace
from ..core.variables import flat_layout
from ..evidence.gap import zero_value
from ..interior.functions import Pinball
from ..interior.limits import Limits, read_limits
from ..interior.method import SmoothedNewton
from ..interior.path import MOST_DENSE
from ..kernels.numerics import Scalar, epsilon, finite_or, full_precision, namespace, norm, positive_or
from ..solvers.driver import on_device, solve
from ..solvers.interior import pose_interior, solve_interior
from ..solvers.nonsmooth import minimize_nonsmooth
from .fitting import as_column, as_matrix, in_one_precision, restate, split_options, where_it_runs
from .least_squares import whiten

# A band of rows pays once it holds less than this share of them.
_WIDEST_BAND = 1 / 4


def _objective(x: Array, design: Array, b: Array, weights: Array, quantile: Array, penalty: Array) -> Array:
    excess = design @ x - b
    return weights @ (jnp.maximum(excess, 0) - quantile * excess) + penalty @ jnp.abs(x)


def _weights(given: Any, name: str, count: int, dtype: Any, entries: str) -> Array:
    """`count` numbers that are not negative. Bad ones that are traced become NaN, and end in `NON_FINITE`."""
    weights = as_array(given, name)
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


def _solve_in_a_band(
    full: Pinball,
    size: int,
    start: Array,
    basis: Array,
    peaks: Array,
    limits: Limits | None,
    options: dict,
    history: bool,
    progress: bool,
) -> Solution:
    """Portnoy and Koenker: rows far from the fit to a sample keep their side, so each side can be merged into one row.

    The loss of a mean is at most the mean of the losses, so the small problem's bound holds for the whole.
    """
    design, offsets, weights, count = full.design, full.offsets, full.weights, len(full.offsets)

    def fit(rows: Any, row_offsets: Any, row_weights: Any, x: Array, **changes: Any) -> Solution:
        part = Pinball(rows, row_offsets, row_weights, full.quantile, full.penalty)
        problem = pose_interior(part, x, flat_layout(x), limits, options | changes)
        return solve(SmoothedNewton(), problem, history, progress)[0]

    sample = np.sort(np.random.default_rng(0).choice(np.flatnonzero(weights > 0), size // 2))
    # The sample's own fit is off by more than this tolerance.
    inner = fit(design[sample], offsets[sample], weights[sample] / weights[sample].sum(), start, rtol=1e-2)
    x, queries, rounds = finite_or(inner.x), inner._queries, inner.rounds
    leverage = np.concatenate([norm(design[at : at + 2**13] @ basis) for at in range(0, count, 2**13)])
    excess, in_band = design @ x + offsets, np.zeros(count, bool)
    while True:
        distances = np.abs(excess) / positive_or(leverage)
        in_band[np.argpartition(distances, min(size, count - 1))[:size]] = True
        sides = np.stack([weights * (~in_band & (excess > 0)), weights * (~in_band & ~(excess > 0))])
        masses = sides.sum(axis=1)
        sides /= positive_or(masses)[:, None]
        inner = fit(
            np.r_[design[in_band], sides @ design],
            np.r_[offsets[in_band], sides @ offsets],
            np.r_[weights[in_band], masses],
            x,
        )
        queries, rounds, after = add(queries, inner._queries), rounds + inner.rounds, design @ inner.x + offsets
        crossed = ~in_band & (after * excess < 0) & (weights > 0)
        if not inner.success or not crossed.any() or (options["max_rounds"] or np.inf) <= rounds + 2:
            break
        # A few rows that changed sides join the band. Many show that it was too thin to trust its answer.
        if crossed.sum() < size:
            in_band, x, excess, size = in_band | crossed, inner.x, after, size // 8
        else:
            size *= 2
    value, noise = full.value(inner.x, after)[0], epsilon(x) * (peaks @ abs(inner.x) + weights @ abs(offsets))
    gap = inner.gap + abs(value - inner.value) + noise
    shown = {"error": np.where(inner.success, gap, np.inf)}
    solution = restate(
        inner,
        inner.x,
        value,
        gap,
        (options["rtol"], options["atol"], zero_value(noise, 0 * x)),
        lambda *same: same,
        **shown,
    )
    return replace(solution, radius=inner.radius, _queries=queries, rounds=rounds)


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
        **options: `method`, `rtol`, `atol`, `max_rounds`, `key`, `mesh`, `history` and `progress`, as
            for `minimize_nonsmooth`.

    Examples:
        >>> float(msj.quantile_fit(jnp.ones(5), [1, 2, 3, 4, 50], 0.7).x[0].round(2))
        4.0
    """
    design = as_matrix(A, "A")
    design, b = in_one_precision(design, as_column(as_array(b, "b"), "b", len(design), "A"))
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
    if not isinstance(chosen, SmoothedNewton) or size > MOST_DENSE:
        args = (design, b, weights, quantile, penalty)
        return minimize_nonsmooth(
            _objective, zeros, args, radius=radius, bounds=bounds, constraints=constraints, **options
        )

    limits = read_limits(bounds, constraints, zeros, flat_layout(zeros))
    history, progress = rest.get("history", False), rest.get("progress", False)
    settings = {
        "radius": radius,
        "rtol": rtol,
        "atol": atol,
        "max_rounds": rest.get("max_rounds"),
        "key": rest.get("key"),
    }
    others = weights, quantile, penalty if is_traced(penalty) or penalty.any() else None
    fixed = where_it_runs((design, b), (settings, limits, others))
    start, basis, peaks = _started(*fixed, block)
    start = start if radius is None else zeros
    if not is_traced((design, b)):
        design, b = fixed
    objective = Pinball(design, -b, *others)
    band = int(((size + 1) * count) ** (2 / 3) / 2)
    if (
        on_host((objective, fixed))
        and radius is None
        and basis.ndim == 2
        and 2000 < band < _WIDEST_BAND * count
        and np.isfinite(peaks.sum() + b.sum())
    ):
        with np.errstate(all="ignore"):
            return on_device(
                _solve_in_a_band(objective, band, start, basis, peaks, limits, settings, history, progress)
            )
    return solve_interior(pose_interior(objective, start, flat_layout(start), limits, settings), history, progress)[0]
