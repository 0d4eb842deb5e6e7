"""Algebra of the second-order cone {(t, u): ‖u‖ ≤ t}. Axis 0 is the cone's, and any other is a batch."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..kernels.numerics import namespace, norm


def dot(a: Array, b: Array) -> Array:
    return a @ b if a.ndim == 1 else (a * b).sum(axis=0)


def join(head: Array | float, tail: Array) -> Array:
    xp = namespace(head, tail)
    if xp is np:  # on the host the cost is in making arrays
        joined = np.empty((len(tail) + 1, *tail.shape[1:]), tail.dtype)
        joined[0], joined[1:] = head, tail
        return joined  # type: ignore[return-value]
    return xp.concatenate([xp.full((1, *tail.shape[1:]), head, tail.dtype), tail])


def size(q: Array) -> Array:
    """The root of the determinant t² − ‖u‖²."""
    xp, length = namespace(q), norm(q[1:], axis=0)
    return xp.sqrt(q[0] - length) * xp.sqrt(q[0] + length)


def reflect(q: Array) -> Array:
    return join(q[0], -q[1:])


def multiply(a: Array, b: Array) -> Array:
    """The Jordan product."""
    return join(dot(a, b), a[0] * b[1:] + b[0] * a[1:])


def divide(r: Array, a: Array) -> Array:
    """The b with multiply(a, b) = r."""
    head = dot(reflect(a) / size(a), r / size(a))
    return join(head, (r[1:] - head * a[1:]) / a[0])


def shrinkage(q: Array, move: Array) -> Array:
    """1/α for the longest α that keeps q + α·move in the cone; at most 0 if every α does."""
    unit = size(q)
    q, move = q / unit, move / unit
    head = dot(reflect(q), move)
    return norm(move[1:] - (head + move[0]) / (q[0] + 1) * q[1:], axis=0) - head


class Scaling(NamedTuple):
    """Nesterov and Todd's W, for which W·dual = W⁻¹·primal."""

    axis: Array
    size: Array

    @staticmethod
    def between(primal: Array, dual: Array) -> "Scaling":
        xp, primal_size, dual_size = namespace(primal), size(primal), size(dual)
        primal, dual = primal / primal_size, dual / dual_size
        return Scaling((primal + reflect(dual)) / xp.sqrt(2 + 2 * dot(primal, dual)), xp.sqrt(primal_size / dual_size))

    def inverse(self, v: Array) -> Array:
        overlap = dot(self.axis[1:], v[1:])
        tail = v[1:] + (overlap / (1 + self.axis[0]) - v[0]) * self.axis[1:]
        return join(self.axis[0] * v[0] - overlap, tail) / self.size

    def forward(self, v: Array) -> Array:
        return reflect(self.inverse(reflect(v))) * self.size**2
