"""A round of queries: values and subgradients at many points at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..core.callbacks import call_back
from ..core.compiling import query
from ..core.control import on_host, record, static
from ..core.counting import tally
from ..core.sharding import split_rows
from ..core.variables import Layout, join_arrays
from ..evidence.planes import Planes
from ..kernels.numerics import PyTree, finite_or, norm
from ..reading.smooth import rounding
from ..reading.tracing import Traced

# Numbers that the points of one round may hold.
ROUND_BUDGET = 2**28


@dataclasses.dataclass(frozen=True)
class BatchedOracle:
    """An objective that JAX cannot trace, for `minimize_nonsmooth`. It is called once a round.

    Args:
        fn: `fn(points, *args)` takes NumPy arrays shaped like `x0` with a leading axis of queries, and
            returns `(values, subgradients)` with that same axis.

    Examples:
        >>> oracle = msj.BatchedOracle(lambda points: (np.abs(points - 2).sum(axis=1) + 1, np.sign(points - 2)))
        >>> msj.minimize_nonsmooth(oracle, jnp.zeros(2)).x.round(2).tolist()
        [2.0, 2.0]
    """

    fn: Callable[..., tuple[Any, PyTree]]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function, not {type(self.fn).__name__}.")


def check_round(batch_size: int, size: int) -> None:
    if batch_size * size > ROUND_BUDGET:
        raise ValueError(
            f"batch_size={batch_size:,} points of {size:,} unknowns is more than a round can hold "
            f"({ROUND_BUDGET:,} numbers). Lower batch_size."
        )


class Round:
    """A source of values and subgradients."""

    def query(self, points: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    @property
    def is_opaque(self) -> bool:
        """Whether its rounding cannot be read from a program."""
        return True

    def rounding(self, points: Array, rows: Array) -> Array:
        return 0 * points[:, 0]

    def kept_beside(self, x: Array) -> "Round":
        """The same, but NaN beyond the poles that can be seen."""
        return self

    def __call__(self, points: Array) -> Planes:
        return Planes.of(points, *self.query(points))

    def first(self, x: Array) -> tuple[Array, Array]:
        """The value at the start and its steepness, which is zero at a kink that has no gradient."""
        values, slopes = self.query(x[None])
        return values[0], finite_or(norm(slopes[0]))

    def steepest(self, x: Array) -> Array:
        return self.first(x)[1]

    def subgradient(self, x: Array) -> tuple[Array, Array, None]:
        values, slopes = self.query(x[None])
        return values[0], slopes[0], None

    def queries(self, count: int) -> Array:
        return tally(count)


@record
class TracedRound(Round):
    """One vmapped batch, in chunks of `chunk` points if the objective's intermediates are large."""

    fn: Traced
    chunk: int = static()
    mesh: Mesh | None = static()

    @property
    def is_opaque(self) -> bool:
        return self.fn.is_opaque

    def rounding(self, points: Array, rows: Array) -> Array:
        return rounding(self.fn, points)

    def kept_beside(self, x: Array) -> "TracedRound":
        return dataclasses.replace(self, fn=self.fn.kept_beside(x))

    @query
    def query(self, points: Array) -> tuple[Array, Array]:
        count, query = len(points), jax.value_and_grad(self.fn)
        if self.mesh is not None and count > 1:
            values, slopes = jax.vmap(query)(split_rows(points, self.mesh))
        elif count <= self.chunk:
            values, slopes = jax.vmap(query)(points)
        else:
            values, slopes = jax.lax.map(query, points, batch_size=self.chunk)
        return values[:count], slopes[:count]


@record
class HostRound(Round):
    """One call of the user's own batched function."""

    arrays: list[Array]
    oracle: BatchedOracle = static()
    layout: Layout = static()
    frame: Any = static()

    def _call(self, points: Any, arrays: list) -> tuple[np.ndarray, np.ndarray]:
        points, count = np.array(points), len(points)
        shapes = [(count, *shape) for shape in self.layout.shapes]
        parts = np.split(points, np.cumsum([math.prod(shape) for shape in self.layout.shapes])[:-1], axis=1)
        batch = join_arrays(map(np.reshape, parts, shapes), self.layout.frame)
        values, gradients = self.oracle.fn(batch, *join_arrays(map(np.asarray, arrays), self.frame))
        is_tree = len(parts) > 1 or isinstance(gradients, dict | tuple)
        leaves = jax.tree.leaves(gradients) if is_tree else [gradients]
        values, *gradients = (np.asarray(part, points.dtype) for part in (values, *leaves))
        expected, found = [(count,), *shapes], [values.shape, *(gradient.shape for gradient in gradients)]
        if found != expected:
            raise ValueError(f"fn must return values and subgradients of shapes {expected}, not {found}.")
        return values, np.concatenate([gradient.reshape(count, -1) for gradient in gradients], axis=1)

    def query(self, points: Array) -> tuple[Array, Array]:
        if on_host(points):
            return self._call(points, self.arrays)  # type: ignore[return-value]
        shapes = (
            jax.ShapeDtypeStruct(points.shape[:1], points.dtype),
            jax.ShapeDtypeStruct(points.shape, points.dtype),
        )
        return call_back("A BatchedOracle in a compiled solve", self._call, shapes, points, self.arrays)
