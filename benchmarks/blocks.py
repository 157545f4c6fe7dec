"""What the scheduler and the network carry as the row blocks grow: python benchmarks/blocks.py [--write]

Blocks are 128 times smaller than usual (64 KiB for 8 MiB), and tasks with them, so that each task
folds 32 blocks, as where memory is short. Workers keep no blocks, as in a job far larger than their memory.
"""

import argparse
import os
import tempfile
import time
import warnings

import numpy as np
import report
import zarr
from distributed import SchedulerPlugin
from harness import cluster

import dask_schatten as ds
from dask_schatten._passes import layout

ROWS, COLUMNS, DISTINCT = 64, 256, 100


class Count(SchedulerPlugin):
    name, tasks = "count", 0

    def transition(self, key, start, finish, *args, **kwargs):
        self.tasks += (start, finish) == ("processing", "memory")


def write(path, blocks):
    array = zarr.create_array(
        path, shape=(blocks * ROWS, COLUMNS), chunks=(ROWS, COLUMNS), dtype="f4", zarr_format=2
    )
    array[: DISTINCT * ROWS] = np.random.default_rng(0).standard_normal(
        (DISTINCT * ROWS, COLUMNS)
    ) / np.arange(1, 257)
    for i in range(DISTINCT, blocks):
        os.link(f"{path}/{i % DISTINCT}.0", f"{path}/{i}.0")


def counters(client):
    tasks, seconds = client.run_on_scheduler(
        lambda dask_scheduler: (dask_scheduler.plugins["count"].tasks, time.thread_time())
    )
    moved = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    return np.array([tasks, seconds, sum(moved.values()), time.perf_counter()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/sizing.md")
    options, lines = parser.parse_args(), []
    layout._TASK_BYTES, layout._SMALLEST_TASK_BYTES = 32 * ROWS * (COLUMNS + 32) * 4, 2**16
    layout._DATA_PER_PARTIAL, layout._PANEL_BYTES, layout._PIECE_BYTES = 0, 2**20, 2**19
    layout._ROOMY_TASKS = 1
    warnings.filterwarnings("error", message="Sending large graph")
    with cluster("2GB") as client, tempfile.TemporaryDirectory() as folder:
        client.register_plugin(Count())
        for blocks in 1000, 1000, 10_000, 100_000:  # the first warms the workers
            path = f"{folder}/{len(lines)}"
            write(path, blocks)
            source = ds.open_matrix(path)
            source.cacheable = False
            before = counters(client)
            result = ds.low_rank(source, 10, method="sketch", out=f"{path}.out")
            tasks, seconds, moved, wall = counters(client) - before
            lines.append(
                (
                    f"{blocks:,}",
                    result.passes,
                    f"{tasks:,.0f}",
                    f"{seconds:.2f}",
                    f"{moved / 1e6:.1f}",
                    f"{wall:.1f}",
                )
            )
    header = ["Row blocks", "Passes", "Tasks", "Scheduler CPU seconds", "MB sent by workers", "Seconds"]
    report.publish("sizing.md", "blocks", report.table(header, lines[1:]), options.write)


if __name__ == "__main__":
    main()
