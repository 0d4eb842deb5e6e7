"""What the driver and a method exchange."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.numerics import PyTree, Scalar, epsilon
from .control import is_traced, record, static
from .counting import tally
from .inputs import as_key, check_count, check_number
from .status import Status
from .variables import Layout

MOST_ROUNDS = 10**9
M = TypeVar("M")


@record
class Problem:
    """One solve. `radius` and `atol` are `None` where the user left them open."""

    objective: Any
    x0: Array
    radius: Array | None
    rtol: Array
    atol: Array | None
    max_rounds: Array
    key: Array
    layout: Layout = static()
    # False if the ball is only known to hold a minimizer, so that a method need not stay inside it.
    constrained: bool = static()

    def tolerance(self, scale: Array, rounding: Scalar = 0.0) -> Array:
        """atol + rtol·scale. The default atol is the problem's level of `rounding`."""
        return (rounding if self.atol is None else self.atol) + self.rtol * scale

    def follow(self, x: Array) -> Array:
        """`x`, but moving with the ball under differentiation."""
        if self.radius is None:
            return x
        x0, radius = jax.lax.stop_gradient((self.x0, self.radius))
        return x + (self.x0 - x0) + (self.radius / radius - 1) * (x - x0)


@record
class Report:
    """A method's account of one step. The driver declares success when `error ≤ tolerance`."""

    x: Array
    value: Array
    gap: Array
    radius: Array
    error: Array
    tolerance: Array
    status: Array
    queries: Array
    rounds: Array
    detail: Array
    phase: Array  # the index of the step function to run next


def report(
    x: Array,
    value: Array,
    *,
    queries: Array,
    rounds: Array | int,
    gap: Scalar = np.inf,
    radius: Scalar = np.inf,
    error: Scalar = np.inf,
    tolerance: Scalar = 0.0,
    status: Array | int = Status.RUNNING,
    detail: tuple[Scalar, Scalar] = (0.0, 0.0),
    phase: Array | int = 0,
) -> Report:
    """A `Report` with fixed dtypes. `queries` is a `tally`; it and `rounds` count this step alone."""
    real = lambda number: jnp.asarray(number, x.dtype)
    whole = lambda number: jnp.asarray(number, jnp.int32)
    figures = real(value), real(gap), real(radius), real(error), real(tolerance)
    return Report(x, *figures, whole(status), queries, whole(rounds), real(detail), whole(phase))


def opening_report(x: Array, value: Array, finite: Array, queries: Array | None = None, phase: int = 0) -> Report:
    """The report on the starting point."""
    status = jnp.where(finite, Status.RUNNING, Status.NON_FINITE)
    return report(x, value, queries=tally(1) if queries is None else queries, rounds=1, status=status, phase=phase)


Step: TypeAlias = Callable[[Problem, Any, Array], tuple[Any, Report]]


class Method:
    """An algorithm as two pure functions. The driver owns the loop around them."""

    solves: ClassVar[tuple[str, ...]]
    default_rounds: ClassVar[int]
    least_rounds: ClassVar[int] = 1  # that a step needs

    def check(self, problem: Problem) -> None:
        """Refuse a problem that cannot be run, before anything is compiled."""

    def init(self, problem: Problem) -> tuple[Any, Report]:
        """The first state."""
        raise NotImplementedError

    def step(self, problem: Problem, state: Any, budget: Array) -> tuple[Any, Report]:
        """The next state, in at most `budget` rounds."""
        raise NotImplementedError

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        """The kinds of step, which `Report.phase` chooses among. Outside jit each compiles on first use."""
        return (self.step,)

    def dual(self, problem: Problem, state: Any) -> tuple[Array | None, PyTree]:
        """The weights on the losses, and the planes that give the value's derivative, where known."""
        return None, None


@dataclass_transform(frozen_default=True)
def method(cls: type[M]) -> type[M]:
    """Make a `Method` a frozen dataclass and a pytree whose options are all compiled in."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))


def settle(instance: Any, **fields: Any) -> None:
    """Store the checked form of a frozen method's options."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def fixed_number(name: str, value: Any) -> float | None:
    """A positive option of a method, as a Python float."""
    if is_traced(value):
        raise TypeError(f"{name} is compiled into the method, so it cannot be a traced value.")
    check_number(name, value)
    return None if value is None else float(value)


def check_method(chosen: Any, entry: str) -> None:
    """Refuse anything but a method of the entry point named `entry`."""
    if isinstance(chosen, type) and issubclass(chosen, Method):
        raise TypeError(f"method must be an instance: write {chosen.__name__}(), not {chosen.__name__}.")
    if not isinstance(chosen, Method):
        raise TypeError(f"method must be one of this library's methods, not {chosen!r}.")
    if entry not in chosen.solves:
        raise TypeError(f"method {type(chosen).__name__} belongs to {' or '.join(chosen.solves)}, not to {entry}.")


def pose(
    objective: Any,
    x0: Array,
    layout: Layout,
    chosen: Method,
    *,
    radius: Scalar | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_rounds: int | None = None,
    key: Array | None = None,
    constrained: bool = True,
) -> Problem:
    """Check the options that every entry point takes, and fill in their defaults."""
    if isinstance(radius, float) and radius == np.inf:
        radius = None
    check_number("radius", radius)
    check_number("rtol", rtol, zero_allowed=True)
    check_number("atol", atol, zero_allowed=True)
    if isinstance(max_rounds, float) and max_rounds.is_integer():
        max_rounds = int(max_rounds)
    if isinstance(max_rounds, Array) and not is_traced(max_rounds):
        max_rounds = max_rounds.item()
    if not is_traced(max_rounds):
        check_count("max_rounds", max_rounds, MOST_ROUNDS)

    def cast(number: Any, dtype: Any = x0.dtype) -> Any:
        if number is None:
            return None
        return number.astype(dtype) if is_traced(number) else np.asarray(number, dtype)

    rtol = default_rtol(x0) if rtol is None else rtol
    rounds = chosen.default_rounds if max_rounds is None else max_rounds
    problem = Problem(
        objective,
        x0,
        cast(radius),
        cast(rtol),
        cast(atol),
        cast(rounds, np.int32),
        as_key(key),
        layout,
        constrained and radius is not None,
    )
    chosen.check(problem)
    return problem


def default_rtol(like: Array) -> float:
    """1e-6 in float64 and 1e-3 in float32."""
    return 1e-6 if epsilon(like) < 1e-10 else 1e-3
