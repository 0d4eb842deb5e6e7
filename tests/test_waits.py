"""The waits for the host that a solve would make on an accelerator."""

import subprocess
import sys
from pathlib import Path

import pytest

from bench import waits

COUNTING = """
import jax, jax.numpy as jnp, numpy as np
from bench import waits
jax.config.update("jax_enable_x64", True)
with waits.counter() as count:
"""


def counted(*lines):
    """The numbers that those lines print. The counter has to start JAX, and so needs a process of its own."""
    script = COUNTING + "".join(f"    {line}\n" for line in lines)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return list(map(int, done.stdout.split()))


def test_each_test_of_a_loop_and_each_answer_is_a_wait():
    tested, flagged, known = counted(
        "halve = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))",
        "step = lambda now: (now[0] / 2, now[0] > 2)",
        "flag = jax.jit(lambda x: jax.lax.while_loop(lambda now: now[1], step, (x, x > 1)))",
        "scan = jax.jit(lambda x: jax.lax.fori_loop(0, 25, lambda _, x: jnp.sin(x), x))",
        "print(*(count(lambda: loop(np.float32(2**25))) for loop in (halve, flag, scan)))",
    )
    assert (tested, flagged, known) == (26 + 1, 26 + 1, 1)


@pytest.mark.parametrize("name", waits.PROBLEMS)
def test_the_accelerators_path_waits_half_as_often(name):
    figures = counted(f"print(*waits.waits_and_rounds(count, *waits.PROBLEMS[{name!r}]))")
    (eager, jitted, rounds), (fewer_eager, fewer_jitted, own_rounds) = figures[:3], figures[3:]
    assert 2 * fewer_eager <= eager and 2 * fewer_jitted <= jitted
    assert own_rounds <= 1.25 * rounds
