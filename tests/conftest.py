"""The suite runs with 64-bit types on, strict promotion and four CPU devices.

Compiling is most of its time, so the compiler optimizes little, and tests share objectives and shapes where they can.
"""

import gc
import os
from importlib.metadata import version

FLAGS = ["--xla_force_host_platform_device_count=4", "--xla_backend_optimization_level=0"]
FLAGS += ["--xla_disable_hlo_passes=while-loop-invariant-code-motion"]  # it can take half of a whole solve's compiling
if version("jaxlib").startswith("0.10."):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *FLAGS])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # there is a worker on each core already
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import leaks  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

collect_ignore = ["gpu"]  # `make gpu` runs those, with settings of their own
pytest.register_assert_rewrite("checks")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(
    100_000, 50, 1000
)  # tracing makes millions of objects, and the default spends a sixth of its time on them
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request, monkeypatch):
    if request.param == np.float32:
        leaks.watch_the_driver(monkeypatch)
    return request.param


@pytest.fixture
def optimized(monkeypatch):
    """For a test that runs longer than it compiles: outside `jit`, the library chooses the level of optimization."""
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace("--xla_backend_optimization_level=0", ""))


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    # Each compiled kernel is a memory mapping, and a process may hold only so many.
    yield
    jax.clear_caches()
    gc.collect()
    gc.freeze()
