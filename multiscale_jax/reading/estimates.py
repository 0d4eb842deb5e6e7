"""Numbers that come with an error of their own, beyond rounding: those of a function in plain NumPy."""

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

ESTIMATE = "estimate"

_estimate = Primitive(ESTIMATE)
_estimate.def_impl(lambda value, _: value)
_estimate.def_abstract_eval(lambda value, _: value)
mlir.register_lowering(_estimate, lambda _, value, __: [value])
# Both come from one callback, so they are batched alike.
batching.primitive_batchers[_estimate] = lambda arrays, axes: (_estimate.bind(*arrays), axes[0])


def estimate(value: Array, error: Array) -> Array:
    """`value`, which the model of rounding takes to be off by as much as `error`."""
    return _estimate.bind(value, error)
