"""What grows with the number of workers. Each has the same share of a matrix as wide as a cell atlas.

They take turns on this machine's cores, so elapsed time says nothing; bytes, tasks and CPU time do.
A first job has far more rows, to show what grows with those. The table goes to docs/sizing.md.
"""

import time

import numpy as np
import report
import scipy.sparse as sp
from distributed import Client
from lab import Process, until
from matrices import store_sparse

import dask_schatten as ds

ROWS, GENES, ENTRIES, K, EPS = 4000, 60_000, 2000, 32, 1e-4  # rows a worker, and counts drawn for a row
ADDRESS = "tcp://127.0.0.1:8786"


def block():
    random = np.random.default_rng(0)
    rates = random.lognormal(0, 1.5, GENES) * random.lognormal(0, 0.7, (40, GENES))
    rows = [random.multinomial(ENTRIES, r / r.sum(), ROWS // 40) for r in rates]
    return sp.vstack([sp.csr_array(np.log1p(part, dtype=np.float32)) for part in rows], format="csr")


def counters(client):
    def of_scheduler(dask_scheduler):
        done = sum(prefix.state_counts["memory"] for prefix in dask_scheduler.task_prefixes.values())
        return np.array([done, time.process_time()])

    def of_worker(dask_worker):
        return dask_worker.transfer_outgoing_bytes_total, time.process_time()

    workers = np.array([value for _, value in sorted(client.run(of_worker).items())])
    return client.run_on_scheduler(of_scheduler), workers, time.process_time()


def test_a_crowd(tmp_path, monkeypatch):
    A, lines, workers, gathered = block(), [], [], []
    store_sparse(tmp_path / "A.zarr", A, chunk=2**20)
    mean = np.asarray(A.astype(float).mean(axis=0)).ravel()
    squares = np.linalg.eigvalsh(centred_gram(A.astype(float), mean))[::-1]
    quiet = "--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"
    Process(tmp_path / "scheduler.log", "dask", "scheduler", *quiet)
    with Client(ADDRESS, timeout=60) as client:
        gather = client.gather

        def weigh(*arguments, **options):
            gathered.append(gather(*arguments, **options))
            return gathered[-1]

        monkeypatch.setattr(client, "gather", weigh)
        for count, copies in (2, 64), (2, 2), (8, 8), (32, 32):
            while len(workers) < count:
                options = "--no-nanny", "--nthreads=1", "--memory-limit=1500MB", *quiet
                workers.append(Process(tmp_path / f"{len(workers)}.log", "dask", "worker", ADDRESS, *options))
            until(lambda count=count: len(client.nthreads()) == count, "the workers")
            client.run(lambda: ds.low_rank(sp.eye_array(600, format="csr", dtype="f4"), 2, method="sketch").k)
            tall = ds.concat([tmp_path / "A.zarr"] * copies)
            job = {"k": K, "p": 2, "eps": EPS, "center": True, "out": tmp_path / f"{copies}.zarr"}
            before, _ = counters(client), gathered.clear()
            result = ds.low_rank(tall, **job, method="sketch")
            (tasks, scheduling), each, driving = (
                b - a for a, b in zip(before, counters(client), strict=True)
            )
            received = sum(part.__sizeof__() for parts in gathered for part in parts)
            sizes = (
                received,
                each[:, 0].max(),
                each[:, 0].sum(),
                ds.plan(tall, **job, method="sketch").bytes_moved,
            )
            seconds = (f"{value:.1f}" for value in (scheduling, driving, each[:, 1].sum()))
            counts = (f"{value:,.0f}" for value in (count, copies * ROWS, result.passes, tasks))
            lines.append([*counts, *seconds, *map(report.megabytes, sizes)])
            print(lines[-1], flush=True)
            judge(A, mean, squares, result, copies)
    header = ["Workers", "Cells", "Passes", "Tasks", "CPU s: scheduler", "driver", "workers"]
    header += ["MB: to the driver", "from the busiest worker", "from all", "planned"]
    report.publish("sizing.md", "crowd", report.table(header, lines))


def centred_gram(A, mean):
    sums = A @ mean
    return (A @ A.T).toarray() - sums - sums[:, None] + mean @ mean


def judge(A, mean, squares, result, copies):
    """The input is copies of one block, whose excess is the same. LAPACK gave the block's `squares`."""
    Y, Z = np.asarray(result.Y, float).reshape(copies, ROWS, K), result.Z.astype(float)
    assert np.abs(Y - Y[0]).max() < 1e-3
    error = squares.sum() - 2 * np.vdot(Y[0], A @ Z - mean @ Z) + np.vdot(Y[0].T @ Y[0], Z.T @ Z)
    assert result.converged and np.sqrt(error / squares[K:].sum()) - 1 <= EPS
