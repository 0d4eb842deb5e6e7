"""Labels of any kind as integer codes."""

from typing import Any

import numpy as np

from .fitting import as_column


def encode_labels(labels: Any, name: str, rows: int, other: str) -> tuple[np.ndarray, int]:
    """Each label's rank among the distinct labels, −1 where it is missing, and the number of them.

    Ordered categories rank in their own order.
    """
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
    present = column[~missing]
    try:
        distinct = np.unique(present)
    except TypeError:
        raise TypeError(f"{name} must hold labels of one kind, so that they can be sorted.") from None
    codes = np.full(rows, -1, np.int32)
    codes[~missing] = np.searchsorted(distinct, present)
    return codes, len(distinct)
