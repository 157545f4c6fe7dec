"""How close the default sizes of method="li-woodruff" come to eps, on matrices chosen to be hard for it.

python benchmarks/paper_calibration.py [--seeds 20] [--write]
"""

import argparse
import warnings

import numpy as np
import scipy.sparse as sp
from report import publish

import dask_schatten as ds

K, ROWS, COLUMNS = 3, 600, 3000


def matrices():
    """Sparse and wide, so that S, T and R all have something to reduce."""
    random, i = np.random.default_rng(0), np.arange(1, ROWS + 1)

    def mixed(values):
        """These singular values, with each vector spread over 50 rows or 250 columns."""
        left, right = (
            sp.block_diag([np.linalg.qr(random.standard_normal((size, 50)))[0] for _ in range(ROWS // 50)])
            for size in (50, 50 * COLUMNS // ROWS)
        )
        return left @ sp.diags_array(random.permutation(values)) @ right.T

    noise = sp.random_array((ROWS, COLUMNS), density=0.01, rng=random, data_sampler=random.standard_normal)
    found = {f"step of {step}": mixed(np.where(i <= K, step, 1.0)) for step in (1.5, 3, 6, 30)}
    found |= {
        "power law": mixed(1 / i),
        "geometric": mixed(0.8**i),
        "noise": noise,
        "heavy rows": sp.diags_array(1 + 300 / random.permutation(i) ** 2) @ noise,
        "heavy columns": noise @ sp.diags_array(1 + 300 / np.arange(1, COLUMNS + 1) ** 2),
        "diagonal": sp.diags_array(np.where(i <= K, 10, np.where(i <= 20, 1, 0.01)), shape=(ROWS, COLUMNS)),
    }
    return {name: sp.csr_array(A) for name, A in found.items()}


def excess(A, gram, optimum, result):
    """By LAPACK, from the residual's Gram matrix AAᵀ − (AZ)(AZ)ᵀ + (Y − AZ)(Y − AZ)ᵀ."""
    AZ = A @ result.Z
    allowance = result.Y.compute() - AZ
    values = np.sqrt(np.linalg.eigvalsh(gram - AZ @ AZ.T + allowance @ allowance.T).clip(min=0))
    return np.linalg.norm(values, result.p) / np.linalg.norm(optimum, result.p) - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--write", action="store_true", help="put the table into docs/algorithm.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ds.ConvergenceWarning)
    cases = []
    for name, A in matrices().items():
        gram = (A @ A.T).toarray()
        cases.append((name, A, gram, np.sqrt(np.linalg.eigvalsh(gram).clip(min=0))[:-K]))
    lines = [
        f"`python benchmarks/paper_calibration.py --seeds {arguments.seeds}`: k = {K}, on {len(cases)} sparse "
        f"{ROWS} × {COLUMNS} matrices.",
        "",
        "| p | eps | s | t | r | runs within eps | hardest matrix | its median excess | estimate ≥ excess |",
        "|---|---|---|---|---|---|---|---|---|",
    ]
    for p, eps in [(p, eps) for p in (1, 1.5, 2, 3, 4) for eps in (0.3, 0.1)]:
        errors, covered = {name: [] for name, *_ in cases}, 0
        for name, A, gram, optimum in cases:
            for seed in range(arguments.seeds):
                result = ds.low_rank(A, K, p=p, eps=eps, method="li-woodruff", seed=seed, progress=False)
                errors[name].append(excess(A, gram, optimum, result))
                covered += result.error_estimate >= errors[name][-1] - 1e-6  # the Gram matrix's own rounding
        sizes = [result.sizes[name] for name in ("sample_rows", "embedding_columns", "regression_columns")]
        hardest, runs = max(errors, key=lambda name: np.median(errors[name])), len(cases) * arguments.seeds
        within = sum(error <= eps for found in errors.values() for error in found)
        cells = [p, eps, *sizes, f"{within}/{runs}", hardest, f"{np.median(errors[hardest]):.2g}"]
        lines.append(f"| {' | '.join(map(str, cells))} | {covered}/{runs} |")
    publish("algorithm.md", "calibration", "\n".join(lines), arguments.write)


if __name__ == "__main__":
    main()
