"""The default of `minimize` without constraints. Outside `jit` the standard form may show more than gradients do."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from jax import Array

from ..atoms.atom import Transcendental
from ..core.control import is_staging, is_traced
from ..core.problem import Problem
from ..core.sharding import is_split
from ..core.solution import Solution
from ..core.status import Status
from ..interior.method import SmoothedNewton
from ..lowering.expression import Unreadable
from ..lowering.reader import Reader
from ..newton.method import ALWAYS_DENSE, NewtonCG
from ..reading.primitives import CURVES
from .driver import counting, left_by, solve
from .structured import pose_form, solve_by_interior

# Primitives that may couple a few unknowns at a time; that may make pieces; and that no atom covers.
_SPARSE = {"slice", "gather", "pad", "scatter-add", "scatter_add", "scan", "cumsum"}
_SPARSE |= {"bcoo_dot_general", "bcsr_dot_general"}
_PIECES = {"abs", "max", "min", "select_n", "clamp"}
_UNCOVERED = CURVES - {"integer_pow", "square", "sqrt", "div", "pow"}
# A sparse solve, with its lowering and its analysis, costs a few times as many products as this.
_FIRST_PRODUCTS: Any = np.int32(128)


def _may_have_structure(problem: Problem) -> bool:
    kinds = problem.objective.program.kinds
    if problem.x0.size <= ALWAYS_DENSE or kinds & _UNCOVERED or not kinds & (_SPARSE | _PIECES):
        return False
    is_plain = not (is_staging() or is_traced(problem) or is_split(problem) or problem.objective.is_opaque)
    return is_plain and int(problem.max_rounds) >= 8 * _FIRST_PRODUCTS


def _by_structure(problem: Problem, reader: Reader) -> tuple[Solution, Array] | None:
    """`None` unless every term is an atom, and the Newton matrix is cheap to factor."""
    rounds = min(int(problem.max_rounds) // 2, SmoothedNewton.default_rounds)
    options = {"rtol": problem.rtol, "atol": problem.atol, "max_rounds": rounds}
    with contextlib.suppress(Unreadable):
        lowered = pose_form(
            reader.result(), problem.objective, problem.x0, problem.layout, None, options, by_distance=True
        )
        is_atoms = not any(isinstance(atom, Transcendental) for atom in lowered.problem.objective.form.atoms)
        if is_atoms and SmoothedNewton().is_factored(lowered.problem, must_be_sparse=not reader.has_kinks):
            return solve_by_interior(lowered, False, False)[:2]
    return None


def solve_by_default(problem: Problem) -> tuple[Solution, Array]:
    """`SmoothedNewton` on pieces such as Huber's, whose Hessian misleads, and on a sparse Hessian if CG is slow.

    It has to establish the distance, as `NewtonCG` would, which takes all that is left.
    """
    spent = None
    if _may_have_structure(problem):
        reader = Reader(problem.objective)
        if not reader.has_kinks and problem.objective.program.kinds & _SPARSE:
            spent, x, _ = solve(NewtonCG(), dataclasses.replace(problem, max_rounds=_FIRST_PRODUCTS), False, False)
            if spent.status != Status.MAX_ROUNDS:
                return spent, x
            problem = dataclasses.replace(problem, x0=x)
        if (reader.has_kinks or spent is not None) and (found := _by_structure(problem, reader)) is not None:
            spent = counting(spent, found[0])
            if spent.distance < np.inf:
                return spent, found[1]
    solution, x, _ = solve(NewtonCG(), left_by(spent, problem), False, False)
    return counting(spent, solution), x
