"""What every atom offers. Its argument u has a column for each of its results, and a row for each piece."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ..kernels.numerics import namespace


class Model(NamedTuple):
    """An atom's share of the Newton system, as a quadratic form in the changes of its argument and its result t:

        Σ curvature·du² − coupling·(slope·du)² + (dt − slope·du)² / compliance

    A smooth atom has no compliance: its dt is slope·du. `None` stands for zero. `radial` is the share of the
    curvature that the coupling leaves along the slope, which cannot be had from the others without cancellation.
    """

    curvature: Any
    slope: Any = None
    coupling: Any = None
    compliance: Any = None
    radial: Any = 0
    frame: Any = None  # of a matrix atom, whose curvature is diagonal only in a basis of its own


class Expansion(NamedTuple):
    """A smooth atom at a point. The curvature and coupling are those of its `Model`, for a weight of one."""

    value: Array
    slope: Any
    curvature: Any = None
    coupling: Any = None
    sides: Any = None  # of its poles
    chord: Any = None  # the steepest chord of its slope, which sees the curvature beyond a straight stretch
    frame: Any = None


class Atom:
    """A convex function of each column of u. Its array fields have a last axis for its results."""

    cone: ClassVar[Any] = None
    is_quadratic: ClassVar[bool] = False
    reads_a_matrix: ClassVar[bool] = False
    listing: ClassVar[tuple[str, str]]  # its name and its spellings, for the manual's table
    pieces: Any = 1
    is_opaque: Any = False  # whether it calls code that cannot be read

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        """The sign: limits on its results, given limits on u."""
        return -np.inf, np.inf

    def rising(self, low: Array, high: Array) -> tuple[Self, Any, Any]:
        """The monotonicity, given limits on u: the same function of signs·u, the signs, and where that never falls.

        The default suits a function that is even in each entry.
        """
        return self, namespace(high, low).where((high <= 0) & (low < 0), -1, 1), (low >= 0) | (high <= 0)

    def times(self, weights: Array) -> tuple[Self, Any, Any]:
        """For weights·atom(u): an atom, the factor that its u needs or `None`, and whether that is convex."""
        raise NotImplementedError

    def take(self, results: np.ndarray) -> Self:
        return jax.tree.map(lambda field: field[..., results], self)

    def recession(self, u: Array, du: Array) -> Array:
        """Its slope far along du."""
        raise NotImplementedError


class ConicAtom(Atom):
    """An atom with kinks. Its result is an epigraph variable t, for which `slack(u, t)` lies in its cone."""

    def slack(self, u: Array, t: Any) -> Array:
        """Linear in u and t."""
        raise NotImplementedError

    def adjoint(self, z: Array) -> tuple[Array, Any]:
        """The slope y and the weight w for which z·slack(u, t) = w·t − y·u."""
        raise NotImplementedError

    def model(self, scaling: Any) -> Model:
        raise NotImplementedError

    def subgradient(self, z: Array, weight: Any) -> tuple[Array, Array]:
        """A y near that of z for which y·u ≤ weight·value(u) everywhere, and the size of its terms."""
        raise NotImplementedError

    def error(self, u: Array, errors: Array) -> Array:
        """The most by which `errors` in u can move the value."""
        raise NotImplementedError

    def zeros(self, is_active: Any) -> Any:
        """Which entries of u a face holds at zero."""
        return False

    def times(self, weights: Array) -> tuple[Self, Any, Any]:
        return self, weights, weights >= 0

    def recession(self, u: Array, du: Array) -> Array:
        return self.value(du)


class SmoothAtom(Atom):
    """An atom whose tangents are its lower bounds."""

    def expand(self, u: Array) -> Expansion:
        raise NotImplementedError

    def value(self, u: Array) -> Array:
        return self.expand(u).value

    def shrinkages(self, at: Expansion, du: Array) -> list[Array]:
        """1/α for each limit that it sets on a step α·du."""
        return []

    def touching(self, u: Array, origin: Array) -> Array:
        """Where to take the tangent for u, which a finish has reached from `origin`."""
        return u

    def times(self, weights: Array) -> tuple[Self, Any, Any]:
        scale = self.scale * weights  # type: ignore[attr-defined]
        return dataclasses.replace(self, scale=scale), None, scale >= 0  # type: ignore[type-var]

    def recession(self, u: Array, du: Array) -> Array:
        return namespace(du).where((du != 0).any(axis=0) & (self.scale != 0), np.inf, 0 * du[0])  # type: ignore[attr-defined]


class Transcendental(SmoothAtom):
    """A smooth atom that may be undefined outside the bounds, and whose rounding is more than that of its argument."""

    def errors(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """Bounds on the rounding of its results, and on that of their weighted slope."""
        raise NotImplementedError
