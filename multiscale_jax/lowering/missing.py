"""Missing data: NaNs that a mask takes out of the result, as in `where(isnan(b), 0, (x - b) ** 2)` or a `nansum`.

A form weighs what is masked by zero, and zero times NaN is NaN. So the reader puts a number in the place of each NaN
that a mask may hide. If none does hide it, the user's own function is NaN, and the check of the reading sees that.
"""

from typing import Any

import numpy as np

from ..core.control import is_traced
from ..kernels.numerics import namespace
from ..reading.excerpt import Excerpt
from ..reading.primitives import PRODUCTS
from ..reading.program import Node, Program, name_of
from ..reading.shape import is_linear
from .constants import run_node

# Unlike zero, it can be a divisor and has a logarithm.
_STAND_IN = 1
# Besides the linear ones, these are never NaN unless an argument is.
_TOTAL = PRODUCTS | {"square", "integer_pow", "exp", "expm1", "cosh", "tanh", "logistic", "logaddexp"}


def may_be_missing(data: Any) -> bool:
    return data.dtype.kind in "fc" and (is_traced(data) or bool(namespace(data).isnan(data).any()))


def filled(data: Any) -> Any:
    """`data` with a number for each NaN."""
    xp = namespace(data)
    return xp.where(xp.isnan(data), _STAND_IN, data) if may_be_missing(data) else data


def is_defined_everywhere(program: Program, name: int, data: dict[int, Any]) -> bool:
    """Whether no step on the way to a smooth value has a domain that x could leave."""
    excerpt = Excerpt.of(program, name, lambda other: other == program.graph.inputs[0], data)
    is_total = lambda node: name_of(node) in _TOTAL or is_linear(program, node, [at not in data for at in node.inputs])
    return all(map(is_total, excerpt.graph.nodes))


def is_missing(program: Program, test: Node, data: dict[int, Any]) -> Any:
    """The result of an `isnan` of a value that is defined for every x, and so is NaN only through the data."""
    x, (result,) = program.graph.inputs[0], test.outputs
    excerpt = Excerpt.of(program, result, lambda name: name == x, data)
    if not any(may_be_missing(data[name]) for name in excerpt.constants):
        return np.zeros(program.avals[result].shape, bool)
    values = data | {x: np.ones(program.avals[x].shape, program.avals[x].dtype)}
    for node in excerpt.graph.nodes:
        results = run_node(program, node, [values[name] for name in node.inputs], data)
        values.update(zip(node.outputs, results, strict=True))
    return values[result]
