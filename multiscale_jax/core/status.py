"""Why a solve stopped, and what to do about it."""

import enum
from collections.abc import Sequence
from typing import Any


class Status(enum.IntEnum):
    """The values of `Solution.status`. Only `SUCCESS` means that the tolerance was met.

    Examples:
        >>> msj.Status(int(msj.minimize(lambda x: -x, 0.0).status)).name
        'UNBOUNDED'
    """

    RUNNING = -1
    SUCCESS = 0
    SCHEDULE_ENDED = 1
    MAX_ROUNDS = 2
    PRECISION_LIMIT = 3
    NON_FINITE = 4
    UNBOUNDED = 5
    NOT_CONVEX = 6
    WRONG_BANDS = 7
    FLAT = 8
    NOISE_FLOOR = 9
    NOT_SEPARABLE = 10
    STALLED = 11
    INFEASIBLE = 12
    MISREAD = 13


_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.SUCCESS: "The tolerance was met.",
    Status.SCHEDULE_ENDED: "The fixed schedule ended, which does not show that the tolerance was met.",
    Status.MAX_ROUNDS: "The rounds ran out. Raise max_rounds, or solve again from this x.",
    Status.PRECISION_LIMIT: (
        "Rounding stops progress at the limit of this precision. Use float64, centre and scale the data, "
        "loosen rtol or give an atol."
    ),
    Status.NON_FINITE: (
        "Met a non-finite value (NaN or infinity). Check the data for missing values, and that x0 and "
        "the minimizer lie inside the objective's domain."
    ),
    Status.UNBOUNDED: (
        "The objective looks unbounded below, or has no minimizer at a finite point. Add a "
        "regularizer or give a radius."
    ),
    Status.NOT_CONVEX: "The objective is not convex: it curves downward, or falls below one of its tangents.",
    Status.WRONG_BANDS: (
        "The bands are wrong: curvature {0:.3g} contradicts the {side} edge {1:.3g}. Correct them, or pass bands=None."
    ),
    Status.FLAT: (
        "Some curvature is lost in rounding: the minimizer is not unique, or this precision cannot "
        "locate it. Use float64, drop redundant variables or add a regularizer."
    ),
    Status.NOISE_FLOOR: ("Reached the noise floor of the sampled gradients. A larger batch_size lowers the floor."),
    Status.NOT_SEPARABLE: (
        "The classes are not separable: no hyperplane lies between them, to this precision. Use a soft-margin loss."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all be met. Those with large multipliers contradict one another: relax one of them."
    ),
    Status.STALLED: (
        "The method stopped making progress before the tolerance was met. Try the default method, "
        "or loosen rtol. If this was minimize and the objective has kinks, use minimize_nonsmooth."
    ),
    Status.MISREAD: (
        "The problem was read as a standard form whose values differ from those of your functions, so nothing is "
        "proven. Under jit it is too late to read it another way. Solve it outside jit, or as a black box: pass "
        "method=ParallelBundle() to minimize_nonsmooth."
    ),
}
_BY_THE_GAP_ALONE = (
    "The tolerance was met by the gap alone. The value is proven, but x itself is not determined: other points do as "
    "well, to this precision."
)
_NOT_CONVEX_CONSTRAINT = "constraints[{}] is not convex: it lies above one of its chords."

# A solution's detail is two numbers. An edge of a band is positive, so a negative second number can say other things.
GAP_ALONE = 0, -1


def naming(constraint: Any) -> tuple[Any, Any]:
    """The detail that blames that constraint for `NOT_CONVEX`; or the objective, for −1."""
    return 0, -1 - constraint


def describe(status: int, detail: Sequence[float]) -> str:
    """The message for a status. `detail` is (curvature seen, edge contradicted) for wrong bands."""
    if status == Status.SUCCESS and tuple(detail) == GAP_ALONE:
        return _BY_THE_GAP_ALONE
    if status == Status.NOT_CONVEX and detail[1] < 0:
        return _NOT_CONVEX_CONSTRAINT.format(int(-1 - detail[1]))
    return _MESSAGES[Status(status)].format(*detail, side="upper" if detail[0] > detail[1] else "lower")
