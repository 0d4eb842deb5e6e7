"""What a function closes over, so that a cached trace is dropped when any of it changes.

`jax.jit` keeps the first value it saw of a global. In a notebook that would solve the previous
cell's problem and call it a success.
"""

import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "flax", "multiscale_jax", "builtins")
_DEPTH = 6


class _Identity:
    """Compares by identity, and keeps the object alive so that its address is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _from_library(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES


def _references(value: Any) -> list:
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        names = () if _from_library(value) else _global_names(value.__code__)
        return [*cells, *(value.__globals__.get(name) for name in names), value.__defaults__, value.__kwdefaults__]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.ModuleType | type) or _from_library(value):
        return []
    call = [type(value).__call__] if callable(value) else []
    return [*getattr(value, "__dict__", {}).values(), *call]


def fingerprint(fn: Any) -> list:
    """Marks that compare equal for as long as the numbers and arrays that `fn` can reach are unchanged."""
    marks: list = []
    seen: set[int] = set()

    def visit(value: Any, depth: int) -> None:
        if isinstance(value, int | float | str | np.generic):
            marks.append(repr(value))
        elif isinstance(value, np.ndarray):
            content = 0 if value.dtype.hasobject else zlib.crc32(value.ravel("K").view(np.uint8).data)
            marks.append((_Identity(value), value.shape, content))
        elif value is not None and id(value) not in seen:
            seen.add(id(value))
            if not isinstance(value, dict | list | tuple):
                marks.append(_Identity(value))
            if depth < _DEPTH and not isinstance(value, jax.Array):
                for reference in _references(value):
                    visit(reference, depth + 1)

    visit(fn, 0)
    return marks
