"""The timings of benchmarks/speed.py that are not races on the large workloads."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from unittest import mock

import numpy as np
import report
import workloads
from harness import calm_rounds, cluster, cpu_use, timed

import dask_schatten as ds
from dask_schatten._kernels.blocks import sparse_block
from dask_schatten._kernels.products import Products
from dask_schatten._methods import one_pass

K, EPS = 20, 1e-3


def ours(path, p, k=K, **options):
    result = ds.low_rank(path, k, p=p, eps=EPS, **options)
    return result.Y.compute(), result.Z, result.passes


def _medians(runs, rounds=3):
    """The functions are timed in turn."""
    return np.median([[timed(run)[0] for run in runs] for _ in range(rounds)], axis=0)


def kernel(folder):
    A = workloads.load_sparse(workloads.sparse(folder))
    R = np.random.default_rng(0).standard_normal((A.shape[1], 32), np.float32)
    parts = [A[i : i + 50_000] for i in range(0, A.shape[0], 50_000)]
    blocks = [sparse_block(0, part.data, part.indices, part.indptr, A.shape[1], A.dtype) for part in parts]

    def fused():
        products, C = Products(R, None, fused=True), np.empty((50_000, 32), np.float32)
        for block in blocks:
            products.multiply(block, C)
        return products.adjoint_product()

    expected = A.T @ (A @ R)
    assert np.linalg.norm(fused() - expected) < 1e-3 * np.linalg.norm(expected)
    mine, theirs = _medians([fused, lambda: A.T @ (A @ R)])
    return {"text": f"Ours {mine:.2f} s, SciPy {theirs:.2f} s: **{theirs / mine:.1f}×** (target 2.5×)."}


def scaling(folder):
    """Each round has a cluster of its own, since even an idle one takes a sixth of a core."""
    dense, sparse = partial(ours, workloads.dense(folder), 1), partial(ours, workloads.sparse(folder), 2)
    jobs = {"dense": dense, "sparse": sparse, "centred": partial(sparse, center=True)}

    def one_round():
        seen = {}
        for workers in 1, 2:
            with cluster(workers=workers) as client:
                for name in list(jobs)[: workers + 1]:
                    jobs[name]()
                    seen[name, workers] = [cpu_use(client, jobs[name]) for _ in range(3)]
        return seen

    rounds = calm_rounds(one_round, 5)
    times = {key: np.median([seen[key] for seen in rounds], axis=(0, 1)) for key in rounds[0]}

    def line(name, a, b, target):
        cells = ("{:.2f} ({:.1f} + {:.1f})".format(*times[key]) for key in (a, b))
        return name, *cells, f"{times[a][0] / times[b][0]:.2f}", target

    lines = [
        line("Dense: 1 worker, 2 workers", ("dense", 1), ("dense", 2), "≥ 1.7"),
        line("Sparse: 1 worker, 2 workers", ("sparse", 1), ("sparse", 2), "≥ 1.7"),
        line("Sparse: centred, not centred", ("centred", 2), ("sparse", 2), "≤ 1.3"),
    ]
    return {"text": report.table(["Compared", "Seconds", "Seconds", "Ratio", "Target"], lines)}


def guess(folder):
    """The dense workload suits a guess. These are the ways in which a matrix that does not would go."""
    path, accept = workloads.dense(folder), one_pass.accept
    courses = {
        "The guess holds": {"accept": accept},
        "The sample shows that no guess would hold": {"_promising": lambda *_: False},
        "The guess is tried and fails": {"accept": lambda *arguments: accept(*arguments) and None},
        "No sample is taken": {"runs": lambda *_: []},
    }

    def lap(changes):
        with mock.patch.multiple(one_pass, **changes):
            seconds, (*_, passes) = timed(partial(ours, path, 1))
        return passes, seconds

    with cluster("600MB"):  # no blocks are kept, so no course needs new memory
        ours(path, 1)
        found = np.median(calm_rounds(lambda: list(map(lap, courses.values())), 5), axis=0)
    lines = [(name, f"{passes:.0f}", f"{t:.2f}") for name, (passes, t) in zip(courses, found, strict=True)]
    return {"text": report.table(["Course", "Passes", "Seconds"], lines)}


def cold(folder):
    imports = "import dask_schatten as ds, numpy as np, scipy.sparse as sp; ds.low_rank"
    small = imports + "({}(np.eye(500, dtype='f4')), 5, method='sketch', eps=0.5).Y.compute()"
    large = imports + f"({workloads.dense(folder)!r}, {K}, eps={EPS}).Y.compute()"
    scripts = {
        "Start Python and import": imports,
        "… and a small dense job": small.format(""),
        "… or a small sparse job": small.format("sp.csr_array"),
        "… or the dense workload, on local threads": large,
    }

    def first_and_later(script):
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True}
            return [
                timed(partial(subprocess.run, [sys.executable, "-c", script], **options))[0] for _ in range(2)
            ]

    times = np.median([[first_and_later(script) for script in scripts.values()] for _ in range(3)], axis=0)
    lines = [(name, *(f"{t:.1f}" for t in pair)) for name, pair in zip(scripts, times, strict=True)]
    return {
        "text": report.table(["New process", "Seconds, first ever", "Seconds, kernels cached on disk"], lines)
    }
