"""The recursions of Kelner et al., Big-Step-Little-Step, and our shortcut.

A plan lists (μᵢ, Lᵢ, Tᵢ) from slow to fast. Each level is one loop, a `lax.scan` when Tᵢ is a Python
integer, so the compiled program does not grow with the number of steps.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.control import is_traced, strided_loop
from ...kernels import agd_query_point, agd_step, gd_step
from ...kernels.chebyshev import chebyshev_step
from ...kernels.devices import is_on_accelerator
from ...reading.smooth import Function

Plan: TypeAlias = list[tuple[Any, Any, Any]]


def _innermost(step: Callable[[Any], Any], length: Any, carry: Any) -> Any:
    """`length` steps with nothing between them."""
    if isinstance(length, int):
        return lax.fori_loop(0, length, lambda _, now: step(now), carry)
    return strided_loop(lambda now: now[0] < length, lambda now: (now[0] + 1, step(now[1])), (0 * length, carry))[1]


def interleave(step: Callable[[Any], Any], clean: Callable[[Any], Any], plan: Plan, carry: Any) -> Any:
    """clean, step, clean, ..., step, clean, with the first level's T steps and one copy of `clean` in the program."""
    length = plan[0][2]
    if len(plan) == 1:
        return _innermost(step, length, carry)
    cleanings = length + 1
    if is_traced(length) and is_on_accelerator():
        # Estimated bands leave the last levels empty, and each visit to one would wait for the host.
        is_innermost = plan[1][2] == 0
        carry = _innermost(step, jnp.where(is_innermost, length, 0), carry)
        cleanings = jnp.where(is_innermost, 0, cleanings)
    return lax.fori_loop(0, cleanings, lambda t, now: clean(lax.cond(t > 0, step, lambda same: same, now)), carry)


def bsls(descend: Callable[[Any, Any], Any], x: Any, plan: Plan) -> Any:
    """Algorithm 1 when `descend(x, L)` is a gradient step; Algorithm 3 when it is a stochastic one."""
    if not plan:
        return x
    lipschitz = plan[0][1]
    return interleave(lambda x: descend(x, lipschitz), lambda x: bsls(descend, x, plan[1:]), plan, x)


def descent(gradient: Function) -> Callable[[Array, Any], Array]:
    """Procedure GD."""
    return lambda x, lipschitz: gd_step(x, gradient(x), lipschitz)


def acbsls(gradient: Function, x: Array, v: Array, plan: Plan) -> tuple[Array, Array]:
    """Algorithm 2."""
    (mu, lipschitz, length), faster = plan[0], plan[1:]

    def iterate(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        y = agd_query_point(*pair, lipschitz, mu)
        return branch(gradient, *agd_step(y, pair[1], gradient(y), lipschitz, mu), faster)

    return lax.fori_loop(0, length, iterate, (x, v))


def branch(gradient: Function, x: Array, v: Array, faster: Plan) -> tuple[Array, Array]:
    """Lines 4 to 7 of Algorithm 2. The two calls are independent, so they share their rounds."""
    if not faster:
        return x, v
    xs, vs = jax.vmap(lambda start: acbsls(gradient, start, start, faster))(jnp.stack([x, v]))
    return xs[0], vs[1]


def clean_once(gradient: Function, x: Array, plan: Plan) -> Array:
    """Chebyshev momentum at each level, with the faster levels applied only where a gradient is taken."""
    if not plan:
        return x
    mu, lipschitz, _ = plan[0]
    step = lambda now: chebyshev_step(now[0], now[1], gradient(now[0]), lipschitz, mu)
    clean = lambda now: (clean_once(gradient, now[0], plan[1:]), now[1])
    return interleave(step, clean, plan, (x, (x, jnp.zeros((), x.dtype))))[0]
