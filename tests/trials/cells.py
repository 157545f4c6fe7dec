"""Simulated raw counts in .h5ad files, a job on them, and the matrix that the job should have factored."""

import anndata
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp

CELLS, GENES, CHOSEN, K, EPS = 40_000, 8000, 400, 20, 1e-5


def write_sample(path, seed):
    """Twelve cell types. It returns the chosen genes, normalised and logged, in double precision."""
    rates = np.random.default_rng(0).lognormal(0, 1, (13, GENES))
    rates = np.cumsum(rates[0] * rates[1:] ** 0.7, axis=1)
    tables = np.stack([np.searchsorted(r / r[-1], (np.arange(2**16) + 0.5) / 2**16) for r in rates])
    random, depth = np.random.default_rng(seed), 700
    genes = np.sort(
        tables.astype(np.int16)[
            random.integers(12, size=(CELLS, 1)), random.integers(2**16, size=(CELLS, depth))
        ]
    )
    X = sp.csr_matrix(
        (np.ones(genes.size, np.float32), genes.ravel(), np.arange(CELLS + 1) * depth), (CELLS, GENES)
    )
    X.sum_duplicates()
    chosen = np.arange(GENES) % (GENES // CHOSEN) == 0
    obs = pd.DataFrame(index=pd.Index([f"sample{seed}-cell{i}" for i in range(CELLS)], dtype=object))
    var = pd.DataFrame(
        {"highly_variable": chosen}, pd.Index([f"gene{i}" for i in range(GENES)], dtype=object)
    )
    anndata.AnnData(X, obs, var).write_h5ad(path, compression="gzip", compression_opts=1)
    return np.log1p(X[:, chosen].toarray().astype(float) * 1e4 / depth)


class Judge:
    def __init__(self, logged):
        self.A = (logged - logged.mean(axis=0)) / logged.std(axis=0)
        self.optimum = np.linalg.norm(scipy.linalg.svdvals(self.A)[K:])

    def check(self, result):
        Y, Z = np.asarray(result.Y, float), result.Z.astype(float)
        excess = np.linalg.norm(self.A - Y @ Z.T) / self.optimum - 1
        assert result.converged and -1e-9 < excess <= EPS, excess
