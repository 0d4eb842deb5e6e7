"""Timing, and describing the machine."""

import importlib.metadata
import os
import platform
import time
from pathlib import Path

import jax


def once(run):
    """The result and the seconds of one call."""
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - began


def warm(run, repeats=5):
    """The result, the least seconds of `repeats` calls after a first one, and the seconds of that first."""
    result, cold = once(run)
    return result, min(once(run)[1] for _ in range(repeats)), cold


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(": ")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    packages = ("jax", "optax", "optimistix", "scipy", "cvxpy", "highspy", "clarabel")
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
    } | {name: importlib.metadata.version(name) for name in packages}
