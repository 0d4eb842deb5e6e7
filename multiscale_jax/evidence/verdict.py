"""From evidence to a status. Nothing else in the library gives one."""

from typing import Any

import numpy as np
from jax import Array

from ..core.control import first_of
from ..core.problem import Evidence
from ..core.status import Status
from ..kernels.numerics import Scalar, namespace


def judge(shown: Evidence, value: Array, tolerance: Scalar) -> Array:
    """Success needs an error within the tolerance, and nothing seen that voids the proof of it."""
    xp = namespace(value, shown.error, tolerance)
    met = (shown.error <= tolerance) & xp.isfinite(shown.error) & xp.isfinite(value)
    status = first_of(
        (shown.misread, Status.MISREAD),
        (shown.not_convex, Status.NOT_CONVEX),
        (shown.infeasible, Status.INFEASIBLE),
        (met, Status.SUCCESS),
        (shown.not_separable, Status.NOT_SEPARABLE),
        (shown.wrong_bands, Status.WRONG_BANDS),
        (shown.unbounded, Status.UNBOUNDED),
        (shown.non_finite, Status.NON_FINITE),
        (shown.ended, Status.SCHEDULE_ENDED),
        (shown.stuck & shown.flat, Status.FLAT),
        (shown.stuck & shown.at_rounding, Status.PRECISION_LIMIT),
        (shown.stuck & shown.noisy, Status.NOISE_FLOOR),
        (shown.stuck, Status.STALLED),
        (shown.out_of_rounds, Status.MAX_ROUNDS),
        otherwise=Status.RUNNING,
    )
    return status.astype(np.int32)


def revised(
    status: Array, *, agrees: Any, is_finite: Any = np.True_, not_convex: Any = np.False_, is_met: Any = np.True_
) -> Array:
    """The status of a form's solve, as one of the user's program.

    The form `agrees` with that program or not, which `is_finite` at x or not. With the program's own value and
    rounding, the tolerance still `is_met` or not.
    """
    return first_of(
        (~agrees & ~is_finite, Status.NON_FINITE),
        (~agrees, Status.MISREAD),
        (not_convex, Status.NOT_CONVEX),
        ((status == int(Status.SUCCESS)) & ~is_met, Status.PRECISION_LIMIT),
        otherwise=status,
    ).astype(np.int32)


def shown_by(status: Array) -> Evidence:
    """What an inner solve has shown of the problem that it stands for. Its success shows only that it is over."""
    is_any = lambda *statuses: sum(status == int(one) for one in statuses) > 0
    return Evidence(
        misread=is_any(Status.MISREAD),
        not_convex=is_any(Status.NOT_CONVEX),
        infeasible=is_any(Status.INFEASIBLE),
        unbounded=is_any(Status.UNBOUNDED),
        non_finite=is_any(Status.NON_FINITE),
        ended=is_any(Status.SCHEDULE_ENDED),
        out_of_rounds=is_any(Status.MAX_ROUNDS),
        stuck=~is_any(Status.MAX_ROUNDS),
        at_rounding=is_any(Status.SUCCESS, Status.PRECISION_LIMIT),
    )
