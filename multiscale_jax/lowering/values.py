"""What lowering knows of each value that depends on x. Its expression is made only if it is needed."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any

from .expression import Expression, Unreadable
from .piecewise import ROOT, Piecewise


class Kind(enum.Enum):
    AFFINE = enum.auto()
    COMPLEX = enum.auto()  # and affine
    ATOMS = enum.auto()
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

    def __post_init__(self) -> None:
        self.root = self.root or self

    @property
    def has_knots(self) -> bool:
        return self.pieces is not None and bool(self.pieces.knots)


class Expressions:
    """Makes each value's expression once, without recursion: a program may be thousands of nodes deep."""

    def __init__(self) -> None:
        self.made: dict[tuple[Value, bool], Expression] = {}

    def of(self, wanted: Value, under_a_root: bool = False) -> Expression:
        key = lambda value: (value, under_a_root and value.has_kinks)
        waiting = [wanted]
        while waiting:
            value = waiting[-1]
            recipe = (under_a_root and value.under_a_root) or value
            missing = [need for need in recipe.needs if isinstance(need, Value) and key(need) not in self.made]
            if missing:
                waiting += missing
            elif key(waiting.pop()) not in self.made:
                args = (self.made[key(need)] if isinstance(need, Value) else need for need in recipe.needs)
                self.made[key(value)] = recipe.build(*args)
        return self.made[key(wanted)]
