"""Every fit on a memory-mapped table, in a process whose own memory may not grow to hold it. It needs Linux.

python -m bench.mapped [ROWS [SPARE]]

By default the table has 1.6 GB and the process may have 1.5. `SPARE` instead allows so many bytes more than at first.
"""

import contextlib
import re
import resource
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import multiscale_jax as msj
from bench import tables
from bench.problems import absolute_residual
from bench.timing import once

COLUMNS, MARGIN, RADIUS = 50, 0.2, 12.0


def write_table(path, rows):
    """Its first rows decide the margin and the ball."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, 10_000):
            block = rng.uniform(-1, 1, (10_000, COLUMNS))
            block[:, 0] += 2 * MARGIN * np.sign(block[:, 0])
            if not start:
                block[:4] = np.outer([MARGIN, -MARGIN, RADIUS, -RADIUS], np.eye(COLUMNS)[0])
            block.tofile(file)
    return np.memmap(path, np.float64, "r", shape=(rows, COLUMNS))


def fits(table):
    """Each call, and its minimum. The two rows on the sphere have equal residuals, so no x lowers both."""
    residuals = np.random.default_rng(1).uniform(-0.9, 0.9, len(table))
    residuals[2:4] = 1
    y, start, groups = table @ np.ones(COLUMNS) + residuals, np.zeros(COLUMNS), np.arange(len(table)) % 2
    # With so many rows a fit gains next to nothing over the true coefficients.
    typical, squared = abs(residuals).mean() / 2, lambda x, row: (row[0] @ x - row[1]) ** 2
    return {
        "chebyshev_fit": (lambda: msj.chebyshev_fit(table, y), 1.0),
        "minimize_max": (lambda: msj.minimize_max(absolute_residual, start, (table, y)), 1.0),
        "quantile_fit": (lambda: msj.quantile_fit(table, y), typical),
        "enclosing_ball": (lambda: msj.enclosing_ball(table), RADIUS),
        "max_margin": (lambda: msj.max_margin(table, table[:, 0] > 0), -MARGIN),
        "worst_group_fit": (lambda: msj.worst_group_fit(squared, start, (table, y), groups, rtol=1e-3), 0.27),
    }


def main(rows=4_000_000, spare=None):
    jax.config.update("jax_enable_x64", True)
    # The compiler's threads start with the first program.
    msj.minimize_max(absolute_residual, np.zeros(2), (np.eye(2), np.ones(2)))
    used = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000 if spare is None else used + spare,) * 2)
    with tempfile.TemporaryDirectory() as folder:
        table = write_table(Path(folder) / "table", rows)
        with contextlib.suppress(MemoryError):
            raise AssertionError(f"The cap has room for a copy of {table.copy().nbytes:,} bytes.")
        tables.header(f"{table.nbytes / 1e9:.2g} GB, mapped", "seconds", "rounds")
        for name, (fit, minimum) in fits(table).items():
            solution, seconds = once(fit)
            assert solution.success and abs(solution.value / minimum - 1) < 3e-3, (name, solution)
            tables.row(f"`{name}`", [seconds, int(solution.rounds)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
