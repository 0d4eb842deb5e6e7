"""Reading sorts and running maxima."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..atoms.ordered import LargestSums, RunningMaximum
from ..atoms.polyhedral import Hinge
from ..atoms.quadratic import Spline
from ..core.control import is_traced
from ..linalg.maps import as_sparse, summing
from ..reading.program import Node, is_float, structure_of
from .constants import is_false
from .expression import Expression, Term, Unreadable, applied, joined, places_of, total
from .scope import Scope
from .values import Value


def _along(shape: tuple[int, ...], axis: int, is_reversed: bool = False) -> np.ndarray:
    """The places of an array's entries, with a row for each along that axis."""
    return np.moveaxis(places_of(shape), axis, 0).reshape(shape[axis], -1)[:: -1 if is_reversed else 1]


def _finite(entries: Expression) -> Expression:
    if not is_traced(entries.offset) and (abs(entries.offset) == np.inf).any():
        raise Unreadable
    return entries


def _descending(entries: Expression, pieces: int, most: int) -> Expression:
    """The `most` largest pieces, as differences of sums. Any sum of them then has each convex sum's own weight."""
    count, dtype = entries.size // pieces, entries.offset.dtype
    partial = min(most, pieces - 1)
    sums = [applied(LargestSums(pieces, partial), _finite(entries), partial * count)] if partial else []
    if most == pieces:
        sums.append(entries.mapped(summing(np.arange(entries.size) % count, count, np.ones(entries.size, dtype))))
    return total([joined(sums), -joined(sums).take(np.maximum(np.arange(most * count) - count, -1))])


def _is_concave(entries: Expression) -> bool:
    """Whether it has terms, and all are known to be. A hinge or a spline has its own sign beside that of its weight."""

    def is_concave(term: Term) -> bool:
        link = as_sparse(entries.maps[term])
        if not isinstance(term.atom, Hinge | Spline):
            return is_false(link.values >= 0)
        return is_false(term.atom.take(link.pattern.columns).times(link.values)[2])

    return bool(entries.terms) and all(map(is_concave, entries.terms))


def sorted_entries(scope: Scope, node: Node, args: list) -> list[Value]:
    """Of `sort` or `top_k`. Whatever moves with the keys cannot be read."""
    shape, name = scope.shape(node.inputs[0]), node.outputs[0]
    axis = node.params.get("dimension", node.params.get("axis", -1))
    if not isinstance(args[0], Value) or not is_float(scope.program.avals[name]) or not scope.program.size(name):
        raise Unreadable

    def build(entries: Expression) -> Expression:
        entries, pieces, most = entries.take(_along(shape, axis).ravel()), shape[axis], scope.shape(name)[axis]
        is_turned = node.name == "sort" and _is_concave(entries)  # the smallest of concave pieces are concave
        found = -_descending(-entries, pieces, most) if is_turned else _descending(entries, pieces, most)
        return found.take(_along(scope.shape(name), axis, node.name == "sort" and not is_turned).ravel().argsort())

    return [Value(name, needs=args[:1], build=build), *map(Value, node.outputs[1:])]


def _running(name: int, source: Value, places: np.ndarray, is_maximum: bool) -> Value:
    def build(entries: Expression) -> Expression:
        entries = _finite(entries.take(places.ravel()))
        found = applied(RunningMaximum(len(places)), entries if is_maximum else -entries, places.size)
        return (found if is_maximum else -found).take(places.ravel().argsort())

    return Value(name, needs=[source], build=build)


def running_extreme(scope: Scope, node: Node, args: list) -> list[Value]:
    places = _along(scope.shape(node.inputs[0]), node.params["axis"], node.params["reverse"])
    return [_running(node.outputs[0], args[0], places, node.name == "cummax")]


def _scans_in(jaxpr: Any) -> Iterator[Any]:
    for step in jaxpr.eqns:
        if step.primitive.name == "scan":
            yield step.params["jaxpr"]
        elif step.primitive.name == "jit":
            yield from _scans_in(step.params["jaxpr"])


@functools.lru_cache(maxsize=32)
def _accumulations(shape: tuple[int, ...], dtype: np.dtype) -> dict:
    """The bodies by which JAX accumulates a maximum and a minimum, and whether each is the first."""
    bodies = lambda ufunc: _scans_in(jax.make_jaxpr(ufunc.accumulate)(jax.ShapeDtypeStruct(shape, dtype)))
    return {structure_of(body): ufunc is jnp.maximum for ufunc in (jnp.maximum, jnp.minimum) for body in bodies(ufunc)}


def accumulated(scope: Scope, node: Node, args: list) -> list[Value]:
    """Of `jnp.maximum.accumulate`, which is a scan with a counter."""
    # Older releases of JAX index the array by the counter, and newer ones scan over it.
    at, counter = (0, 1) if scope.shape(node.inputs[0]) else (-1, 0)
    aval, kinds = scope.program.avals[node.inputs[at]], {step.name for step in node.bodies[0].nodes}
    if len(args) != 3 or not kinds & {"max", "min"} or not isinstance(args[at], Value) or not aval.shape:
        raise Unreadable
    is_maximum = _accumulations(aval.shape, aval.dtype).get(structure_of(node.params["jaxpr"]))
    is_whole = node.params["length"] == aval.shape[0] and not node.params["reverse"]
    if is_maximum is None or not is_whole or not isinstance(args[counter], np.ndarray) or args[counter].any():
        raise Unreadable
    return [*map(Value, node.outputs[:2]), _running(node.outputs[2], args[at], _along(aval.shape, 0), is_maximum)]
