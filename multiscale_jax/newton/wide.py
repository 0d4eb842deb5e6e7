"""A Newton step whose curvature is measured over the distance that the step is to cover.

Far from its minimizer a Huber or softplus loss is linear, with bends so narrow that the Hessian at any one point
sees none of them, or one. Differences of gradients across a frame of d offsets see them all. The frame is reshaped
at each step so that the objective rises equally along each of its axes, which also undoes any scaling of x.
"""

from typing import NamedTuple

from jax import Array

from ..core.control import select
from ..core.counting import tally
from ..core.linear import eigh
from ..core.problem import Problem, Report, report
from ..evidence.claims import ZERO_MARGIN, has_escaped
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from ..reading.smooth import Point, evaluate_many
from .line_search import line_search
from .progress import WITH_MATRIX, State

# The most that an axis of the frame grows in one step, and that the rise falls after a step that gains nothing.
_STRETCH = 16


class Wide(NamedTuple):
    frame: Array
    rise: Array  # that each axis should span; zero until the first wide step
    is_on: Array

    @staticmethod
    def off(x: Array) -> "Wide":
        xp = namespace(x)
        return Wide(xp.zeros((x.size, x.size), x.dtype), xp.zeros((), x.dtype), xp.asarray(False))


def _first_frame(state: State) -> Wide:
    xp, point = namespace(state.point.x), state.point
    steepest = norm(point.gradient)
    rise = steepest * (state.progress.reach(point.x) + norm(point.x))
    rise = xp.minimum(rise, positive_or(xp.abs(point.value), rise))
    return state.wide._replace(frame=xp.diag(rise / positive_or(xp.abs(point.gradient), steepest)), rise=rise)


def wide_step(problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
    xp, start, size, eps = namespace(state.point.x), state.point, state.point.x.size, epsilon(state.point.x)
    frame, rise, _ = select(state.wide.rise > 0, state.wide, _first_frame(state))
    probes = evaluate_many(problem.objective, start.x + xp.concatenate([frame, -frame]))
    gradients = xp.where(probes.finite[:, None], probes.gradient, start.gradient)
    # An axis that leaves the objective's domain counts as far too steep.
    blocked = ~(probes.finite[:size] & probes.finite[size:])
    bends = frame @ (gradients[:size] - gradients[size:]).T / (2 * rise) + _STRETCH**2 * xp.diag(
        blocked.astype(frame.dtype)
    )
    bends, vectors = eigh(bends)
    axes, bends = vectors.T @ frame, xp.abs(bends)
    # Across a steep wall the mean gradient is the wall's, and then the gradient here is the better guide.
    mean = gradients.mean(axis=0)
    slopes = axes @ select(norm(frame @ mean) <= 2 * norm(frame @ start.gradient), mean, start.gradient) / rise
    noise = ZERO_MARGIN * eps * (xp.abs(axes) @ xp.abs(gradients).max(axis=0)) / rise
    slopes = xp.where(xp.abs(slopes) > noise, slopes, 0)
    curvatures = xp.maximum(bends, norm(slopes) / _STRETCH**2)
    search = line_search(
        problem.objective, start, finite_or(-(slopes / positive_or(curvatures)) @ axes), budget - 1, True
    )

    point: Point = search.point
    gain = xp.maximum(start.value - point.value, 0)
    aim = xp.maximum(gain, rise / _STRETCH)
    spans = xp.maximum(bends, xp.abs(slopes) / _STRETCH)
    growth = xp.where(spans > noise, xp.minimum(1 / xp.sqrt(positive_or(spans)), _STRETCH), 1)
    frame = finite_or(axes * (growth * (aim / rise) ** 0.75)[:, None])
    # The frame is still adapting for as long as values can resolve it.
    adapting = (aim > ZERO_MARGIN * eps * xp.abs(point.value)) & (point.x + frame != point.x).any()
    progress = state.progress.after(start, point, adapting)
    state = state._replace(
        point=point, progress=progress, wide=Wide(frame, xp.where(adapting, aim, 0), state.wide.is_on)
    )
    return state, report(
        point.x,
        point.value,
        unbounded=has_escaped(problem, point.x, point.value),
        out_of_rounds=search.queries + 3 > budget,
        queries=tally(2 * size + search.queries),
        rounds=1 + search.queries,
        phase=WITH_MATRIX,
    )
