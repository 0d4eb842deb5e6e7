"""Products of an expression with data: dense, mostly zeros, BCOO or BCSR."""

import math
from typing import Any

import numpy as np
from jax.experimental import sparse

from ..core.control import is_traced
from ..kernels.numerics import namespace
from ..linalg.maps import Map, Sparse, as_sparse, from_array
from ..linalg.pattern import Pattern
from ..reading.program import Node, Program
from .constants import known
from .expression import Expression, places_of


def contraction(program: Program, node: Node) -> list[tuple[tuple[int, ...], list[int]]]:
    """For each side of a `dot_general`: its axes in the order batch, free, summed; and the sizes of those three."""
    (summed, batch), found = node.params["dimension_numbers"], []
    shapes = [program.avals[name].shape for name in node.inputs]
    shapes = [node.params["lhs_spinfo"].shape, shapes[-1]] if "lhs_spinfo" in node.params else shapes
    for side, shape in enumerate(shapes):
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch[side], free, summed[side])]
        found.append(((*batch[side], *free, *summed[side]), sizes))
    return found


def _from_entries(values: Any, places: np.ndarray, shape: tuple[int, ...], order: Any, columns: int) -> Sparse:
    """With its axes in that order, as a matrix of so many columns."""
    places = np.where(places < 0, places + shape, places)  # as in JAX, these count from the end
    is_real = ((places >= 0) & (places < shape)).all(axis=1)  # padding points past the end
    flat = np.ravel_multi_index(tuple(places[is_real].T[list(order)]), [shape[axis] for axis in order])
    values = values if is_real.all() else values[is_real]
    return Sparse.of(values, flat // columns, flat % columns, (math.prod(shape) // columns, columns))


def _coordinates(values: Any, *indices: Any) -> np.ndarray | None:
    """Of the entries of a plain BCOO or BCSR array; `None` if they are traced, or it has batch or dense axes."""
    if is_traced(indices) or values.ndim != 1 or indices[0].ndim != 3 - len(indices):
        return None
    if len(indices) == 1:
        return np.asarray(indices[0])
    columns, starts = map(np.asarray, indices)
    return np.stack([starts.searchsorted(np.arange(len(columns)), "right") - 1, columns], axis=1)


def from_jax(matrix: Any, dtype: Any) -> Sparse | None:
    """`None` unless its pattern is known."""
    if not isinstance(matrix, sparse.BCOO | sparse.BCSR):
        return None
    places = _coordinates(matrix.data, matrix.indices, *([matrix.indptr] if isinstance(matrix, sparse.BCSR) else []))
    if places is None or places.shape[1] != matrix.ndim:
        return None
    return _from_entries(known(matrix.data).astype(dtype), places, matrix.shape, range(matrix.ndim), matrix.shape[-1])


def _applied(data: Map, operand: Expression, places: np.ndarray, data_is_first: bool) -> Expression:
    """`data` has a row for each of its batch and free entries. `places` are the operand's: batch, free and summed."""
    batch, free, inner = places.shape
    if batch == free == 1:
        return operand.take(places.ravel()).mapped(data)
    data, rows = as_sparse(data), data.shape[0] // batch
    member, row = np.divmod(data.pattern.rows, rows)
    along = np.arange(free)[:, None]
    results = (member * rows + row) * free + along if data_is_first else (member * free + along) * rows + row
    columns, order = (member * free + along) * inner + data.pattern.columns, results.ravel().argsort(kind="stable")
    pattern = Pattern(results.ravel()[order], columns.ravel()[order], (batch * rows * free, places.size))
    return operand.take(places.ravel()).mapped(Sparse(namespace(data.values).tile(data.values, free)[order], pattern))


def dense_product(program: Program, node: Node, args: list, dtype: Any) -> Expression:
    side = int(isinstance(args[1], Expression))
    (order, sizes), (data_order, (batch, rows, inner)) = (contraction(program, node)[at] for at in (side, 1 - side))
    places = places_of(program.avals[node.inputs[side]].shape).transpose(order).reshape(sizes)
    data = args[1 - side].astype(dtype, copy=False).transpose(data_order).reshape(batch * rows, inner)
    return _applied(from_array(data), args[side], places, bool(side))


def sparse_product(program: Program, node: Node, args: list, dtype: Any) -> Expression | None:
    """`None` unless the sparse side is data whose pattern is known."""
    if not isinstance(args[-1], Expression) or (places := _coordinates(*args[:-1])) is None:
        return None
    (data_order, (_, _, inner)), (order, sizes) = contraction(program, node)
    data = _from_entries(args[0].astype(dtype), places, node.params["lhs_spinfo"].shape, data_order, inner)
    return _applied(
        data, args[-1], places_of(program.avals[node.inputs[-1]].shape).transpose(order).reshape(sizes), True
    )
