"""The cone of positive semidefinite matrices. Each column of s and z holds one matrix, row after row."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import held_fixed
from ..core.linear import decomposed
from ..kernels.numerics import epsilon, finite_or, namespace, tiny
from ..linalg.maps import Dense, Map
from .cones import Orthant

# The entries that take as long to copy as a call does.
_CALL = 2**11


def as_matrices(columns: Array) -> Array:
    order = math.isqrt(len(columns))
    return columns.T.reshape(-1, order, order)


def as_columns(matrices: Array) -> Array:
    """Of their symmetric parts."""
    return ((matrices + matrices.mT) / 2).reshape(len(matrices), -1).T


def _triangle(order: int) -> tuple[np.ndarray, ...]:
    return np.nonzero(np.arange(order)[:, None] <= np.arange(order))


def identity_column(like: Array) -> Any:
    column = np.zeros((len(like), 1), like.dtype)
    column[:: math.isqrt(len(like)) + 1] = 1
    return column


def eigenvalues(matrices: Array) -> Array:
    """Ascending. They are NaN if an entry is not finite."""
    return decomposed("eigvalsh", finite_or(matrices)) + 0 * matrices.sum(axis=(1, 2))[:, None]


def eigenpairs(matrices: Array) -> tuple[Array, Array]:
    return tuple(decomposed("eigh", finite_or(matrices)))


def _root(columns: Array, power: float) -> Array:
    """L with LLᵀ equal to each matrix, or to its inverse."""
    values, vectors = eigenpairs(as_matrices(columns))
    return (
        vectors * namespace(values).maximum(values, epsilon(values) * values[:, -1:] + tiny(values))[:, None] ** power
    )


def _diagonal_in(basis: Array, columns: Array) -> Array:
    return (basis * (as_matrices(columns) @ basis)).sum(axis=1).T


class Frame(NamedTuple):
    """The curvature Σ weights·(basisᵀ·dU·basis)². With a `unit`, dU is taken less unit·(slope·dU)·I."""

    basis: Array
    weights: Array
    unit: Any = None

    def times(self, factors: Array) -> "Frame":
        return self._replace(weights=self.weights * factors[:, None, None])

    def weigh(self, v: Array) -> Array:
        return as_columns(self.basis @ (self.weights * (self.basis.mT @ as_matrices(v) @ self.basis)) @ self.basis.mT)

    def response(self, du: Array, slope: Array) -> Array:
        """The change of the atom's slope."""
        if self.unit is not None:
            du = du - self.unit * identity_column(du) * (slope * du).sum(axis=0)
        return self.weigh(du)

    def turned(self, rows: Map, slope: Array) -> tuple[Dense, Array]:
        """Rows and weights whose Gram matrix is the curvature in the unknowns. A triangle of them is enough."""
        (count, order, _), size = self.basis.shape, rows.shape[1]
        entries, (upper, lower) = rows.whole.reshape(order**2, count, size).transpose(1, 0, 2), _triangle(order)
        half = (self.basis.mT @ entries.reshape(count, order, -1)).reshape(count, order, order, size)
        if namespace(half) is np and size * order > _CALL:  # row by row, nothing is made only to be left out
            turned: Any = np.empty((count, len(upper), size), half.dtype)
            for row, first in enumerate(upper.searchsorted(range(order))):
                np.matmul(self.basis.mT[:, row:], half[:, row], out=turned[:, first : first + order - row])
        else:
            turned = (self.basis.mT[:, None] @ half)[:, upper, lower]
        if self.unit is not None:
            turned -= (self.unit * self.basis.mT @ self.basis)[:, upper, lower, None] * (slope.T[:, None] @ entries)
        weights = self.weights[:, upper, lower] * (1 + (upper != lower)).astype(slope.dtype)
        return Dense(turned.reshape(-1, size)), weights.ravel()


class Scaling(NamedTuple):
    """Nesterov and Todd's: the frame's basis takes s to the diagonal matrix of `values`, and `dual` takes z there."""

    frame: Frame
    dual: Array
    values: Array


class Face(NamedTuple):
    """Its rows go with the ascending eigenvalues of s − balance·z. The active ones come first."""

    is_active: Array
    stiff: Array
    soft: Array
    balance: Array

    def split(self, slack: Array, z: Array) -> tuple[Array, Array]:
        return eigenpairs(as_matrices(held_fixed(slack - self.balance * z)))


def _first(is_active: Array) -> Any:
    return np.arange(len(is_active))[:, None] < is_active.sum(axis=0)


