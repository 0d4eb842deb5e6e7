"""Running the primitives that do not depend on x. Known data stays in NumPy, where nothing is compiled."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.control import is_staging, is_traced
from ..core.placement import stays_on_device
from ..reading.interpreter import Interpreter
from ..reading.primitives import IN_NUMPY, apply_in_numpy
from ..reading.program import Graph, Node, Program, is_float


def known(array: Any) -> Any:
    """`array` in NumPy, unless it is traced, a random key, or large data that stays on its device.

    Integers always come to the host, since patterns are made of them.
    """
    if type(array) is np.ndarray or isinstance(array, jax.core.Tracer):
        return array
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    is_large_data = is_float(array) and stays_on_device(array) and not is_staging()
    return array if is_large_data or jnp.issubdtype(array.dtype, jax.dtypes.extended) else np.asarray(array)


def is_false(flags: Any) -> bool:
    """Whether it is known by now that they do not all hold."""
    return not is_traced(flags) and not np.all(flags)


def is_zero(array: Any) -> bool:
    return not is_traced(array) and not np.any(array)


def run_node(program: Program, node: Node, args: list, values: dict[int, Any], dtype: Any = None) -> list:
    """The node's results, in `dtype` if it is given. `values` has the constants that a loop or branch may read."""
    if node.name in IN_NUMPY and all(type(arg) is np.ndarray for arg in args):
        return apply_in_numpy(program, node, args, dtype)
    run = lambda: Interpreter(program, values).run(Graph(node.inputs, (node,), node.outputs), args)
    run = run if node.bodies else lambda: node.bind(*args)
    if is_traced(args) or node.bodies:
        return [known(out) for out in run()]
    with jax.ensure_compile_time_eval():
        return [known(out) for out in run()]
