"""Where a solve runs. This module alone decides, from the device and the size of the data."""

from ..kernels.devices import is_on_accelerator
from ..kernels.numerics import PyTree

# NumPy steps through an array of up to so many numbers about as fast as an accelerator's kernels are launched.
MOST_ON_HOST = 2**18


def stays_on_device(array: PyTree) -> bool:
    """Whether `array` is large and bound for an accelerator, so that the host must not work on it."""
    return getattr(array, "size", 1) > MOST_ON_HOST and is_on_accelerator(array)
