"""A true subgradient at every kink, however the compiler rounds.

JAX finds a maximum's winner by comparing each piece with the maximum. The compiler may compute a piece twice with
different rounding, and then nothing wins and the gradient is zero. Here one `argmax` names the winner. At a tie
of two pieces the slope is their mean, so that kinks which cancel, as in relu(x) − relu(−x), still add up.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..kernels.numerics import tiny
from .interpreter import Interpreter
from .masks import maskable
from .program import Node, Program, is_float, name_of
from .stops import ignored_stops

# Primitives that only rearrange or add up their first argument.
_GATHERING = ("reduce_sum", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "transpose", "slice")
_ARITHMETIC = ("add", "sub", "mul", "div")


@jax.custom_jvp
def maximum(a: Array, b: Array) -> Array:
    return lax.max(a, b)


@functools.partial(maximum.defjvp, symbolic_zeros=True)
def _maximum_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), out = primals, maximum(*primals)
    lead = lax.stop_gradient(jnp.where(a == b, 0, a - b))
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    if all(moving):
        # Both shares must come from one comparison, and the compiler does not repeat a reduction.
        winner = lax.argmax(jnp.stack([jnp.zeros_like(lead), lead, -lead], -1), lead.ndim, jnp.int32)
        lead = jnp.where(winner == 2, -1, winner).astype(out.dtype)
    shares = (1 + jnp.sign(lead)) / 2, (1 - jnp.sign(lead)) / 2
    # A select, not a product: the piece that lost may have an infinite slope.
    terms = [s * jnp.where(s == 0, 0, t) for s, t, moves in zip(shares, tangents, moving, strict=True) if moves]
    return out, sum(terms[1:], terms[0])


def minimum(a: Array, b: Array) -> Array:
    return -maximum(-a, -b)


def axes_last(array: Any, axes: tuple[int, ...]) -> Any:
    """`array` with `axes` joined into one last axis."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    shape = [array.shape[axis] for axis in kept]
    return array.transpose(*kept, *axes).reshape(*shape, math.prod(array.shape[axis] for axis in axes))


@jax.custom_jvp
def largest(pieces: Array) -> Array:
    return jnp.max(pieces, axis=-1)


@largest.defjvp
def _largest_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (pieces,), last = primals, primals[0].ndim - 1
    winner = lax.argmax(lax.stop_gradient(pieces), last, jnp.int32)
    won = lax.broadcasted_iota(jnp.int32, pieces.shape, last) == winner[..., None]
    return largest(pieces), jnp.sum(jnp.where(won, tangents[0], 0), axis=-1)


@jax.custom_jvp
def absolute(a: Array) -> Array:
    return lax.abs(a)


absolute.defjvps(lambda tangent, _, a: tangent * jnp.sign(a))


@jax.custom_jvp
def _log_add_exp(a: Array, b: Array) -> Array:
    """JAX takes the slope from the value, which costs a logarithm, and digits where the arguments are large."""
    return jnp.logaddexp(a, b)


@functools.partial(_log_add_exp.defjvp, symbolic_zeros=True)
def _log_add_exp_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), out = primals, _log_add_exp(*primals)
    pairs = zip(tangents, (a - b, b - a), strict=True)
    terms = [tangent * lax.logistic(lead) for tangent, lead in pairs if not isinstance(tangent, SymbolicZero)]
    return out, sum(terms[1:], terms[0])


def _root_of_powers(total: Array, power: Array) -> Array:
    """The outside of a p-norm, with the subgradient zero at zero."""
    is_kink = (total == 0) & (power > 0) & (power < 1)
    return jnp.where(is_kink, 0, lax.pow(jnp.where(is_kink, 1, total), power))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _square_root(total: Array, is_norm: bool) -> Array:
    return lax.sqrt(total)


