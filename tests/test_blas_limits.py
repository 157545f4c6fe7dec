"""Our limit on BLAS's threads, beside the caller's."""

import threadpoolctl
from matrices import power_law

import dask_schatten as ds
from dask_schatten._kernels import threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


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
