"""Why a solve stopped, and what to do about it."""

import enum
from collections.abc import Sequence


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
}


def describe(status: int, detail: Sequence[float]) -> str:
    """The message for a status. `detail` is (curvature seen, edge contradicted) for wrong bands."""
    return _MESSAGES[Status(status)].format(*detail, side="upper" if detail[0] > detail[1] else "lower")
