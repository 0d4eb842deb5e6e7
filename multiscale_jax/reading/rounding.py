"""The one model of rounding: a running bound on the error of the user's function.

x and each operation on it are off by up to half a unit in the last place, and the errors are carried forward
through the program in absolute value. The data, and what is computed from it alone, define the problem and count
as exact. So the bound sees cancellation that values and slopes do not show, such as a column of timestamps.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..kernels.numerics import epsilon, tiny
from .estimates import ESTIMATE
from .interpreter import Interpreter
from .primitives import ADDING, CURVES, MOVING, PRODUCTS
from .program import CUSTOM_RULES, Node, Program, is_float, is_inexact

_EXACT = {"neg", "abs", "stop_gradient", "real", "imag", "conj"}
_EXTREMES = {"max", "reduce_max", "cummax", "min", "reduce_min", "cummin", "clamp", "scatter-max"}
_SCATTERED_SUMS = {"scatter-add", "scatter_add", "bcoo_dot_general", "bcsr_dot_general"}
# The entries of a matrix whose copy stays in the cache.
WORTH_COPYING = 2**15


class Rounded(NamedTuple):
    value: Any
    error: Array | None  # real also for a complex value, and `None` for one that does not depend on x


def half_unit(array: Array) -> Array:
    return epsilon(array) / 2 * jnp.abs(array)


def is_matrix_times_vector(program: Program, node: Node) -> bool:
    is_plain = node.name == "dot_general" and node.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
    return is_plain and [program.avals[name].ndim for name in node.inputs] == [2, 1]


def _error(rounded: Rounded) -> Array:
    return jnp.zeros_like(jnp.real(rounded.value)) if rounded.error is None else rounded.error


class Rounding(Interpreter):
    def constant(self, array: Any) -> Rounded:
        return Rounded(array, None)

    def array(self, value: Rounded) -> Any:
        return value.value

    def carried(self, value: Rounded, name: int) -> Rounded:
        array = super().carried(value.value, name)
        return Rounded(array, _error(value._replace(value=array)) if is_inexact(self.program.avals[name]) else None)

    def apply(self, node: Node, args: list[Rounded]) -> list[Rounded]:
        if node.name in CUSTOM_RULES:
            return self.run(node.bodies[0], args)
        if node.name == "sqrt" and args[0].error is not None and is_float(args[0].value):
            args = [_not_below_zero(args[0])]
        source = self.program.negated(node.inputs[0]) if node.name == "dot_general" else None
        source = source if source in self.values else None
        args = args if source is None else [self.values[source], args[1]]
        outs = node.bind(*(arg.value for arg in args))
        outs = outs if source is None else [-outs[0]]
        if all(arg.error is None for arg in args) or not any(map(is_inexact, outs)):
            return [Rounded(out, None) for out in outs]
        shaped = lambda error, out: jnp.broadcast_to(error, out.shape).astype(jnp.finfo(out.dtype).dtype)
        pairs = zip(outs, self._errors(node, args, outs), strict=True)
        return [Rounded(out, shaped(error, out) if is_inexact(out) else None) for out, error in pairs]

    def _on_sizes(self, node: Node, args: list[Rounded], sizes: list) -> list[Array]:
        """The primitive's real results, with `sizes` in place of those arguments that are not indices."""
        avals = [self.program.avals[name] for name in node.inputs]
        own = lambda arg, size, aval: jnp.asarray(size, aval.dtype) if is_inexact(aval) else arg.value
        return [jnp.real(out) for out in node.bind(*map(own, args, sizes, avals))]

    def _errors(self, node: Node, args: list[Rounded], outs: list[Array]) -> list:
        kind, out, first = node.name, outs[0], args[0]
        if kind in MOVING or kind == "select_n":
            # What a gather fills in is exact.
            node = node._replace(params=node.params | {"fill_value": 0}) if kind == "gather" else node
            return self._on_sizes(node, args, list(map(_error, args)))
        if kind in _EXACT:
            return [first.error]
        if kind == ESTIMATE:
            return [_error(first) + args[1].value]
        if kind == "convert_element_type":
            return [jnp.maximum(_error(first), half_unit(out))]
        if kind in ("sub", "complex"):
            return [_error(first) + _error(args[1]) + half_unit(out)]
        if kind in ADDING:
            carried = self._on_sizes(node, args, list(map(_error, args)))[0]
            return [carried + half_unit(out) * self._roundings(node, args)]
        if kind in PRODUCTS:
            return [self._of_product(node, args) + half_unit(out) * self._roundings(node, args)]
        if kind in CURVES:
            return [_of_curve(node, args) + half_unit(out) + _of_underflow(node, args, out)]
        if kind in _EXTREMES and is_float(out):
            return [_of_extreme(node, args, out)]
        return [_of_unknown(args, out) if is_inexact(out) else None for out in outs]

    def _roundings(self, node: Node, args: list[Rounded]) -> Any:
        """The half units by which each sum that the node makes may be off, from the number of its terms."""
        if node.name not in _SCATTERED_SUMS:
            return _pile_up(_terms(self.program, node))
        # These add one term after another. Terms that are alike then round alike, and their errors add up.
        counts = self._on_sizes(node, args, [jnp.ones_like(arg.value) for arg in args])[0]
        return jnp.maximum(1, counts / 4)

    def _of_product(self, node: Node, args: list[Rounded]) -> Array:
        """The error that a product carries over from its factors."""
        sizes = [jnp.abs(arg.value) for arg in args]
        is_large = jnp.size(args[0].value) > WORTH_COPYING and is_float(args[0].value)
        if is_large and is_matrix_times_vector(self.program, node) and args[0].error is None:
            return (sizes[0] * _error(args[1])[None]).sum(axis=1)  # unlike a product, this stores no |A|
        total = 0
        for at, arg in enumerate(args):
            if arg.error is not None:
                total += self._on_sizes(node, args, [*sizes[:at], arg.error, *sizes[at + 1 :]])[0]  # type: ignore[assignment]
                sizes[at] += arg.error
        return jnp.asarray(total)


