"""The large problems and batches, compiled for an H100 by XLA's GPU compiler, which needs no GPU.

    make h100 PARTS=PART_OF_A_NAME

It fails if a program calls back to the host, or needs too much working memory.
"""

import os
import sys

import jax
import numpy as np
from jax.experimental import topologies

from bench import large
from bench.optimized import instructions, launches
from bench.tables import header

# The working memory that a solve may take: so many times its data, and so many bytes besides.
MOST_COPIES, SPARE_BYTES = 8, 512e6

# The card's published limits, in the fields of XLA's `GpuDeviceInfoProto`.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


def on_an_h100():
    """The sharding of an array on a card that is not there."""
    jax.devices()  # loads the CUDA plugin
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    versions = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }"
    target = f'platform_name: "CUDA" device_description_str: "H100" {versions} gpu_device_info {{ {limits} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def compiled(solve, shape):
    """`solve` of a float32 table and its targets, as one program."""
    card = on_an_h100()
    data = [jax.ShapeDtypeStruct(axes, np.float32, sharding=card) for axes in (shape, shape[:-1])]
    return jax.jit(solve).lower(*data).compile()


def faults_of(name):
    """Print the problem's row, and return what is wrong with its program."""
    solve, shape, _ = large.PROBLEMS[name]
    executable = compiled(solve, shape)
    program, memory = instructions(executable.as_text()), executable.memory_analysis()
    data, working = memory.argument_size_in_bytes, memory.temp_size_in_bytes
    figures = len(launches(program)), sum(each.waits for each in program), data // 10**6, working // 10**6
    size = " × ".join(f"{length:,}" for length in shape)
    print(f"| {name} | {size} | " + " | ".join(f"{figure:,}" for figure in figures) + " |", flush=True)
    faults = {
        "calls back to the host": any(each.is_callback for each in program),
        f"needs {working / data:.0f} times its data": working > MOST_COPIES * data + SPARE_BYTES,
    }
    return [f"{name} {fault}" for fault, is_there in faults.items() if is_there]


def main(words):
    header("float32", "table", "launches", "waits", "data, MB", "working memory, MB")
    names = [name for name in large.PROBLEMS if any(word in name for word in words or [""])]
    faults = [fault for name in names for fault in faults_of(name)]
    sys.exit("\n".join(faults) if faults else 0)


if __name__ == "__main__":
    # The programs are traced on a CPU, and must take the shape that they would have beside a GPU.
    os.environ["MULTISCALE_JAX_DEVICE_PATH"] = "1"
    jax.config.update("jax_platforms", "cpu")
    main(sys.argv[1:])
