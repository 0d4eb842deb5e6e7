"""Pictures of results. They need Matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .core.inputs import check_choice, check_count
from .core.solution import Solution
from .papers.multiscale.bands import Bands, check_bands

__all__ = ["convergence", "schedule", "spectrum"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('Plots need Matplotlib. Install the extra: pip install ".[plot]"') from None
    return pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]


def convergence(
    solutions: Mapping[str, Solution], *, by: str = "queries", minimum: float | None = None, ax: Any = None
) -> Any:
    """Draw each result's history against `"queries"` or `"rounds"`, and return the axes.

    With a `minimum` it shows value − minimum. Otherwise it shows the certified gaps if every result has
    them, and else the distance of each value above the lowest one found.

    Examples:
        >>> from multiscale_jax import plots
        >>> solution = msj.minimize(lambda x: jnp.cosh(x - 1), 0.0, history=True)
        >>> plots.convergence({"Newton": solution}, minimum=1.0).get_xlabel()
        'queries'
    """
    check_choice("by", by, "queries", "rounds")
    histories = {}
    for name, solution in solutions.items():
        if solution.history is None or np.ndim(solution.value):
            raise ValueError(f"solutions[{name!r}] must be a single result, solved with history=True.")
        histories[name] = jax.device_get(solution.history)
    has_gaps = lambda history: np.isfinite(history.gap[: history.length - 1]).any()
    gaps = minimum is None and all(map(has_gaps, histories.values()))
    lowest = min(np.nanmin(history.value) for history in histories.values()) if minimum is None else minimum
    ax = _axes(ax)
    for name, history in histories.items():
        errors = (history.gap if gaps else history.value - lowest)[: history.length]
        # An exact answer is drawn at the level of rounding, since a logarithmic axis has no zero.
        floor = np.finfo(errors.dtype).eps * (abs(lowest) or abs(history.value[0]))
        ax.plot(getattr(history, by)[: history.length], np.where(errors <= 0, floor, errors), label=name)
    ax.set(xscale="log", yscale="log", xlabel=by, ylabel="certified gap" if gaps else "value − minimum")
    ax.legend()
    return ax


def spectrum(bands: Bands, eigenvalues: Any = None, *, ax: Any = None) -> Any:
    """Shade the bands on a logarithmic axis, under a histogram of `eigenvalues` if given. Returns the axes.

    Examples:
        >>> from multiscale_jax import plots
        >>> plots.spectrum([(1e-4, 2e-4), (1, 10)]).get_xscale()
        'log'
    """
    bands, ax = check_bands(bands), _axes(ax)
    for index, (mu, top) in enumerate(bands):
        ax.axvspan(mu, top, color="C1", alpha=0.3, label=None if index else "bands")
    if eigenvalues is not None:
        bins = np.geomspace(np.min(eigenvalues) / 1.01, np.max(eigenvalues) * 1.01, 200)
        ax.hist(np.asarray(eigenvalues), bins, label="eigenvalues")
    ax.set(xscale="log", xlabel="curvature", ylabel="count")
    ax.legend()
    return ax


def schedule(step_sizes: Any, count: int, *, ax: Any = None) -> Any:
    """Draw the first `count` sizes of an Optax schedule, such as `bsls_schedule`. Returns the axes.

    Examples:
        >>> from multiscale_jax import plots
        >>> plots.schedule(msj.bsls_schedule([(1e-4, 2e-4), (1, 10)]), 200).get_ylabel()
        'step size'
    """
    check_count("count", count, 10**6)
    ax = _axes(ax)
    ax.plot(np.asarray(jax.vmap(step_sizes)(jnp.arange(count))), ".")
    ax.set(yscale="log", xlabel="step", ylabel="step size")
    return ax
