"""The device that a computation runs on, and whether it is an accelerator."""

import os
from typing import Any

import jax
from jax import Array

from .numerics import PyTree


def default_platform() -> str:
    """The platform of `jax.default_device` if that is set, and else of the default backend."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def devices_of(data: PyTree) -> set[Any]:
    """The devices of the largest array in `data` that is committed to some.

    The set is empty if there is no such array. JAX then computes on its default device.
    """
    is_committed = lambda leaf: isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
    committed = list(filter(is_committed, jax.tree.leaves(data)))
    return max(committed, key=lambda leaf: leaf.size).devices() if committed else set()


def is_accelerator(platform: str | None) -> bool:
    """Whether to take the accelerator's path on `platform`. `MULTISCALE_JAX_DEVICE_PATH=1` takes it on a CPU too."""
    return platform != "cpu" or os.environ.get("MULTISCALE_JAX_DEVICE_PATH") == "1"


def is_on_accelerator(data: PyTree = ()) -> bool:
    """Whether JAX computes with `data` on an accelerator. Traced data counts as being on the default device."""
    device = next(iter(devices_of(data)), None)
    return is_accelerator(default_platform() if device is None else device.platform)
