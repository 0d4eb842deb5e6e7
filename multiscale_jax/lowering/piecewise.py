"""Functions of one array that are quadratic, entry by entry, between knots.

However such a function is spelled, with `abs`, `maximum`, `clip` or `where`, its jumps in slope say which hinges it
is made of. So it is recognized by what it computes.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..atoms.polyhedral import Hinge
from ..atoms.quadratic import Spline
from ..kernels.numerics import epsilon, huge, namespace
from .constants import is_false, is_zero
from .expression import Expression, Unreadable, applied, total

_MOST_KNOTS = 16
# Reading a function calls those that it is made of, once for each use.
_MOST_CALLS = 400
# Knots, values or slopes that are this many roundings apart are the same.
_SAME = 16

Jet = tuple[Any, Any, Any, Any]


@dataclasses.dataclass(eq=False)
class Piecewise:
    """`jet(at, toward)` describes, at `at`, the piece that holds at + toward.

    It is the value, the slope, half the curvature, and the sum of the sizes of the value's terms.
    """

    jet: Callable[[Any, Any], Jet]
    degree: int
    knots: dict[int, Any] = dataclasses.field(default_factory=dict)  # by their identity
    calls: int = 1

    def value(self, at: Any, toward: Any) -> Any:
        value, slope, half, _ = self.jet(at, toward)
        return value + toward * (slope + toward * half) if self.degree else value


ROOT = Piecewise(lambda at, toward: (at, 1, 0, abs(at)), 1)


def _level(value: Any) -> Jet:
    return value, 0, 0, abs(value)


def constant(value: Any) -> Piecewise:
    return Piecewise(lambda at, toward: _level(value), 0)


def _made_of(parts: Sequence[Piecewise], jet: Callable[[Any, Any], Jet], degree: int, new: Any = ()) -> Piecewise:
    knots = {key: knot for part in parts for key, knot in part.knots.items()} | {id(knot): knot for knot in new}
    calls = 1 + sum(part.calls for part in parts)
    if degree > 2 or len(knots) > _MOST_KNOTS or calls > _MOST_CALLS:
        raise Unreadable
    return Piecewise(jet, degree, knots, calls)


def _stretches(function: Piecewise) -> tuple[Any, Any, Any]:
    """The sorted knots; and for each stretch between them, the knot that it is expanded at and a way into it."""
    xp = namespace(*function.knots.values())
    knots = xp.stack(list(function.knots.values()))
    size = abs(knots).max(axis=0, keepdims=True)
    far = (1 + size) * huge(knots) ** 0.2
    if len(knots) == 1:
        return knots, xp.concatenate([knots, knots]), xp.concatenate([-far, far])
    knots = xp.sort(knots, axis=0)
    # A stretch with no width takes the piece of the next one.
    widths = knots[None] - knots[:, None]
    widths = xp.where(widths > _SAME * epsilon(knots) * size, widths, far).min(axis=1)
    return knots, xp.concatenate([knots[:1], knots]), xp.concatenate([-far, widths / 2])


def _zeros(function: Piecewise, like: Any) -> list:
    """Where each linear piece crosses zero. One that does not, within its stretch, repeats a knot."""
    if function.degree > 1:
        raise Unreadable
    if function.degree == 0:
        return []
    at, toward = _stretches(function)[1:] if function.knots else (0 * like[None], 0)
    value, slope, *_ = function.jet(at, toward)
    xp = namespace(value, slope, at)
    step = -value / xp.where(slope == 0, 1, slope + 0 * at)
    crosses = (slope != 0) & xp.isfinite(step)
    if function.knots:
        is_last = np.arange(len(at))[:, None] == len(at) - 1
        crosses = crosses & (step * toward > 0) & ((step <= 2 * toward) | (toward < 0) | is_last)
        # A zero that was reached from a larger knot would have that one's rounding.
        value = function.jet(0 * at, at + toward)[0]
    zeros = xp.where(crosses, 0 - value / xp.where(slope == 0, 1, slope + 0 * at), at)
    return [
        zero
        for zero, flags in zip(zeros, xp.broadcast_to(crosses, zeros.shape), strict=True)
        if not (function.knots and is_zero(flags))
    ]


def _sum(a: Piecewise, b: Piecewise, sign: int = 1) -> Piecewise:
    def jet(at: Any, toward: Any) -> Jet:
        (p, p1, p2, size), (q, q1, q2, more) = a.jet(at, toward), b.jet(at, toward)
        return (p + q, p1 + q1, p2 + q2, size + more) if sign > 0 else (p - q, p1 - q1, p2 - q2, size + more)

    return _made_of((a, b), jet, max(a.degree, b.degree))


def _product(a: Piecewise, b: Piecewise) -> Piecewise:
    def jet(at: Any, toward: Any) -> Jet:
        (p, p1, p2, size), (q, q1, q2, more) = a.jet(at, toward), b.jet(at, toward)
        return p * q, p1 * q + p * q1, p2 * q + p1 * q1 + p * q2, size * abs(q) + abs(p) * more

    return _made_of((a, b), jet, a.degree + b.degree)


def steps(fn: Callable[..., Any], parts: Sequence[Piecewise], new: Any = ()) -> Piecewise:
    """`fn` of the parts' values, which is constant between their knots and the `new` ones."""
    return _made_of(parts, lambda *where: _level(fn(*(part.value(*where) for part in parts))), 0, new)