class Semidefinite:
    is_curved = True

    @staticmethod
    def degree(s: Array) -> int:
        return math.isqrt(len(s)) * s.shape[1]

    @staticmethod
    def inverse(s: Array) -> Array:
        root = _root(s, -0.5)
        return as_columns(root @ root.mT)

    @staticmethod
    def scaling(s: Array, z: Array) -> Scaling:
        primal, dual = namespace(s, z).split(_root(namespace(s, z).concatenate([s, z], axis=1), 0.5), 2)
        left, values, right = decomposed("svd", finite_or(dual.mT @ primal))
        roots = values[:, None] ** -0.5
        return Scaling(Frame(dual @ left * roots, namespace(s, z).ones_like(left)), primal @ right.mT * roots, values)

    @staticmethod
    def weigh(scaling: Scaling, v: Array) -> Array:
        return scaling.frame.weigh(v)

    @staticmethod
    def centring(scaling: Scaling, s: Array, ds: Array, dz: Array, mu: Array) -> Array:
        (basis, *_), dual, values = scaling
        product = (basis.mT @ as_matrices(ds) @ basis) @ (dual.mT @ as_matrices(dz) @ dual)
        aim = 2 * mu * as_matrices(identity_column(s)) - product - product.mT
        return as_columns(basis @ (aim / (values[:, None] + values[..., None])) @ basis.mT)

    @staticmethod
    def shrinkages(scaling: Scaling, s: Array, z: Array, ds: Array, dz: Array) -> tuple[Array, Array]:
        join, roots = namespace(s, z, ds, dz).concatenate, scaling.values[:, None] ** -0.5
        bases = join([scaling.frame.basis * roots, scaling.dual * roots])
        return (-eigenvalues(bases.mT @ as_matrices(join([ds, dz], axis=1)) @ bases).min(),) * 2

    @staticmethod
    def at_least(s: Array, floor: Array) -> Array:
        xp, values = namespace(s, floor), eigenvalues(as_matrices(s))
        margin = xp.maximum(floor[0] if np.ndim(floor) else floor, 4 * epsilon(s) * abs(values[:, -1]))
        return s + identity_column(s) * xp.maximum(margin - values[:, 0], 0)

    @staticmethod
    def recentred(s: Array, z: Array, mu: Array) -> Array:
        return z

    @staticmethod
    def face(s: Array, z: Array, ds: Array, dz: Array) -> Face:
        """Along each eigenvector of s, the two matrices are as a row's slack and multiplier."""
        xp, basis = namespace(s, z), eigenpairs(as_matrices(s))[1]
        slacks, duals, *changes = (_diagonal_in(basis, part) for part in (s, z, ds, dz))
        floored = lambda part: xp.maximum(part, epsilon(part) * part.max(axis=0))
        is_active, stiff, soft = Orthant.face(floored(slacks), floored(duals), *changes)
        return Face(
            _first(is_active), stiff, soft, xp.exp(-xp.log(stiff).mean(axis=0) / 2 - xp.log(soft).mean(axis=0) / 2)
        )

    @staticmethod
    def on_face(face: Face, slack: Array, z: Array) -> tuple[Array, Array, Scaling]:
        """Between an active direction and another, the weight is the face's own curvature: the z of one over the s."""
        xp, basis = namespace(slack, z), face.split(slack, z)[1]
        is_active, stiff, soft = (part.T[..., None] for part in face[:3])
        part = lambda v, kept: as_columns(
            basis @ xp.where(kept & kept.mT, basis.mT @ as_matrices(v) @ basis, 0) @ basis.mT
        )
        slacks, duals = (abs(_diagonal_in(basis, v)).T[..., None] for v in (slack, z))
        across = xp.where(is_active, xp.minimum(xp.maximum(finite_or(duals / slacks.mT), soft.mT), stiff), 0)
        own = xp.sqrt(xp.where(is_active, stiff, soft))
        weights = xp.where(is_active == is_active.mT, own * own.mT, across + across.mT)
        return part(slack, ~is_active), part(z, is_active), Scaling(Frame(basis, weights), basis, own[..., 0])

    @staticmethod
    def revised(face: Face, slack: Array, z: Array, noise: Array) -> Face:
        values, margin = face.split(slack, z)[0].T, abs(noise).sum(axis=0)
        return face._replace(is_active=_first(namespace(z).where(face.is_active, values <= margin, values < -margin)))
