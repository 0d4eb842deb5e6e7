"""Reading eigenvalues, singular values and log-determinants."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..atoms.matrices import LargestEigenvalue, LogDeterminant, NuclearNorm, SpectralNorm
from ..atoms.ordered import Unknown
from ..atoms.polyhedral import Maximum
from ..core.control import is_traced
from ..kernels.numerics import epsilon
from ..linalg.dense import MOST_DENSE
from ..linalg.maps import as_sparse, summing
from ..reading.excerpt import Excerpt
from ..reading.program import Node, is_float
from ..reading.subgradients import axes_last
from . import patterns
from .expression import MOST_ENTRIES, Expression, Latent, Unreadable, applied, joined, places_of, total, unknowns
from .linear import is_affine, run_affine
from .scope import Scope
from .values import Kind, Value


def _fits(scope: Scope, order: int, count: int, more: int = 0) -> bool:
    """A matrix atom's rows are dense."""
    return 2 * order**2 * count * (scope.unknowns.size + more) <= MOST_ENTRIES


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """Of each row, column and matrix."""
    return places_of(shape).reshape(-1, *shape[-2:]).transpose(1, 2, 0)


def _from_triangle(entries: Expression, shape: tuple[int, ...], is_lower: bool = True) -> Expression:
    places = _places(shape)
    return entries.take((np.maximum if is_lower else np.minimum)(places, places.transpose(1, 0, 2)).ravel())


def _dilated(entries: Expression, places: np.ndarray) -> Expression:
    """[[0, X], [Xᵀ, 0]]."""
    rows, columns, count = places.shape
    whole = np.full((rows + columns, rows + columns, count), -1)
    whole[:rows, rows:], whole[rows:, :rows] = places, places.transpose(1, 0, 2)
    return entries.take(whole.ravel())


def _nuclear(scope: Scope, entries: Expression, places: np.ndarray) -> Expression:
    rows, columns, count = places.shape
    order, is_first = rows + columns, np.arange(rows + columns) < rows
    is_own = np.tril(is_first[:, None] == is_first)
    is_own[-1, -1] = False  # each entry on the diagonal is taken from the next, so that there is no trace
    own = np.full((order, order, count), -1)
    own[is_own] = places_of((is_own.sum(), count))
    if not _fits(scope, order, count, is_own.sum() * count):
        return _unknown(entries, count)
    before, every = np.full_like(own, -1), np.arange(order)
    before[every[1:], every[1:]] = own[every[:-1], every[:-1]]
    hidden = Latent(int(is_own.sum()) * count).expression(scope.dtype)
    blocks = hidden.take(np.maximum(own, own.transpose(1, 0, 2)).ravel()), -hidden.take(before.ravel())
    return applied(NuclearNorm(order**2, rows), total([_dilated(entries, places), *blocks]))


def _unknown(like: Expression, count: int) -> Expression:
    return applied(Unknown(), Expression({}, np.zeros(count, like.offset.dtype)), is_sound=np.False_)


def _with_sum(ranks: list[Expression | None], whole: Expression) -> Expression:
    """The values of each matrix in turn. Those that are `None` are not known, but for the sum of all."""
    count, known = whole.size, [at for at, rank in enumerate(ranks) if rank is not None]
    hidden = [at for at, rank in enumerate(ranks) if rank is None]
    parts: Any = [ranks[at] for at in known] + ([_unknown(whole, (len(hidden) - 1) * count)] if hidden[1:] else [])
    if hidden:
        others = joined(parts) if parts else None
        less = others and others.mapped(
            summing(np.arange(others.size) % count, count, -np.ones(others.size, whole.offset.dtype))
        )
        parts.append(total([whole, less]) if less else whole)
    return joined(parts).take(places_of((len(ranks), count))[np.argsort(known + hidden)].T.ravel())


def _matrix(scope: Scope, node: Node, args: list, order: Callable[[tuple], int]) -> tuple[int, ...]:
    """Its shape, if it is real, affine and small enough."""
    aval = scope.program.avals[node.inputs[0]]
    if args[0].kind is not Kind.AFFINE or not is_float(aval) or node.params.get("subset_by_index") or not aval.size:
        raise Unreadable
    if not _fits(scope, order(aval.shape), math.prod(aval.shape[:-2])):
        raise Unreadable
    return aval.shape


