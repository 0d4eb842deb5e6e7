"""Functions of one array that are quadratic, entry by entry, between knots.

However such a function is spelled, with `abs`, `maximum`, `clip` or `where`, its jumps in slope say which hinges it
is made of. So it is recognized by what it computes. `hinges.py` then writes it as atoms.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels.numerics import epsilon, huge, namespace
from .constants import is_zero
from .expression import Unreadable

_MOST_KNOTS = 16
# Evaluating a function recurses through those that it is made of.
_DEEPEST = 100
# Knots, values or slopes that are this many roundings apart are the same.
SAME = 16


class Jet(NamedTuple):
    """A quadratic piece, expanded about a point."""

    value: Any
    slope: Any
    half: Any  # of its curvature
    size: Any  # the sum of the sizes of the value's terms


class Knot(NamedTuple):
    place: Any
    error: Any  # the rounding of that place


@dataclasses.dataclass(eq=False)
class Piecewise:
    """A function in pieces. `rule` gives its jet at a `Place`, from those of its parts. A truth value is 0 or 1."""

    rule: Callable[["Place"], Jet]
    degree: int
    knots: dict[int, Knot] = dataclasses.field(default_factory=dict)  # by their identity
    depth: int = 0
    uses: int = 0  # as a part of others


@dataclasses.dataclass
class Place:
    """Where functions are expanded: about `at`, on the piece that holds at + toward."""

    at: Any
    toward: Any
    jets: dict[Piecewise, Jet] = dataclasses.field(default_factory=dict)  # of parts with several uses

    def jet(self, function: Piecewise) -> Jet:
        jet = self.jets.get(function) or function.rule(self)
        if function.uses > 1:
            self.jets[function] = jet
        return jet

    def value(self, function: Piecewise) -> Any:
        """At at + toward. On a knot itself, where `toward` is zero, what is zero to rounding is zero."""
        (value, slope, half, size), toward = self.jet(function), self.toward
        if not function.degree:
            return value
        is_rounding = (toward == 0) & (abs(value) < SAME * epsilon(self.at) * size)
        return namespace(value, is_rounding).where(is_rounding, 0, value + toward * (slope + toward * half))


ROOT = Piecewise(lambda place: Jet(place.at, 1, 0, abs(place.at)), 1)


def _flat(value: Any) -> Jet:
    return Jet(value, 0, 0, abs(value))


def constant(value: Any) -> Piecewise:
    return Piecewise(lambda place: _flat(value), 0)


def _made_of(parts: Sequence[Piecewise], jet: Callable[[Place], Jet], degree: int, new: Any = ()) -> Piecewise:
    knots = {key: knot for part in parts for key, knot in part.knots.items()} | {id(knot): knot for knot in new}
    depth = 1 + max(part.depth for part in parts)
    if degree > 2 or len(knots) > _MOST_KNOTS or depth > _DEEPEST:
        raise Unreadable
    for part in parts:
        part.uses += 1
    return Piecewise(jet, degree, knots, depth)


class Stretches(NamedTuple):
    """The knots in order, and the stretches between them, which are one more. Each field has a row for each."""

    knots: Any
    errors: Any  # of the knots
    lower: Any
    upper: Any
    inside: Any  # a point of the stretch, well away from its ends


def stretches(function: Piecewise) -> Stretches:
    """The stretches of a function with knots. One with no width has the upper end, and so the piece, of the next."""
    xp = namespace(*(part for knot in function.knots.values() for part in knot))
    knots, errors = map(xp.stack, zip(*function.knots.values(), strict=True))
    infinity = xp.full_like(knots[:1], np.inf)
    following = infinity
    if len(knots) > 1:
        order = xp.argsort(knots, axis=0)
        knots, errors = (xp.take_along_axis(rows, order, axis=0) for rows in (knots, errors))
        is_beyond = knots[None] - knots[:, None] > SAME * (errors[None] + errors[:, None])
        following = xp.where(is_beyond, knots[None], np.inf).min(axis=1)
    far = (1 + abs(knots) + errors / epsilon(knots)) * huge(knots) ** 0.2
    inside = xp.concatenate([knots[:1] - far[:1], xp.minimum(knots + far, knots / 2 + following / 2)])
    lower, upper = xp.concatenate([-infinity, knots]), xp.concatenate([knots[:1], following])
    return Stretches(knots, errors, lower, upper, xp.clip(inside, -huge(knots), huge(knots)))


def _zeros(function: Piecewise, like: Any) -> list[Knot]:
    """Where each linear piece crosses zero. One that does not, within its stretch, repeats a knot."""
    if function.degree > 1:
        raise Unreadable
    if function.degree == 0:
        return []
    origin = 0 * like[None]
    own = stretches(function) if function.knots else Stretches(origin, origin, -np.inf, np.inf, origin)
    # A zero that was reached from a larger knot would have that one's rounding.
    intercept, slope, _, size = Place(origin, own.inside).jet(function)
    xp = namespace(intercept, slope, own.inside)
    divisor = xp.where(slope == 0, 1, slope + origin)
    zeros = 0 - intercept / divisor
    crosses = (slope != 0) & (own.lower < zeros) & (zeros < own.upper)
    places = xp.where(crosses, zeros, own.knots[:1])
    errors = xp.where(crosses, epsilon(like) * size / abs(divisor), own.errors[:1])
    found = zip(places, errors, xp.broadcast_to(crosses, places.shape), strict=True)
    return [Knot(place, error) for place, error, flags in found if not (function.knots and is_zero(flags))]


def _sum(a: Piecewise, b: Piecewise, sign: int = 1) -> Piecewise:
    def jet(place: Place) -> Jet:
        (p, p1, p2, size), (q, q1, q2, more) = place.jet(a), place.jet(b)
        return Jet(p + q, p1 + q1, p2 + q2, size + more) if sign > 0 else Jet(p - q, p1 - q1, p2 - q2, size + more)

    return _made_of((a, b), jet, max(a.degree, b.degree))


def _product(a: Piecewise, b: Piecewise) -> Piecewise:
    if a.degree < b.degree:
        return _product(b, a)

    def jet(place: Place) -> Jet:
        (p, p1, p2, size), (q, q1, q2, more) = place.jet(a), place.jet(b)
        if not b.degree:  # an infinite value, as beside an idle limit, must not meet the slope of a constant
            return Jet(p * q, p1 * q, p2 * q, size * abs(q) + abs(p) * more)
        return Jet(p * q, p1 * q + p * q1, p2 * q + p1 * q1 + p * q2, size * abs(q) + abs(p) * more)

    return _made_of((a, b), jet, a.degree + b.degree)


def steps(fn: Callable[..., Any], parts: Sequence[Piecewise], new: Any = ()) -> Piecewise:
    """`fn` of the parts' values, which is constant between their knots and the `new` ones."""
    jet = lambda place: _flat(fn(*(place.value(part) for part in parts)).astype(place.at.dtype))
    return _made_of(parts, jet, 0, new)


