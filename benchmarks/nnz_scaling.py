"""Time against the number of non-zeros, over a tenfold range at a fixed shape.

python benchmarks/nnz_scaling.py [--rows 400000] [--write]
"""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse as sp
from report import machine, publish

import dask_schatten as ds

COLUMNS, K, EPS = 20_000, 10, 0.1
ROW_ENTRIES = (20, 40, 80, 140, 200)
METHODS = ("li-woodruff", "countsketch", "sketch")


def matrix(rows, entries):
    """Each row has one entry in each of `entries` bands of columns, and the columns fall in weight."""
    random, band = np.random.default_rng(0), COLUMNS // entries
    columns = random.integers(band, size=(rows, entries), dtype=np.int32)
    columns += band * np.arange(entries, dtype=np.int32)
    values = random.random((rows, entries), np.float32)
    values *= (np.arange(1, COLUMNS + 1, dtype=np.float32) ** -0.5)[columns]
    indptr = np.arange(rows + 1, dtype=np.int32 if rows * entries < 2**31 else np.int64) * entries
    return sp.csr_array((values.ravel(), columns.ravel(), indptr), shape=(rows, COLUMNS))


def measure(A, method, runs):
    times = []
    for _ in range(runs + 1):  # the first loads the compiled kernels
        start = time.perf_counter()
        result = ds.low_rank(A, K, eps=EPS, method=method, progress=False)
        times.append(time.perf_counter() - start)
    return np.median(times[1:]), result.passes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="put the table into docs/algorithm.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ds.ConvergenceWarning)
    millions, found = np.array(ROW_ENTRIES) * arguments.rows / 1e6, []
    for entries in ROW_ENTRIES:
        A = matrix(arguments.rows, entries)
        found.append([measure(A, method, arguments.runs) for method in METHODS])
    seconds = np.array(found)[..., 0].T
    fits = [np.polyfit(millions, times, 1) for times in seconds]
    misses = [
        np.abs(np.polyval(fit, millions) / times - 1).max() for fit, times in zip(fits, seconds, strict=True)
    ]
    rows = [
        ["non-zeros", *(f'`"{method}"`' for method in METHODS)],
        ["---"] * (1 + len(METHODS)),
        *(
            [f"{count:g} million", *(f"{time:.2f} s, {passes} passes" for time, passes in cells)]
            for count, cells in zip(millions, found, strict=True)
        ),
        ["fitted line", *(f"{fixed:.2f} s + {1000 * slope:.1f} ns each" for slope, fixed in fits)],
        ["furthest from the line", *(f"{miss:.0%}" for miss in misses)],
    ]
    heading = (
        f"`python benchmarks/nnz_scaling.py --rows {arguments.rows} --runs {arguments.runs}`: medians for "
        f"{COLUMNS:,} columns of float32 in memory, k = {K}, p = 1, eps = {EPS}, on {machine()}."
    )
    publish(
        "algorithm.md",
        "nnz",
        "\n".join([heading, "", *(f"| {' | '.join(cells)} |" for cells in rows)]),
        arguments.write,
    )


if __name__ == "__main__":
    main()
