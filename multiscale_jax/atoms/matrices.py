"""Atoms of a symmetric matrix, whose entries are the pieces."""

import math
from typing import Any, Self

import numpy as np
from jax import Array

from ..core.control import record, static
from ..core.linear import decomposed
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from .atom import ConicAtom, Expansion, Model, Transcendental
from .semidefinite import (
    Frame,
    Scaling,
    Semidefinite,
    as_columns,
    as_matrices,
    eigenpairs,
    eigenvalues,
    identity_column,
)


@record
class LargestEigenvalue(ConicAtom):
    """The least t for which t·I − U is semidefinite."""

    pieces: int = static()

    cone, reads_a_matrix = Semidefinite, True
    listing = (
        "extreme eigenvalues",
        "`eigvalsh(X)[-1]` and `[0]`, their `max` and `min`; `-eigvalsh(X)` as a constraint makes X semidefinite",
    )

    @property
    def unit(self) -> float:
        """What a unit of t adds to the slack's diagonal."""
        return 1.0

    def value(self, u: Array) -> Array:
        return eigenvalues(as_matrices(u))[:, -1]

    def rising(self, low: Array, high: Array) -> tuple[Self, Any, Any]:
        return self, 1, np.False_

    def slack(self, u: Array, t: Any) -> Array:
        return self.unit * t * identity_column(u) - u

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        return z, self.unit * z[:: math.isqrt(self.pieces) + 1].sum(axis=0)

    def model(self, scaling: Scaling) -> Model:
        frame, turned = scaling.frame, self.unit * scaling.frame.basis.mT @ scaling.frame.basis
        total = (frame.weights * turned * turned).sum(axis=(1, 2))
        slope = as_columns(frame.basis @ (frame.weights * turned) @ frame.basis.mT) / total
        return Model(None, slope, total, 1 / total, frame=frame._replace(unit=self.unit))

    def subgradient(self, z: Array, weight: Array) -> tuple[Array, Array]:
        xp, values, eye = namespace(z, weight), eigenvalues(as_matrices(z)), identity_column(z)
        lift = xp.where(values[:, -1] > 0, xp.maximum(-values[:, 0], 0), 1 - values[:, 0])
        share = weight / self.adjoint(z + lift * eye)[1]
        return share * (z + lift * eye), share * (values[:, -1] + lift) + 0 * z

    def error(self, u: Array, errors: Array) -> Array:
        return norm(errors, axis=0) + self.pieces**0.25 * epsilon(u) * norm(u, axis=0)


@record
class SpectralNorm(LargestEigenvalue):
    """Of X, where U = [[0, X], [Xᵀ, 0]]."""

    listing = "spectral norm", "`norm(X, 2)`, the first or largest of `svdvals(X)`, `abs(eigvalsh(X)).max()`"

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return 0.0, np.inf


@record
class NuclearNorm(SpectralNorm):
    """Of X, where U = [[V, X], [Xᵀ, W]] has no trace. V and W are unknowns of its own, which only the cone reads.

    At the best of them, the largest eigenvalue of U is twice the norm over the order (Fazel, Hindi and Boyd 2001).
    """

    rows: int = static()  # of X

    listing = "nuclear norm", '`norm(X, "nuc")`, the sum of `svdvals(X)` or of `abs(eigvalsh(X))`'

    @property
    def unit(self) -> float:
        return 2 / math.isqrt(self.pieces)

    def _singular_values(self, u: Array) -> Array:
        corner = as_matrices(u)[:, : self.rows, self.rows :]
        return decomposed("svdvals", finite_or(corner)) + 0 * corner.sum(axis=(1, 2))[:, None]

    def _in_corners(self, like: Array) -> np.ndarray:
        is_first = np.arange(math.isqrt(self.pieces)) < self.rows
        return (is_first[:, None] != is_first).astype(like.dtype).reshape(-1, 1)

    def value(self, u: Array) -> Array:
        return self._singular_values(u).sum(axis=1)

    def subgradient(self, z: Array, weight: Array) -> tuple[Array, Array]:
        largest = namespace(z, weight).maximum(self._singular_values(z)[:, 0], weight / 2)
        return z * self._in_corners(z) * (weight / 2 / positive_or(largest)), weight / 2 * self._in_corners(z)

    def error(self, u: Array, errors: Array) -> Array:
        return self.pieces**0.25 * super().error(u * self._in_corners(u), errors * self._in_corners(u))


@record
class LogDeterminant(Transcendental):
    """−scale·log det U, for a positive definite U; or for a negative one too, if it `takes_either_sign`."""

    scale: Any
    pieces: int = static()
    takes_either_sign: bool = static()

    reads_a_matrix = True
    listing = (
        "log-determinant",
        "`slogdet(X)[1]` of a symmetric X, the sum of `log(diag(cholesky(X)))` or of `log(eigvalsh(X))`",
    )

    def _sign(self, u: Array) -> Any:
        return namespace(u).sign(u[0]) if self.takes_either_sign else 1

    def _factored(self, u: Array) -> tuple[Array, Array]:
        """The logarithms that add up to it, and L with LLᵀ = ±U⁻¹. A unit diagonal undoes the units."""
        xp, matrices = namespace(u), as_matrices(self._sign(u) * u)
        sizes = matrices.diagonal(axis1=1, axis2=2)[..., None] ** 0.5
        values, vectors = eigenpairs(matrices / sizes / sizes.mT)
        return xp.log(values) + 2 * xp.log(sizes[..., 0]), vectors / sizes / xp.sqrt(values)[:, None]

    def expand(self, u: Array) -> Expansion:
        logarithms, root = self._factored(u)
        frame = Frame(root, namespace(root).ones_like(root)).times(self.scale)
        slope = -self.scale * self._sign(u) * as_columns(root @ root.mT)
        return Expansion(-self.scale * logarithms.sum(axis=1), slope, frame=frame)

    def shrinkages(self, at: Expansion, du: Array) -> list[Array]:
        root, sign = at.frame.basis, -namespace(at.slope).sign(at.slope[0])
        return [-eigenvalues(root.mT @ as_matrices(sign * du) @ root).min()]

    def errors(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """Of a matrix that is off by the rounding of its diagonal, in every entry."""
        (logarithms, root), eps = self._factored(u), epsilon(u)
        sizes = abs(as_matrices(u).diagonal(axis1=1, axis2=2))[..., None] ** 0.5
        moves = norm(root @ root.mT * sizes.mT)[..., None]
        of_value = (abs(logarithms) + (moves * sizes)[..., 0]).sum(axis=1)
        return eps * self.scale * of_value, eps * abs(self.scale * weights) * as_columns(moves * moves.mT)

    def recession(self, u: Array, du: Array) -> Array:
        values = eigenvalues(as_matrices(self._sign(u) * du))
        return namespace(du).where(values[:, 0] >= -epsilon(du) * self.pieces * values[:, -1], 0 * du[0], np.inf)