def eigenvalues(scope: Scope, node: Node, args: list) -> list[Value]:
    shape = _matrix(scope, node, args, lambda shape: shape[-1])
    if not node.params["sort_eigenvalues"]:
        raise Unreadable

    def build(entries: Expression) -> Expression:
        matrix, order = _from_triangle(entries, shape, node.params["lower"]), shape[-1]
        ends = -applied(LargestEigenvalue(order**2), -matrix), applied(LargestEigenvalue(order**2), matrix)
        diagonal = np.where(np.eye(order, dtype=bool)[..., None], np.arange(count := ends[0].size), -1).ravel()
        trace = matrix.mapped(summing(diagonal, count, np.ones(matrix.size, scope.dtype)))
        return _with_sum([ends[0], *[None] * (order - 2), ends[1]], trace) if order > 1 else trace

    return [Value(node.outputs[0]), Value(node.outputs[1], needs=args, build=build)]


def singular_values(scope: Scope, node: Node, args: list) -> list[Value]:
    shape = _matrix(scope, node, args, lambda shape: sum(shape[-2:]))

    def build(entries: Expression) -> Expression:
        largest = applied(SpectralNorm(sum(shape[-2:]) ** 2), _dilated(entries, _places(shape)))
        return _with_sum([largest, *[None] * (min(shape[-2:]) - 1)], _nuclear(scope, entries, _places(shape)))

    return [Value(node.outputs[0], needs=args, build=build), *map(Value, node.outputs[1:])]


def _eigh_behind(scope: Scope, name: int) -> Node | None:
    """The node of which these are the eigenvalues, if they were read."""
    node = patterns.made_by(scope.program, name, "eigh")
    return node if node and name == node.outputs[1] and scope.values[name].needs else None


def sizes_of_eigenvalues(scope: Scope, node: Node, args: list) -> list[Value]:
    """They are the singular values, in no known order."""
    if (eigh := _eigh_behind(scope, node.inputs[0])) is None:
        raise Unreadable
    shape = scope.shape(eigh.inputs[0])

    def build(entries: Expression) -> Expression:
        matrix = _from_triangle(entries, shape, eigh.params["lower"])
        return _with_sum([None] * shape[-1], _nuclear(scope, matrix, places_of(_places(shape).shape)))

    return [Value(node.outputs[0], needs=args[0].needs, build=build)]


