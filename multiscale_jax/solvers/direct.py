"""`minimize` with no constraints, where the standard form shows more than gradients do."""

from typing import Any

import numpy as np
from jax import Array

from ..atoms.atom import Transcendental
from ..core.control import is_staging, is_traced
from ..core.sharding import is_split
from ..core.solution import Solution
from ..core.variables import Layout
from ..interior.method import SmoothedNewton
from ..lowering.expression import Unreadable
from ..lowering.reader import Reader
from ..newton.method import ALWAYS_DENSE
from ..reading.rounding import CURVES
from ..reading.tracing import Traced
from .driver import solve
from .structured import pose_form

# Primitives that may couple a few unknowns at a time.
_SPARSE = {
    "slice",
    "gather",
    "pad",
    "scatter-add",
    "scatter_add",
    "scan",
    "cumsum",
    "bcoo_dot_general",
    "bcsr_dot_general",
}
_ALGEBRAIC = {"integer_pow", "square", "sqrt", "div", "pow"}


def solve_by_structure(objective: Traced, start: Array, layout: Layout, options: dict[str, Any]) -> Solution | None:
    """`SmoothedNewton` with half the rounds, on the host; or `None` if it has no edge over `NewtonCG`.

    It has one on pieces, such as Huber's, whose Hessian misleads; and on a sparse Hessian that is cheap to factor.
    """
    kinds, rounds = (
        objective.program.kinds,
        min(options["max_rounds"] // 2, SmoothedNewton.default_rounds) if not is_traced(options) else 0,
    )
    if start.size <= ALWAYS_DENSE or not rounds or kinds & (CURVES - _ALGEBRAIC) or objective.is_opaque:
        return None
    if is_staging() or is_traced((objective, start)) or is_split((objective, start)):
        return None
    if not kinds & (_SPARSE | {"abs", "max", "min", "select_n", "clamp"}):
        return None
    try:
        reader = Reader(objective)
        if not (reader.has_kinks or kinds & _SPARSE):
            return None
        problem = pose_form(
            reader.result(), start, layout, None, options | {"max_rounds": int(rounds)}, by_distance=True
        )
    except Unreadable:
        return None
    if any(isinstance(atom, Transcendental) for atom in problem.objective.form.atoms):
        return None
    with np.errstate(all="ignore"):
        suits = SmoothedNewton().is_factored(problem, must_be_sparse=not reader.has_kinks)
    return solve(SmoothedNewton(), problem, False, False)[0] if suits else None
