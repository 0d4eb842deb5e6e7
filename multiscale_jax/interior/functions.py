"""What the interior-point iteration asks of an objective or a constraint: a smooth function of x and its kinks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..core.compiling import query
from ..core.control import record, static, sum_at
from ..kernels.blocks import map_rows
from ..kernels.numerics import epsilon, finite_or, namespace
from ..reading.convexity import stays_convex
from ..reading.kinks import ABSOLUTE, HINGE, Kink, Lifted, Structure
from ..reading.shape import AFFINE, QUADRATIC
from ..reading.smooth import hessian_product
from ..reading.tracing import Traced


class Where(NamedTuple):
    """A point, with a level and a slope for each kink, and a multiplier for each of the function's results."""

    x: Array
    levels: Sequence[Array]
    slopes: Sequence[Array]
    multipliers: Array


class Local(NamedTuple):
    true: Array  # the results with each kink as it is
    results: Array
    pieces: list[Array]
    weights: list[Array]  # how fast the weighted results rise with each kink
    gradient: Array


class Selection(NamedTuple):
    """Rows that each hold one unknown: u = factor·x[unknown] + offset."""

    unknown: Array
    factor: Array
    offset: Array

    def forward(self, move: Array) -> Array:
        return self.factor * move[self.unknown]

    def scatter(self, values: Array, size: int) -> Array:
        return sum_at(size, self.unknown.ravel(), values.ravel())


