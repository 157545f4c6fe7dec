"""Whether certificates hold the true ratio, and estimated norms the true norm, on the named matrices.

DASK_SCHATTEN_DATA=folder python benchmarks/certificate.py {bounds,norms} [--seeds 5] [--only NAME]
"""

import argparse
import math
import warnings

import numpy as np
import scipy.sparse as sp
from zoo import MATRICES, K

import dask_schatten as ds

ORDERS = (1, 2, 4, math.inf)
NORMS = {
    "p=1": (1, None),
    "p=3": (3, None),
    "p=50": (50, None),
    "p=∞": (math.inf, None),
    "p=1, r=20": (1, 20),
}


def dense(A):
    return (A.toarray() if sp.issparse(A) else A).astype(float)


def singular_values(X):
    """LAPACK's SVD or, for the larger matrices, whose leading values are close together, its faster `eigh`."""
    if min(X.shape) < 3000:
        return np.linalg.svd(X, compute_uv=False)
    return np.sqrt(np.linalg.eigvalsh(X @ X.T if len(X) < X.shape[1] else X.T @ X).clip(min=0))[::-1]


def norm(values, p):
    return values[0] * np.linalg.norm(values / values[0], p)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def bounds(matrices, seeds):
    """The factors are `low_rank`'s at its defaults for each p; the seed is the certificate's."""
    header("matrix", *(f"p={p:g}".replace("inf", "∞") for p in ORDERS), "passes", "held")
    for name, A in matrices:
        optimum, cells, passes, held = singular_values(dense(A))[K:], [], [], 0
        for p in ORDERS:
            result = ds.low_rank(A, K, p=p, method="sketch", progress=False)
            error = singular_values(dense(A) - dense(result.Y.compute()) @ dense(result.Z).T)
            truth = norm(error, p) / norm(optimum, p)
            found = [ds.certify(A, result, exact=False, seed=seed, progress=False) for seed in range(seeds)]
            held += sum(c.lower - 1e-9 <= truth <= c.upper + 1e-9 for c in found)  # LAPACK's own rounding
            passes += [c.passes for c in found]
            cells.append(f"{truth:.4f} ≤ {max(c.upper for c in found):.4f}")
        row(name, *cells, f"{min(passes)}–{max(passes)}", f"{held}/{len(passes)}")


def norms(matrices, seeds):
    """Cells are the median relative standard error."""
    header("matrix", *NORMS, "within 2 s.e.", "within 3 s.e.")
    for name, A in matrices:
        values, cells, misses = singular_values(dense(A)), [], []
        for p, r in NORMS.values():
            truth = norm(values[:r], p)
            found = [
                ds.ky_fan_norm(A, p, r or min(A.shape), exact=False, seed=seed, progress=False)
                for seed in range(seeds)
            ]
            misses += [(abs(x - truth) - 1e-13 * truth) / x.standard_error for x in found]
            cells.append(f"{np.median([x.standard_error for x in found]) / truth:.0e}")
        row(name, *cells, *(f"{sum(z <= most for z in misses)}/{len(misses)}" for most in (2, 3)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["bounds", "norms"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", action="append", choices=list(MATRICES), metavar="NAME")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ds.ConvergenceWarning)
    made = ((name, MATRICES[name]()) for name in arguments.only or MATRICES)
    table = bounds if arguments.table == "bounds" else norms
    table(((name, A) for name, A in made if A is not None), arguments.seeds)


if __name__ == "__main__":
    main()
