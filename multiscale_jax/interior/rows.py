"""The hinges and inequalities of a form as the rows of one matrix, for the quick paths on the host.

A row's multiplier y lies above `lowest`, and a hinge's also under its larger slope. z holds its distances from those
limits, first from all the lower ones. s holds the slacks that go with them: u = s above − s below.
Huber's loss is a hinge that gives way: its u is greater by `compliance` times the z below.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..atoms.polyhedral import Hinge
from ..atoms.quadratic import Spline
from ..lowering.form import OBJECTIVE, Block, Form
from .iterate import Iterate
from .state import Start


def is_hinge(atom: Any) -> bool:
    return isinstance(atom, Hinge) and bool((atom.slopes[0] < atom.slopes[1]).all())


def is_huber(block: Block) -> bool:
    jets: Any = block.atom.jets if isinstance(block.atom, Spline) else ()
    if len(jets) < 3 or block.parent != OBJECTIVE or jets[[0, -1], 2].any():
        return False
    return bool((jets[1:-1, 2] == jets[1, 2]).all() and (jets[1, 2] > 0).all() and (block.link.array() > 0).all())


def _as_row(block: Block) -> tuple[Any, Any, Any]:
    """A hinge's slopes, offset and compliance."""
    if isinstance(block.atom, Hinge):
        return block.atom.slopes, block.offset[0], 0 * block.offset[0]
    jets = block.atom.jets * block.link.array()
    return jets[[0, -1], 1], block.offset[0] - block.atom.knots[0], 1 / jets[1, 2]


class Rows:
    """Those of the hinges come first. `join` makes one matrix of their maps."""

    def __init__(self, form: Form, join: Callable[[list], Any]) -> None:
        self.form, owners = form, [at for at, block in enumerate(form.blocks) if block.atom.cone or is_huber(block)]
        self.order = sorted(owners, key=lambda at: form.blocks[at].is_constraint)
        blocks, none = [form.blocks[at] for at in self.order], np.zeros((2, 0), form.slope.dtype)
        hinges = [(none, *none), *(_as_row(block) for block in blocks if not block.is_constraint)]
        slopes, offset, compliance = (np.concatenate(parts, axis=-1) for parts in zip(*hinges, strict=True))
        self.matrix = join([block.matrix for block in blocks])
        self.offset = np.concatenate([offset, *(block.offset[0] for block in blocks if block.is_constraint)])
        self.count, self.widths, rest = len(self.offset), slopes[1] - slopes[0], 0 * self.offset[len(offset) :]
        self.lowest, self.compliance = np.concatenate([slopes[0], rest]), np.concatenate([compliance, rest])

    def folded(self, v: Any, sign: int) -> Any:
        """For each row, its entry below, plus or minus the one above."""
        if len(v) == self.count:
            return v
        rows = v[: self.count].copy()
        rows[: len(self.widths)] += v[self.count :] if sign > 0 else -v[self.count :]
        return rows

    def spread(self, dy: Any) -> Any:
        return np.concatenate([dy, -dy[: len(self.widths)]]) if len(self.widths) else dy

    def started(self, start: Start) -> tuple[Any, Any]:
        """A hinge's multiplier starts midway."""
        hinges = len(self.widths)
        u = (self.matrix @ start.iterate.x + self.offset)[:hinges] - self.compliance[:hinges] * self.widths / 2
        room = 2 * start.mu / self.widths if any(self.form.cones) else np.full_like(u, abs(u).mean())
        own = lambda parts: [parts[at][0] for at in self.order if self.form.blocks[at].is_constraint]
        s = np.concatenate([np.maximum(-u, 0) + room, *own(start.iterate.s), np.maximum(u, 0) + room])
        return s, np.concatenate([self.widths / 2, *own(start.iterate.z), self.widths / 2])

    def by_block(self, v: Any, power: int) -> list:
        """A hinge's slacks are these times its width, and its multipliers these over it."""
        parts: list = [None] * len(self.form.blocks)
        first = 0
        for at in self.order:
            own = slice(first, first := first + self.form.blocks[at].offset.size)
            if self.form.blocks[at].is_constraint:
                parts[at] = v[None, own]
            elif self.form.cones[at]:
                parts[at] = np.array([v[self.count :][own], v[own]]) * self.widths[own] ** power
        return parts

    def iterate(self, x: Any, y: Any, s: Any, z: Any) -> Iterate:
        """y are the multipliers of the equalities."""
        blocks, slacks = self.form.blocks, self.by_block(s, 1)
        epigraph = lambda block, s: (block.atom.slopes[1] * (block.linear(x) + block.offset))[0] + s[1]
        t = [epigraph(b, own) if isinstance(b.atom, Hinge) else None for b, own in zip(blocks, slacks, strict=True)]
        return Iterate(self.form.clip(x), t, slacks, self.by_block(z, -1), y)
