"""A worst-case fit in which each process holds only its own rows.

Start one copy on each machine, with the same address and count:

    python examples/many_machines.py HOST:PORT PROCESSES INDEX
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import multiscale_jax as msj


def own_rows(index):
    """Stands in for reading this machine's part of the data. Every part has the same number of rows."""
    rng = np.random.default_rng(index)
    design = rng.normal(size=(1000, 5))
    return design, design.sum(axis=1) + rng.normal(size=1000)


if __name__ == "__main__":
    address, count, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, count, index, coordinator_bind_address=address)
    sharding = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    data = tuple(jax.make_array_from_process_local_data(sharding, part) for part in own_rows(index))
    solution = msj.minimize_max(lambda x, row: jnp.abs(row[0] @ x - row[1]), np.zeros(5), data)
    print(bool(solution.success), float(solution.value))
