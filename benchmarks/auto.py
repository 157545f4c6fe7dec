"""Does method="auto" choose well? Times it beside "sketch" and "exact", on a random grid of jobs.

    python benchmarks/auto.py FOLDER [--seed N] [--write]

Every time is saved in FOLDER/auto-SEED.json, for fitting the cost model. Report another seed than those fitted on.
"""

import argparse
import itertools
import json
import tempfile
import time
import warnings
from pathlib import Path

import floors
import harness
import numpy as np
import report
import scipy.fft
import scipy.sparse as sp
import zarr

import dask_schatten as ds

TARGET, FAR = 1.3, 3
METHODS = "auto", "sketch", "exact"
SPECTRA = {
    "1/i": lambda i: 1 / i,
    "i^-0.4": lambda i: i**-0.4,
    "geometric": lambda i: 0.93**i + 1e-3,
    "30 above noise": lambda i: 1 + 10 * (i <= 30) / np.sqrt(i),
}
TOPICS = {"5 topics": 5, "30 topics": 30, "200 topics": 200}
REQUESTS = [
    {"p": 1, "eps": 1e-2},
    {"p": 1, "eps": 1e-3},
    {"p": 2, "eps": 1e-3},
    {"p": 2, "eps": 1e-4, "center": True, "component_tol": 1e-3},
    {"p": 2, "eps": 1e-2, "center": True, "component_tol": 1e-2},
]


def grid(seed, count):
    """The shapes, storages and requests take turns. The rest is drawn, with sizes uniform in their logarithm."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return int(np.exp(random.uniform(np.log(low), np.log(high))))

    kinds = itertools.product(("dense", "sparse", "Zarr", "sparse", "dense"), ("narrow", "square", "wide"))
    for index, (storage, form) in zip(range(count), itertools.cycle(kinds)):
        sparse = storage == "sparse"
        if form == "square":
            short = between(300, 4000 if sparse else 2500)
            long = int(short * random.uniform(1, 1.8))
        else:
            short = between(200, 3000) if sparse else between(40, 1500)
            long = between(max(5000, 4 * short), 100_000 if sparse else min(200_000, 20_000_000 // short))
        ranks = [k for k in (5, 10, 20, 50, 100) if 3 * k <= short]
        yield {
            "shape": (short, long) if form == "wide" else (long, short),
            "storage": storage,
            "entries": between(max(3 * long, short * long // 500), min(short * long // 5, 4_000_000))
            if sparse
            else short * long,
            "dtype": str(random.choice(["float32", "float32", "float64"])),
            "spectrum": str(random.choice(list(TOPICS if sparse else SPECTRA))),
            "k": int(random.choice(ranks)),
            "options": REQUESTS[(index + index // 15) % len(REQUESTS)],
        }


def matrix(case, random, scratch):
    (m, n), dtype = case["shape"], case["dtype"]
    if case["storage"] == "sparse":  # Zipf words, from a vocabulary that each topic shuffles
        vocabularies = np.stack([random.permutation(n) for _ in range(TOPICS[case["spectrum"]])])
        rows, topics = random.integers(m, size=case["entries"]), random.integers(len(vocabularies), size=m)
        words = vocabularies[topics[rows], ((n + 1) ** random.random(len(rows))).astype(int) - 1]
        return sp.csr_array((np.ones(len(rows), dtype), (rows, words)), shape=(m, n)).log1p()
    A = random.standard_normal((max(m, n), min(m, n)), np.float32)
    A *= SPECTRA[case["spectrum"]](np.arange(1, min(m, n) + 1))
    A = scipy.fft.dct(A, norm="ortho")  # a cheap rotation
    A = np.ascontiguousarray(A if m >= n else A.T, dtype)
    if case["storage"] == "dense":
        return A
    zarr.create_array(scratch, data=A, chunks=(-(-m // 8), n), overwrite=True)
    return scratch


def _least_for_exact(case):
    """Seconds at the CPU's peak in float32, to make a dense Gram matrix and to bring it to tridiagonal form."""
    short = min(case["shape"])
    return (4 / 3 * short**3 + (case["storage"] != "sparse") * short * case["entries"]) / floors.dense_rate()


