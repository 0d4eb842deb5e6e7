"""How often a warm solve waits for the host, along the CPU's path and along the accelerator's.

    python -m bench.waits

A compiled program shows where it waits, but not how often each loop turns. That is the same on any device, so the
profiler counts it on the CPU. A wait is a branch, a test of a loop whose length is not known, or a program's answer.
"""

import collections
import contextlib
import functools
import os
import tempfile
from pathlib import Path

import jax

from bench import large
from bench.optimized import instructions
from bench.tables import header, row

PROBLEMS = {
    "`AcBSLS`": (large.two_bands, (20_000, 8)),
    "`AcBSLS`, bands estimated": (functools.partial(large.two_bands, bands=None), (20_000, 8)),
    "`BallAcceleration`": (large.PROBLEMS["`BallAcceleration`"].solve, (10_000, 30)),
    "`HighlyParallel`": (large.PROBLEMS["`HighlyParallel`"].solve, (1000, 30)),
    "batch of QPs": (large.PROBLEMS["batch of QPs"].solve, (32, 60, 30)),  # one tile on either path
}


def _instructions_run(solve):
    """The profiler's record of each instruction that a call after the first runs."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    jax.block_until_ready(solve())
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(solve())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (dict(event.stats) for plane in profile.planes for line in plane.lines for event in line.events)
    return [event for event in events if "hlo_op" in event]


def _waits_within(program, runs):
    """The waits of a program whose instructions, by name, ran so many times. A loop's last test follows its turns."""
    turns = collections.Counter()
    for each in program:
        turns[each.computation] = max(turns[each.computation], runs[each.name])
    tests = lambda loop: turns[loop.called("body")] if loop.opcode == "while" else 0
    return sum(turns[each.computation] + tests(each) for each in program if each.waits)


def _waits(solve, dump):
    events = _instructions_run(solve)
    total = len({event["run_id"] for event in events})
    for number in {event["program_id"] for event in events}:
        text = next(Path(dump).glob(f"module_{number:04}.*after_optimizations.txt")).read_text()
        runs = collections.Counter(event["hlo_op"] for event in events if event["program_id"] == number)
        total += _waits_within(instructions(text), runs)
    return total


@contextlib.contextmanager
def counter():
    """A function that counts the waits of a call. Enter this before JAX has started."""
    with tempfile.TemporaryDirectory() as dump:
        # The CPU would otherwise compile a small loop into a single kernel.
        unjoined = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_dump_to={dump} {unjoined}"
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 2)
        yield functools.partial(_waits, dump=dump)


def waits_and_rounds(count, solve, shape):
    """Along the CPU's path and then the accelerator's: the waits outside `jit`, those under it, and the rounds."""
    for side in reversed(large.sides()):
        with side.in_use():
            data = jax.device_put(large.table(shape))
            solution = solve(*data)
            assert solution.success.all()
            yield from (count(functools.partial(form, *data)) for form in (solve, jax.jit(solve)))
            yield int(solution.rounds.max())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with counter() as count:
        figures = "waits", "under `jit`", "rounds"
        header("", *(f"{path}: {figure}" for path in ("CPU's path", "device path") for figure in figures))
        for name, problem in PROBLEMS.items():
            row(name, list(waits_and_rounds(count, *problem)))