def _terms(program: Program, node: Node) -> float:
    """How many terms each result of a dense sum or product has, at most."""
    shape, params = program.avals[node.inputs[0]].shape, node.params
    if node.name == "dot_general":
        return math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
    if node.name == "reduce_sum":
        return math.prod(shape[axis] for axis in params["axes"])
    if node.name == "cumsum":
        return shape[params["axis"]]
    if node.name == "reduce_window_sum":
        return math.prod(params["window_dimensions"])
    if node.name == "conv_general_dilated":
        kernel = program.avals[node.inputs[1]].shape
        return math.prod(kernel[axis] for axis in params["dimension_numbers"].rhs_spec[1:])
    return 1


def _pile_up(terms: float) -> float:
    """The partial sums of a long sum round independently, so their errors grow as a square root."""
    return max(1.0, terms**0.5 / 2)


def _not_below_zero(square: Rounded) -> Rounded:
    """A quadratic form that is negative within its rounding is zero, and has a root."""
    is_zero = (square.value < 0) & (-square.value <= square.error)
    return square._replace(value=jnp.where(is_zero, 0, square.value))


def _of_underflow(node: Node, args: list[Rounded], out: Array) -> Any:
    """A power that underflowed is off by `tiny`, and its root by far more."""
    if node.name == "pow" and is_float(args[1].value):
        exponent = args[1].value
        return jnp.where((exponent > 0) & (exponent < 1), 4 * tiny(out) ** exponent, 0)
    return 4 * tiny(out) ** {"sqrt": 1 / 2, "cbrt": 1 / 3}[node.name] if node.name in ("sqrt", "cbrt") else 0


def _of_curve(node: Node, args: list[Rounded]) -> Array:
    total = 0
    for at, arg in enumerate(args):
        if arg.error is not None:
            along = lambda moved, at=at: node.bind(*(moved if i == at else a.value for i, a in enumerate(args)))[0]
            # The slope at the far end of the error bar counts too: a square has none at zero, and a root too much.
            outer = arg.value + jnp.where(jnp.real(arg.value) < 0, -arg.error, arg.error)
            change = jnp.abs(jax.jvp(along, (outer,), (arg.error.astype(outer.dtype),))[1])
            total += jnp.where(arg.error == 0, 0, change)  # type: ignore[assignment]
    return jnp.asarray(total)


def _of_extreme(node: Node, args: list[Rounded], out: Array) -> Array:
    """Only pieces that could win pass their error on. It is magnified, so that adding it is not lost in rounding."""
    zoom = 16
    # An infinite piece, such as an idle limit makes, has an infinite error too, and loses all the same.
    moved = lambda arg, by: jnp.where(jnp.isinf(arg.value), arg.value, arg.value + by * arg.error)
    shifted = lambda by: node.bind(*(arg.value if arg.error is None else moved(arg, by) for arg in args))[0]
    return jnp.maximum(shifted(zoom) - out, out - shifted(-zoom)) / zoom


def _of_unknown(args: list[Rounded], out: Array) -> Array:
    """A factorization, sort or callback is taken to be stable: it keeps the relative error of its input in norm."""
    peak = lambda array: jnp.max(jnp.abs(array), initial=0)
    moving = [arg for arg in args if arg.error is not None]
    relative = sum(jnp.nan_to_num(peak(arg.error) / peak(arg.value), posinf=1) for arg in moving)
    return (relative + epsilon(out) * _pile_up(max(jnp.size(arg.value) for arg in moving))) * peak(out)