def _lap(A, case, method):
    started = time.perf_counter()
    result = ds.low_rank(A, case["k"], method=method, **case["options"])
    result.Y.compute()
    return time.perf_counter() - started, result


def measure(A, case):
    """Each method's times, in turn: 3 to 15 rounds. One that is far behind the best drops out after two."""
    runs, live, started = {}, list(METHODS), time.perf_counter()
    for round_ in range(15):
        for method in list(live):
            best = min((min(run["seconds"]) for run in runs.values() if run["converged"]), default=np.inf)
            if method == "exact" != runs["auto"]["method"] and _least_for_exact(case) > FAR * best:
                live.remove(method)
                continue
            seconds, result = _lap(A, case, method)
            facts = {name: getattr(result, name) for name in ("method", "passes", "sizes", "converged")}
            runs.setdefault(method, {"seconds": [], **facts})["seconds"].append(seconds)
            if method != "auto" and (round_ or seconds > 2) and min(runs[method]["seconds"]) > FAR * best:
                live.remove(method)
        if round_ >= 2 and time.perf_counter() - started > 1.5:
            break
    return runs


def _ratio(runs):
    """Of the least times. "auto" does the same work as the method that it chose, so their runs count together."""
    chosen = [run for run in runs.values() if run["method"] == runs["auto"]["method"]]
    rivals = chosen + [run for run in runs.values() if run["converged"]]
    own, best = (min(min(run["seconds"]) for run in group) for group in (chosen, rivals))
    return own / best


def _described(case):
    (m, n), options = case["shape"], ", ".join(f"{name}={value}" for name, value in case["options"].items())
    filled = f" ({case['entries'] / m / n:.1%})" * (case["storage"] == "sparse")
    return f"{m:,} × {n:,} {case['storage']}{filled} {case['dtype']}, {case['spectrum']}, k={case['k']}, {options}"


def _warm_up():
    A = np.random.default_rng(0).standard_normal((200, 5000))
    for dtype, kind, B, method in itertools.product("fd", (np.array, sp.csr_array), (A, A.T), METHODS[1:]):
        ds.low_rank(kind(B * (B > 1), dtype=dtype), 5, method=method, eps=0.1, center=True).Y.compute()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=45)
    parser.add_argument("--write", action="store_true", help="rewrite the figures in docs/performance.md")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ds.ConvergenceWarning)
    _warm_up()
    cases = list(grid(given.seed, given.cases))
    with (
        tempfile.TemporaryDirectory(dir=given.folder) as scratch,
        harness.stolen("auto"),
    ):
        for index, case in enumerate(cases):
            A = matrix(case, np.random.default_rng([given.seed, index]), f"{scratch}/{index}.zarr")
            case["entries"] = getattr(A, "nnz", case["entries"])  # repeated words are one entry
            case["runs"] = runs = measure(A, case)
            case["ratio"] = _ratio(runs)
            times = ", ".join(
                f"{method} {min(runs[method]['seconds']):.3f} s in {runs[method]['passes']}"
                if method in runs
                else f"{method} skipped"
                for method in METHODS
            )
            print(
                f"{_described(case)}\n  {case['ratio']:.2f}×, chose {runs['auto']['method']}: {times}",
                flush=True,
            )
            (given.folder / f"auto-{given.seed}.json").write_text(json.dumps(cases[: index + 1], indent=1))
    ratios, worst = np.array([case["ratio"] for case in cases]), max(cases, key=lambda case: case["ratio"])
    row = [
        f"{len(cases)}, of seed {given.seed}",
        f"{np.median(ratios):.2f}",
        f"{ratios.max():.2f}",
        np.count_nonzero(ratios > TARGET),
        f"{_described(worst)}: chose `{worst['runs']['auto']['method']}`",
    ]
    header = ["Jobs", "Median ratio", "Worst ratio", f"Jobs over the target of {TARGET}", "The worst job"]
    report.publish("performance.md", "auto", report.table(header, [row]), given.write)


if __name__ == "__main__":
    main()
