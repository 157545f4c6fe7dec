"""Rescaled rows of A, held in memory: SA for a sampling matrix S."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import adjoint, wide_dtype
from .standardization import Standardization


@dataclass(frozen=True)
class Sample:
    """Stands for diag(weights)·(rows − mean). Sparse rows stay sparse: their mean is a rank-one term."""

    indices: np.ndarray  # in A, rising
    weights: np.ndarray
    rows: Any  # a NumPy or CSR array, in double precision
    mean: np.ndarray | None

    @classmethod
    def standardized(
        cls, indices: np.ndarray, weights: np.ndarray, rows: Any, standard: Standardization, gain: float
    ) -> Sample:
        """The sample of the centred and scaled A, times `gain`, from rows less `standard.shift`."""
        factors = gain / (np.ones(rows.shape[1]) if standard.scale is None else standard.scale)
        rows, mean = rows.astype(wide_dtype(rows.dtype)), standard.remainder()
        if sp.issparse(rows):
            rows.data *= factors[rows.indices]
            return cls(indices, weights, rows, None if mean is None else mean * factors)
        if mean is not None:
            rows -= mean
        rows *= factors
        return cls(indices, weights, rows, None)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def columns(self) -> int:
        return int(self.rows.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.rows.dtype)

    def take(self, which: np.ndarray, chances: np.ndarray | float = 1.0) -> Sample:
        """These rows, rescaled for having been kept with these probabilities."""
        return Sample(
            self.indices[which], self.weights[which] / np.sqrt(chances), self.rows[which], self.mean
        )

    def times(self, X: Any) -> np.ndarray:
        """SA·X, dense."""
        product = _dense(self.rows @ X)
        if self.mean is not None:
            product = product - self.mean @ X
        return np.asarray(product * self.weights[:, None])

    def adjoint_times(self, W: np.ndarray) -> np.ndarray:
        """(SA)ᴴ·W."""
        W = (W * self.weights[:, None]).conj()
        product = self.rows.T @ W
        if self.mean is not None:
            product = product - np.outer(self.mean, W.sum(axis=0))
        return np.asarray(product.conj())

    def row_gram(self) -> np.ndarray:
        """SA·(SA)ᴴ."""
        G = _dense(self.rows @ adjoint(self.rows))
        if self.mean is not None:
            half = self.rows @ self.mean.conj() - np.vdot(self.mean, self.mean) / 2
            G = G - half[:, None] - half.conj()
        return np.asarray(G * np.outer(self.weights, self.weights))


def _dense(X: Any) -> np.ndarray:
    return np.asarray(X.toarray() if sp.issparse(X) else X)
