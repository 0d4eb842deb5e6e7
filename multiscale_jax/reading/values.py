"""The user's own function at a few points, as it was written, with none of our rules."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import query
from ..core.control import on_host
from ..kernels.blocks import map_rows
from .interpreter import Interpreter
from .primitives import IN_NUMPY, apply_in_numpy
from .program import Node
from .tracing import Traced


class _InNumPy(Interpreter):
    def constant(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def apply(self, node: Node, args: list) -> list:
        return apply_in_numpy(self.program, node, args)


@query
def _compiled_values(fn: Traced, points: Array) -> Array:
    at = lambda x: Interpreter(fn.program, fn.constants()).run(fn.program.graph, [x, *fn.passed])[0]
    return map_rows(lambda x: jnp.ravel(jnp.asarray(at(x), x.dtype)), points, fn.batch_limit)


def values_at(fn: Traced, points: Array) -> Array:
    """A row of results for each point. On the host, a program of common primitives compiles nothing."""
    if not on_host(points) or not fn.program.kinds <= IN_NUMPY.keys():
        return _compiled_values(fn, points)
    run, passed = _InNumPy(fn.program, fn.constants()), list(map(np.asarray, fn.passed))
    return np.array([run.run(fn.program.graph, [x, *passed])[0].ravel() for x in points], points.dtype)  # type: ignore[return-value]


@query
def rounded_at(fn: Traced, points: Array) -> tuple[Array, Array]:
    """A row of results for each point, and a bound on the rounding of each entry."""
    flat = lambda x: jax.tree.map(lambda part: jnp.ravel(jnp.asarray(part, x.dtype)), fn.rounded(x))
    return map_rows(flat, points, fn.batch_limit)
