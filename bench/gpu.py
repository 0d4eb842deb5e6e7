"""Times on the accelerator, beside those of the CPU. It prints the table and writes it to `out/gpu.md`.

    python -m bench.gpu [PART_OF_A_NAME ...]

Without names it times a selection that takes a few minutes. Without an accelerator it runs that path on the CPU, at
small sizes.
"""

import contextlib
import functools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench import large
from bench.problems import absolute_residual
from bench.timing import once, warm

SELECTION = [*large.PAPERS, "`minimize_nonsmooth`", "`chebyshev_fit`", "`quantile_fit`", *large.BATCHES]
SOFTMAX_SHAPE, SMALL_SOFTMAX_SHAPE = (8_000_000, 64), (20_000, 16)
NO_ACCELERATOR = "No accelerator: its code path ran on the CPU, at small sizes. These are not a GPU's figures."


class Timing(NamedTuple):
    solution: msj.Solution
    first: float
    warm: float


def timings_on(side, solves, tables):
    """A `Timing` of each solve. The first calls, which mostly compile, run side by side. A warm one runs alone."""

    def call(solve, data):
        with jax.default_device(side.device):  # each thread has its own
            solution, seconds = once(functools.partial(solve, *data))
        assert solution.value.devices() == {side.device}, "the result is not beside its data"
        return jax.device_get(solution), seconds

    tables = jax.block_until_ready(jax.device_put(tables, side.device))
    with side.in_use(), ThreadPoolExecutor(os.cpu_count()) as threads:
        first_calls = list(threads.map(call, solves, tables))
        warm_calls = list(map(call, solves, tables))
    return [Timing(*first, seconds) for first, (_, seconds) in zip(first_calls, warm_calls, strict=True)]


def solve_rows(names, is_small):
    problems = [large.PROBLEMS[name] for name in names]
    solves = [problem.solve for problem in problems]
    shapes = [problem.small_shape if is_small else problem.shape for problem in problems]
    tables = list(map(large.table, shapes))
    timings = [timings_on(side, solves, tables) for side in large.sides()]
    for name, shape, ours, cpu in zip(names, shapes, *timings, strict=True):
        large.assert_agree(ours.solution, cpu.solution)
        size = " × ".join(f"{length:,}" for length in shape)
        seconds = f"{ours.warm:.3g} s | {ours.first:.0f} s | {cpu.warm:.3g} s"
        yield f"| {name} | {size} | {seconds} | {cpu.warm / ours.warm:.1f}× |"


def softmax_line(is_small):
    """The rate of a float32 softmax pass, against that of a plain sum of the same table."""
    shape = SMALL_SOFTMAX_SHAPE if is_small else SOFTMAX_SHAPE
    with large.sides()[0].in_use():
        design = jax.random.normal(jax.random.key(0), shape, np.float32)
        x = jnp.ones(shape[1], np.float32)
        softmax = jax.jit(lambda x, data: msj.kernels.softmax_value_and_grad(absolute_residual, x, data, 1.0))
        of_pass = warm(functools.partial(softmax, x, (design, design[:, 0])))[1]
        of_sum = warm(design.sum)[1]
    rate = lambda seconds: f"{design.nbytes / seconds / 1e9:,.3g} GB/s"
    return f"A softmax pass over {shape[0]:,} × {shape[1]} reads {rate(of_pass)}, and a plain sum {rate(of_sum)}."


def lines(names):
    accelerator = large.sides()[0]
    is_small, kind = accelerator.is_forced, accelerator.device.device_kind
    yield NO_ACCELERATOR if is_small else f"{kind} beside {os.cpu_count()} CPU cores, with jax {jax.__version__}."
    yield f"\n| float64 | table | {'device path' if is_small else kind} | first call | CPU | speed-up |"
    yield "|---" * 6 + "|"
    with large.at_small_sizes(large.SCALED_THRESHOLD) if is_small else contextlib.nullcontext():
        yield from solve_rows(names, is_small)
    yield "\n" + softmax_line(is_small)


def main(words):
    Path("out").mkdir(exist_ok=True)
    with Path("out/gpu.md").open("w", encoding="utf-8", buffering=1) as page:
        for line in lines([name for name in large.PROBLEMS if any(word in name for word in words)] or SELECTION):
            print(line, flush=True)
            print(line, file=page)


if __name__ == "__main__":
    large.set_up_jax()
    main(sys.argv[1:])
