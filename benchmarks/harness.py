"""Clusters, timing and peak memory for the benchmarks. Peak memory needs Linux."""

import contextlib
import functools
import gc
import logging
import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for `blas_threads` to find)
import threadpoolctl
from distributed import Client, LocalCluster

CALM = 0.02  # the most CPU time that the host may withhold from a round that counts


@contextlib.contextmanager
def cluster(memory="8GB", workers=2):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **options) as local,
        Client(local) as client,
    ):
        yield client


@functools.cache
def _pools():
    return threadpoolctl.ThreadpoolController()


def blas_threads(count):
    """A context. It overrides the environment, in which a LocalCluster leaves a limit of one."""
    return _pools().limit(limits=count, user_api="blas")


def settle(client):
    """Wait until whatever ran before has left the workers, then touch and free 4 GB.

    A virtual machine's host takes back memory soon after it is freed, and first use then costs ten times more.
    Without the touch, a tool would find its pages ready or not, depending on which tool ran before it.
    """
    gc.collect()
    if client is None:
        time.sleep(0.15)  # BLAS's threads spin for a tenth of a second after the last tool's last call
        return
    deadline = time.monotonic() + 10
    while any(client.has_what().values()) and time.monotonic() < deadline:
        time.sleep(0.05)
    np.ones(min(4 * 10**9, psutil.virtual_memory().available // 2), np.uint8)


def timed(function, client=None):
    """Seconds and the value."""
    settle(client)
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def cpu_use(client, function):
    """Seconds for `function`: elapsed, of CPU in the workers' task threads, and of CPU in the rest of every process."""

    def on_worker():  # runs in the event loop's thread
        return time.process_time() - time.thread_time(), time.thread_time()

    def clocks():
        tasks, loops = map(sum, zip(*client.run(on_worker).values(), strict=True))
        return np.array([tasks, loops + time.process_time()])

    settle(client)
    before, started = clocks(), time.perf_counter()
    function()
    return time.perf_counter() - started, *(clocks() - before)


def _withheld(before):
    """The share of CPU time that a virtual machine's host has withheld since `before`."""
    after = psutil.cpu_times()
    return (after.steal - before.steal) / max(sum(after) - sum(before), 0.01)


@contextlib.contextmanager
def stolen(name):
    """Timings mean little when the host withholds more than a few percent."""
    before = psutil.cpu_times()
    yield
    print(f"{name}: the host withheld {_withheld(before):.1%} of the CPU time", flush=True)


def calm_rounds(run, count):
    """The values of `count` calls. One that the host disturbed is made again, up to `count` more in all.

    Which calls count depends on the withheld time alone, never on what they measured.
    """
    rounds = []
    while len(rounds) < 2 * count and sum(share <= CALM for share, _ in rounds) < count:
        before = psutil.cpu_times()
        value = run()
        rounds.append((_withheld(before), value))
    shares, values = zip(*sorted(rounds, key=lambda pair: pair[0])[:count], strict=True)
    print(f"  {count} of {len(rounds)} rounds count; the host withheld {shares[-1]:.1%} at most", flush=True)
    return values


def in_new_driver(function, *arguments):
    """A process keeps memory that its last job freed, and that would hide the next job's peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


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
