"""Where a Hessian's eigenvalues lie, from conjugate gradients on a random vector.

The Lanczos matrix is never stored. Its shifted factorization runs on a geometric grid of shifts τ,
which counts the Ritz values below each τ to full relative accuracy in O(d) memory. The same pivots
give the Christoffel function, which bounds how much of the vector can lie on eigenvalues below τ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.compiling import query
from ..core.control import strided_loop
from ..kernels.numerics import Scalar, epsilon, namespace, positive_or
from ..reading.smooth import Function, scaled_product
from ..reading.tracing import Traced
from .krylov import Krylov, cg_step, start_cg

# An eigenvalue is missed only if the Gaussian vector's component along it is below this.
_MISS = 1e-3
_OCTAVES_BELOW, _OCTAVES_ABOVE = 72, 24
FINE_STEPS_PER_OCTAVE = 8


class Spectrum(NamedTuple):
    cg: Krylov  # its solution points along the slowest directions
    grid: Array
    shift: Array
    below: Array  # Ritz values under each grid point
    christoffel: Array
    polynomial: Array
    lasting: Array  # cells that have been near a Ritz value at every step since convergence

    @property
    def mu(self) -> Array:
        """A lower bound on the eigenvalues; zero where none is known."""
        return namespace(self.grid).where((self.below == 0) & (self.christoffel >= _MISS**-2), self.grid, 0).max()

    @property
    def smallest(self) -> Array:
        """The grid point just under the smallest Ritz value."""
        return namespace(self.grid).where(self.below == 0, self.grid, 0).max()

    @property
    def largest(self) -> Array:
        """The grid point just over the largest Ritz value."""
        return namespace(self.grid).where(self.below == self.below[-1], self.grid, np.inf).min()

    @property
    def occupied(self) -> Array:
        """Whether a Ritz value lies between each grid point and the next."""
        return namespace(self.grid).diff(self.below, append=self.below[-1]) > 0

    def trouble(self, budget: Array | int) -> dict[str, Array]:
        """Why no lower bound was found, as fields of `Evidence`. All are false if one was."""
        non_finite, out_of_rounds = namespace(self.grid).isnan(self.cg.pivot), self.cg.steps >= budget
        return {"non_finite": non_finite, "out_of_rounds": out_of_rounds, "flat": (self.mu == 0) & ~out_of_rounds}


def _widen(cells: Array, by: int) -> Array:
    """Mark also the cells within `by` of a marked one."""
    return lax.reduce_window(cells, False, lax.bitwise_or, (2 * by + 1,), (1,), "SAME")


def _survey(product: Function, probe: Array, budget: Any, enough: Scalar, resolves: Any) -> Spectrum:
    """`resolves` may be traced, so that one compiled program serves both purposes."""
    per_octave = 4 if resolves is False else FINE_STEPS_PER_OCTAVE
    ladder = np.exp2(np.arange(-_OCTAVES_BELOW * per_octave, _OCTAVES_ABOVE * per_octave) / per_octave)
    ladder = ladder.astype(probe.dtype)

    def step(old: Spectrum) -> Spectrum:
        cg = cg_step(product, old.cg)
        # The first pivot is the mean eigenvalue, which centres the grid.
        grid = jnp.where(cg.steps == 1, jnp.minimum(cg.pivot * ladder, jnp.finfo(probe.dtype).max / 4), old.grid)
        shift = old.shift - grid
        ratio = 1 + shift / cg.pivot
        ratio = jnp.where(ratio == 0, -epsilon(probe), ratio)
        polynomial = jnp.minimum(old.polynomial * ratio**2 / positive_or(cg.beta, 1e-30), 1e30)
        christoffel = jnp.where(cg.broke_down, 0, old.christoffel + polynomial)
        new = Spectrum(cg, grid, shift * cg.beta / ratio, old.below + (ratio < 0), christoffel, polynomial, old.lasting)
        if resolves is False:
            return new
        # A Ritz value that is crossing a gap moves on within a few steps. One near an eigenvalue stays.
        return new._replace(lasting=old.lasting & (_widen(new.occupied, 4) | (cg.residual_norm > 1e-2)))

    def keep_going(now: Spectrum) -> Array:
        wanted = jnp.where(resolves, now.smallest / 1.25, jnp.minimum(enough, now.smallest / 1.5))
        done = (now.mu >= wanted) & (now.mu > 0) & ((now.cg.residual_norm < 1e-4) | jnp.logical_not(resolves))
        return ~done & (now.cg.steps < budget) & ~now.cg.broke_down & (now.below[0] == 0) & (now.cg.beta > 0)

    cg = start_cg(probe)
    zeros = jnp.zeros(ladder.shape, probe.dtype)
    mass = zeros + cg.residual_norm**-2
    return strided_loop(keep_going, step, Spectrum(cg, zeros, zeros, zeros.astype(jnp.int32), mass, mass, zeros == 0))


def survey(product: Function, probe: Array, budget: Array | int, enough: Scalar | None = None) -> Spectrum:
    """Run until `mu` reaches `enough` or is near the truth. With no `enough`, resolve every band.

    `probe` is a standard Gaussian vector.
    """
    return _survey(product, probe, budget, 0.0 if enough is None else enough, enough is None)


@query
def _shared_survey(fn: Traced, x: Array, scale: Array | None, *rest: Any) -> Spectrum:
    return _survey(scaled_product(fn, x, scale), *rest)


def survey_at(
    fn: Traced, x: Array, probe: Array, budget: Any, enough: Scalar | None = None, scale: Array | None = None
) -> Spectrum:
    """The `survey` of the Hessian at x. From the host every method's, for either purpose, is the same program."""
    if namespace(x) is jnp:
        return survey(scaled_product(fn, x, scale), probe, budget, enough)
    least = x.dtype.type(0 if enough is None else enough)
    return _shared_survey(fn, x, scale, probe, np.int32(budget), least, np.bool_(enough is None))
