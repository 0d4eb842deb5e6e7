"""When the length of a Newton step on the path says how far the minimizer is."""

import numpy as np
from jax import Array

from ..core.linear import cholesky, eigh, identity_like
from ..evidence.claims import ZERO_MARGIN
from ..kernels.numerics import epsilon, norm
from .iterate import RESULTS
from .stepping import Direction
from .system import System


def keeps_curvature(system: System, predictor: Direction) -> Array:
    """Whether the Newton matrix holds up, in every direction, without the multipliers that the step gives up.

    A multiplier that is far too large makes a curved constraint stiff, and the step short however far the answer is.
    """
    xp, model, inverse = system.xp, system.model, system.factor.inverse
    left = identity_like(inverse) / 4
    for at, move in enumerate(model.of_source(RESULTS, predictor.move.blocks), start=1):
        if system.expansions[at].hessian is not None:
            where, pulls = system.linearization(at)
            lost = where._replace(multipliers=xp.maximum(-move.mixture[0], 0))
            hessian = model.functions[at].expand(lost, [0 * pull for pull in pulls], with_results=True).hessian
            left = left - inverse @ hessian @ inverse.T
    return xp.isfinite(cholesky(left)).all()


def distance_by_curvature(system: System, gap: Array) -> Array:
    """From the iterate, by the Lagrangian's least curvature. It serves where rounding spoils the Newton step."""
    xp, free, hessian = system.xp, system.free, system.hessian
    assert hessian is not None
    values = eigh(xp.where(free[:, None] & free, hessian, abs(hessian).max() * identity_like(hessian)))[0]
    least = values[0] - ZERO_MARGIN * epsilon(gap) * values[-1]
    gap = gap + abs(system.now.prices) @ abs(system.view.misfit)
    for cone, weights, u in zip(system.cones, system.weights, system.view.pieces, strict=True):
        gap = gap + (weights * abs(cone.block.mixture * cone.residual(u))).sum()
    slope = norm(abs(system.residual) + epsilon(gap) * system.sizes())
    return xp.where(least > 0, 2 * slope / least + xp.sqrt(2 * gap / least), np.inf)


def slides_on(system: System, step: Array, length: Array) -> Array:
    """Whether unknowns that lose their curvature within `length` still head downhill there.

    Beside a wall such as that of −log x, a step is only as long as the wall is near.
    """
    xp, x, limits = system.xp, system.now.x, system.model.limits
    beyond = x + 2 * length * xp.sign(step)
    # An unknown that is about to meet a bound stays. So does one about to meet zero, where many domains end.
    move = length * xp.sign(step) * ((limits.clip(beyond) == beyond) & (beyond * xp.sign(x) >= 0))
    there = system.model.view(system.now._replace(x=x + move))
    rise = sum((new.gradient - old.gradient for new, old in zip(there.locals, system.view.locals, strict=True)), 0 * x)
    lost = system.solve(system.free * (system.curvature(move) - rise), 0 * system.view.misfit)[0]
    is_lost, force = lost * xp.sign(move) > length / 2, system.curvature(step)
    uphill = (rise - force) * xp.sign(move) - ZERO_MARGIN * epsilon(x) * abs(force)
    return xp.where(is_lost, uphill, 0).sum() < 0