def _choice(which: Piecewise, cases: Sequence[Piecewise]) -> Piecewise:
    def jet(at: Any, toward: Any) -> Jet:
        index, jets = which.value(at, toward), [case.jet(at, toward) for case in cases]
        pick = lambda rest, case, this: namespace(index, rest, this).where(index == case, this, rest)
        typed = lambda part: at.dtype.type(part) if isinstance(part, int) else part
        return tuple(  # type: ignore[return-value]
            functools.reduce(lambda rest, case: pick(rest, case[0], typed(case[1])), enumerate(parts[1:], 1), parts[0])
            for parts in zip(*jets, strict=True)
        )

    return _made_of((which, *cases), jet, max(case.degree for case in cases))


_TESTS = {"gt": lambda d: d > 0, "ge": lambda d: d >= 0, "lt": lambda d: d < 0, "le": lambda d: d <= 0}
_TESTS |= {"eq": lambda d: d == 0, "ne": lambda d: d != 0}
_LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: a ^ b,
    "not": lambda a: ~a,
}
KINDS = {"add", "add_any", "sub", "neg", "mul", "div", "square", "abs", "sign", "max", "min", "clamp", "select_n"}
KINDS |= {"convert_element_type", *_TESTS, *_LOGIC}


def combined(kind: str, args: Sequence[Piecewise], like: Any) -> Piecewise:
    """One entrywise primitive. `like` is a flat array of zeros."""
    first = args[0]
    if kind in ("add", "add_any", "sub"):
        return _sum(first, args[1], -1 if kind == "sub" else 1)
    if kind in ("neg", "mul", "square"):
        return _product(first, constant(-1) if kind == "neg" else args[-1])
    if kind == "div":
        if args[1].degree:
            raise Unreadable
        return _product(first, steps(lambda divisor: 1 / divisor, args[1:]))
    if kind in _TESTS:
        difference = _sum(first, args[1], -1)
        return steps(_TESTS[kind], [difference], _zeros(difference, like))
    if kind in _LOGIC:
        return steps(_LOGIC[kind], args)
    if kind in ("sign", "abs"):
        sign = steps(lambda value: namespace(value).sign(value), [first], _zeros(first, like))
        return sign if kind == "sign" else _product(first, sign)
    if kind in ("max", "min"):
        return _choice(combined("gt" if kind == "max" else "lt", args, like), args[::-1])
    if kind == "clamp":
        return combined("min", [combined("max", args[:2], like), args[2]], like)
    if kind == "select_n":
        return _choice(first, args[1:])
    return first if first.degree else steps(lambda flags: flags + like, args)


def as_atoms(function: Piecewise, root: Expression) -> Expression:
    """A hinge for each jump in slope, and what is left: a line, or a spline."""
    knots, at, toward = _stretches(function)
    value, slope, half, size = (part + 0 * at for part in function.jet(at, toward))
    xp, eps, widths = namespace(value, slope, half), _SAME * epsilon(knots), knots - at[:-1]
    # The pieces to the left of each knot, carried up to it.
    bends = half[:-1] * widths
    left, rises = slope[:-1] + 2 * bends, (slope[:-1] + bends) * widths
    value = xp.where(abs(value) <= epsilon(knots) * size, 0, value)
    size = size[:-1] + size[1:] + (abs(left) + abs(slope[1:])) * (abs(knots) + abs(at[:-1]))
    is_continuous = ~(abs(value[:-1] + rises - value[1:]) > eps * size).any()
    noise = eps * (abs(slope[:-1]) + (abs(half[:-1]) + abs(half[1:])) * (abs(knots) + abs(at[:-1])))
    right = xp.where(abs(slope[1:] - left) <= noise, left, slope[1:])
    # Each hinge takes the falling part of its jump to its left and the rising part to its right, so none cancel.
    lows, highs = xp.minimum(left, 0) - xp.minimum(right, 0), xp.maximum(right, 0) - xp.maximum(left, 0)
    parts = [
        applied(Hinge(xp.stack([low, high])), root.shifted(-knot), is_sound=is_continuous)
        for knot, low, high in zip(knots, lows, highs, strict=True)
        if not is_zero((low != 0) | (high != 0))
    ]
    is_passed = (np.arange(len(knots)) < np.arange(len(at))[:, None])[..., None]
    hinges = xp.where(is_passed, highs, lows)
    value, slope = value - (hinges * (at[:, None] - knots)).sum(axis=1), slope - hinges.sum(axis=1)
    if function.degree == 2:
        spline = Spline(knots, xp.stack([value, slope, 2 * half], axis=1))
        return total([*parts, applied(spline, root, is_sound=is_continuous)])
    if is_false(is_continuous):
        raise Unreadable
    line = xp.maximum(left[0], 0) + xp.minimum(right[-1], 0)
    rest = Expression({}, value[0]) if is_zero(line) else root.shifted(-knots[0]).scaled(line).shifted(value[0])
    return total([*parts, rest])
