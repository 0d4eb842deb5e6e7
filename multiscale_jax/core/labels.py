"""Short texts that a result carries as arrays of bytes, so that all results have one structure under `jit`."""

import functools
from typing import Any

import numpy as np

_MOST_BYTES = 80


@functools.lru_cache(maxsize=256)
def as_labels(method: str, unread: str = "") -> np.ndarray:
    """The name of a method and, for a black box, what could not be read."""
    rows = [text.encode()[:_MOST_BYTES].ljust(_MOST_BYTES) for text in (method, unread)]
    return np.frombuffer(b"".join(rows), np.uint8).reshape(2, _MOST_BYTES)


def texts_of(labels: Any) -> tuple[str, str]:
    """The method and the unread operation of one result, or of the first in a batch."""
    if labels is None or not np.size(labels):
        return "", ""
    rows = np.asarray(labels, np.uint8).reshape(-1, _MOST_BYTES)
    method, unread = (row.tobytes().decode(errors="ignore").strip() for row in rows[:2])
    return method, unread
