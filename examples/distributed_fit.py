"""One fit on two processes, each of which holds half of the rows.

    python examples/distributed_fit.py

starts both on this machine, where they talk over the loopback address. On a cluster, each machine
calls `jax.distributed.initialize` with the first one's address, and then `fit`.
"""

import multiprocessing
import multiprocessing.connection
import socket
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxlsq

PROCESSES = 2
ROWS = 100_000  # of each process


def residual(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) + x[2] - y


def load_rows(process):
    """This process's stretch of a noisy decay with the parameters (2, 0.5, 1)."""
    t = 5 * (process + np.arange(ROWS) / ROWS)
    y = 2 * np.exp(-0.5 * t) + 1 + 0.1 * np.random.default_rng(process).normal(size=ROWS)
    return t.astype(np.float32), y.astype(np.float32)


def fit():
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    sharding, process = NamedSharding(mesh, P("rows")), jax.process_index()
    t, y = (jax.make_array_from_process_local_data(sharding, part) for part in load_rows(process))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=P("rows"), out_specs=P())
    def solve(t, y):
        result = jaxlsq.least_squares(jaxlsq.rowwise(residual, "rows"), jnp.ones(3), (t, y))
        return result.x, result.success

    x, success = map(np.asarray, solve(t, y))
    sys.stdout.write(f"process {process}: {ROWS} of {t.size} rows, x = {x}, success = {success}\n")


def work(address, process):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, PROCESSES, process, coordinator_bind_address=address)
    fit()
    jax.distributed.shutdown()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return "{}:{}".format(*probe.getsockname())


def main():
    address, context = free_address(), multiprocessing.get_context("spawn")
    workers = [
        context.Process(target=work, args=(address, process), daemon=True)
        for process in range(PROCESSES)
    ]
    for worker in workers:
        worker.start()
    # If one fails, the other would wait for it: as a daemon, it ends with this process.
    while workers:
        ended = multiprocessing.connection.wait([worker.sentinel for worker in workers])
        for worker in [worker for worker in workers if worker.sentinel in ended]:
            worker.join()
            if worker.exitcode:
                sys.exit(f"{worker.name} failed with exit code {worker.exitcode}.")
            workers.remove(worker)


if __name__ == "__main__":
    main()
