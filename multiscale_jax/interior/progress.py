"""The course of the path: when it is worth finishing, and when it has stalled. None of this decides a status."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of, select
from ..core.problem import Problem, default_rtol
from ..kernels.numerics import epsilon, finite_or, namespace, norm
from ..lowering.form import Form
from .finish import Goal
from .iterate import Iterate
from .path import SHORT, Step
from .search import Lessons

# So many steps in a row that are short, or twice as many that gain nothing, are a stall.
_MOST_SHORT = 40
# So many steps in a row that keep this share of their length are a run down a tail.
RUN, STEADY = 20, 0.9
# After a finish that fails, the next waits for the doubt to fall by this factor, but no more than so many steps.
_FALL, _LONGEST_WAIT = 30, 3
# After the first number of failures a point off the active set will do, and the second is a stall.
PATIENCE, _MOST_FAILURES = 2, 24


class Progress(NamedTuple):
    doubt: Array  # an estimate of the gap
    record: tuple[Array, Array]  # the doubt and the value when either last fell
    tried: Array  # the doubt at the last finish
    zero: Array  # the value that the last certificate could not tell from zero
    lessons: Lessons
    damping: Array
    stride: Array
    run: Array
    short: Array
    idle: Array
    waited: Array
    failures: Array
    is_near: Array  # whether the doubt is within the tolerance
    is_last: Array

    @staticmethod
    def at(doubt: Array) -> "Progress":
        xp, zero = namespace(doubt), 0 * finite_or(doubt)
        count, no = xp.zeros((), np.int32)[()], xp.asarray(False)[()]
        record, lessons = (doubt, zero + np.inf), Lessons(surprise=zero, kept=zero + 1, caution=zero + 1)
        return Progress(doubt, record, doubt, zero, lessons, zero, zero, *[count] * 5, no, no)  # type: ignore[call-arg]

    @property
    def is_at_the_start(self) -> Array:
        return self.stride == 0

    @property
    def is_on_a_tail(self) -> Array:
        return self.run >= RUN

    @property
    def may_settle(self) -> Array:
        return (self.failures >= PATIENCE) | self.is_last


def _damping(old: Array, step: Step, lengths: Array) -> Array:
    """Levenberg and Marquardt's term. It grows toward the curvature that would have done the search's work."""
    found, kept = step.corrector.direction, step.lessons.kept
    needed = finite_or((1 / kept - 1) * found.decrement / norm(found.dx / lengths) ** 2)
    return first_of((kept < 1 / 2, old + needed / 4), (kept < 1, old / 2), otherwise=old / 8)


def review(
    problem: Problem, form: Form, old: Progress, before: Iterate, step: Step, lengths: Array, budget: Array
) -> tuple[Progress, Array]:
    """The progress after a step, and the `Goal` of the finish that is due, or −1."""
    xp, eps, point, found = namespace(old.doubt), epsilon(lengths), step.point, step.corrector.direction
    withheld = step.withheld + (0 if form.is_quadratic_program else old.damping * norm(found.dx / lengths) ** 2)
    doubt, stride = step.doubt + withheld, norm((point.x - before.x) / lengths)
    size = abs(point.value) + eps**0.5 * (abs(form.slope) @ abs(point.x) + abs(form.constant))
    # A finish is cheap, so a tighter tolerance than the default does not put it off.
    tolerance = (
        xp.maximum(problem.rtol, default_rtol(doubt)) * size + old.zero + (0 if problem.atol is None else problem.atol)
    )
    gains = (2 * doubt < old.record[0]) | (point.value < old.record[1] - tolerance)
    short, idle = (old.short + 1) * (step.length < SHORT), (old.idle + 1) * ~gains
    is_last = (short >= _MOST_SHORT) | (idle >= 2 * _MOST_SHORT) | (old.failures >= _MOST_FAILURES)
    is_last |= (step.length == 0) | (budget <= step.trials + 3)

    is_near, has_fallen = doubt <= tolerance, (old.failures == 0) | (_FALL * doubt <= old.tried)
    # A minimum of zero gives no tolerance to come near, so each half of the digits gained is worth a try too.
    is_due = (is_near & (has_fallen | (old.waited >= _LONGEST_WAIT))) | (doubt <= eps**0.5 * old.tried)
    is_due &= withheld <= found.decrement / 8
    may_contradict = (short > 1) & (short & (short - 1) == 0) & form.may_be_infeasible  # at the 2nd, 4th, 8th …
    goal = first_of((is_due | is_last, Goal.FACE.value), (may_contradict, Goal.FARKAS.value), otherwise=-1)
    return Progress(
        doubt=doubt,
        record=select(gains, (doubt, point.value), old.record),
        tried=select(is_due, doubt, old.tried),
        zero=old.zero,
        lessons=step.lessons._replace(surprise=step.lessons.surprise + withheld),
        damping=old.damping if form.is_quadratic_program else _damping(old.damping, step, lengths),
        stride=stride,
        run=(old.run + 1) * (stride >= STEADY * old.stride),
        short=short,
        idle=idle,
        waited=(old.waited + 1) * ~is_due,
        failures=old.failures + (is_due & ~has_fallen),
        is_near=is_near,
        is_last=is_last,
    ), goal
