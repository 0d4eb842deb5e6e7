"""Proving that constraints contradict one another, when the path has stalled without meeting them.

The same Newton steps minimize the sum of the squared violations, with no objective. That problem always has a
solution, and if it is not zero, its multipliers are the proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import record
from ..core.problem import Problem
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from ..reading.kinks import Structure
from ..reading.shape import AFFINE
from .functions import Expansion, Local, Where
from .iterate import RESULTS, ROWS, Iterate, Model, View
from .line_search import advance
from .path import State
from .proof import contradicts
from .starting import start
from .stepping import complementarity, degree, direction
from .system import System

_MOST_STEPS = 60
_CENTRING = 0.1


@record
class _Nothing:
    structure = Structure((), True, True, AFFINE)
    count = 1

    def local(self, at: Where) -> Local:
        return Local(0 * at.multipliers, 0 * at.multipliers, [], [], 0 * at.x)


class Search(NamedTuple):
    now: Iterate
    view: View
    softness: tuple[Sequence[Array], Array]
    length: Array
    steps: Array

    @property
    def is_over(self) -> Array:
        return self.steps >= _MOST_STEPS


def begin(problem: Problem, model: Model, path: State) -> Search:
    """Each violation is measured against the size of its constraint's terms."""
    xp, plain, groups = namespace(path.length), Model(_Nothing(), model.limits), []
    for slot in plain.slots:
        if slot.source == RESULTS:
            results, rounding, _ = model.functions[slot.function].measure(path.now.x)
            groups.append(positive_or(finite_or(abs(results) + rounding / epsilon(results))) ** 2)
        elif slot.source == ROWS:
            groups.append(positive_or(norm(path.length * model.limits.rows.matrix)) ** 2)  # type: ignore[union-attr]
    softness = groups, positive_or(norm(path.length * model.equalities(path.length)[0])) ** 2
    now, _, length, _ = start(problem, plain)
    return Search(now, Model(_Nothing(), model.limits, softness).view(now), softness, length, xp.zeros((), np.int32))


def step(model: Model, path: State, search: Search, budget: Array) -> tuple[Search, Array, Array]:
    """The next state, whether it proves a contradiction, and the rounds taken."""
    soft, now = Model(_Nothing(), model.limits, search.softness), search.now
    fixed = [Expansion(None, [], None), *path.fixed[1:]]
    selections: list = [[], *path.selections[1:]]
    system = System(soft, now, search.view, fixed, selections, path.needed, 0 * path.damping)
    gap = complementarity(now, system.weights)
    found = advance(
        system, direction(system, _CENTRING * gap / degree(soft, now, system.weights), None, 0), gap, 0.9, budget - 1
    )
    is_proven = contradicts(system, search.length) & path.is_convex
    steps = system.xp.where(found.accepted, search.steps + 1, _MOST_STEPS).astype(np.int32)
    return search._replace(now=found.now, view=found.view, steps=steps), is_proven, 1 + found.trials
