"""Is eps a promise? Runs method="sketch" over the zoo and judges every result with LAPACK.

DASK_SCHATTEN_DATA=path/to/data python benchmarks/calibration.py
"""

import argparse
import functools
import itertools
import multiprocessing
import warnings
from dataclasses import dataclass

import numpy as np
import report
import scipy.sparse as sp
import threadpoolctl
import zoo

import dask_schatten as ds

ORDERS = (1, 2, 4, np.inf)
TARGETS = (1e-1, 1e-2, 1e-3, 1e-4)
# A Gram matrix gives small singular values to about 1e-8 of the largest: ample for the large real
# matrices, and several times faster than their SVD. All others get the SVD.
GRAM_ABOVE = 1500


@dataclass(frozen=True)
class Run:
    matrix: str
    p: float
    eps: float
    converged: bool
    passes: int
    fewest: int
    estimate: float
    truth: float


class Judge:
    def __init__(self, A):
        A = (A.toarray() if sp.issparse(A) else A).astype(float)
        self.wide = A.shape[0] < A.shape[1]
        self.A = A.T if self.wide else A
        self.gram = self.A.T @ self.A if min(A.shape) > GRAM_ABOVE else None
        self.optimum = self._values(np.zeros((len(self.A), 1)), np.zeros((self.A.shape[1], 1)))[zoo.K :]
        self.seen = {}

    def _values(self, Y, Z):
        if self.gram is None:
            return np.linalg.svd(self.A - Y @ Z.T, compute_uv=False)
        cross = self.A.T @ Y @ Z.T
        return np.sqrt(np.linalg.eigvalsh(self.gram - cross - cross.T + Z @ (Y.T @ Y) @ Z.T).clip(min=0))[
            ::-1
        ]

    def excess(self, result, p):
        return self.excess_of(result.Y.compute(scheduler="sync"), result.Z, p)

    def excess_of(self, Y, Z, p):
        Y, Z = Y.astype(float), Z.astype(float)
        key = hash((Y.tobytes(), Z.tobytes()))
        if key not in self.seen:
            self.seen[key] = self._values(*((Z, Y) if self.wide else (Y, Z)))
        return np.linalg.norm(self.seen[key], p) / np.linalg.norm(self.optimum, p) - 1


def runs_on(name, A, seeds):
    judge, runs = Judge(A), []
    with warnings.catch_warnings(action="ignore", category=ds.ConvergenceWarning):
        for seed in seeds:
            solve = functools.partial(ds.low_rank, A, zoo.K, method="sketch", seed=seed)

            @functools.cache
            def cut_short(passes, sizes, solve=solve):
                return solve(p=np.inf, eps=1e-12, max_passes=passes, sizes=dict(sizes))

            for p, eps in itertools.product(ORDERS, TARGETS):
                result = solve(p=p, eps=eps)
                sizes = tuple((name, value) for name, value in result.sizes.items() if name != "identity")
                earlier = (cut_short(passes, sizes) for passes in range(2, result.passes))
                fewest = next((r.passes for r in earlier if judge.excess(r, p) <= eps), result.passes)
                estimate, truth = result.error_estimate, judge.excess(result, p)
                runs.append(Run(name, p, eps, result.converged, result.passes, fewest, estimate, truth))
    return runs


def figures(runs):
    """Each promise, as (what, measured, target, whether it holds)."""
    converged = [run for run in runs if run.converged]
    usual = [run for run in runs if run.eps == 0.01 and run.p <= 2]
    shares = [
        ("Converged runs with true excess ≤ eps", [run.truth <= run.eps for run in converged], 0.995),
        ("Runs that converged", [run.converged for run in runs], 0.95),
        ("Runs with the estimate at or above the truth", [run.estimate >= run.truth for run in runs], 0.99),
        ("Two passes, at eps = 0.01 and p ≤ 2", [run.passes == 2 for run in usual], 0.8),
    ]
    rows = [
        (
            what,
            f"{np.mean(held):.2%} ({sum(held)} of {len(held)})",
            f"≥ {target:.1%}",
            np.mean(held) >= target,
        )
        for what, held, target in shares
    ]
    spare = np.median([run.passes - run.fewest for run in runs])
    return [
        *rows,
        ("Median passes beyond the fewest that would have met eps", f"{spare:g}", "≤ 1", spare <= 1),
    ]


def _by_matrix(runs):
    for name, group in itertools.groupby(runs, lambda run: run.matrix):
        group = list(group)
        ratios = [run.estimate / run.truth for run in group if run.truth > 1e-6 and run.p <= 2]
        passes = (
            f"{np.median([run.passes for run in group if (run.p, run.eps) == case]):g}"
            for case in ((1, 1e-2), (2, 1e-4), (np.inf, 1e-2), (np.inf, 1e-4))
        )
        low = sum(run.estimate < run.truth for run in group)
        yield name, *passes, f"{np.median(ratios):.1f}" if ratios else "–", low


def _work(name, seeds):
    A = zoo.MATRICES[name]()
    with threadpoolctl.threadpool_limits(1):
        runs = [] if A is None else runs_on(name, A, seeds)
    print(f"{name}: {len(runs) or 'absent, no'} runs", flush=True)
    for run in runs:
        if run.estimate < run.truth or not run.converged:
            print("   ", run, flush=True)
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--first-seed", type=int, default=100, help="the constants were tuned on seeds below 10"
    )
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with multiprocessing.get_context("spawn").Pool() as pool:
        runs = list(itertools.chain(*pool.starmap(_work, [(name, seeds) for name in zoo.MATRICES], 1)))
    promises = figures(runs)
    header = ["Matrix", "Passes: p=1, eps=0.01", "p=2, 1e-4", "p=∞, 0.01", "p=∞, 1e-4"]
    tables = [
        report.table(["", "Measured", "Target"], [row[:3] for row in promises]),
        report.table([*header, "Median estimate / truth, p ≤ 2", "Estimates too low"], _by_matrix(runs)),
    ]
    print(*tables, sep="\n\n")
    raise SystemExit(not all(row[3] for row in promises))


if __name__ == "__main__":
    main()
