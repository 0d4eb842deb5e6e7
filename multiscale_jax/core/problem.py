"""What the driver and a method exchange."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.numerics import Scalar, epsilon, namespace
from .box import Box, Region
from .control import is_traced, record, select, static
from .counting import tally
from .inputs import as_key, check_count, check_number
from .variables import Layout

MOST_ROUNDS = 10**9
M = TypeVar("M")


def tolerance_of(rtol: Scalar, atol: Scalar | None, scale: Array, zero: Scalar) -> Array:
    """atol + rtol·scale. The default atol is `zero`, and counts only if the scale is itself no larger."""
    default = select(scale <= zero, zero, 0 * scale)
    return (default if atol is None else atol) + rtol * scale


def host_normal(words: Any, index: int, shape: tuple[int, ...], dtype: Any) -> Any:
    """Gaussian numbers from the data of a key, with nothing to compile."""
    return np.random.default_rng([*np.ravel(words), index]).standard_normal(shape, dtype)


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
    prepared: Any = None  # by `Method.prepared`
    box: Box | None = None  # the bounds, for a method that `takes_box`
    is_watched: bool = static(default=True)  # whether the value of every step is read

    @property
    def start(self) -> Array:
        """`x0`, which is the ball's centre, within the bounds."""
        return self.region(None).clip(self.x0)

    @property
    def data(self) -> tuple:
        """What its minimizer depends on. The start is among that only as the centre of a ball."""
        return self.objective, self.box, None if self.radius is None else (self.x0, self.radius)

    @property
    def is_empty(self) -> Array | bool:
        return self.box is not None and self.box.is_empty(self.x0, self.radius)

    def region(self, radius: Scalar | None) -> Region:
        """The bounds, within the ball of that radius about `x0`."""
        return Region(self.box, self.x0, radius)

    def tolerance(self, scale: Array, zero: Scalar = 0.0) -> Array:
        return tolerance_of(self.rtol, self.atol, scale, zero)

    @functools.cached_property
    def words(self) -> np.ndarray:
        return np.asarray(jax.random.key_data(self.key))

    def normal(self, shape: tuple[int, ...], index: Array | int = 0) -> Array:
        """Gaussian numbers that depend on the key and `index` alone."""
        if namespace(self.x0) is jnp:
            return jax.random.normal(jax.random.fold_in(self.key, index), shape, self.x0.dtype)
        return host_normal(self.words, int(index), shape, self.x0.dtype)

    def follow(self, x: Array) -> Array:
        """`x`, but moving with the ball under differentiation."""
        if self.radius is None:
            return x
        x0, radius = jax.lax.stop_gradient((self.x0, self.radius))
        return x + (self.x0 - x0) + (self.radius / radius - 1) * (x - x0)


class Evidence(NamedTuple):
    """What a step has shown. `evidence.verdict` alone turns it into a status."""

    error: Any = np.inf  # the distance or gap that has been established
    scale: Any = 0.0  # ‖x‖ or |value|, which `rtol` is relative to
    zero: Any = 0.0  # the scale that rounding cannot tell from zero
    # Claims about the problem, each on evidence that exceeds the rounding of evaluating it.
    misread: Any = False
    not_convex: Any = False
    infeasible: Any = False
    not_separable: Any = False
    wrong_bands: Any = False
    unbounded: Any = False
    non_finite: Any = False
    # The method cannot go on.
    ended: Any = False
    out_of_rounds: Any = False
    stuck: Any = False
    # What a stuck method has seen in its way.
    flat: Any = False
    noisy: Any = False
    at_rounding: Any = False


class Report(NamedTuple):
    """A method's account of one step."""

    x: Array
    value: Array
    gap: Array
    radius: Array
    distance: Array
    evidence: Evidence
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
    distance: Scalar = np.inf,
    detail: tuple[Scalar, Scalar] = (0.0, 0.0),
    phase: Array | int = 0,
    **shown: Any,
) -> Report:
    """A `Report` with fixed dtypes. `queries` is a `tally`; it and `rounds` count this step alone."""
    xp, found = namespace(x), Evidence(**shown)
    as_kind: Any = lambda kind: kind if xp is np else functools.partial(jnp.asarray, dtype=kind)
    real, whole, flag = map(as_kind, (x.dtype.type, np.int32, np.bool_))
    evidence = Evidence(*map(real, found[:3]), *map(flag, found[3:]))
    figures = real(value), real(gap), real(radius), real(distance)
    return Report(x, *figures, evidence, xp.asarray(queries), whole(rounds), real(detail), whole(phase))


def opening_report(
    x: Array, value: Array, finite: Array, queries: Array | None = None, phase: int = 0, **shown: Any
) -> Report:
    """The report on the starting point."""
    return report(
        x, value, queries=tally(1) if queries is None else queries, rounds=1, non_finite=~finite, phase=phase, **shown
    )


class Dual(NamedTuple):
    """What proves a result: weights on the losses, multipliers, and the `witness` for derivatives."""

    weights: Any = None
    witness: Any = None
    multipliers: Any = None
    violation: Any = 0.0


Step: TypeAlias = Callable[[Problem, Any, Array], tuple[Any, Report]]


class Method:
    """An algorithm as two pure functions. The driver owns the loop around them."""

    solves: ClassVar[tuple[str, ...]]
    default_rounds: ClassVar[int]
    least_rounds: ClassVar[int] = 1  # that a step needs
    takes_box: ClassVar[bool] = False
    needs_host: ClassVar[bool] = False  # whether its steps are NumPy's alone. Its passes over the data never are.

    @property
    def name(self) -> str:
        """What a printed solution calls it."""
        return type(self).__name__

    def for_host(self, problem: Problem) -> Problem | None:
        """The problem, if the method's algebra can run on NumPy arrays. Outside jit only its queries then compile."""
        return None

    def state_size(self, problem: Problem) -> int:
        """The numbers in the largest array of that algebra. If they are many, an accelerator runs it compiled."""
        return problem.x0.size

    def on_samples(self) -> "Method":
        """The form that `minimize_stochastic` runs."""
        return self

    def check(self, problem: Problem) -> None:
        """Refuse a problem that cannot be run, before anything is compiled."""

    def prepared(self, problem: Problem) -> Any:
        """What a compiled solve derives from the problem once. Unlike its state, a batch can share this."""

    def init(self, problem: Problem) -> tuple[Any, Report]:
        """The first state."""
        raise NotImplementedError

    def step(self, problem: Problem, state: Any, budget: Array) -> tuple[Any, Report]:
        """The next state, in at most `budget` rounds."""
        raise NotImplementedError

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        """The kinds of step, which `Report.phase` chooses among. Outside jit each compiles on first use."""
        return (self.step,)

    def dual(self, problem: Problem, state: Any) -> Dual:
        return Dual()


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
    box: Box | None = None,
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
        box=box,
    )
    chosen.check(problem)
    return problem


def default_rtol(like: Array) -> float:
    """1e-6 in float64 and 1e-3 in float32."""
    return 1e-6 if epsilon(like) < 1e-10 else 1e-3
