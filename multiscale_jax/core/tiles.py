"""Batches in tiles. `vmap` only notes its axis here, and the platform that compiles the program chooses the tile.

A tile runs in lockstep, and stops when its own slowest member does. Tiles run in turn, so a batch needs the memory
of its data, its results and one tile.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive, jaxprs_in_params, unmapped_aval
from jax.interpreters import ad, batching, mlir

from ..kernels.devices import is_accelerator
from ..kernels.numerics import full_precision
from .closures import Closure, jvp_of_moving, run
from .control import is_staging
from .device_types import without_explicit_axes
from .variables import join_arrays

P = ParamSpec("P")
T = TypeVar("T")


class Room(NamedTuple):
    """The most that a tile may hold: of its largest array, of members, and of the work of one call to LAPACK."""

    bytes: int
    members: int
    work: int


# A CPU's tile stays in a core's cache. An accelerator wants every member that fits.
# Given more work than this, jaxlib 0.10 hands parts of a batch to its own threads and waits for them. As many such
# calls as there are cores, running side by side, then wait for ever.
ROOM = {"cpu": Room(2**20, 512, 2**17 if jax.__version_info__ < (0, 11) else 2**62), None: Room(2**28, 2**20, 2**62)}
# What is worth computing ahead of the tiles, if all members share it. The rest is cheaper fused where it is used.
_COSTLY = ("while", "scan", "cond", "dot_general", "sort", "in_tiles")
# A branch seldom runs, and may spill out of the cache by this factor.
_SELDOM = 8
_PER_MEMBER = object()


class Axis(NamedTuple):
    """Of one `vmap`. An operand's own axes come first, the outermost leading."""

    size: int
    is_in: tuple[bool, ...]  # each operand


def _run_own(program: Any, args: Sequence, shared: dict[tuple, list], is_ahead: bool = False, path: tuple = ()) -> list:
    """Evaluate a jaxpr as far as `args` are not `_PER_MEMBER`. Costly results go into `shared`, or come from it."""
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *args), strict=True))
    read = lambda var: var.val if isinstance(var, Literal) else values[var]
    for at, step in enumerate(jaxpr.eqns):
        inputs, name, place = list(map(read, step.invars)), step.primitive.name, (*path, at)
        if place in shared:
            results = shared[place]
        elif name == "jit" or (step.primitive is _tiled and not step.params["axes"] and not step.params["work"]):
            results = _run_own(step.params["jaxpr"], inputs, shared, is_ahead, place)
        elif any(value is _PER_MEMBER for value in inputs):
            results = [_PER_MEMBER] * len(step.outvars)
        else:
            results = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
            results = results if step.primitive.multiple_results else [results]
            if is_ahead and name in _COSTLY:
                shared[place] = results
        values.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _bytes(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ())) * getattr(getattr(aval, "dtype", None), "itemsize", 0)


