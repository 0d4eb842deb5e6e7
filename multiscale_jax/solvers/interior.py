"""Posing a problem to `SmoothedNewton`, for each entry point that needs it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.problem import Method, Problem, pose
from ..core.solution import Solution
from ..core.variables import Layout, flat_layout
from ..cutting.oracle import ROUND_BUDGET
from ..cutting.parallel_bundle import ParallelBundle
from ..interior.derivatives import with_derivatives
from ..interior.iterate import Model
from ..interior.limits import Limits, check_size, piecewise
from ..interior.method import Certificate, Posed, SmoothedNewton
from ..reading.tracing import trace
from .driver import on_device, solve


def check_takes_limits(chosen: Method, *defaults: type) -> None:
    if not isinstance(chosen, (SmoothedNewton, *defaults)):
        raise ValueError(
            f"method {type(chosen).__name__} takes no bounds, constraints or tail. Leave method at its default."
        )


def _outside_ball(x: Array, center: Array, radius: Array) -> Array:
    offset = (x[: center.size] - center) / radius
    return radius * (offset @ offset - 1) / 2


def with_ball(limits: Limits, x: Array, center: Array, radius: Any) -> Limits:
    """`limits`, and a ball for as many of the first unknowns as `center` has."""
    check_size(x.size, "radius, beside other limits,")
    args = tuple(jax.device_put(part) if isinstance(part, np.ndarray) else part for part in (center, radius))
    ball = piecewise(trace(_outside_ball, x, flat_layout(x), (), args, "radius"))
    return dataclasses.replace(
        limits, functions=(*limits.functions, ball), places=(*limits.places, np.zeros(1, np.int32))
    )


def bundle_in_reserve(size: int) -> ParallelBundle:
    """The method that takes over where the path stalls."""
    return ParallelBundle(max(2, min(256, ROUND_BUDGET // size)))


def pose_interior(
    objective: Any,
    start: Array,
    layout: Layout,
    limits: Limits | None,
    options: dict[str, Any],
    *,
    black_box: Any = None,
    bundle: ParallelBundle | None = None,
    by_distance: bool = False,
) -> Problem:
    """`objective` is `None` if it cannot be read, and then the path only finds the nearest feasible point."""
    problem = pose(None, start, layout, SmoothedNewton(), **options)
    all_limits, is_stand_in = limits or Limits.none(), objective is None
    if problem.radius is not None:
        all_limits = with_ball(all_limits, start, start, problem.radius)
    if is_stand_in:
        nearness = lambda x, start: 1 + ((x - start) ** 2).sum()
        objective = piecewise(trace(nearness, start, flat_layout(start), (), (jax.device_put(start),), "fn"))
    if bundle:
        bundle.check(problem)
    posed = Posed(Model(objective, all_limits), black_box, bundle, by_distance, is_stand_in, limits is not None)
    return dataclasses.replace(problem, objective=posed)


def solve_interior(problem: Problem, history: bool, progress: bool) -> tuple[Solution, Array, Certificate]:
    solution, x, certificate = solve(SmoothedNewton(), problem, history, progress)
    return with_derivatives(on_device(solution), x, problem, certificate), x, certificate
