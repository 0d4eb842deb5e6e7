"""What a solve carries from one step to the next."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import record, select, static
from ..core.counting import tally
from ..kernels.numerics import epsilon, namespace, positive_or
from ..lowering.constraints import Order
from ..lowering.form import Form, Point, evaluate
from .factoring import Choice, factor
from .finish import Finish
from .iterate import Iterate, degree_of, gap_of, leaps
from .progress import Progress
from .system import System, is_coupled

PATH, FINISH = range(2)
# An unknown whose slope has no terms yet counts as this share of the mean.
_LEAST_WORTH = 1e-6


@record
class Posed:
    form: Form
    order: Order | None  # if the user gave bounds or constraints
    by_distance: bool = static(default=False)
    has_weights: bool = static(default=False)  # whether the objective is one atom of the losses

    @property
    def is_opaque(self) -> bool:
        return any(atom.is_opaque for atom in self.form.atoms)


class Best(NamedTuple):
    """The feasible point of least value that a finish has found."""

    x: Array
    value: Array
    gap: Array
    violation: Array
    bounds: Array  # the multipliers of the bounds, the other blocks and the equalities
    slopes: list
    equalities: Any


class Relief(NamedTuple):
    """What eases constraints that contradict one another by a hair."""

    share: Array  # of each limit
    shifts: Any  # of the equalities' targets

    def applied(self, form: Form) -> Form:
        if not form.may_be_infeasible or (namespace(self.share) is np and self.share == 0):
            return form
        ease = lambda block: dataclasses.replace(block, offset=block.offset - self.share * abs(block.offset))
        blocks = tuple(ease(block) if at in form.constraints else block for at, block in enumerate(form.blocks))
        equalities = form.equalities and form.equalities._replace(targets=form.equalities.targets + self.shifts)
        return dataclasses.replace(form, blocks=blocks, equalities=equalities)


class Start(NamedTuple):
    iterate: Iterate
    lengths: Array
    mu: Array
    choice: Choice


class State(NamedTuple):
    start: Start
    now: Iterate
    point: Point
    spare: Iterate  # the one with the record for doubt
    progress: Progress
    finish: Finish
    best: Best
    weight: Array  # of the objective: 0 once a ray is found, when all that is left to find is a feasible point
    relief: Relief
    stiffest: Any  # of the last step's sparse system, if there may be one
    ray: Array  # along which the objective has no minimum, once one is found; else zeros
    has_hurried: Any = None  # on the host: whether the path has been tried in one of its quick ways

    def at(self, form: Form, iterate: Iterate) -> "State":
        return self._replace(now=iterate, point=evaluate(form, iterate.x, iterate.t))

    def restarted(self, form: Form) -> "State":
        first = self.start.iterate
        return self.at(form, first)._replace(
            spare=first, progress=Progress.at(self.start.mu * degree_of(form, first.s))
        )

    def factor(self, system: System, damping: Array | None = None, accuracy: float = 1e-4) -> tuple[Any, Any]:
        """Each unknown is scaled as if it had at least the barrier's curvature at its distance from zero."""
        xp, x, (_, lengths, first, choice) = namespace(self.weight), self.now.x, self.start
        mu = gap_of(system.form, self.now.s, self.now.z, 0 * first) / degree_of(system.form, self.now.s)
        mu = positive_or(mu, positive_or(xp.minimum(abs(self.point.value), first), first))
        size = xp.maximum(abs(x / lengths).sum() / x.size, xp.minimum(mu / first + epsilon(x), 1) ** 0.5)
        sizes = abs(x) + size * lengths
        return factor(system, choice, mu / sizes**2, lambda: self._typical(system, sizes, mu), damping, accuracy)

    def _typical(self, system: System, sizes: Array, mu: Array) -> Array:
        """The curvature at which a move by `sizes` would change a slope by about as much as its terms."""
        form = system.form
        terms = self.weight * abs(form.slope)
        for at, (block, y) in enumerate(zip(form.blocks, system.slopes, strict=True)):
            if block.sizes is not None and at != form.bounds:
                terms = terms + block.sizes.transposed_dot(abs(y).ravel())
        if form.equalities:
            terms = terms + form.equalities.sizes.transposed_dot(abs(self.now.y))
        worth = terms * sizes
        return (worth + _LEAST_WORTH * worth.mean() + mu) / sizes**2

    def answer(self, form: Form, is_final: Any = False) -> tuple[Array, Array]:
        """The user's x and its true value: the best that is known to be feasible, or else the iterate."""
        true = evaluate(form, form.rolled_out(form.clip(self.now.x)), known=None if leaps(form) else self.point)
        is_best = self.best.value < np.inf if form.may_be_infeasible else (self.best.value <= true.value) | is_final
        x, value = select(is_best, self.best[:2], (true.x, true.value))
        return x[: form.count], value


def queries(form: Form, evaluations: Any, hessians: int = 1) -> Array:
    """Of a step. A remainder whose Hessian is not diagonal adds a product for each unknown."""
    return tally(evaluations + hessians * form.slope.size * any(map(is_coupled, form.blocks)))
