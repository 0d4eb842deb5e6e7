"""Factoring the Newton system, which grows more ill-conditioned with every step along the path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, set_at, when
from ..core.linear import (
    cholesky,
    cholesky_solve,
    gram_in,
    identity_like,
    inverse_cholesky,
    invert_lower,
    is_well_conditioned,
    lower_solve,
)
from ..evidence.claims import ZERO_MARGIN
from ..kernels.numerics import epsilon, generic_direction, namespace, positive_or, tiny, unit


class Factor(NamedTuple):
    """T with TᵀT the inverse of a matrix, and for each row of T the size below which its image is rounding."""

    inverse: Array
    floor: Array

    def half_solve(self, vector: Array, is_linear: bool = False) -> Array:
        """Along a direction that the matrix does not resolve, rounding would be magnified into a drift."""
        image = self.inverse @ vector
        return image * (self.floor == 0) if is_linear else namespace(image).where(abs(image) <= self.floor, 0, image)

    def other_half(self, image: Array) -> Array:
        return image @ self.inverse


class _Triangle(NamedTuple):
    """The same for a well-conditioned matrix on the host, where two solves cost far less than the inverse."""

    lower: Array
    scale: Array
    floor: Array

    @property
    def inverse(self) -> Array:
        return invert_lower(self.lower) * self.scale

    def half_solve(self, vector: Array, is_linear: bool = False) -> Array:
        return lower_solve(self.lower, self.scale * vector)

    def other_half(self, image: Array) -> Array:
        return self.scale * lower_solve(self.lower, image, transposed=True)


def _weakest_image(lower: Array) -> Array:
    """L⁻¹v for a unit v near the weakest direction, by a step of inverse iteration. A bare probe can miss it."""
    return lower_solve(lower, unit(cholesky_solve(lower, generic_direction(lower[0]))))


def factor(
    matrix: Array, parts: list[tuple[Any, Array]], rest: Callable[[], Array], live: Array, sizes: Callable[[], Array]
) -> Any:
    """Of matrix = Σ rowsᵀ·weights·rows + rest(), in the `live` unknowns. `sizes()` are a right-hand side's terms."""
    xp, eps, size = namespace(matrix), epsilon(matrix), len(matrix)
    diagonal, least = xp.diag(matrix), 2 * size**0.5 * eps
    scale = live / xp.sqrt(positive_or(diagonal, positive_or(diagonal.max())))
    scaled, ones = matrix * scale, xp.where(live & (diagonal == 0), 0, xp.ones_like(scale))
    scaled *= scale[:, None]
    with_ridge = lambda ridge: cholesky(set_at(scaled, np.diag_indices(size), ones + ridge))
    lower = with_ridge(least)
    if xp is np and is_well_conditioned(_weakest_image(lower)[:, None]):
        return _Triangle(lower, scale, 0 * scale)
    failed = lambda now: ~xp.isfinite(now[0][-1, -1]) & (now[1] < eps**0.5)
    first = invert_lower(
        loop(failed, lambda now: (with_ridge(100 * now[1]), 100 * now[1]), (lower, least + 0 * scale[0]))[0]
    )

    def again(_: Factor) -> Factor:
        # Taken in the first factor's basis, the rows' part is good to eps². What is left unresolved gets a ridge.
        basis, others = first * scale, rest()
        ridge = eps**0.5 + least * (basis**2 @ (abs(xp.diag(others)) * ((others != 0).sum(axis=0) > 1)))
        turned = sum((gram_in(basis, rows, weights) for rows, weights in parts), basis @ others @ basis.T)
        second = inverse_cholesky(turned + xp.diag(ridge + ~live))
        second = xp.where(xp.isfinite(second).all(), second, identity_like(second))
        inverse = second @ basis
        floor = positive_or(ZERO_MARGIN * eps * abs(inverse) @ sizes(), tiny(matrix))
        return Factor(inverse, xp.where(second**2 @ ridge > 0.25, floor, 0))

    return when(~is_well_conditioned(first), again, Factor(first * scale, 0 * scale))


def factor_rows(rows: Array, live: Array, sizes: Callable[[], Array]) -> Any:
    """Of rows·rowsᵀ."""
    matrix = rows @ rows.T
    return factor(matrix, [(rows.T, namespace(rows).ones_like(rows[0]))], lambda: 0 * matrix, live, sizes)
