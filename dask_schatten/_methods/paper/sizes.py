"""The parameters of Algorithm 1, and the calibrated sizes that follow from them. See docs/algorithm.md."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..losses import Objective
from .ridge_sampling import ROWS_PER_RANK

_STEEPEST = 8.0


@dataclass(frozen=True)
class Target:
    """Rank k to within 1 + eps in the Schatten p-norm, for a matrix with n singular values."""

    k: int
    eps: float
    p: float
    n: int

    @property
    def etas(self) -> tuple[float, float]:
        """Lines 1 to 5, with unit constants. At p = ∞ they are the limits."""
        k, eps, p, n = self.k, self.eps, self.p, self.n
        if p < 2:
            return (eps**2 / k) ** (2 / p), eps**2 / k ** (2 / p - 1)
        return eps ** (1 + 2 / p) / (k ** (2 / p) * n ** (1 - 2 / p)), eps**2 / n ** (1 - 2 / p)

    @property
    def _factor(self) -> float:
        """The calibrated constant. Hölder's inequality leaves slack above p = 2, so it falls until p = 4."""
        return 8 / min(4.0, max(2.0, self.p))

    @property
    def _sharpness(self) -> float:
        """Beyond p = 4 the sizes grow again, until the norm sees only the largest singular value."""
        return min(max(1.0, self.p / 4), 1 / self.eps)

    @property
    def sample_rows(self) -> int:
        """The lemma asks for K·log(K)/eps² rows, with K = k + eps/η₁. Below p = 2, that of p = 2 is enough."""
        K = self.k + _ratio(self.eps, self.etas[0] ** min(1.0, self.p / 2))
        return _count(max(self._factor * K * self._sharpness**2, ROWS_PER_RANK * self.k))

    @property
    def regression_columns(self) -> int:
        """The lemma asks for k/η₂. The error that R adds is orthogonal to the rest, which saves a factor eps."""
        columns = self._factor * self.k * _ratio(self.eps, self.etas[1]) * self._sharpness
        return _count(max(columns, self.k * (self.k + 8)))  # any fewer, and heavy rows of Z often collide


def _ratio(eps: float, eta: float) -> float:
    return eps / eta if eta else math.inf


def _count(size: float) -> int:
    return math.ceil(round(min(size, 2.0**53), 6))


def target(
    k: int, eps: float, objective: Objective, n: int, low: float = 1e-30, high: float = 1e30
) -> Target:
    """A loss that grows like x^α on the singular values from `low` to `high` is as hard as ‖·‖_α to the α."""
    if objective.loss is None:
        return Target(k, eps, objective.p, n)
    alpha = _growth(objective, low, high)
    return Target(k, math.expm1(math.log1p(eps) / alpha), alpha, n)


def _growth(objective: Objective, low: float, high: float) -> float:
    """α of the paper's condition (a): the steepest slope of log φ against log x, taken over doublings."""
    x = low * 2.0 ** np.arange(max(1, math.ceil(math.log2(high / low))) + 1)
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log2(objective.terms(x, 1.0)))
    return round(float(np.clip(slopes[np.isfinite(slopes)].max(initial=1.0), 1.0, _STEEPEST)), 1)
