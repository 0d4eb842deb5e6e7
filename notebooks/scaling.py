# %% [markdown]
# # A scaling experiment
#
# Time against the number of rows, in float32. It picks its sizes by the device that JAX finds.

# %%
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import multiscale_jax as msj

device = jax.devices()[0]
# An accelerator gives a quarter of its memory to the largest table, whose rows take 128 bytes each.
memory = (device.memory_stats() or {}).get("bytes_limit")
most_rows = min(memory // 4 // 128, 64_000_000) if memory else 4_000_000
sizes = [3000, 100_000] if os.environ.get("SMALL") else [most_rows // 4**power for power in (4, 3, 2, 1, 0)]

# %% [markdown]
# The data is made on the device. The first call, which includes any compiling, is timed apart.

# %%
timings = []
for rows in sizes:
    first, second = jax.random.split(jax.random.key(rows))
    design = jax.random.normal(first, (rows, 32))
    y = design @ jnp.ones(32) + jax.random.normal(second, (rows,))
    table = msj.compare(msj.chebyshev_fit, design, y, methods={"default": None}, repeats=3)
    solution, seconds, cold = table.solutions["default"], table.seconds["default"], table.first_call["default"]
    assert solution.success, solution
    timings.append((seconds, cold))
    print(f"{rows:>10,} rows: {seconds:.3f} s, {int(solution.queries) / rows:.1f} passes; first call {cold:.1f} s")

# %%
figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
ax.loglog(sizes, timings, "o-", label=["later calls", "first call"])
ax.set(xlabel="rows", ylabel="seconds", title=f"Chebyshev fit, 32 columns, on {device.device_kind}")
ax.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/scaling.png")
