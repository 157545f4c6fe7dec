"""The cases of benchmarks/speed.py that are not races on the large workloads."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from statistics import median

import numpy as np
import peers
import report
import workloads
import zoo
from calibration import Judge
from harness import cluster, timed, watched
from judges import DenseJudge

import dask_schatten as ds
from dask_schatten._kernels.blocks import sparse_block
from dask_schatten._kernels.products import Products

K, EPS = 20, 1e-3


def ours(path, p, k=K, **options):
    result = ds.low_rank(path, k, p=p, eps=EPS, **options)
    return result.Y.compute(), result.Z, result.passes


def _megabytes(count):
    return f"{count / 1e6:,.0f}"


def describe_memory(seen):
    return (
        f"peaked at {_megabytes(seen['worker'])} MB on a worker, spilled {seen['spilled']:,.0f} bytes, "
        f"and {'restarted a' if seen['restarted'] else 'restarted no'} worker"
    )


def _medians(runs, rounds=3):
    """`runs` are (function, client) pairs, which are timed in turn."""
    return [
        median(seconds)
        for seconds in zip(*([timed(*run)[0] for run in runs] for _ in range(rounds)), strict=True)
    ]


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
    mine, theirs = _medians([(fused,), (lambda: A.T @ (A @ R),)])
    return {"text": f"Ours {mine:.2f} s, SciPy {theirs:.2f} s: **{theirs / mine:.1f}×** (target 2.5×)."}


def kos(folder):
    A = zoo.MATRICES["KOS"]()
    if A is None:
        raise SystemExit("point DASK_SCHATTEN_DATA at the public data")
    judge, result = Judge(A), ds.low_rank(A, zoo.K)
    error, settings = judge.excess(result, 1), []
    for n_iter in 1, 2, 3:
        for oversamples in 0, 2, 5, 10, 20, 30, 50:
            run = partial(peers.scikit_learn, A, zoo.K, n_iter=n_iter, n_oversamples=oversamples)
            if (theirs := judge.excess_of(*run(), 1)) <= error:
                settings.append((run, theirs))
                break
    mine, *others = _medians(
        [(lambda: ds.low_rank(A, zoo.K).Y.compute(),), *((run,) for run, _ in settings)], 21
    )
    run, theirs = settings[int(np.argmin(others))]
    rows = [
        ("dask-schatten", f"defaults; {result.passes} passes", f"{error:.5f}", f"{mine * 1e3:.0f}"),
        (
            "scikit-learn",
            ", ".join(f"{a}={b}" for a, b in run.keywords.items()),
            f"{theirs:.5f}",
            f"{min(others) * 1e3:.0f}",
        ),
    ]
    return {"text": report.table(["Tool", "Setting", "True excess", "Milliseconds, median of 21"], rows)}


def scaling(folder):
    rows = []
    with cluster(workers=1) as one, cluster(workers=2) as two:

        def job(path, p, client, **options):
            def run():
                result = ds.low_rank(path, K, p=p, eps=EPS, client=client, **options)
                return result.Y.compute(scheduler=client)

            run()
            return run, client

        single, double = _medians([job(workloads.dense(folder), 1, client) for client in (one, two)])
        rows.append(("Dense: 1 worker, 2 workers", single, double, "≥ 1.7"))
        path = workloads.sparse(folder)
        single, double, centred = _medians(
            [job(path, 2, one), job(path, 2, two), job(path, 2, two, center=True)]
        )
        rows.append(("Sparse: 1 worker, 2 workers", single, double, "≥ 1.7"))
        rows.append(("Sparse: centred, not centred", centred, double, "≤ 1.3"))
    lines = [(name, f"{a:.2f}", f"{b:.2f}", f"{a / b:.2f}", target) for name, a, b, target in rows]
    return {"text": report.table(["Compared", "Seconds", "Seconds", "Ratio", "Target"], lines)}


def _planned_run(client, path, k, **options):
    plan = ds.plan(path, k, eps=EPS, **options)
    with watched(client) as seen:
        seconds, result = timed(partial(ds.low_rank, path, k, eps=EPS, **options))
    cells = [
        f"{seconds:.1f}",
        result.passes,
        f"{result.error_estimate:.1e}",
        f"{_megabytes(seen['worker'])} / {_megabytes(plan.worker_memory)}",
        f"{_megabytes(seen['driver'])} / {_megabytes(plan.driver_memory)}",
        "restart" if seen["restarted"] else f"{seen['spilled']:.0f}",
    ]
    return cells, seconds, seen["worker"], result


_PLANNED = [
    "Seconds",
    "Passes",
    "Estimate",
    "Worker MB: peak / plan",
    "Driver MB: peak / plan",
    "Bytes spilled",
]


def rows(folder):
    small = workloads.dense(folder)
    paths = {"200,000 (1.6 GB)": small, "2,000,000 (16 GB)": workloads.repeated(small, 10)}
    with cluster("600MB") as client, tempfile.TemporaryDirectory(dir=folder) as scratch:
        options = {"out": f"{scratch}/out.zarr", "overwrite": True}
        ds.low_rank(small, K, **options)
        a, b = (_planned_run(client, path, K, **options) for path in paths.values())
    text = report.table(
        ["Rows", *_PLANNED], [(name, *run[0]) for name, run in zip(paths, (a, b), strict=True)]
    )
    return {
        "text": f"{text}\n\nTime × {b[1] / a[1]:.1f} (target ≤ 12); peak memory × {b[2] / a[2]:.2f} (target ≤ 1.25)."
    }


def shapes(folder):
    cases = [
        ("The sparse workload", workloads.sparse(folder), K),
        ("The dense workload", workloads.dense(folder), K),
    ]
    cases += [(name, make(folder), K) for name, make in workloads.AWKWARD.items()]
    lines = []
    for name, path, k in [*cases, ("Dense, k = 200", workloads.dense(folder), 200)]:
        with cluster() as client:
            cells, _, _, result = _planned_run(client, path, k, p=2 if "sparse" in path else 1)
            known = result.shape == (200_000, 2000)
            truth = (
                DenseJudge(workloads.dense(folder)).excess(result.Y.compute(), result.Z, 1) if known else None
            )
            lines.append((name, *cells, f"{truth:.1e}" if known else "not measured"))
            del result
        print(lines[-1], flush=True)
    return {"text": report.table(["Matrix", *_PLANNED, "True excess"], lines)}


def cold(folder):
    imports = "import dask_schatten as ds, numpy as np, scipy.sparse as sp; ds.low_rank"
    job = imports + "({}(np.eye(500, dtype='f4')), 5, method='sketch', eps=0.5)"
    scripts = {
        "Start Python and import": imports,
        "… and a small dense job": job.format(""),
        "… or a small sparse job, compiling the kernels": job.format("sp.csr_array"),
        "… or a small sparse job, kernels cached on disk": job.format("sp.csr_array"),
    }
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.run, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
        lines = [
            (name, f"{timed(partial(run, [sys.executable, '-c', s]))[0]:.1f}") for name, s in scripts.items()
        ]
    return {"text": report.table(["New process", "Seconds"], lines)}
