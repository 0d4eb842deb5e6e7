"""Reading the nodes that are not linear, as atoms. Each rule raises `Unreadable` where it does not apply."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..atoms.norms import Norm
from ..atoms.polyhedral import Maximum
from ..core.control import is_traced
from ..kernels.numerics import huge, namespace
from ..reading.program import Node, is_float
from ..reading.subgradients import axes_last, squared
from . import patterns, piecewise
from .expression import Expression, Unreadable, applied, joined, places_of, summed
from .linear import spread
from .powers import power, product, square
from .scope import Scope
from .values import Kind, Value


def nonlinear(scope: Scope, node: Node, args: list, moving: list[Value]) -> Value:
    program, kind, name = scope.program, node.name, node.outputs[0]
    if legs := patterns.legs(program, node):
        sides = [scope.values.get(leg, scope.data.get(leg)) for leg in legs]
        flat = lambda *sides: map(scope.flat, scope.spread(node._replace(inputs=legs), sides))
        return Value(name, needs=sides, build=lambda *sides: applied(Norm(2), joined(list(flat(*sides)))))
    if squared(program, node) is not None or (kind == "mul" and args[0] is args[1]):
        return square(scope, node, moving[0])
    if kind in ("sqrt", "cbrt", "pow", "integer_pow") and moving == args[:1]:
        return power(scope, node, args)
    if kind in ("reduce_max", "reduce_min"):
        places = axes_last(places_of(scope.shape(node.inputs[0])), node.params["axes"])
        places = places.reshape(-1, places.shape[-1]).T
        return _extreme(node, args, lambda pieces: pieces.take(places.ravel()), len(places))
    if kind in ("mul", "dot_general") and not any(value.has_kinks for value in moving):
        return product(scope, node, *moving)
    if kind == "dot_general" and args[0] is args[1] and program.size(name) == 1 and len(scope.shape(args[0].name)) == 1:
        squares = square(scope, node._replace(outputs=node.inputs[:1]), args[0])
        return Value(name, needs=[squares], build=summed)
    if kind == "argmax" and node.params["axes"] == (0,):
        return _first_true(scope, node)
    if kind not in piecewise.KINDS or (kind == "select_n" and any(map(scope.is_outside, node.inputs[1:]))):
        raise Unreadable
    if not patterns.may_kink(program, node) and not any(value.has_kinks for value in moving):
        raise Unreadable
    is_extreme = kind in ("max", "min") and len(moving) == 1
    if is_extreme and any(map(scope.is_outside, node.inputs)):
        loses = (args[args[0] is moving[0]] == (-np.inf if kind == "max" else np.inf)).all()
        return moving[0] if loses and scope.shape(moving[0].name) == scope.shape(name) else Value(name)
    try:
        found = scope.from_pieces(name, *scope.pieces(node))
    except Unreadable:
        return _pair(scope, node, args)
    if is_extreme and found.root.kind is not Kind.AFFINE and _may_be_far(kind, args[args[0] is moving[0]]):
        # No hinge about a far knot both keeps the digits and rises with its argument. A maximum does.
        pair = _pair(scope, node, args)
        found.needs, found.build = pair.needs, pair.build
    return found


def _may_be_far(kind: str, limit: Any) -> bool:
    """Whether max(u, limit) may be a large hinge less a large constant; and likewise for a minimum."""
    return is_traced(limit) or bool((limit < 0 if kind == "max" else limit > 0).any())


def _without_idle_pieces(argument: Expression, pieces: int) -> Expression:
    """The pieces of a maximum. Those at or near −inf, as a mask leaves them, are replaced by others that lose."""
    offset, lowest = argument.offset, -(huge(argument.offset) ** 0.75)
    if is_traced(offset):
        return Expression(argument.maps, jnp.maximum(offset, lowest))
    is_idle = np.asarray(offset < lowest).reshape(pieces, -1)
    places = places_of(is_idle.shape)
    first_live = np.take_along_axis(places, is_idle.argmin(axis=0)[None], axis=0)
    return argument.take(np.where(is_idle, first_live, places).ravel())


def _extreme(node: Node, needs: list, arrange: Any, pieces: int) -> Value:
    def build(*args: Any) -> Expression:
        turned = (lambda entries: entries) if "max" in node.name else operator.neg
        return turned(applied(Maximum(pieces), _without_idle_pieces(turned(arrange(*args)), pieces)))

    return Value(node.outputs[0], needs=needs, build=build)


def _comparison(scope: Scope, condition: int) -> Node | None:
    """The test of order behind a condition, which may also ask for NaNs that are known not to be there."""
    if either := patterns.made_by(scope.program, condition, "or"):
        flags = scope.known_data(either.inputs[1])
        condition = either.inputs[0] if flags is not None and not flags.any() else condition
    return patterns.made_by(scope.program, condition, "gt", "ge", "lt", "le")


def _pair(scope: Scope, node: Node, args: list) -> Value:
    """The larger or smaller of two, also where a `where` spells it."""
    if node.name == "select_n" and (test := _comparison(scope, node.inputs[0])):
        compared = [scope.values.get(name) for name in test.inputs]
        for order, is_swapped in ((compared[::-1], False), (compared, True)):
            if len(args) == 3 and all(a is b for a, b in zip(order, args[1:], strict=True)):
                is_larger = (test.name[0] == "g") != is_swapped
                kind = jax.lax.max_p if is_larger else jax.lax.min_p
                return _pair(scope, node._replace(primitive=kind, inputs=node.inputs[1:]), args[1:])
    if node.name not in ("max", "min") or not is_float(scope.program.avals[node.outputs[0]]):
        raise Unreadable
    return _extreme(node, args, lambda *both: joined([*map(scope.flat, scope.spread(node, both))]), 2)


def _first_true(scope: Scope, node: Node) -> Value:
    """The `argmax` of stacked conditions, with which `jnp.select` chooses."""
    names, shape = patterns.stacked(scope.program, node.inputs[0]), scope.shape(node.outputs[0])
    moving = [scope.values[name] for name in names if name in scope.values]
    root = scope.shared_root(node, moving)
    if root is None or any(value.pieces is None or value.pieces.degree for value in moving):
        raise Unreadable
    fixed = lambda name: piecewise.constant(spread(scope.data[name], scope.shape(name), shape, scope.dtype))
    parts: Any = [scope.values[name].pieces if name in scope.values else fixed(name) for name in names]
    first = lambda *flags: (xp := namespace(*flags)).stack(xp.broadcast_arrays(*flags)).argmax(axis=0)
    return scope.from_pieces(node.outputs[0], root, piecewise.steps(first, parts))
