"""Our limit on BLAS's threads, beside the caller's."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from dask.system import CPU_COUNT
from matrices import power_law

import dask_schatten as ds
from dask_schatten._kernels import threads
from dask_schatten._kernels.products import Products


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def report_blas_threads():
    seen, multiply = set(), Products.multiply

    def spy(*arguments):
        seen.update(blas_threads())
        multiply(*arguments)

    Products.multiply, before = spy, blas_threads()
    for _ in range(3):
        ds.low_rank(np.random.default_rng(0).random((30_000, 200)), 3, method="sketch", eps=0.5)
    assert (seen, blas_threads()) == ({1}, before)


@pytest.mark.skipif(CPU_COUNT < 2, reason="needs two cores")
def test_blas_has_one_thread_in_tasks_and_is_restored():
    script = "from kernels.test_blas_limits import report_blas_threads as r; r()"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    tests = os.path.dirname(os.path.dirname(__file__))
    subprocess.run([sys.executable, "-c", script], cwd=tests, env=environment, check=True)


def test_a_job_leaves_the_caller_free_to_limit_blas():
    before = blas_threads()
    ds.low_rank(power_law(300, 200), 3, method="sketch")
    for count in 1, 2:
        with threadpoolctl.threadpool_limits(count, "blas"):
            assert blas_threads() == {count}
            ds.low_rank(power_law(300, 200), 3, method="sketch")
            assert blas_threads() == {count}
    assert blas_threads() == before


def test_threads_are_lent_only_if_blas_gave_them_up():
    with threadpoolctl.threadpool_limits(2, "blas"), threads.single_threaded_blas():
        seen = blas_threads(), threads._freed
    assert seen in [({1}, 2), ({2}, 1)]  # from threadpoolctl 3.8, the caller's limit overrules ours


def test_the_limit_is_lifted_by_whichever_thread_ends_last():
    first, last = threads.single_threaded_blas(), threads.single_threaded_blas()
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        with first:
            other.submit(last.__enter__).result()
        other.submit(last.__exit__, None, None, None).result()
        assert blas_threads() == {2}
