"""Refusing what would not fit in memory."""

import contextlib
import math
import os
from typing import Any

import jax


def memory_in_bytes() -> float:
    """That of the default device. A CPU's is the machine's, or less if the process has a limit."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ImportError, ValueError):  # not on every system
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_fits_dense(table: Any, name: str) -> None:
    """Refuse a sparse table whose dense form, with the one copy of it that any solve makes, would not fit."""
    size = math.prod(table.shape) * table.dtype.itemsize
    if 2 * size > memory_in_bytes():
        raise ValueError(
            f"{name} is sparse, but this call needs it dense, which would take {size / 1e9:,.1f} GB. "
            "A fit keeps it sparse with no method, mesh, bounds, constraints or derivative. "
            "The other solvers do if it is in args."
        )
