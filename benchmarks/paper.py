"""Both tables of Li and Woodruff's experiments: error in the nuclear norm, and time beside the full SVD.

DASK_SCHATTEN_DATA=FOLDER python benchmarks/paper.py [--runs 50] [--write]

It exits with an error if "countsketch" is not within 20% of the published errors.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse as sp
import zoo
from report import machine, publish

import dask_schatten as ds

RANKS = (5, 10, 20)
PUBLISHED = {"Synthetic": (0.00372, 0.00377, 0.00486), "KOS": (0.0149, 0.0145, 0.0132)}
# At the default eps, Algorithm 1 would take every row of these small matrices.
METHODS = {
    '`"countsketch"`': {"method": "countsketch"},
    '`"li-woodruff"`, eps=0.05': {"method": "li-woodruff", "eps": 0.05},
    "default": {},
}


class NuclearError:
    """‖A − Y·Zᵀ‖₁ from one SVD of A, which has no more rows than columns.

    In the basis of A's left singular vectors, the residual's Gram matrix is M = Σ² − FFᵀ + DDᵀ, with
    F = AZ and D = Y − AZ. Then tr √M = tr Σ + (1/π)∫₀^∞ log(det(M + t²)/det(Σ² + t²)) dt, and the ratio
    is a determinant of size 2k. The trapezoid rule in log t converges geometrically.
    """

    def __init__(self, A, U, values):
        self.A, self.U, self.values = A, U, values

    def __call__(self, Y, Z):
        AZ, step = self.A @ Z, 0.5
        V, signs = self.U.T @ np.hstack([AZ, Y - AZ]), np.repeat([-1.0, 1.0], Z.shape[1])
        t = self.values[0] * np.exp(np.arange(-16, 16, step))
        logs = [np.linalg.slogdet(np.diag(signs) + V.T / (self.values**2 + x**2) @ V)[1] for x in t]
        return self.values.sum() + step * (t @ logs) / np.pi


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def factors(A, k, **options):
    result = ds.low_rank(A, k, progress=False, **options)
    return result.Y.compute(), result


def row(name, cells):
    return f"| {name} | {' | '.join(cells)} |"


def table(name, A, runs, svd_runs):
    """The table's lines, and the median errors of "countsketch"."""
    full, svd_times = A.toarray(), []
    for _ in range(svd_runs):
        (U, values, _), seconds = timed(np.linalg.svd, full, full_matrices=False)
        svd_times.append(seconds)
    nuclear, errors, times, sizes = NuclearError(A, U, values), {}, {}, []
    for label, options in METHODS.items():
        factors(A, RANKS[0], **options)  # loads the compiled kernels
        for k in RANKS:
            # All runs are timed before any is judged, so that the judge's BLAS threads are not in their way.
            done = [timed(factors, A, k, seed=seed, **options) for seed in range(runs)]
            times[label, k] = np.median([seconds for _, seconds in done])
            errors[label, k] = np.median([nuclear(Y, r.Z) for (Y, r), _ in done]) / values[k:].sum() - 1
            if options.get("method") == "li-woodruff":
                Y, result = done[0][0]
                sizes.append(result.sizes)
    direct = np.linalg.svd(full - Y @ result.Z.T, compute_uv=False).sum()
    if abs(nuclear(Y, result.Z) / direct - 1) > 1e-6:
        raise SystemExit(f"the quick nuclear norm is {nuclear(Y, result.Z)}, but the SVD gives {direct}")

    def reduced(found):
        names = {"S": "sample_rows", "T": "embedding_columns", "R": "regression_columns"}
        return ", ".join("–" if key in found["identity"] else str(found[size]) for key, size in names.items())

    lines = [
        row(f"{name}, {A.shape[0]} × {A.shape[1]}", [f"k = {k}" for k in RANKS]),
        "|---|---|---|---|",
        row("excess: published ε₁", map(str, PUBLISHED[name])),
        *(row(f"excess: {label}", [f"{errors[label, k]:.3g}" for k in RANKS]) for label in METHODS),
        *(row(f"seconds: {label}", [f"{times[label, k]:.3f}" for k in RANKS]) for label in METHODS),
        row("seconds: full SVD", [f"{np.median(svd_times):.1f}"] * len(RANKS)),
        row('s, t, r of `"li-woodruff"` (– is an identity)', map(reduced, sizes)),
    ]
    return lines, np.array([errors['`"countsketch"`', k] for k in RANKS])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--svd-runs", type=int, default=1)
    parser.add_argument("--write", action="store_true", help="put the tables into docs/algorithm.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ds.ConvergenceWarning)
    kos = zoo.MATRICES["KOS"]()
    if kos is None:
        raise SystemExit(
            "KOS is absent; set DASK_SCHATTEN_DATA to a folder with bagofwords/docword.kos.txt.gz"
        )
    synthetic = sp.random_array((3000, 3000), density=0.05, format="csr", rng=np.random.default_rng(0))
    lines = [
        f"`python benchmarks/paper.py --runs {arguments.runs} --svd-runs {arguments.svd_runs}`: "
        f"medians, on {machine()}."
    ]
    far = []
    for name, A in {"Synthetic": synthetic, "KOS": kos}.items():
        found, errors = table(name, A, arguments.runs, arguments.svd_runs)
        lines += ["", *found]
        far += [name] if (np.abs(errors / PUBLISHED[name] - 1) > 0.2).any() else []
    publish("algorithm.md", "paper", "\n".join(lines), arguments.write)
    if far:
        raise SystemExit(f'"countsketch" is over 20% from the published errors on {" and ".join(far)}')


if __name__ == "__main__":
    main()
