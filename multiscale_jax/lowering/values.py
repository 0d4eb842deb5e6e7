"""What lowering knows of each value that depends on x. Its expression is made only if it is needed."""

import dataclasses
import enum
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .expression import Expression, Unreadable
from .piecewise import ROOT, Piecewise


class Kind(enum.Enum):
    AFFINE = enum.auto()
    COMPLEX = enum.auto()  # and affine
    ATOMS = enum.auto()
    COMPLEX_ATOMS = enum.auto()
    CURVE = enum.auto()  # a smooth function of its root, entry by entry
    SMOOTH = enum.auto()


def _unreadable() -> Expression:
    raise Unreadable


@dataclasses.dataclass(eq=False)
class Value:
    """`build` makes its expression from those of `needs`. It is `pieces` of `root`, where that is known."""

    name: int
    kind: Kind = Kind.ATOMS
    has_kinks: bool = True
    needs: Sequence[Any] = ()
    build: Callable[..., Any] = _unreadable
    root: Any = None
    pieces: Piecewise | None = ROOT
    remainders: int = 0  # how many smooth remainders its expression holds
    multiple: tuple["Value", Any] | None = None  # of another value, by constants
    under_a_root: "Value | None" = None  # the same, with its squares kept as atoms
    is_power: bool = False  # which a root undoes, so that its base is built as anywhere else
    operation: str = ""  # that made it
    blame: str = ""  # the first operation on the way to it that no rule covers

    def __post_init__(self) -> None:
        self.root = self.root or self

    @property
    def is_readable(self) -> bool:
        """Whether some rule applies to it. Building it may still fail."""
        return self.build is not _unreadable

    @property
    def has_knots(self) -> bool:
        return self.pieces is not None and bool(self.pieces.knots)


class Expressions:
    """Makes each value's expression once, without recursion: a program may be thousands of nodes deep."""

    def __init__(self) -> None:
        self.made: dict[tuple[Value, bool], Expression] = {}

    def of(self, wanted: Value, under_a_root: bool = False) -> Expression:
        key = lambda value, is_rooted: (value, is_rooted and value.has_kinks)
        waiting = [key(wanted, under_a_root)]
        while waiting:
            value, is_rooted = waiting[-1]
            recipe = (is_rooted and value.under_a_root) or value
            is_rooted = is_rooted and not recipe.is_power
            needs = {need: key(need, is_rooted) for need in recipe.needs if isinstance(need, Value)}
            if missing := [need for need in needs.values() if need not in self.made]:
                waiting += missing
            elif (own := waiting.pop()) not in self.made:
                args = (self.made[needs[need]] if isinstance(need, Value) else need for need in recipe.needs)
                self.made[own] = _built(recipe, args, value)
        return self.made[key(wanted, under_a_root)]


def _built(recipe: Value, args: Iterable, named: Value) -> Any:
    """The result of its `build`. New terms and a failure get their names from `named`."""
    try:
        result = recipe.build(*args)
    except Unreadable as error:
        raise Unreadable(str(error) or named.blame or named.operation) from None
    for term in result.terms if isinstance(result, Expression) else ():
        term.operation = term.operation or named.operation
    return result