def extreme(scope: Scope, node: Node, args: list) -> list[Value]:
    """Of eigenvalues, their negatives or their sizes, or of singular values: only the ends can win."""
    program, name, sign = scope.program, node.inputs[0], 1 if node.name == "reduce_max" else -1
    inner = patterns.made_by(program, name, "neg", *["abs"] * (sign > 0))
    source = name if inner is None else inner.inputs[0]
    svd = patterns.made_by(program, source, "svd")
    is_singular = svd is not None and source == svd.outputs[0]
    if len(scope.shape(name)) - 1 not in node.params["axes"] or not (is_singular or _eigh_behind(scope, source)):
        raise Unreadable
    signs = (sign,) if inner is None else (-sign,) if inner.name == "neg" else (1,) if is_singular else (1, -1)

    def build(values: Expression) -> Expression:
        end = lambda own: places_of(scope.shape(name))[..., [0 if (own > 0) == is_singular else -1]]
        count = program.size(node.outputs[0])
        places = lambda own: axes_last(end(own), node.params["axes"]).reshape(count, -1).T.ravel()
        pieces = joined([values.take(places(own)).scaled(own) for own in signs])
        return (pieces if pieces.size == count else applied(Maximum(pieces.size // count), pieces)).scaled(sign)

    return [Value(node.outputs[0], needs=[scope.values[source]], build=build)]


def _is_symmetric(entries: Expression, places: np.ndarray) -> bool:
    """Whether it is known to be, but for rounding."""
    if is_traced((entries.offset, list(entries.maps.values()))):
        return False
    mirrored = entries.take(places.transpose(1, 0, 2).transpose(2, 0, 1).ravel())
    # Each entry is judged by its own size, or one huge entry would excuse all the others.
    is_equal = lambda a, b: (abs(a - b) > 16 * epsilon(entries.offset) * (abs(a) + abs(b))).sum() == 0
    pairs = [(as_sparse(rows).for_scipy, as_sparse(mirrored.maps[key]).for_scipy) for key, rows in entries.maps.items()]
    return all(is_equal(*pair) for pair in [(entries.offset, mirrored.offset), *pairs])


def _log_determinant(matrix: Expression, order: int, takes_either_sign: bool) -> Expression:
    ones = np.ones(matrix.size // order**2, matrix.offset.dtype)
    return -applied(LogDeterminant(ones, order**2, takes_either_sign), matrix)


def _suits_a_factor(scope: Scope, node: Node) -> tuple[int, ...]:
    """A larger one is a smooth remainder, whose Hessian is never formed."""
    if scope.unknowns.size > MOST_DENSE:
        raise Unreadable
    return _matrix(scope, node, [scope.values[node.inputs[0]]], lambda shape: shape[-1])


def signed_log_determinant(scope: Scope, node: Node, args: list) -> list[Value]:
    if not patterns.is_slogdet(node):
        raise Unreadable
    shape, name = _suits_a_factor(scope, node), node.outputs[1]

    def build(entries: Expression) -> Expression:
        if not _is_symmetric(entries, _places(shape)):
            return scope.remainder(name)
        return _log_determinant(_from_triangle(entries, shape), shape[-1], True)

    return [scope.smooth(node.outputs[0]), Value(name, Kind.ATOMS, False, args, build, remainders=1)]


def _cholesky_behind(scope: Scope, name: int) -> Node | None:
    """The node of whose factor this is the diagonal."""
    program, is_factor = scope.program, lambda other: bool(patterns.made_by(scope.program, other, "cholesky"))
    if "cholesky" not in program.kinds:
        return None
    excerpt = Excerpt.of(program, name, lambda other: other in scope.values and is_factor(other), scope.data)
    steps = [(step, [other not in scope.data for other in step.inputs]) for step in excerpt.graph.nodes]
    if len(excerpt.inputs) != 1 or any(
        scope.x.name in step.inputs or not is_affine(program, step, varies) for step, varies in steps
    ):
        return None
    shape = scope.shape(excerpt.inputs[0])
    found = run_affine(program, excerpt.graph, scope.data, [unknowns(math.prod(shape), scope.dtype)], scope.dtype)
    if found is None or is_traced((rows := as_sparse(found[0].maps[None]), found[0].offset)):
        return None
    places = places_of(shape).diagonal(axis1=-2, axis2=-1)
    is_diagonal = rows.pattern.is_selection and np.array_equal(rows.pattern.columns, places.ravel())
    is_plain = is_diagonal and (rows.values == 1).all() and not found[0].offset.any()
    return program.makers[excerpt.inputs[0]] if is_plain and scope.shape(name) == places.shape else None


def sum_of_logarithms(scope: Scope, node: Node, args: list) -> list[Value]:
    """Of a matrix's eigenvalues, or of its Cholesky factor's diagonal."""
    logarithm = patterns.made_by(scope.program, node.inputs[0], "log")
    maker = logarithm and (_eigh_behind(scope, logarithm.inputs[0]) or _cholesky_behind(scope, logarithm.inputs[0]))
    if not maker or len(scope.shape(node.inputs[0])) - 1 not in node.params["axes"]:
        raise Unreadable
    shape, count = _suits_a_factor(scope, maker), scope.program.size(node.outputs[0])
    kept = tuple(1 if axis in node.params["axes"] else size for axis, size in enumerate(shape[:-2]))
    targets = np.broadcast_to(places_of(kept), shape[:-2]).ravel()
    added = summing(targets, count, np.full(len(targets), 1 if maker.name == "eigh" else 0.5, scope.dtype))
    matrix = lambda entries: _from_triangle(entries, shape, maker.params.get("lower", True))
    build = lambda entries: _log_determinant(matrix(entries), shape[-1], False).mapped(added)
    return [Value(node.outputs[0], Kind.ATOMS, False, [scope.values[maker.inputs[0]]], build, remainders=1)]
