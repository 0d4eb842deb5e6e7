"""An iterate of the interior-point method, and the problem as seen from it.

Kinks, bounds and inequalities are all groups of one form: pieces u, a block of slacks and multipliers, and weights.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import record
from ..kernels.numerics import finite_or, namespace
from .cones import CONES, Block, Hinge, Inequality, Maximum
from .functions import Local, Selection, Where, has_fixed_expansion
from .limits import Limits

KINK, RESULTS, ROWS, LOWER, UPPER = range(5)


class Slot(NamedTuple):
    """Where a group comes from. Function 0 is the objective."""

    source: int
    cone: Any
    function: int = -1
    kink: int = -1

    @property
    def is_limit(self) -> bool:
        return self.function != 0

    @property
    def yields(self) -> bool:
        """Whether each piece has a multiplier of its own, under which kinks inside it can give way."""
        return self.function >= 0 and self.cone in (Maximum, Hinge, Inequality)

    @property
    def is_bound(self) -> bool:
        return self.source in (LOWER, UPPER)


class Iterate(NamedTuple):
    x: Array
    blocks: list[Block]
    prices: Array  # the multipliers of the equalities


class View(NamedTuple):
    locals: list[Local]
    pieces: list[Array]
    weights: list[Array]
    misfit: Array  # of the equalities


@record
class Model:
    objective: Any
    limits: Limits
    # If given, each constraint and equality gives way by its softness times its multiplier.
    softness: Any = None

    @property
    def functions(self) -> tuple:
        return self.objective, *self.limits.functions

    @property
    def is_exact(self) -> bool:
        """Whether the Newton system models every function exactly, as it does a quadratic program's."""
        return all(has_fixed_expansion(function, at == 0) for at, function in enumerate(self.functions))

    @property
    def slots(self) -> list[Slot]:
        slots = []
        for at, function in enumerate(self.functions):
            slots += [Slot(KINK, CONES[kink.kind], at, index) for index, kink in enumerate(function.structure.kinks)]
            slots += [Slot(RESULTS, Inequality, at)] * (at > 0)
        others = (ROWS, self.limits.rows), (LOWER, self.limits.lower), (UPPER, self.limits.upper)
        return slots + [Slot(source, Inequality) for source, given in others if given is not None]

    def of_function(self, at: int, items: list) -> list:
        """Those of `items`, one for each group, that belong to a function's kinks."""
        return [
            item for slot, item in zip(self.slots, items, strict=True) if (slot.source, slot.function) == (KINK, at)
        ]

    def of_source(self, source: int, items: list) -> Iterator:
        return (item for slot, item in zip(self.slots, items, strict=True) if slot.source == source)

    def is_free(self, x: Array) -> Array:
        """False for an unknown whose bounds meet."""
        lower, upper = self.limits.lower, self.limits.upper
        return (
            namespace(x).ones(x.size, bool) if lower is None or upper is None else namespace(x).asarray(lower < upper)
        )

    def equalities(self, x: Array) -> tuple[Array, Array]:
        """The matrix and the right-hand side, with zero rows for those that are not in force."""
        xp, rows = namespace(x), self.limits.equalities
        if rows is None:
            return xp.zeros((0, x.size), x.dtype), xp.zeros(0, x.dtype)
        return xp.where((rows.limits == np.inf)[:, None], 0, rows.matrix), xp.where(
            rows.limits == np.inf, 0, rows.limits
        )

    def where(self, at: int, now: Iterate, slopes: list[Array] | None = None) -> Where:
        xp = namespace(now.x)
        slopes = slopes or [slot.cone.slope(block.mixture) for slot, block in zip(self.slots, now.blocks, strict=True)]
        multipliers = list(self.of_source(RESULTS, now.blocks))[at - 1].mixture[0] if at else xp.ones(1, now.x.dtype)
        return Where(
            now.x,
            [block.level for block in self.of_function(at, now.blocks)],
            self.of_function(at, slopes),
            multipliers,
        )

    def linear_pieces(self, source: int, x: Array) -> tuple[Array, Array]:
        """Pieces that must not be positive, and ones for those that are in force."""
        xp, limits = namespace(x), self.limits
        if source == ROWS:
            assert limits.rows is not None
            pieces, live = limits.rows.matrix @ x - finite_or(limits.rows.limits), limits.rows.limits != np.inf
            pieces = xp.where(xp.isnan(limits.rows.limits), np.nan, pieces)
        else:
            side, sign = (limits.lower, -1) if source == LOWER else (limits.upper, 1)
            pieces, live = sign * (x - finite_or(side)), xp.isfinite(side) & self.is_free(x)
        return xp.where(live, pieces, -1), xp.asarray(live, x.dtype)

    def stretches(self, now: Iterate) -> list:
        """How far each group gives way; `None` where it does not."""
        groups = iter(self.softness[0] if self.softness else ())
        is_soft = lambda slot: self.softness and slot.source in (RESULTS, ROWS)
        return [
            next(groups) * block.mixture[0] if is_soft(slot) else None
            for slot, block in zip(self.slots, now.blocks, strict=True)
        ]

    def view(self, now: Iterate) -> View:
        found = [function.local(self.where(at, now)) for at, function in enumerate(self.functions)]
        groups = []
        for slot in self.slots:
            local = found[slot.function]
            if slot.source == KINK:
                groups.append((local.pieces[slot.kink], local.weights[slot.kink]))
            elif slot.source == RESULTS:
                groups.append((local.results, namespace(now.x).ones_like(local.results)))
            else:
                groups.append(self.linear_pieces(slot.source, now.x))
        matrix, targets = self.equalities(now.x)
        pieces = [
            u if stretch is None else u - stretch for (u, _), stretch in zip(groups, self.stretches(now), strict=True)
        ]
        misfit = matrix @ now.x - targets - (self.softness[1] * now.prices if self.softness else 0)
        return View(found, pieces, [weights for _, weights in groups], misfit)

    def jacobians(self, x: Array, expansions: list, selections: list) -> list:
        """For each group a matrix or a `Selection`; a sign for bounds; and `None` where none is formed."""

        def jacobian(slot: Slot) -> Any:
            if slot.is_bound:
                return -1 if slot.source == LOWER else 1
            if slot.source == ROWS:
                return self.limits.rows.matrix  # type: ignore[union-attr]
            found = expansions[slot.function]
            if slot.source == RESULTS:
                return found.results
            rows = found and found.pieces[slot.kink]
            selection: Selection | None = selections[slot.function][slot.kink]
            return selection if rows is None else rows

        return list(map(jacobian, self.slots))
