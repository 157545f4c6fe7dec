"""Clusters, timing and peak memory for the benchmarks. Peak memory needs Linux."""

import contextlib
import gc
import logging
import os
import re
import time
from pathlib import Path

import psutil
from distributed import Client, LocalCluster


@contextlib.contextmanager
def cluster(memory="8GB", workers=2):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **options) as local,
        Client(local) as client,
    ):
        yield client


def timed(function, client=None):
    """Seconds and the value, once whatever ran before has left the workers."""
    gc.collect()
    deadline = time.monotonic() + 10
    while client is not None and any(client.has_what().values()) and time.monotonic() < deadline:
        time.sleep(0.05)
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


@contextlib.contextmanager
def cpu_use(client):
    """Fills a dict with CPU seconds: in the workers' task threads, and in the rest of every process."""

    def on_worker():  # runs in the event loop's thread
        return time.process_time() - time.thread_time(), time.thread_time()

    def clocks():
        tasks, loops = map(sum, zip(*client.run(on_worker).values(), strict=True))
        return {"tasks": tasks, "rest": loops + time.process_time()}

    found, before = {}, clocks()
    yield found
    found.update({name: seconds - before[name] for name, seconds in clocks().items()})


@contextlib.contextmanager
def stolen(name):
    """Prints how much CPU time a virtual machine's host withheld. Timings mean little above a few percent."""
    before = psutil.cpu_times()
    yield
    after = psutil.cpu_times()
    share = (after.steal - before.steal) / (sum(after) - sum(before))
    print(f"{name}: the host withheld {share:.1%} of the CPU time", flush=True)


@contextlib.contextmanager
def watched(client):
    """Fills a dict with the peak resident memory, the bytes spilled, and whether a worker restarted."""

    def reset():
        Path("/proc/self/clear_refs").write_text("5")

    def peak():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    def spilled(dask_worker):
        return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)

    found, before, processes = {}, sum(client.run(spilled).values()), client.run(os.getpid)
    client.run(reset)
    reset()
    yield found
    found.update(
        worker=max(client.run(peak).values()),
        driver=peak(),
        spilled=sum(client.run(spilled).values()) - before,
        restarted=client.run(os.getpid) != processes,
    )
