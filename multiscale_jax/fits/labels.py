"""Labels of any kind as integer codes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.placement import stays_on_device
from .fitting import as_column


def _encode_on_device(labels: Array) -> tuple[Array, int]:
    distinct = jnp.unique(labels)
    distinct = distinct[distinct == distinct]
    return jnp.where(labels == labels, jnp.searchsorted(distinct, labels), -1), len(distinct)


def encode_labels(labels: Any, name: str, rows: int, other: str) -> tuple[Any, int]:
    """Each label's rank among the distinct labels, −1 where it is missing, and the number of them.

    Ordered categories rank in their own order.
    """
    if stays_on_device(labels) and isinstance(labels, Array):
        return _encode_on_device(as_column(labels, name, rows, other))
    if hasattr(labels, "columns") and labels.shape[1] == 1:
        labels = labels.iloc[:, 0] if hasattr(labels, "iloc") else labels
    categorical = getattr(labels, "array", labels)
    if getattr(categorical, "ordered", False):
        labels = np.where(categorical.codes < 0, np.nan, categorical.codes)
    column = as_column(np.asarray(labels), name, rows, other)
    if hasattr(labels, "isna"):
        missing = np.asarray(labels.isna()).ravel()
    else:
        missing = (column != column) | (np.equal(column, np.array(None)) if column.dtype == object else False)
    if np.ma.is_masked(labels):
        missing = missing | labels.mask.ravel()
    present = column[~missing]
    try:
        distinct = np.unique(present)
    except TypeError:
        raise TypeError(f"{name} must hold labels of one kind, so that they can be sorted.") from None
    codes = np.full(rows, -1, np.int32)
    codes[~missing] = np.searchsorted(distinct, present)
    return codes, len(distinct)
