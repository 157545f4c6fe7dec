"""The passes that `confidence=` and `start=` take, beside the ways without them.

DASK_SCHATTEN_DATA=path/to/data python benchmarks/savings.py [--write]
"""

import argparse
import functools

import numpy as np
import report
import zoo

import dask_schatten as ds

PUBLIC = "KOS", "pbmc68k", "illc1850"
SEEDS = range(5)
solve = functools.partial(ds.low_rank, k=zoo.K, method="sketch", progress=False)


def proving(A):
    for p in 1, 2, np.inf:
        own = [solve(A, p=p, confidence=0.999, seed=seed) for seed in SEEDS]
        assert all(result.converged for result in own)
        plain = solve(A, p=p)
        after = ds.certify(A, plain, exact=False, progress=False)
        unproved = " (not proved)" * (after.upper > 1 + plain.eps)
        yield f"**{max(result.passes for result in own)}** / {plain.passes} + {after.passes}{unproved}"


def warming(A):
    m, n = A.shape
    A, noise = A[np.random.default_rng(0).permutation(m)], np.random.default_rng(1).standard_normal((50, n))
    for eps in 1e-2, 1e-5:
        starts = None, solve(A[: m * 10 // 11], p=2, eps=eps), solve(noise)
        yield " / ".join(str(solve(A, p=2, eps=eps, start=start).passes) for start in starts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/certificate.md and docs/methods.md")
    write = parser.parse_args().write
    matrices = {name: zoo.MATRICES[name]() for name in (*PUBLIC, "power law 1/i", "geometric", "low step")}
    if any(A is None for A in matrices.values()):
        raise SystemExit("point DASK_SCHATTEN_DATA at the public data")
    header = ["With `confidence` / `low_rank` + `certify`", "p = 1", "p = 2", "p = ∞"]
    rows = [(name, *proving(matrices[name])) for name in PUBLIC]
    report.publish("certificate.md", "confidence", report.table(header, rows), write)
    header = ["Cold / warm / from noise", "eps = 0.01", "eps = 10⁻⁵"]
    rows = [(name, *warming(A)) for name, A in matrices.items()]
    report.publish("methods.md", "warm", report.table(header, rows), write)


if __name__ == "__main__":
    main()
