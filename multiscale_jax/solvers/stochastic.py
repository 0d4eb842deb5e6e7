"""`minimize_stochastic`."""

from collections.abc import Callable
from typing import Any

from jax import Array

from ..core.derivatives import with_envelope
from ..core.entry import entry_point
from ..core.inputs import as_args, as_key
from ..core.placement import beside
from ..core.problem import Method, check_method, pose
from ..core.solution import Solution
from ..core.tiles import in_tiles
from ..core.variables import flatten_start
from ..kernels.numerics import PyTree, Scalar
from ..reading.tracing import trace
from .driver import solve


def _sampled(x: PyTree, key: Array, fn: Callable[..., Array], sample: Callable[[Array], PyTree], *args: Any) -> Array:
    return fn(x, sample(key), *args)


@entry_point
@in_tiles
def minimize_stochastic(
    fn: Callable[..., Array],
    x0: PyTree,
    sample: Callable[[Array], PyTree],
    *,
    method: Method,
    key: Array | None = None,
    args: tuple = (),
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_rounds: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimize the mean of `fn(x, sample(key), *args)`, where `sample` draws one example.

    Success means what it does for `minimize`, to three standard errors of the sampled gradient. `value`
    is the mean over the last minibatch, `queries` counts samples, and the options are those of `minimize`.
    `method` is a `StochBSLS` or a `BandSearch`.

    Examples:
        >>> fn = lambda x, noise: (x - 1 - noise) ** 2 / 2
        >>> solution = msj.minimize_stochastic(fn, 0.0, jax.random.normal, method=msj.StochBSLS([(1, 2)]))
        >>> msj.Status(int(solution.status)).name
        'NOISE_FLOOR'
    """
    check_method(method, "minimize_stochastic")
    if not callable(sample):
        raise TypeError(f"sample must be a function of a random key, not {type(sample).__name__}.")
    method, args, key = method.on_samples(), as_args(args), as_key(key)
    start, layout = flatten_start(x0, args)
    objective = trace(_sampled, start, layout, (key,), (fn, sample, *args), "fn")
    problem = pose(objective, start, layout, method, rtol=rtol, atol=atol, max_rounds=max_rounds, key=key)
    return beside((objective, x0), lambda: with_envelope(solve(method, problem, history, progress)[0], objective))
