"""Can a result from one pass be trusted when the sample of rows misleads? LAPACK judges every result.

DASK_SCHATTEN_DATA=path/to/data python benchmarks/one_pass_coverage.py

The zoo's matrices are too small to be sampled, so the least size is lifted. The sample is the first rows.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import report
import scipy.sparse as sp
import threadpoolctl
import zoo
from calibration import GRAM_ABOVE, ORDERS, Judge

import dask_schatten as ds
from dask_schatten._methods import one_pass

SAMPLED = 1 / 4


@dataclass(frozen=True)
class Run:
    matrix: str
    rows: str
    estimate: float
    truth: float


@contextlib.contextmanager
def sampling(always=False):
    """`always`: the guess is tried, whatever the forecast."""
    changes = {"_LEAST_ENTRIES": 0, "_MOST_SHARE": SAMPLED, "_ROWS_PER_COLUMN": (2, 32)}
    with mock.patch.multiple(one_pass, **changes, **({"_promising": lambda *_: True} if always else {})):
        yield


def arrangements(A):
    """A's rows in other orders, and with a new direction that the sample cannot see, near the k-th in size."""
    U, values, _ = np.linalg.svd(A, full_matrices=False)
    m, random = len(A), np.random.default_rng(0)
    yield "as they are", A
    yield "shortest first", A[np.argsort(np.linalg.norm(A, axis=1))]
    yield "weakest in the k-th direction first", A[np.argsort(np.abs(U[:, zoo.K - 1]))]
    places = {"one unsampled row": 1, "two unsampled rows": 2, "the last third": m // 3}
    for (name, count), size in itertools.product(places.items(), (1.05, 1.5, 3)):
        u, v = random.standard_normal(count), random.standard_normal(A.shape[1])
        changed = A.copy()
        changed[-count:] += size * values[zoo.K - 1] * np.outer(u / np.linalg.norm(u), v / np.linalg.norm(v))
        yield f"a new direction in {name}", changed


def runs_on(name, A, seeds):
    runs = []
    for rows, arranged in arrangements(A):
        judge = Judge(arranged)
        for seed, p in itertools.product(seeds, ORDERS):
            with sampling(always=True):  # eps = 1 accepts all but the worst
                result = ds.low_rank(arranged, zoo.K, p=p, eps=1, method="sketch", seed=seed)
            if result.passes == 1:
                runs.append(Run(name, rows, result.error_estimate, judge.excess(result, p)))
    return runs


def _work(name, seeds):
    A = zoo.MATRICES[name]()
    if A is None or min(A.shape) > GRAM_ABOVE:
        return []
    with threadpoolctl.threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        runs = runs_on(name, A.toarray() if sp.issparse(A) else A, seeds)
    print(f"{name}: {len(runs)} results from one pass", flush=True)
    for run in runs:
        if run.estimate < run.truth:
            print("   ", run, flush=True)
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool() as pool:
        work = [(name, range(options.seeds)) for name in zoo.MATRICES]
        runs = list(itertools.chain(*pool.starmap(_work, work, 1)))
    lines = []
    for rows in dict.fromkeys(run.rows for run in runs):
        group = [run for run in runs if run.rows == rows]
        ratios = [run.estimate / run.truth for run in group if run.truth > 1e-6]
        low = sum(run.estimate < run.truth for run in group)
        lines.append(
            (rows.capitalize(), f"{len(group):,}", low, f"{min(ratios):.1f}", f"{np.median(ratios):.0f}")
        )
    header = ["Rows", "Results from one pass", "Estimates too low", "Least estimate / truth", "Median"]
    print(report.table(header, lines))
    raise SystemExit(bool(np.mean([run.estimate >= run.truth for run in runs]) < 0.99))


if __name__ == "__main__":
    main()