@_square_root.defjvp
def _square_root_rule(is_norm: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # At zero a norm has the subgradient zero. Any other root keeps a slope that is huge, but never makes 0·inf.
    (total,) = primals
    slope = 0.5 / lax.sqrt(jnp.where(total == 0, 1 if is_norm else tiny(total), total).astype(total.dtype))
    return _square_root(total, is_norm), tangents[0] * (jnp.where(total == 0, 0, slope) if is_norm else slope)


def squared(program: Program, node: Node) -> int | None:
    """The value that `node` squares, if it squares one."""
    is_square = (
        node.name == "square"
        or (node.name == "integer_pow" and node.params["y"] == 2)
        or (node.name == "pow" and jnp.ndim(power := program.fixed.get(node.inputs[1], 0)) == 0 and power == 2)
        or (node.name == "mul" and node.inputs[0] == node.inputs[1])
    )
    return node.inputs[0] if is_square else None


def _is_sum_of_powers(program: Program, name: int) -> bool:
    """Whether a value has no slope where it is zero, as the inside of a norm has none."""
    node = program.makers.get(name)
    if node is None:
        return False
    if squared(program, node) is not None or (node.name == "dot_general" and len(set(node.inputs)) == 1):
        return True
    if node.name in ("integer_pow", "pow"):
        base = program.makers.get(node.inputs[0])
        return node.params.get("y", 1) % 2 == 0 or (base is not None and base.name == "abs")
    inner = [_is_sum_of_powers(program, source) for source in node.inputs]
    if node.name in ("mul", "dot_general"):
        return any(inner)
    return all(inner) if node.name == "add" else node.name in (*_GATHERING, "div") and inner[0]


class Subgradients(Interpreter):
    """The same values as the user's function, with our derivatives at its kinks."""

    def apply(self, node: Node, args: list) -> list:
        data = maskable(self.program).get(node.outputs[0], ()) if node.name in _ARITHMETIC else ()
        if not data:
            return self._apply(node, args)
        # Where data is missing, a mask further on sends back zero times NaN. That must not reach x.
        is_missing = jnp.isnan(args[at := node.inputs.index(data[0])])
        filled = [jnp.where(is_missing, 1, arg) if place == at else arg for place, arg in enumerate(args)]
        (result,) = self._apply(node, filled)
        return [jnp.where(is_missing, jnp.nan, result)]

    def _apply(self, node: Node, args: list) -> list:
        program, kind = self.program, node.name
        if kind == "stop_gradient" and node.outputs[0] in ignored_stops(program):
            return args
        if not all(is_float(program.avals[name]) and program.size(name) for name in (*node.inputs, *node.outputs)):
            return node.bind(*args)
        inner = program.makers.get(squared(program, node))  # type: ignore[arg-type]
        is_outer = inner is not None and inner.name in ("abs", "sqrt") and inner.inputs[0] in self.values
        if inner is not None and is_outer and is_float(program.avals[inner.inputs[0]]):
            # The square has no kink, and its curvature at zero would be lost with the slope.
            source = self.values[inner.inputs[0]]
            if inner.name == "abs" or _is_sum_of_powers(program, inner.inputs[0]):
                return [lax.square(source) if inner.name == "abs" else source]
        if kind == "dot_general" and (source := program.negated(node.inputs[0])) in self.values:
            return [-node.bind(self.values[source], args[1])[0]]
        if kind in ("max", "min"):
            return [(maximum if kind == "max" else minimum)(*jnp.broadcast_arrays(*args))]
        if name_of(node) == "logaddexp" and len(args) == 2:
            return [_log_add_exp(*(jnp.asarray(arg, program.avals[node.outputs[0]].dtype) for arg in args))]
        if kind == "clamp":
            low, middle, high = jnp.broadcast_arrays(*args)
            return [minimum(maximum(middle, low), high)]
        if kind in ("reduce_max", "reduce_min"):
            pieces = axes_last(jnp.asarray(args[0]), node.params["axes"])
            return [largest(pieces) if kind == "reduce_max" else -largest(-pieces)]
        if kind in ("cummax", "cummin"):
            combine = maximum if kind == "cummax" else minimum
            return [lax.associative_scan(combine, args[0], node.params["reverse"], node.params["axis"])]
        if kind == "abs":
            return [absolute(args[0])]
        if kind == "sqrt":
            return [_square_root(args[0], _is_sum_of_powers(program, node.inputs[0]))]
        if kind == "pow" and _is_sum_of_powers(program, node.inputs[0]):
            return [_root_of_powers(*jnp.broadcast_arrays(*args))]
        return node.bind(*args)