class Expansion(NamedTuple):
    """Jacobians, each with a last axis for x. That of a selection of entrywise kinks is not formed."""

    results: Any
    pieces: list
    hessian: Any

    def thinned(self) -> "Expansion":
        """On the host, with a large Jacobian that is nearly all zeros stored as sparse. That of differences is."""
        is_thin = lambda j: (
            isinstance(j, np.ndarray)
            and j.ndim == 2
            and j.size > 2**15
            and (j[:: 1 + len(j) // 256] != 0).mean() < 0.02
        )
        return self._replace(pieces=[scipy.sparse.csr_array(j) if is_thin(j) else j for j in self.pieces])


def needs_rows(kink: Kink) -> bool:
    return not (kink.is_selection and kink.kind in (ABSOLUTE, HINGE))


@record
class Piecewise:
    """A traced function, and the kinks that have been read from it."""

    fn: Traced
    structure: Structure = static()
    count: int = static()  # of results

    def run(self, at: Where, anchors: Sequence[Array] | None = None) -> tuple[Array, list[Array]]:
        run = Lifted(self.fn, self.structure.kinks, at.levels, at.slopes, anchors)
        (results,) = run.run(self.fn.program.graph, [at.x, *self.fn.passed])
        return jnp.asarray(results, at.x.dtype).reshape(self.count), run.pieces

    @query
    def local(self, at: Where) -> Local:
        def total(x: Array, levels: Sequence[Array]) -> tuple[Array, tuple]:
            results, pieces = self.run(at._replace(x=x, levels=levels))
            return at.multipliers @ results, (results, pieces)

        (gradient, weights), (results, pieces) = jax.grad(total, (0, 1), has_aux=True)(at.x, list(at.levels))
        return Local(self.fn(at.x).reshape(self.count) if pieces else results, results, pieces, weights, gradient)

    def lagrangian(self, at: Where, pulls: Sequence[Array]) -> Callable[..., Array]:
        """`pulls` is the share of each piece's multiplier that does not come through the slopes."""
        anchors = jax.lax.stop_gradient(self.run(at)[1])

        def total(x: Array, levels: Sequence[Array] = at.levels) -> Array:
            results, pieces = self.run(at._replace(x=x, levels=levels), anchors)
            return at.multipliers @ results + sum(jnp.sum(a * b) for a, b in zip(pulls, pieces, strict=True))

        return total

    def linearized(self, at: Where) -> Callable[[Array], tuple[Array, list[Array]]]:
        run = lambda x: self.run(at._replace(x=x))
        if "custom_vjp_call" not in self.fn.program.kinds:
            return jax.linearize(run, at.x)[1]
        out, pullback = jax.vjp(run, at.x)
        return lambda move: jax.vjp(pullback, out)[1]((move,))[0]

    @query
    def expand(self, at: Where, pulls: Sequence[Array], *, with_results: bool) -> Expansion:
        identity, kinks = jnp.eye(at.x.size, dtype=at.x.dtype), self.structure.kinks
        forward, hessian = self.linearized(at), None

        def column(move: Array) -> tuple:
            results, pieces = forward(move)
            return results if with_results else None, [
                u if needs_rows(k) else None for k, u in zip(kinks, pieces, strict=True)
            ]

        if self.structure.degree > AFFINE:
            product = hessian_product(self.lagrangian(at, pulls), at.x, like=self.fn)
            hessian = finite_or(map_rows(product, identity, 8 * self.fn.batch_limit))
        results, pieces = jax.vmap(column, out_axes=-1)(identity)
        return Expansion(results, pieces, hessian)

    @query
    def shift(self, at: Where, pulls: Sequence[Array], lifts: Sequence[Array]) -> tuple[Array, list[Array], Array]:
        """How the results, the pieces and the gradient move when the levels rise by `lifts`."""
        slope = lambda levels: jax.grad(self.lagrangian(at, pulls))(at.x, levels)
        anchors = self.run(at)[1]
        run = lambda levels: (*self.run(at._replace(levels=levels), anchors), slope(levels))
        return jax.jvp(run, (list(at.levels),), (list(lifts),))[1]

    @query
    def reweigh(self, at: Where, pulls: Sequence[Array]) -> list[Array]:
        """How the kinks' weights move when `at.multipliers` and `pulls` are added to the multipliers."""
        return jax.grad(self.lagrangian(at, pulls), 1)(at.x, list(at.levels))

    @query
    def read(self, at: Where) -> tuple[Array, list[Selection | None]]:
        """Whether multipliers prove a bound, and the kinks that each sit on one unknown."""
        probes = jnp.stack([jnp.ones_like(at.x), jnp.arange(at.x.size, dtype=at.x.dtype)])

        def as_selection(slopes: Array, u: Array) -> Selection:
            index = jnp.round(finite_or(slopes[1] / slopes[0])).astype(np.int32)
            offset = u - slopes[0] * at.x[index]
            return Selection(index, slopes[0], jnp.where(abs(offset) <= 8 * epsilon(u) * abs(u), 0, offset))

        found = zip(self.structure.kinks, jax.vmap(self.linearized(at))(probes)[1], self.run(at)[1], strict=True)
        selections = [as_selection(slopes, u) if kink.is_selection else None for kink, slopes, u in found]
        return jnp.asarray(stays_convex(self.fn, self.structure, at.x)), selections

    @query
    def measure(self, x: Array) -> tuple[Array, Array, Array]:
        """The true results, their rounding, and the gradient of their sum."""
        results, pullback = jax.vjp(lambda x: self.fn(x).reshape(self.count), x)
        return results, self.fn.rounding(x).reshape(self.count), pullback(jnp.ones_like(results))[0]


@record
class Pinball:
    """Σ weights·(max(u, 0) − quantile·u) + Σ penalty·|x| for u = design·x + offsets, with nothing to trace."""

    design: Array
    offsets: Array
    weights: Array
    quantile: Array
    penalty: Array | None

    count = 1

    @property
    def structure(self) -> Structure:
        own = () if self.penalty is None else (Kink(ABSOLUTE, self.penalty.shape, True),)
        return Structure((Kink(HINGE, self.offsets.shape), *own), True, True, AFFINE)

    def _total(self, u: Array, levels: Sequence[Array]) -> Array:
        total = self.weights @ (levels[0] - self.quantile * u)
        return (total if self.penalty is None else total + self.penalty @ levels[1])[None]

    def value(self, x: Array, u: Array) -> Array:
        return self._total(u, [namespace(u).maximum(u, 0), abs(x)])

    def run(self, at: Where) -> tuple[Array, list[Array]]:
        u = self.design @ at.x + self.offsets
        level = at.levels[0] + at.slopes[0] * (u - jax.lax.stop_gradient(u))
        return self._total(u, [level, *at.levels[1:]]), [u, at.x][: len(at.levels)]

    def local(self, at: Where) -> Local:
        u, count = self.design @ at.x + self.offsets, len(at.levels)
        gradient = (self.weights * (at.slopes[0] - self.quantile)) @ self.design
        gradient = gradient if self.penalty is None else gradient + self.penalty * at.slopes[1]
        weights: list = [self.weights, self.penalty]
        return Local(self.value(at.x, u), self._total(u, at.levels), [u, at.x][:count], weights[:count], gradient)

    def expand(self, at: Where, pulls: Sequence[Array], *, with_results: bool) -> Expansion:
        return Expansion(None, [self.design, None][: len(at.levels)], None)

    def read(self, at: Where) -> tuple[Array, list[Selection | None]]:
        xp = namespace(at.x)
        own = Selection(xp.arange(at.x.size, dtype=np.int32), xp.ones_like(at.x), 0 * at.x)
        return xp.asarray(True), [None, own][: len(at.levels)]

    def measure(self, x: Array) -> tuple[Array, Array, Array]:
        value = self.value(x, self.design @ x + self.offsets)
        terms = self.weights @ (abs(self.design) @ abs(x) + abs(self.offsets))
        # No loss is negative, so where the value is zero, zero is a subgradient.
        return value, epsilon(x) / 2 * (terms + value), 0 * x + (value != 0)


def is_linear_in_kinks(function: Any, is_objective: bool) -> bool:
    """Whether the kinks' levels can be left out of the Newton system's other rows."""
    return not function.structure.kinks or (function.structure.is_flat and is_objective)


def has_fixed_expansion(function: Any, is_objective: bool) -> bool:
    """Whether its Jacobians and Hessian are the same at every iterate."""
    degree = QUADRATIC if is_objective else AFFINE
    return (
        is_linear_in_kinks(function, is_objective)
        and function.structure.has_affine_pieces
        and function.structure.degree <= degree
    )
