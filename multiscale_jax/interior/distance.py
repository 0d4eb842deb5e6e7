"""How far a finished point may be from the minimizer, which is what `minimize` promises."""

from typing import Any

import numpy as np
from jax import Array

from ..evidence.certificate import ROUNDINGS, Certificate
from ..kernels.numerics import epsilon, generic_direction, namespace, norm, positive_or
from ..lowering.form import Form
from .system import System

# A residual may be `ROUNDINGS` roundings, and two draws of their signs may both fall short of the worst.
_MARGIN = 4 * ROUNDINGS
# The sum of all later steps, if each is as much as two thirds of the one before.
_PASSES_LEFT = 2


def _loose_slackness(form: Form, proof: Certificate) -> Any:
    """Of rows that have a multiplier and are not tight. It may be lost in the value's rounding, and still move x."""
    rows = [(proof.bound.slopes[at], -proof.primal.point.arguments[at]) for at in form.constraints]
    pairs = zip(rows, proof.primal.margins, strict=True)
    return sum(namespace(y).where(slack > margin, y * slack, 0).sum() for (y, slack), margin in pairs)


def distance_bound(
    system: System, solver: Any, proof: Certificate, least_curvature: Array, step: Array, tolerance: Array
) -> Array:
    """The sum of what rounding may move x by, what passes after the last `step` may, and what the slackness allows."""
    form, primal, x = system.form, proof.primal, proof.primal.point.x
    xp, moves = namespace(x), []
    for draw in range(2):
        signs = lambda like, draw=draw: np.sign(generic_direction(np.empty((2, *like.shape), like.dtype))[draw])
        force = proof.bound.slope_errors * signs(x)
        for at, (block, model, series) in enumerate(zip(form.blocks, system.models, system.series, strict=True)):
            if block.matrix is not None and model.curvature is not None and at != form.bounds:
                error = primal.errors[at] * signs(block.offset) * (1 if series is None else series.gain)
                y = model.curvature * error
                if model.coupling is not None:
                    y = y - model.slope * (model.coupling * (model.slope * error).sum(axis=0))
                force = force + block.matrix.transposed_dot(y.ravel())
            elif block.matrix is not None and model.frame is not None:
                y = model.frame.response(primal.errors[at] * signs(block.offset), model.slope)
                force = force + block.matrix.transposed_dot(y.ravel())
        off = form.equalities and epsilon(x) * form.equalities.sizes.dot(abs(x)) * signs(form.equalities.targets)
        moves.append(norm(solver.response(force, off)[: form.count]))
    within = lambda rise: xp.where(rise > 0, xp.sqrt(2 * rise / positive_or(least_curvature, 0)), 0)
    slackness = xp.where(
        proof.is_exact, _loose_slackness(form, proof), xp.maximum(proof.bound.slackness, 0) + proof.bound.excess
    )
    estimate = _MARGIN * (xp.maximum(*moves) + epsilon(x) * norm(x)) + _PASSES_LEFT * step + within(slackness)
    if any(form.blocks[at].has_children for at in form.constraints):
        # Where curved constraints only touch, x moves by the root of a violation, which no linear response shows.
        estimate = xp.maximum(estimate, xp.minimum(within(proof.bound.excess + proof.bound.rounding), tolerance))
    # At the origin nothing has a size, but there the gap may be exactly zero.
    return xp.where((proof.gap == 0) & (least_curvature > 0), 0, estimate)