def _largest_own(jaxpr: Any, is_shared: Sequence[bool]) -> int:
    """The bytes of the largest array that a member has to itself.

    Only matrices count as shared inside a loop, since a vector that starts so may be its state.
    """
    shared = {var for var, flag in zip(jaxpr.invars[::-1], is_shared[::-1], strict=False) if flag}
    shared, largest = shared | set(jaxpr.constvars), 1
    for step in jaxpr.eqns:
        flags = [isinstance(var, Literal) or var in shared for var in step.invars]
        if all(flags):
            shared.update(step.outvars)
            continue
        own = [var for var, flag in zip(step.invars, flags, strict=True) if not flag]
        inside = [flag and var.aval.ndim > 1 for var, flag in zip(step.invars, flags, strict=True)]
        sizes = [_largest_own(inner, inside) for inner in jaxprs_in_params(step.params)]
        sizes = [size // _SELDOM for size in sizes] if step.primitive.name == "cond" else sizes
        largest = max(largest, *sizes, *(_bytes(var.aval) for var in (*own, *step.outvars)))
    return largest


def _tile_size(program: Any, args: Sequence[Array], axes: tuple[Axis, ...], work: int, room: Room) -> int:
    """Tiles are about equal. One may be as large as the data that it shares, which is then read once for all of it."""
    count = math.prod(axis.size for axis in axes)
    is_shared = [not any(flags) for flags in zip(*(axis.is_in for axis in axes), strict=True)]
    budget = max([room.bytes, *(_bytes(arg) for arg, flag in zip(args, is_shared, strict=True) if flag)])
    most = max(1, room.work // work if work else min(budget // _largest_own(program.jaxpr, is_shared), room.members))
    return math.ceil(count / math.ceil(count / most))


def _mapped(fn: Callable[..., list], axes: tuple[Axis, ...]) -> Callable[..., list]:
    for axis in reversed(axes):
        fn = jax.vmap(fn, tuple(0 if flag else None for flag in axis.is_in), axis_size=axis.size)
    return fn


def _whole(*args: Array, jaxpr: Any, axes: tuple[Axis, ...], **_: Any) -> list:
    return _mapped(functools.partial(run, jaxpr), axes)(*args)


def _in_turn(platform: str | None, *args: Array, jaxpr: Any, axes: tuple[Axis, ...], work: int) -> list:
    shape = tuple(axis.size for axis in axes)
    if not axes or jax.export.is_symbolic_dim(count := math.prod(shape)) or not count:
        return _whole(*args, jaxpr=jaxpr, axes=axes)
    size, shared = (
        _tile_size(jaxpr, args, axes, work, ROOM[None if is_accelerator(platform) else platform]),
        dict[tuple, list](),
    )
    levels = [[level for level, axis in enumerate(axes) if axis.is_in[at]] for at in range(len(args))]
    if size >= count:
        return _mapped(lambda *own: _run_own(jaxpr, own, {}), axes)(*args)
    _run_own(jaxpr, [_PER_MEMBER if own else arg for arg, own in zip(args, levels, strict=True)], shared, is_ahead=True)

    def member(index: Array) -> list:
        places = jnp.unravel_index(index, shape) if len(shape) > 1 else (index,)
        take = lambda arg, own: arg.at[tuple(places[level] for level in own)].get(mode="promise_in_bounds")
        return _run_own(jaxpr, [take(arg, own) if own else arg for arg, own in zip(args, levels, strict=True)], shared)

    # The last tile is filled with copies of the last member.
    tile = lambda first: jax.vmap(member)(jnp.minimum(first + jnp.arange(size, dtype=np.uint32), np.uint32(count - 1)))
    results = lax.map(member if size == 1 else tile, np.arange(0, count, size, dtype=np.uint32))
    joined = results if size == 1 else [part.reshape(len(part) * size, *part.shape[2:])[:count] for part in results]
    return [part.reshape(*shape, *part.shape[1:]) for part in joined]


def _result_types(*_: Any, jaxpr: Any, axes: tuple[Axis, ...], work: int) -> list:
    widened = lambda aval, axis: unmapped_aval(axis.size, 0, aval)
    return [functools.reduce(widened, reversed(axes), aval) for aval in jaxpr.out_avals]


def _note_axis(args: Sequence[Array], dims: Sequence, *, axes: tuple[Axis, ...], **params: Any) -> tuple[list, list]:
    size = next(arg.shape[dim] for arg, dim in zip(args, dims, strict=True) if dim is not None)
    args = [arg if dim is None else jnp.moveaxis(arg, dim, 0) for arg, dim in zip(args, dims, strict=True)]
    results = _tiled.bind(*args, axes=(Axis(size, tuple(dim is not None for dim in dims)), *axes), **params)
    return results, [0] * len(results)


@full_precision
def _differentiate(args: Sequence[Array], tangents: Sequence, **params: Any) -> tuple[list, list]:
    """The program is taken whole. The solves inside it have no derivative, and so stay in their own tiles."""
    moving = {at: tangent for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    still = lambda result: ad.Zero(jax.typeof(result).to_tangent_aval())
    if not moving:
        return (results := _tiled.bind(*args, **params)), list(map(still, results))
    results, slopes = jvp_of_moving(functools.partial(_whole, **params), args, moving)
    pairs = zip(results, slopes, strict=True)
    return results, [still(result) if slope.dtype == jax.dtypes.float0 else slope for result, slope in pairs]


class _Tiled(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """Newer JAX asks if it must expand the program first. Lowering traces that again, which expands it."""
        return False


_tiled = _Tiled("in_tiles")
_tiled.multiple_results = True
_tiled.def_impl(_whole)
_tiled.def_abstract_eval(_result_types)
batching.primitive_batchers[_tiled] = _note_axis
ad.primitive_jvps[_tiled] = _differentiate
for _platform in ROOM:
    mlir.register_lowering(_tiled, mlir.lower_fun(functools.partial(_in_turn, _platform)), platform=_platform)


def in_tiles(fn: Callable[P, T], work: int = 0) -> Callable[P, T]:
    """`fn`, but a compiled `vmap` of it runs in tiles. It may close over what is mapped.

    A call to LAPACK gives its `work` for one member, in multiplications.
    """

    @functools.wraps(fn)
    def tiled(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_staging():
            return fn(*args, **kwargs)
        program, read, frame = Closure.of(lambda: fn(*args, **kwargs))
        read = list(map(without_explicit_axes, read))
        # A progress bar, or a sum over the batch's own axis, has to see the `vmap` itself.
        return join_arrays(
            run(program, *read) if program.effects else _tiled.bind(*read, jaxpr=program, axes=(), work=work), frame
        )

    return tiled
