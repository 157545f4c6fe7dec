"""The true excess of any tool's factors on the large workloads, in double precision with LAPACK and ARPACK."""

from pathlib import Path

import numpy as np
import scipy.sparse.linalg
import zarr
from workloads import load_sparse


def _remembered(path, name, compute):
    file = Path(f"{path}.{name}.npy")
    if not file.exists():
        np.save(file, compute())
    return np.load(file)


class DenseJudge:
    """Any p, from the eigenvalues of the residual's Gram matrix."""

    def __init__(self, path):
        array = zarr.open_array(path, mode="r")[...]
        self.wide = array.shape[0] < array.shape[1]
        self.array = array.T if self.wide else array
        self.gram = _remembered(path, "gram", lambda: sum(block.T @ block for _, block in self._blocks()))
        self.values = np.sqrt(np.linalg.eigvalsh(self.gram).clip(min=0))[::-1]

    def _blocks(self):
        for start in range(0, len(self.array), 500):
            yield slice(start, start + 500), self.array[start : start + 500].astype(float)

    def excess(self, Y, Z, p):
        Y, Z = (np.asarray(X, float) for X in ((Z, Y) if self.wide else (Y, Z)))
        cross = sum(block.T @ Y[rows] for rows, block in self._blocks()) @ Z.T
        residual = np.sqrt(np.linalg.eigvalsh(self.gram - cross - cross.T + Z @ (Y.T @ Y) @ Z.T).clip(min=0))
        return np.linalg.norm(residual, p) / np.linalg.norm(self.values[Z.shape[1] :], p) - 1


class SparseJudge:
    """p = 2, from the Frobenius norm and the leading singular values to full accuracy."""

    def __init__(self, path, k):
        self.A = A = load_sparse(path).astype(float)
        self.total, n = A.data @ A.data, A.shape[1]
        gram = scipy.sparse.linalg.LinearOperator((n, n), lambda x: A.T @ (A @ x), dtype=float)

        def leading():
            return scipy.sparse.linalg.eigsh(gram, k, ncv=k + 80, tol=1e-9, return_eigenvectors=False)

        self.optimum = self.total - _remembered(path, f"top{k}", leading).sum()

    def excess(self, Y, Z, p=2):
        assert p == 2
        Y, Z = np.asarray(Y, float), np.asarray(Z, float)
        error = self.total - 2 * np.sum((self.A @ Z) * Y) + np.sum((Y.T @ Y) * (Z.T @ Z))
        return np.sqrt(error / self.optimum) - 1
