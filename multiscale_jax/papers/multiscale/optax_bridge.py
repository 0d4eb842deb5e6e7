"""Optax in both directions: BSLS as a schedule and a transformation, and an optimizer as a method."""

from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from ...core.compiling import light
from ...core.control import first_of
from ...core.inputs import check_choice
from ...core.problem import MOST_ROUNDS, Method, Problem, Report, Step, method, opening_report
from ...core.variables import ravel
from ...reading.smooth import Point, evaluate
from ..watch import Watch
from .bands import Bands, check_bands, check_schedule
from .schemes import Scheme, ShortSteps, given_levels

_LEAST_PATIENCE = 500


def bsls_schedule(bands: Bands, steps: tuple[int, ...] | None = None, constants: str = "tuned") -> optax.Schedule:
    """The step sizes of `BSLS` as a function of the step count. The outermost level repeats for ever.

    Arguments are as for `BSLS`, but the bands are required. With `steps` the sizes are the paper's 1/Lᵢ.

    Examples:
        >>> schedule = msj.bsls_schedule([(0.01, 0.1), (0.5, 1)], steps=(2, 3))
        >>> print(*(round(float(schedule(count))) for count in range(8)))
        1 1 1 10 1 1 1 10
    """
    check_choice("constants", constants, "tuned", "paper")
    steps = check_schedule(bands, steps)["steps"]
    levels = given_levels(check_bands(bands))
    scheme = ShortSteps() if constants == "tuned" and steps is None else Scheme()
    lengths = steps or scheme.lengths(levels)
    sizes = [1 / lipschitz for _, lipschitz, _ in scheme.plan(levels, lengths)]
    periods = [int(scheme.inner_cost(lengths[level:])[0]) + 1 for level in range(len(sizes))]
    if periods[0] > MOST_ROUNDS:
        raise ValueError(f"These bands need {periods[0]:,} steps for each big one; the limit is {MOST_ROUNDS:,}.")

    def schedule(count: Any) -> Array:
        cases = []
        for size, period in zip(sizes, periods, strict=True):
            count = count % period
            cases.append((count == period - 1, size))
        return first_of(*cases, otherwise=sizes[-1])

    return schedule


def bsls(bands: Bands, steps: tuple[int, ...] | None = None, constants: str = "tuned") -> optax.GradientTransformation:
    """`BSLS` as an Optax transformation that chains: it scales gradients by minus `bsls_schedule`.

    Examples:
        >>> import optax
        >>> optimizer = optax.chain(optax.clip(1.0), msj.bsls([(1, 2)], constants="paper"))
        >>> float(optimizer.update(jnp.array(3.0), optimizer.init(jnp.array(0.0)))[0])
        -0.5
    """
    return optax.scale_by_learning_rate(bsls_schedule(bands, steps, constants))


class _State(NamedTuple):
    point: Point
    inner: Any
    watch: Watch


@method
class Optax(Method):
    """An Optax optimizer, with this library's stopping rule and counting.

    It must work on the parameters as they are, from the gradient, the value and `value_fn`. `optax.lookahead`, which
    needs parameters of its own type, and `optax.contrib.sophia`, which needs `obj_fn`, do not.

    Args:
        optimizer: A `GradientTransformation`. It sees the user's pytree. The queries of Optax's own line
            searches, as in `optax.lbfgs`, are counted; one update may pass `max_rounds` by those.

    Examples:
        >>> import optax
        >>> bool(msj.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=msj.Optax(optax.lbfgs())).success)
        True
    """

    optimizer: optax.GradientTransformation

    solves = ("minimize",)
    default_rounds = 200_000

    def __post_init__(self) -> None:
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer must be an Optax GradientTransformation, not {self.optimizer!r}.")

    def init(self, problem: Problem) -> tuple[_State, Report]:
        point = evaluate(problem.objective, problem.x0)
        inner = self.optimizer.init(_parameters(problem, point.x))
        state = _State(point, inner, Watch.at(point, _LEAST_PATIENCE))
        return state, opening_report(point.x, point.value, point.finite)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return self._update, self._check

    def _update(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        old = state.point
        # With 64-bit types on, some optimizers widen their steps.
        flat = lambda tree: ravel(jax.tree.leaves(tree)).astype(old.x.dtype)
        gradient = _parameters(problem, old.gradient)
        extras = {"value": old.value, "grad": gradient, "value_fn": lambda tree: problem.objective(flat(tree))}
        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, inner = optimizer.update(gradient, state.inner, _parameters(problem, old.x), **extras)
        moved = flat(updates)
        searched = optax.tree_utils.tree_get(inner, "num_linesearch_steps", 0)
        # A line search keeps its last gradient, but a later link of a chain may have moved x again.
        point = evaluate(problem.objective, old.x + moved)
        watch, report = state.watch.after(problem, old, point, 1 + searched, 1 + searched, non_finite=~point.finite)
        return _State(point, inner, watch), report

    @light
    def _check(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        watch, report = state.watch.check(problem, budget)
        return state._replace(watch=watch), report


def _parameters(problem: Problem, flat: Array) -> Any:
    """The user's pytree with `None` for whatever is not an array, which is the form that Optax takes."""
    structure, fixed = problem.layout.frame
    arrays = iter(problem.layout.unravel_arrays(flat))
    return structure.unflatten([None if kept else next(arrays) for kept in fixed])
