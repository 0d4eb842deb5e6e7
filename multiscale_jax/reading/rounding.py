"""The one model of rounding: a running bound on the error of the user's function.

x and each operation on it are off by up to half a unit in the last place, and the errors are carried forward
through the program in absolute value. The data, and what is computed from it alone, define the problem and count
as exact. So the bound sees cancellation that values and slopes do not show, such as a column of timestamps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..kernels.numerics import epsilon, tiny
from .estimates import ESTIMATE
from .interpreter import Interpreter
from .program import CUSTOM_RULES, Node, Program, is_float

# Primitives that move entries, or add them, with the first few float arguments as the entries.
MOVING = {"broadcast_in_dim", "concatenate", "copy", "copy_p", "dynamic_slice", "dynamic_update_slice", "expand_dims"}
MOVING |= {"gather", "pad", "reshape", "rev", "scatter", "slice", "split", "squeeze", "stack", "tile", "transpose"}
MOVING |= {"unstack", "device_put", "sharding_constraint", "optimization_barrier", "name"}
ADDING = {"add", "add_any", "reduce_sum", "cumsum", "scatter-add", "scatter_add", "reduce_window_sum"}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
CURVES = {"exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sinh", "cosh", "sin", "cos", "tan", "asin"}
CURVES |= {"acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "digamma", "rsqrt", "cbrt", "pow"}
CURVES |= {"integer_pow", "square", "sqrt", "div"}
_EXACT = {"neg", "abs", "stop_gradient", "real"}
# The entries of a matrix whose copy stays in the cache.
WORTH_COPYING = 2**15


class Rounded(NamedTuple):
    value: Any
    error: Array | None  # `None` for a value that does not depend on x


def half_unit(array: Array) -> Array:
    return epsilon(array) / 2 * jnp.abs(array)


def is_matrix_times_vector(program: Program, node: Node) -> bool:
    is_plain = node.name == "dot_general" and node.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
    return is_plain and [program.avals[name].ndim for name in node.inputs] == [2, 1]


def _error(rounded: Rounded) -> Array:
    return jnp.zeros_like(rounded.value) if rounded.error is None else rounded.error


class Rounding(Interpreter):
    def constant(self, array: Any) -> Rounded:
        return Rounded(array, None)

    def array(self, value: Rounded) -> Any:
        return value.value

    def carried(self, value: Rounded, name: int) -> Rounded:
        array = super().carried(value.value, name)
        return Rounded(array, _error(value._replace(value=array)) if is_float(self.program.avals[name]) else None)

    def apply(self, node: Node, args: list[Rounded]) -> list[Rounded]:
        if node.name in CUSTOM_RULES:
            return self.run(node.bodies[0], args)
        source = self.program.negated(node.inputs[0]) if node.name == "dot_general" else None
        source = source if source in self.values else None
        args = args if source is None else [self.values[source], args[1]]
        outs = node.bind(*(arg.value for arg in args))
        outs = outs if source is None else [-outs[0]]
        if all(arg.error is None for arg in args) or not any(map(is_float, outs)):
            return [Rounded(out, None) for out in outs]
        errors = self._errors(node, args, outs)
        return [
            Rounded(out, jnp.broadcast_to(error, out.shape).astype(out.dtype) if is_float(out) else None)
            for out, error in zip(outs, errors, strict=True)
        ]

    def _errors(self, node: Node, args: list[Rounded], outs: list[Array]) -> list:
        kind, out, first = node.name, outs[0], args[0]
        floats = [is_float(self.program.avals[name]) for name in node.inputs]
        on_errors = lambda: node.bind(*(_error(a) if f else a.value for a, f in zip(args, floats, strict=True)))
        if kind in MOVING or kind == "select_n":
            return on_errors()
        if kind in _EXACT:
            return [first.error]
        if kind == ESTIMATE:
            return [_error(first) + args[1].value]
        if kind == "convert_element_type":
            return [jnp.maximum(_error(first), half_unit(out))]
        if kind in ADDING or kind == "sub":
            carried = _error(first) + _error(args[1]) if kind == "sub" else on_errors()[0]
            return [carried + half_unit(out) * _pile_up(self.program.size(node.inputs[0]) / max(out.size, 1))]
        if kind in PRODUCTS:
            return [self._of_product(node, args, floats, out)]
        if kind in CURVES:
            # A square that underflowed is off by `tiny`, and its root by far more.
            underflow = 4 * tiny(out) ** 0.5 if kind == "sqrt" else 0
            return [_of_curve(node, args) + half_unit(out) + jnp.asarray(underflow, out.dtype)]
        if kind in ("max", "reduce_max", "cummax", "min", "reduce_min", "cummin", "clamp", "scatter-max"):
            return [_of_extreme(node, args, out)]
        return [_of_unknown(args, out) if is_float(out) else None for out in outs]

    def _of_product(self, node: Node, args: list[Rounded], floats: list[bool], out: Array) -> Array:
        sizes = [jnp.abs(arg.value) if is_real else arg.value for arg, is_real in zip(args, floats, strict=True)]
        terms = 1.0
        if node.name == "dot_general":
            for axis in node.params["dimension_numbers"][0][0]:
                terms *= jnp.shape(args[0].value)[axis]
        total = half_unit(out) * _pile_up(terms)
        is_large = jnp.size(args[0].value) > WORTH_COPYING
        if is_large and is_matrix_times_vector(self.program, node) and args[0].error is None and all(floats):
            return total + (sizes[0] * _error(args[1])[None]).sum(axis=1)  # unlike a product, this stores no |A|
        for at, arg in enumerate(args):
            if arg.error is not None:
                total += node.bind(*sizes[:at], arg.error, *sizes[at + 1 :])[0]
                sizes[at] += arg.error
        return total


def _pile_up(terms: float) -> float:
    """The partial sums of a long sum round independently, so their errors grow as a square root."""
    return max(1.0, terms**0.5 / 2)


def _of_curve(node: Node, args: list[Rounded]) -> Array:
    total = 0
    for at, arg in enumerate(args):
        if arg.error is not None:
            along = lambda moved, at=at: node.bind(*(moved if i == at else a.value for i, a in enumerate(args)))[0]
            # The slope at the far end of the error bar counts too: a square has none at zero, and a root too much.
            outer = arg.value + jnp.where(arg.value < 0, -arg.error, arg.error)
            change = jnp.abs(jax.jvp(along, (outer,), (arg.error,))[1])
            total += jnp.where(arg.error == 0, 0, change)  # type: ignore[assignment]
    return jnp.asarray(total)


def _of_extreme(node: Node, args: list[Rounded], out: Array) -> Array:
    """Only pieces that could win pass their error on. It is magnified, so that adding it is not lost in rounding."""
    zoom = 16
    shifted = lambda by: node.bind(*(a.value if a.error is None else a.value + by * a.error for a in args))[0]
    return jnp.maximum(shifted(zoom) - out, out - shifted(-zoom)) / zoom


def _of_unknown(args: list[Rounded], out: Array) -> Array:
    """A factorization, sort or callback is taken to be stable: it keeps the relative error of its input in norm."""
    peak = lambda array: jnp.max(jnp.abs(array), initial=0)
    moving = [arg for arg in args if arg.error is not None]
    relative = sum(jnp.nan_to_num(peak(arg.error) / peak(arg.value), posinf=1).astype(out.dtype) for arg in moving)
    return (relative + epsilon(out) * _pile_up(max(jnp.size(arg.value) for arg in moving))) * peak(out)
