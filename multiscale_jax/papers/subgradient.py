"""The subgradient method: the baseline of both `minimize_max` and `minimize_nonsmooth`."""

import jax.numpy as jnp
from jax import Array

from ..core.problem import Problem, method
from ..kernels.numerics import norm, positive_or, unit
from .certified import CertifiedMethod, Context, Probe
from .envelope import Cuts


@method
class Subgradient(CertifiedMethod):
    """x ← Π(x − R·g/(‖g‖√k)), one subgradient a round. It needs about (LR/ε)² rounds.

    Examples:
        >>> options = dict(method=msj.Subgradient(), radius=2.0, atol=0.01)
        >>> bool(msj.minimize_nonsmooth(lambda x: jnp.abs(x - 0.7), 0.0, **options).success)
        True
    """

    solves = ("minimize_max", "minimize_nonsmooth")

    def begin(self, problem: Problem, context: Context, key: Array) -> tuple[Array, Array]:
        return context.x, jnp.ones_like(context.value)

    def iterate(
        self, problem: Problem, inner: tuple[Array, Array], context: Context
    ) -> tuple[tuple[Array, Array], Probe]:
        x, count = inner
        value, slope, dual = problem.objective.subgradient(x)
        cuts = Cuts.single(x, value, slope, problem.x0, dual)
        moved = problem.region(context.radius).nearest(x - context.radius / jnp.sqrt(count) * unit(slope))
        mass = context.lipschitz / positive_or(norm(slope), context.lipschitz) / jnp.sqrt(count)
        return (moved, count + 1), Probe(x, value, cuts, mass, problem.objective.queries(1))
