"""The cases of benchmarks/speed.py that set measured memory beside the plan's."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import report
import workloads
from costs import EPS, K
from harness import cluster, in_new_driver, timed, watched
from judges import DenseJudge, SparseJudge
from report import megabytes

import dask_schatten as ds

_COLUMNS = ["Seconds", "Passes", "Worker MB: peak / plan", "Driver MB: peak / plan", "Bytes spilled"]


def _planned_run(client, path, k=K, **options):
    plan = ds.plan(path, k, eps=EPS, **options)
    with watched(client) as seen:
        seconds, result = timed(partial(ds.low_rank, path, k, eps=EPS, **options))
    cells = [
        f"{seconds:.1f}",
        result.passes,
        f"{megabytes(seen['worker'])} / {megabytes(plan.worker_memory)}",
        f"{megabytes(seen['driver'])} / {megabytes(plan.driver_memory)}",
        "restart" if seen["restarted"] else f"{seen['spilled']:.0f}",
    ]
    return (seconds, seen, cells), result


def _rounds(folder, paths):
    with cluster("600MB") as client, tempfile.TemporaryDirectory(dir=folder) as scratch:
        options = {"out": f"{scratch}/out.zarr", "overwrite": True}
        ds.low_rank(paths[0], K, **options)
        return [[_planned_run(client, path, **options)[0] for path in paths] for _ in range(3)]


def rows(folder):
    small = workloads.dense(folder)
    paths = {"200,000 (1.6 GB)": small, "2,000,000 (16 GB)": workloads.repeated(small, 10)}
    for path in paths.values():  # into the page cache, as for every other case
        for file in Path(path).glob("c/*/*"):
            file.read_bytes()
    rounds = in_new_driver(_rounds, folder, list(paths.values()))
    middle = [sorted(runs, key=lambda run: run[0])[1] for runs in zip(*rounds, strict=True)]
    text = report.table(["Rows", *_COLUMNS], [(n, *run[2]) for n, run in zip(paths, middle, strict=True)])
    # The kernel reclaims library pages as the rounds go by, so only peaks of one round compare.
    worker, driver = (max(b[1][name] / a[1][name] for a, b in rounds) for name in ("worker", "driver"))
    ratios = (
        f"Time × {middle[1][0] / middle[0][0]:.1f} (target ≤ 12). In the worst round, "
        f"peak memory × {worker:.2f} on a worker and × {driver:.2f} on the driver (target ≤ 1.25)."
    )
    return {"text": f"{text}\n\n{ratios}"}


def _judged_run(path, options):
    p = 2 if Path(path).name.startswith("sparse") else 1
    with cluster() as client, warnings.catch_warnings(action="ignore", category=ds.ConvergenceWarning):
        (*_, cells), result = _planned_run(client, path, p=p, **options)
        Y = result.Y.compute()
    judge = SparseJudge(path, result.k) if p == 2 else DenseJudge(path)
    return *cells, f"{result.error_estimate:.1e}", f"{judge.excess(Y, result.Z, p):.1e}"


def shapes(folder):
    dense, sparse = workloads.dense(folder), workloads.sparse(folder)
    cases = [
        ("The sparse workload", sparse, {}),
        ("The dense workload", dense, {}),
        *((name, make(folder), {}) for name, make in workloads.AWKWARD.items()),
        ("Dense, k = 200", dense, {"k": 200}),
        *(
            (f'Dense, `method="{name}"`', dense, {"method": name})
            for name in ("exact", "countsketch", "li-woodruff")
        ),
        ('Sparse, `method="li-woodruff"`', sparse, {"method": "li-woodruff"}),
    ]
    lines = []
    for name, path, options in cases:
        lines.append((name, *in_new_driver(_judged_run, path, options)))
        print(lines[-1], flush=True)
    return {"text": report.table(["Job", *_COLUMNS, "Estimate", "True excess"], lines)}