def _choice(which: Piecewise, cases: Sequence[Piecewise]) -> Piecewise:
    def jet(place: Place) -> Jet:
        index, jets = place.value(which), [place.jet(case) for case in cases]
        pick = lambda rest, case, this: namespace(index, rest, this).where(index == case, this, rest)
        typed = lambda part: place.at.dtype.type(part) if isinstance(part, int) else part
        return Jet._make(
            functools.reduce(lambda rest, case: pick(rest, case[0], typed(case[1])), enumerate(parts[1:], 1), parts[0])
            for parts in zip(*jets, strict=True)
        )

    return _made_of((which, *cases), jet, max(case.degree for case in cases))


_TESTS = {"gt": lambda d: d > 0, "ge": lambda d: d >= 0, "lt": lambda d: d < 0, "le": lambda d: d <= 0}
_TESTS |= {"eq": lambda d: d == 0, "ne": lambda d: d != 0}
_LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b > 0,
    "xor": lambda a, b: a != b,
    "not": lambda a: a == 0,
}
KINDS = {"add", "add_any", "sub", "neg", "mul", "div", "square", "abs", "sign", "max", "min", "clamp", "select_n"}
KINDS |= {"convert_element_type", *_TESTS, *_LOGIC}


def _of_integers(kind: str, args: Sequence[Piecewise], like: Any, dtype: np.dtype) -> Piecewise:
    """A primitive whose result is an integer, which may wrap around."""
    if kind in ("div", *_LOGIC) or args[0].degree:
        raise Unreadable
    exact = combined(kind, args, like, like.dtype)
    return steps(lambda value: value.astype(np.int32).astype(dtype), [exact])


def combined(kind: str, args: Sequence[Piecewise], like: Any, dtype: np.dtype) -> Piecewise:
    """One entrywise primitive, whose result has that `dtype`. `like` is a flat array of zeros."""
    first = args[0]
    if dtype.kind in "iu":
        return _of_integers(kind, args, like, dtype)
    if kind == "convert_element_type":
        if dtype.kind != "b" and first.degree:
            raise Unreadable
        return steps(lambda value: value.astype(dtype), [first], _zeros(first, like))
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
        return _choice(combined("gt" if kind == "max" else "lt", args, like, np.dtype(bool)), args[::-1])
    if kind == "clamp":
        return combined("min", [combined("max", args[:2], like, dtype), args[2]], like, dtype)
    return _choice(first, args[1:])
