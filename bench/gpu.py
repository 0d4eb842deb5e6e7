"""Times on the accelerator, beside those of the CPU. It prints the table and writes it to `out/gpu.md`.

    python -m bench.gpu [PART_OF_A_NAME ...]

Without names it times a selection that takes a few minutes. Without an accelerator it runs that path on the CPU, at
small sizes.
"""

import contextlib
import functools
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench import large
from bench.problems import absolute_residual
from bench.timing import warm

SELECTION = [*large.PAPERS, "`minimize_nonsmooth`", "`chebyshev_fit`", "`quantile_fit`", *large.BATCHES]
SOFTMAX_SHAPE, SMALL_SOFTMAX_SHAPE = (8_000_000, 64), (20_000, 16)
NO_ACCELERATOR = "No accelerator: its code path ran on the CPU, at small sizes. These are not a GPU's figures."


def timed_on(side, solve, data):
    """The solution, the seconds of a warm call, and those of the first."""
    with side.in_use():
        solution, seconds, first = warm(functools.partial(solve, *jax.device_put(data, side.device)), repeats=1)
    assert solution.value.devices() == {side.device}, "the result is not beside its data"
    return jax.device_get(solution), seconds, first


def solve_row(name, is_small):
    problem = large.PROBLEMS[name]
    shape = problem.small_shape if is_small else problem.shape
    data = large.table(shape)
    accelerator, cpu = large.sides()
    found, seconds, first = timed_on(accelerator, problem.solve, data)
    expected, cpu_seconds, _ = timed_on(cpu, problem.solve, data)
    large.assert_agree(found, expected)
    size = " × ".join(f"{length:,}" for length in shape)
    return f"| {name} | {size} | {seconds:.3g} s | {first:.2g} s | {cpu_seconds:.3g} s | {cpu_seconds / seconds:.2g}× |"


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
    with large.at_small_sizes() if is_small else contextlib.nullcontext():
        yield from (solve_row(name, is_small) for name in names)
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
