"""What a solve would ask of a GPU, counted without one.

    python -m bench.launches

The solves take the code's GPU branches, and run on the CPU under the profiler. A launch is one instruction of a
compiled program that ran. The host must wait for each program's answer, for each branch, and for each test of a loop
whose length is not known. A GPU's compiler fuses differently, so its own counts would differ.
"""

import contextlib
import functools
import os
import re
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import multiscale_jax as msj
from bench.problems import l1_error, regression, separable
from multiscale_jax.core.tiles import ROOM

INSTRUCTION = re.compile(r"^\s+(ROOT )?%?([\w.-]+) = .*? ([a-z][\w-]*)\(")
COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) .*{$")


def read_program(text):
    """The names of the instructions that launch nothing, and of those that the host waits on."""
    steering, waited_on, roots, conditions, inside = set(), set(), {}, [], None
    for line in text.splitlines():
        if opening := COMPUTATION.match(line):
            inside = opening[1]
        elif found := INSTRUCTION.match(line):
            is_root, name, opcode = found.groups()
            if is_root:
                roots[inside] = name
            if opcode in ("while", "conditional", "call"):
                steering.add(name)
            if opcode == "conditional":
                waited_on.add(name)
            if opcode == "while" and "known_trip_count" not in line:
                conditions.append(re.search(r"condition=%?([\w.-]+)", line)[1])
    return steering, waited_on | {roots[name] for name in conditions}


def instructions_run(solve):
    """The profiler's record of each, in a call after the first."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    jax.block_until_ready(solve())
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(solve())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (dict(event.stats) for plane in profile.planes for line in plane.lines for event in line.events)
    return [event for event in events if "hlo_op" in event]


def count(solve, dump):
    """Launches and waits. `dump` is the folder to which the compiler writes its programs."""
    events = instructions_run(solve)
    text = lambda number: next(Path(dump).glob(f"module_{number:04}.*after_optimizations.txt")).read_text()
    programs = {number: read_program(text(number)) for number in {event["program_id"] for event in events}}
    launches = sum(event["hlo_op"] not in programs[event["program_id"]][0] for event in events)
    waits = sum(event["hlo_op"] in programs[event["program_id"]][1] for event in events)
    return launches, waits + len({event["run_id"] for event in events})


def solves(rows=10_000, size=20):
    table, classes, x0 = regression(rows, size), separable(rows, size), jnp.zeros(size)
    smooth = lambda x, design, y: jnp.logaddexp(design @ x - y, y - design @ x).sum()
    squares = lambda x, design, y: jnp.sum((design @ x - y) ** 2)
    nonnegative = lambda *data: msj.minimize(squares, x0, data, bounds=(0, None))
    residual = lambda x, row: jnp.abs(row[0] @ x - row[1])
    yield "`minimize`", lambda *data: msj.minimize(smooth, x0, data), table
    yield "`minimize_max`", lambda *data: msj.minimize_max(residual, x0, data), table
    yield "`minimize_nonsmooth`", lambda *data: msj.minimize_nonsmooth(l1_error, x0, data), table
    yield "`minimize`, least squares with bounds", nonnegative, table
    yield "`chebyshev_fit`", msj.chebyshev_fit, table
    yield "`enclosing_ball`", msj.enclosing_ball, classes[:1]
    yield "`max_margin`", msj.max_margin, classes
    yield "`quantile_fit`", lambda *data: msj.quantile_fit(*data, 0.8), table


@contextlib.contextmanager
def counter():
    """`count` as a function of the solve. Enter it before JAX has started."""
    with (
        tempfile.TemporaryDirectory() as dump,
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch.dict(ROOM, cpu=ROOM[None]),
    ):
        # The CPU would otherwise compile a small loop into a single kernel.
        unjoined = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
        os.environ["XLA_FLAGS"] = f"--xla_dump_to={dump} --xla_dump_hlo_as_text {unjoined}"
        jax.config.update("jax_platforms", "cpu")
        yield functools.partial(count, dump=dump)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with counter() as counted:
        print("| 10,000 × 20 | launches | waits | launches under `jit` | waits under `jit` |\n" + "|---" * 5 + "|")
        for name, solve, data in solves():
            placed = jax.device_put(data)
            assert solve(*placed).success
            counts = [counted(functools.partial(form, *placed)) for form in (solve, jax.jit(solve))]
            print(f"| {name} | " + " | ".join(f"{n:,}" for pair in counts for n in pair) + " |", flush=True)
