"""The constraints that users write, and their multipliers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


@jax.tree_util.register_pytree_node_class
class LinearConstraint:
    """lb ≤ A·x ≤ ub for the flattened x. Rows with lb = ub are equalities. It is a pytree, so it can be traced.

    A SciPy, BCOO or BCSR matrix stays sparse, and so does an array that is mostly zeros.

    Examples:
        >>> budget = msj.LinearConstraint([1.0, 1.0], 1, 1)
        >>> msj.minimize(lambda x: x @ x, jnp.zeros(2), constraints=[budget]).x.round(2).tolist()
        [0.5, 0.5]
    """

    def __init__(self, A: Any, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        self.A, self.lb, self.ub = A, lb, ub

    def __repr__(self) -> str:
        return f"LinearConstraint(A={self.A!r}, lb={self.lb!r}, ub={self.ub!r})"

    def tree_flatten(self) -> tuple[tuple, None]:
        # A side that is open is no leaf, so that it is still known to be open when the rest is traced.
        is_open = lambda side: isinstance(side, float) and np.isinf(side)
        leaf = lambda part: (
            np.asarray(part, float)
            if isinstance(part, list) and all(isinstance(n, int | float) for n in jax.tree.leaves(part))
            else part
        )
        return (
            leaf(self.A),
            None if is_open(self.lb) and self.lb < 0 else leaf(self.lb),
            None if is_open(self.ub) and self.ub > 0 else leaf(self.ub),
        ), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> "LinearConstraint":
        return cls(parts[0], -np.inf if parts[1] is None else parts[1], np.inf if parts[2] is None else parts[2])


@jax.tree_util.register_pytree_node_class
class ConvexConstraint:
    """fn(x, *args) ≤ 0, for a convex `fn` written in JAX that returns a scalar, an array or a pytree.

    It may have kinks. Its multipliers are flat, leaf after leaf.

    Examples:
        >>> diamond = msj.ConvexConstraint(lambda x, size: jnp.abs(x).sum() - size, (1.0,))
        >>> msj.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), constraints=[diamond]).x.round(2).tolist()
        [0.5, 0.5]
    """

    def __init__(self, fn: Callable[..., Any], args: tuple = ()) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}.")
        self.fn, self.args = fn, args

    def __repr__(self) -> str:
        return f"ConvexConstraint(fn={self.fn!r}, args={self.args!r})"

    def tree_flatten(self) -> tuple[tuple, Callable[..., Any]]:
        return (self.args,), self.fn

    @classmethod
    def tree_unflatten(cls, fn: Callable[..., Any], parts: tuple) -> "ConvexConstraint":
        return cls(fn, *parts)


class Multipliers(NamedTuple):
    """At the answer, ∇f + bounds + Σ multiplier·∇constraint = 0: positive at an upper limit, negative at a lower.

    `bounds` has an entry for each of the flattened x, and `constraints` an array for each constraint given.

    Examples:
        >>> float(msj.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=(-1, 1)).multipliers.bounds[0].round(1))
        4.0
    """

    bounds: Any
    constraints: tuple
