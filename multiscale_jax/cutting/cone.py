"""Algebra of the second-order cone {(t, u): ‖u‖ ≤ t}, which holds a ball constraint."""

from typing import NamedTuple

from jax import Array

from ..kernels.numerics import namespace


def _root(square: Array) -> Array:
    return namespace(square).sqrt(square)


def join(head: Array | float, tail: Array) -> Array:
    xp = namespace(head, tail)
    return xp.concatenate([xp.full(1, head, tail.dtype), tail])


def determinant(q: Array) -> Array:
    length = _root(q[1:] @ q[1:])
    return (q[0] - length) * (q[0] + length)


def reflect(q: Array) -> Array:
    return join(q[0], -q[1:])


def multiply(a: Array, b: Array) -> Array:
    """The Jordan product."""
    return join(a @ b, a[0] * b[1:] + b[0] * a[1:])


def divide(r: Array, a: Array) -> Array:
    """The b with multiply(a, b) = r."""
    head = reflect(a) @ r / determinant(a)
    return join(head, (r[1:] - head * a[1:]) / a[0])


def shrinkage(q: Array, move: Array) -> Array:
    """1/α for the longest α that keeps q + α·move in the cone; at most 0 if every α does."""
    size = _root(determinant(q))
    q, move = q / size, move / size
    head = reflect(q) @ move
    tail = move[1:] - (head + move[0]) / (q[0] + 1) * q[1:]
    return _root(tail @ tail) - head


class Scaling(NamedTuple):
    """Nesterov and Todd's W, for which W·dual = W⁻¹·primal."""

    axis: Array
    size: Array

    @staticmethod
    def between(primal: Array, dual: Array) -> "Scaling":
        primal_size, dual_size = _root(determinant(primal)), _root(determinant(dual))
        primal, dual = primal / primal_size, dual / dual_size
        return Scaling((primal + reflect(dual)) / _root(2 + 2 * primal @ dual), _root(primal_size / dual_size))

    def inverse(self, v: Array) -> Array:
        overlap = self.axis[1:] @ v[1:]
        tail = v[1:] + (overlap / (1 + self.axis[0]) - v[0]) * self.axis[1:]
        return join(self.axis[0] * v[0] - overlap, tail) / self.size
