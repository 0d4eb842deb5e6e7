"""A run's progress, recorded in bounded memory."""

import numpy as np
from jax import Array

from ..kernels.numerics import namespace
from .control import record, set_at, when
from .counting import as_number

CAPACITY = 1024


@record
class History:
    """Value and gap against queries and rounds, as arrays of 1,024 entries.

    A long run is thinned evenly. Entries from `length` on repeat the last one, which is the result.

    Examples:
        >>> history = msj.minimize(lambda x: jnp.cosh(x - 1), 0.0, history=True).history
        >>> bool(history.value[0] > history.value[history.length - 1])
        True
    """

    value: Array
    gap: Array
    rounds: Array
    _queries: Array
    length: Array

    @property
    def queries(self) -> Array | np.ndarray:
        """Queries made up to each entry."""
        return as_number(self._queries)


@record
class Recorder:
    """Keeps every `stride`-th step, and doubles the stride when it is full."""

    columns: tuple[Array, ...]
    steps: Array
    stride: Array

    @staticmethod
    def starting_with(entry: tuple[Array, ...]) -> "Recorder":
        columns = tuple(namespace(item).broadcast_to(item, (CAPACITY, *item.shape)) for item in entry)
        return Recorder(columns, *namespace(*entry).arange(2, dtype=np.int32))

    @property
    def slot(self) -> Array:
        # Steps between two multiples of the stride overwrite one slot, so the latest is always held.
        return (self.steps + self.stride - 1) // self.stride

    def append(self, entry: tuple[Array, ...]) -> "Recorder":
        def thin(full: Recorder) -> Recorder:
            halved = tuple(namespace(column).concatenate([column[::2], column[::2]]) for column in full.columns)
            return Recorder(halved, full.steps, 2 * full.stride)

        stepped = Recorder(self.columns, self.steps + 1, self.stride)
        stepped = when(stepped.slot >= CAPACITY, thin, stepped)
        columns = tuple(set_at(column, stepped.slot, item) for column, item in zip(stepped.columns, entry, strict=True))
        return Recorder(columns, stepped.steps, stepped.stride)

    def finish(self) -> History:
        xp = namespace(self.steps)
        index = xp.minimum(xp.arange(CAPACITY), self.slot)
        value, gap, rounds, queries = (column[index] for column in self.columns)
        return History(value, gap, rounds, queries, self.slot + 1)
