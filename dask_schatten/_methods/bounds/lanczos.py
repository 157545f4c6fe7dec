"""Many Lanczos recurrences side by side, one for each column, and what their coefficients prove.

Only two vectors of each are kept. Neither the ceiling nor the quadrature needs them to stay orthogonal.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaincinv


def gaussian(random: np.random.Generator, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    X = random.standard_normal(shape)
    return X + 1j * random.standard_normal(shape) if dtype.kind == "c" else X


class Lanczos:
    """For a Hermitian H: multiply `pending` by H, and `absorb` the product."""

    def __init__(self, start: np.ndarray) -> None:
        self.lengths = np.linalg.norm(start, axis=0)
        self.pending = start / np.where(self.lengths > 0, self.lengths, 1)
        self._previous = np.zeros_like(self.pending)
        self._alpha, self._beta = np.zeros((2, start.shape[1], 0))

    @property
    def steps(self) -> int:
        return int(self._alpha.shape[1])

    def absorb(self, product: np.ndarray) -> None:
        W = product - self._previous * self._beta[:, -1] if self.steps else product.copy()
        alpha = np.einsum("ij,ij->j", self.pending.conj(), W).real
        W -= self.pending * alpha
        beta = np.linalg.norm(W, axis=0)
        self._previous, self.pending = self.pending, W / np.where(beta > 0, beta, 1)
        self._alpha, self._beta = np.column_stack([self._alpha, alpha]), np.column_stack([self._beta, beta])

    def _tridiagonal(self, alpha: np.ndarray) -> np.ndarray:
        """The lower triangles, which are all that `eigh` reads."""
        i = np.arange(alpha.shape[1])
        T = np.zeros((len(alpha), len(i), len(i)))
        T[:, i, i], T[:, i[1:], i[:-1]] = alpha, self._beta[:, : len(i) - 1]
        return T

    def largest(self) -> float:
        """The largest Ritz value, which is at most λmax(H)."""
        return float(np.linalg.eigvalsh(self._tridiagonal(self._alpha)).max())

    def ceiling(self, risk: float, noise: float) -> float:
        """A bound on λmax(H), if the start was Gaussian. `noise` is a product's error along one direction.

        With u the top eigenvector, |uᴴg| ≤ ‖g‖ / |φ(λmax)| for the Lanczos polynomial φ of each start g,
        while Σ|uᴴg|² is χ². The bounds of all steps fail on the same event, of probability `risk`.
        """
        ritz = np.linalg.eigvalsh(self._tridiagonal(self._alpha))
        freedom = len(ritz) * (2 if self.pending.dtype.kind == "c" else 1)
        quantile, top = 2 * gammaincinv(freedom / 2, risk), float(ritz.max())
        below = top - ritz
        with np.errstate(divide="ignore"):
            log_beta = np.log(self._beta).sum(axis=1)

        def possible(gap: float) -> bool:
            overlap = np.exp(np.minimum(0, log_beta - np.log(below + gap).sum(axis=1)))
            overlap += noise * math.sqrt(self.steps) / (below[:, -1] + gap)
            return bool(np.sum((self.lengths * np.minimum(1, overlap)) ** 2) >= quantile)

        high = max(abs(top), float(self._beta.max()), noise, 1e-100)
        low = 1e-15 * high
        while possible(high):
            low, high = high, 4 * high
        for _ in range(20):
            gap = math.sqrt(low * high)
            low, high = (gap, high) if possible(gap) else (low, gap)
        return top + high

    def trace_floor(self, power: float, top: float, risk: float, margin: float) -> float:
        """A lower bound on tr (H + margin)^power, for a power below 1, if no eigenvalue of that sum exceeds `top`.

        The Radau rule is below each quadratic form, and Laurent and Massart bound how far their mean can exceed
        the trace. That event, of probability `risk`, is again the same for all steps.
        """
        nodes, weights = self.radau(margin)
        freedom = len(nodes) * (2 if self.pending.dtype.kind == "c" else 1)
        mean = float(np.sum(weights * (nodes + margin).clip(0, top) ** power)) / freedom
        scatter = top**power * -math.log(risk) / freedom
        return (math.sqrt(mean - scatter) - math.sqrt(scatter)) ** 2 if mean > 2 * scatter else 0.0

    def gauss(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights, a row for each start g, with gᴴ·f(H)·g ≈ Σ weight·f(node)."""
        return self._rule(self._alpha)

    def radau(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The rule with one more node, fixed at −margin. H must be positive semidefinite to that margin."""
        pivot = np.maximum(self._alpha[:, 0] + margin, margin)
        for i in range(1, self.steps):
            pivot = np.maximum(self._alpha[:, i] + margin - self._beta[:, i - 1] ** 2 / pivot, margin)
        return self._rule(np.column_stack([self._alpha, self._beta[:, -1] ** 2 / pivot - margin]))

    def _rule(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, vectors = np.linalg.eigh(self._tridiagonal(alpha))
        return nodes, (vectors[:, 0] * self.lengths[:, None]) ** 2
