"""Limits on a smooth remainder, by interval arithmetic. The rules of convexity need its sign, as under a norm."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.numerics import namespace
from ..reading.excerpt import Excerpt
from ..reading.primitives import ADDING, MOVING
from ..reading.program import Node, Program, is_float, name_of
from .constants import run_node

# Each rises with all its arguments.
_RISING = MOVING | ADDING | {"select_n", "convert_element_type", "max", "min", "reduce_max", "reduce_min"}
# The least value of each, whatever its argument.
_FLOORS = {"exp": 0, "exp2": 0, "expm1": -1, "cosh": 1, "logistic": 0, "sqrt": 0, "rsqrt": 0, "square": 0, "abs": 0}


class _Interval(NamedTuple):
    low: Any
    high: Any


def _is_never_negative(node: Node, args: list) -> Any:
    """Whether a power, or a product of two values that depend on x, is."""
    if node.name == "integer_pow" and node.params["y"] % 2 == 0:
        return True
    if node.name == "pow" and not isinstance(args[1], _Interval):
        return (args[1] % 2 != 1).all() | (args[0].low >= 0).all()  # other powers of a negative number are NaN
    if len(args) == 2 and args[0] is args[1] and (node.name == "mul" or args[0].low.ndim == 1):
        return True
    return all(isinstance(arg, _Interval) for arg in args) and sum((arg.low < 0).sum() for arg in args) == 0


def _scaled(program: Program, node: Node, args: list) -> _Interval:
    """A product with data, or a quotient by it. A factor of zero cancels an infinite end."""
    at = int(isinstance(args[1], _Interval))
    (low, high), data = args[at], args[1 - at]
    xp = namespace(low, high, data)
    if node.name in ("mul", "div"):
        ends = [xp.where(data == 0, 0, end * (data if node.name == "mul" else 1 / data)) for end in (low, high)]
        return _Interval(xp.minimum(*ends), xp.maximum(*ends))

    def image(end: Any, factors: Any, infinity: float) -> Any:
        times = lambda entries: run_node(program, node, [factors, entries] if at else [entries, factors], {})[0]
        is_infinite = xp.isinf(end)
        return xp.where(times(is_infinite.astype(end.dtype)) != 0, infinity, times(xp.where(is_infinite, 0, end)))

    up, down = xp.maximum(data, 0), xp.minimum(data, 0)
    return _Interval(
        image(low, up, -np.inf) + image(high, down, -np.inf), image(high, up, np.inf) + image(low, down, np.inf)
    )


def _results(program: Program, node: Node, args: list) -> list[_Interval]:
    kind, aval = name_of(node), program.avals[node.outputs[0]]
    ends = [arg if isinstance(arg, _Interval) else _Interval(arg, arg) for arg in args]
    xp, moving = namespace(*(end for pair in ends for end in pair)), sum(isinstance(arg, _Interval) for arg in args)
    above = lambda floor: [_Interval(floor + np.zeros(aval.shape, aval.dtype), np.full(aval.shape, np.inf, aval.dtype))]
    if kind in _RISING:
        lows, highs = (run_node(program, node, list(side), {}) for side in zip(*ends, strict=True))
        return list(map(_Interval, lows, highs))
    if kind == "neg":
        return [_Interval(-ends[0].high, -ends[0].low)]
    if kind == "sub":
        return [_Interval(ends[0].low - ends[1].high, ends[0].high - ends[1].low)]
    if kind == "logaddexp":
        return above(xp.maximum(ends[0].low, ends[1].low))
    if moving == 1 and (kind in ("mul", "dot_general") or (kind == "div" and isinstance(args[0], _Interval))):
        return [_scaled(program, node, args)]
    if kind in ("mul", "dot_general", "integer_pow", "pow", "cbrt") and isinstance(args[0], _Interval):
        return above(xp.where(_is_never_negative(node, args), 0, -np.inf).astype(aval.dtype))
    return above(aval.dtype.type(_FLOORS.get(kind, -np.inf))) if len(node.outputs) == 1 else []


def limits_of(excerpt: Excerpt, constants: list) -> tuple[Any, Any]:
    """The least and the most that its flat results can be, whatever its inputs are."""
    program, values = excerpt.program, excerpt.values(constants)
    unknown = lambda aval: _Interval(*(np.full(aval.shape, end, aval.dtype) for end in (-np.inf, np.inf)))
    found: dict[int, _Interval] = {}
    of = lambda name: found.get(name) or found.setdefault(name, unknown(program.avals[name]))
    for node in excerpt.graph.nodes:
        if all(is_float(program.avals[name]) for name in (*node.inputs, *node.outputs) if name not in values):
            args = [
                namespace(values[name]).asarray(values[name]) if name in values else of(name) for name in node.inputs
            ]
            found.update(zip(node.outputs, _results(program, node, args), strict=False))
    low, high = of(excerpt.output)
    return low.ravel(), high.ravel()
