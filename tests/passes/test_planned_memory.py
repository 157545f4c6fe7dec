"""The memory that `plan` promises, against the peaks that the kernel records for real processes."""

import ctypes
import gc
import multiprocessing
import platform
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from harness import cluster, watched

import dask_schatten as ds
from dask_schatten._convert.writer import write_csr, write_dense

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or platform.libc_ver()[0] != "glibc", reason="needs /proc and malloc_trim"
)

K, EPS = 10, 0.1
MIB = 2**20
SCHEDULER_MIB = 20  # a LocalCluster's runs in the driver's process, and is no part of the plan
METHODS = ("sketch", "exact", "countsketch", "li-woodruff")
JOBS = [
    *((matrix, method) for matrix in ("dense", "sparse") for method in METHODS),
    ("uneven", "li-woodruff"),
]


def sparse_rows(rng, lengths, n):
    """Row i has lengths[i] entries, evenly spaced from a random column."""
    indptr = np.append(0, lengths.cumsum())
    steps = n // lengths
    place = np.arange(indptr[-1]) - indptr[:-1].repeat(lengths)
    columns = rng.integers(steps).repeat(lengths) + place * steps.repeat(lengths)
    values = rng.standard_normal(indptr[-1], np.float32) / (1 + columns).astype(np.float32) ** 0.5
    return sp.csr_array((values, columns, indptr), shape=(len(lengths), n))


def write_matrices(folder):
    rng = np.random.default_rng(0)
    decay = 1 / np.arange(1, 501, dtype=np.float32)
    write_dense(folder / "dense", (rng.standard_normal((10_000, 500), np.float32) * decay for _ in range(12)))
    write_csr(folder / "sparse", (sparse_rows(rng, np.full(50_000, 40), 1500) for _ in range(10)))
    # One row in a hundred holds nearly all the entries, and leverage scores draw just those.
    lengths = np.where(np.arange(20_000) % 100, 2, 5000)
    write_csr(folder / "uneven", (sparse_rows(rng, lengths, 20_000) for _ in range(7)))


def release():
    """The resident bytes, once what earlier jobs freed is given back: reusing that would hide a peak."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss


def measure(folder):
    """For each job and each kind of process: the MiB held before it, at its peak, and by its plan."""
    warnings.simplefilter("ignore", ds.ConvergenceWarning)
    found = {}
    with cluster("2GB") as client:
        for matrix, method in JOBS:
            gc.collect()
            while any(client.has_what().values()):
                time.sleep(0.05)
            worker, driver = max(client.run(release).values()), release()
            plan = ds.plan(folder / matrix, K, eps=EPS, method=method)
            with watched(client) as seen:
                ds.low_rank(folder / matrix, K, eps=EPS, method=method)
            assert not seen["restarted"]
            found[matrix, method] = {
                "worker": (worker / MIB, seen["worker"] / MIB, plan.worker_memory / MIB),
                "driver": (driver / MIB, seen["driver"] / MIB, plan.driver_memory / MIB),
            }
    return found


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The driver is a new process, which holds nothing of other tests."""
    write_matrices(folder := tmp_path_factory.mktemp("matrices"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, folder).result()


def test_every_job_stays_within_its_plan(measured):
    """One test for all the jobs, so that a parallel run starts only one cluster."""
    for job, processes in measured.items():
        print(*job, {name: np.round(sizes).tolist() for name, sizes in processes.items()})
    exceeded = [
        f"{method} on the {matrix} matrix took {peak:.0f} MiB on the {name}, and planned {planned:.0f}"
        for (matrix, method), processes in measured.items()
        for name, (_, peak, planned) in processes.items()
        if peak > planned + SCHEDULER_MIB * (name == "driver")
    ]
    assert not exceeded
    for job, processes in measured.items():
        before, peak, _ = processes["worker"]
        assert peak - before > 50, f"{job} is too small to test its plan"
