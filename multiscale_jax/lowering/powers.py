"""Reading squares, products, powers and their roots."""

import contextlib
import functools

import numpy as np

from ..atoms.norms import Power
from ..atoms.quadratic import Square
from ..core.control import is_traced
from ..kernels.numerics import namespace
from ..linalg.maps import summing
from ..reading.program import Node, is_float
from . import patterns, piecewise
from .bilinear import entrywise_product, inner_product
from .complex import is_complex, squared_modulus
from .constants import is_false
from .expression import MOST_ENTRIES, Expression, Unreadable, absolute, applied, places_of, span
from .products import contraction
from .roots import power_root, square_root
from .scope import Scope
from .values import Kind, Value


def square(scope: Scope, node: Node, base: Value) -> Value:
    name, inner = node.outputs[0], patterns.made_by(scope.program, base.name, "abs", "sqrt")
    source = inner and scope.values[inner.inputs[0]]
    if source and source.kind in (Kind.COMPLEX, Kind.COMPLEX_ATOMS) and inner.name == "abs":  # type: ignore[union-attr]
        return squared_modulus(scope, name, source)
    if source and is_float(scope.program.avals[source.name]):
        if inner.name == "abs":  # type: ignore[union-attr]
            # A function in pieces may be convex only in size, as u − clip(u) is. A smooth one needs its sign shown.
            base = source if source.kind is Kind.AFFINE or (source.has_kinks and not source.has_knots) else base
        elif base.kind is Kind.ATOMS and base.is_readable:  # the root is a norm, and has no domain
            return source
    if base.kind is not Kind.AFFINE and not base.has_kinks:
        raise Unreadable
    build = lambda u: applied(Square(np.ones(u.size, scope.dtype)), u)
    found = Value(name, Kind.ATOMS, base.has_kinks, [base], build, is_power=True)
    if base.pieces is not None and base.pieces.degree < 2:
        found.root, found.pieces = base.root, piecewise.combined("square", [base.pieces], None, scope.dtype)
        if base.has_knots:
            plain, found = found, scope.from_pieces(name, found.root, found.pieces)
            found.under_a_root = plain
    return found


def product(scope: Scope, node: Node, first: Value, second: Value) -> Value:
    if first.kind is not Kind.AFFINE or second.kind is not Kind.AFFINE:
        raise Unreadable
    name, count = node.outputs[0], scope.program.size(node.outputs[0])
    if node.name == "mul":
        places = [np.broadcast_to(places_of(scope.shape(side)), scope.shape(name)) for side in node.inputs]
    else:
        sides = zip(node.inputs, contraction(scope.program, node), strict=True)
        left, right = (places_of(scope.shape(side)).transpose(axes).reshape(sizes) for side, (axes, sizes) in sides)
        places = list(np.broadcast_arrays(left[:, :, None], right[:, None]))
    if places[0].size * scope.unknowns.size > MOST_ENTRIES and places[0].size > max(
        map(scope.program.size, node.inputs)
    ):
        raise Unreadable
    left, right, ones = places[0].ravel(), places[1].ravel(), np.ones(places[0].size, scope.dtype)
    added = summing(np.repeat(np.arange(count), len(ones) // max(count, 1)), count, ones)
    (base, scale), (other, more) = (value.multiple or (value, None) for value in (first, second))
    found = Value(name, Kind.ATOMS, False, [first, second])
    multiply = inner_product if count == 1 else lambda a, b: entrywise_product(a, b).mapped(added)
    found.build = lambda a, b: multiply(a.take(left), b.take(right))
    for u, pair, factors in ((base, other, (scale, more)), (first, other, (more,)), (base, second, (scale,))):
        if u is pair and np.array_equal(left, right):
            weights = functools.reduce(lambda a, b: a if b is None else a * b[left], factors, ones)
            found.needs = [u]
            found.build = lambda u, weights=weights: applied(Square(ones), u.take(left)).scaled(weights).mapped(added)
    if node.name == "mul" and scope.shared_root(node, [first, second]) is not None:
        with contextlib.suppress(Unreadable):
            found.root, found.pieces = scope.pieces(node)
    return found


def power(scope: Scope, node: Node, args: list) -> Value:
    name, base = node.outputs[0], args[0]
    exponent = {"sqrt": 0.5, "cbrt": 1 / 3}.get(node.name) or (args[1] if node.name == "pow" else node.params["y"])
    exponent = namespace(exponent).asarray(exponent, scope.dtype)
    if scope.shape(base.name) != scope.shape(name) or exponent.size > 1:
        raise Unreadable
    exponent, is_known = exponent.reshape(()), not is_traced(exponent)
    if is_known and exponent == 1:
        return base
    if is_known and exponent == 2:
        return square(scope, node, base)
    inner = patterns.made_by(scope.program, base.name, "abs")
    if base.kind is Kind.ATOMS and inner is None and (not is_known or 0 < exponent < 1):
        inside = scope.expressions.of(base, under_a_root=True)
        root = square_root(inside, scope.unknowns) if is_known and exponent == 0.5 else power_root(inside, exponent)
        return Value(name, build=lambda: root)
    is_even = inner is not None or (is_known and exponent % 2 == 0)
    if inner is not None and is_float(scope.program.avals[inner.inputs[0]]):
        source = scope.values[inner.inputs[0]]
        base = base if source.has_knots else source
    if is_complex(scope, base.name):
        raise Unreadable
    if is_false(exponent > 1) or not (base.has_kinks or inner is not None or (is_even and base.kind is Kind.AFFINE)):
        raise Unreadable

    def build(u: Expression) -> Expression:
        ones, is_sound = np.ones(u.size, scope.dtype), (exponent > 1) & (is_even or (span(u)[0] >= 0).all())
        return applied(Power(ones, exponent * ones), u, is_sound=is_sound)

    # An even power is smooth, and may go on into a remainder.
    plain = Value(name, Kind.ATOMS, base.has_kinks or inner is not None, [base], build, is_power=True)
    if base.has_kinks or (is_known and exponent > 2):
        return plain
    # Under the square, the curvature at zero is infinite, and Newton steps swing about it. A kink stops them there.
    return Value(name, needs=[base], build=lambda u: build(absolute(u)), under_a_root=plain)
