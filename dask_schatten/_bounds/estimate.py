"""A conservative estimate of the excess, from what the passes have shown. See docs/accuracy.md.

Given B = WᴴA and ρ ≥ ‖A − WB‖₂, the Gram matrix of A lies between BᴴB and BᴴB + ρ²(I − QQᴴ). The
upper end is the least favourable matrix that agrees with all that was seen, and the factors are
judged against it. Only ρ, and the size of the unseen tail, are guessed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.arrays import adjoint
from .._losses import Objective
from .krylov import Krylov, Ritz

_VISIBILITY = 0.5  # the share of its expected overlap with the start that a direction is assumed to have
_RESOLVED = 0.75  # of the block: Ritz values before this are taken as found unless their residuals say not


@dataclass(frozen=True)
class ErrorModel:
    """All that the estimate needs, for any rank and objective. Lengths are in units of `unit`."""

    values: np.ndarray  # singular values of B
    outside: np.ndarray  # Q₊ᴴ, in a basis that starts with B's right singular vectors
    rho: float  # the largest singular value outside B, estimated from above
    typical: float  # where the rest of the spectrum carries its mass, estimated from above
    tail_mass: float  # Σσ² outside B, estimated from below
    tail_count: int  # how many singular values can be outside B
    precision: float
    raw_norm: float
    unit: float
    # For factors other than B's own truncation: X and Z of Y = A·X, in the same basis and inside Q.
    X: np.ndarray | None = None
    Z: np.ndarray | None = None

    @property
    def floor(self) -> float:
        return rounding_floor(self.precision, self.raw_norm)

    def excess(self, k: int, objective: Objective) -> tuple[float, float]:
        """The estimate for the first k components, in two parts: from the subspace, and from rounding."""
        following = float(self.values[k]) if k < len(self.values) else 0.0
        if self.outside.size == 0 and self.rho == 0 and self.X is None:
            spectra = [(self.values[k:], self.values)]
        else:
            B = self.values[:, None] * np.eye(len(self.values), self.outside.shape[1])
            residual = (
                B[k:] if self.X is None or self.Z is None else B - B @ self.X[:, :k] @ adjoint(self.Z[:, :k])
            )
            # A loss may level off, and then weighs a low tail more than a high one.
            levels = [self.rho] if objective.loss is None else self.rho * 0.5 ** np.arange(0, 8, 1.5)
            spectra = [(self._spectrum(residual, x, k), self._spectrum(B, x, k)) for x in levels]
        error, upper = spectra[0]
        if max(following, self.rho) <= self.floor:  # the optimum is rounding; is the error too?
            return (0.0 if error.max(initial=0) <= 8 * self.floor else math.inf), 0.0
        if following == 0:
            return math.inf, 0.0
        slips = self.precision * (2 * self.raw_norm + 8 * self.values[:k])
        if objective.spectral:
            return max(0.0, error[0] / following - 1), math.hypot(1, slips.max() / following) - 1

        def total(values: np.ndarray) -> float:
            return self._total(objective, values, following)

        mass = self.tail_mass - float(np.sum(upper[:k] ** 2 - self.values[:k] ** 2))
        optimum = total(self.values[k:]) + self._tail(objective, mass, following)
        gain = max(total(error) - total(upper[k:]) for error, upper in spectra)
        rounding = max(total(slips), total(np.hypot(following, slips)) - k * total(np.array([following])))
        if not (0 < optimum < math.inf and math.isfinite(gain)):
            return (0.0 if gain == 0 else math.inf), 0.0
        return objective.excess(max(0.0, gain) / optimum), objective.excess(rounding / optimum)

    def _spectrum(self, top: np.ndarray, rho: float, k: int) -> np.ndarray:
        stack = np.vstack([top, rho * self.outside])
        seen = np.linalg.svd(stack, compute_uv=False) if stack.size else np.zeros(0)
        unseen = np.full(max(0, min(k + 1, self.tail_count - len(self.outside))), rho)
        return np.sort(np.concatenate([seen, unseen]))[::-1]

    def _total(self, objective: Objective, values: np.ndarray, reference: float) -> float:
        """Σ φ(σ) − φ(0). Leaving out φ(0) cancels it in a difference and only lowers the optimum."""
        terms = objective.terms(np.append(values, 0.0) * self.unit, reference * self.unit)
        return float(np.sum(terms[:-1] - terms[-1]))

    def _tail(self, objective: Objective, mass: float, reference: float) -> float:
        """The least that Σσ² = `mass`, spread over the singular values outside B, adds to the optimum."""
        if mass <= 0 or not self.tail_count:
            return 0.0
        flat = math.sqrt(mass / self.tail_count)
        x = np.geomspace(flat, max(flat, self.typical), 2 if objective.loss is None else 16)
        return mass * min(self._total(objective, level[None], reference) / level**2 for level in x)


def rounding_floor(precision: float, raw_norm: float) -> float:
    """Singular values below this cannot be told from the rounding of the products."""
    return 4 * precision * raw_norm


def exact_model(values: np.ndarray, precision: float, raw_norm: float) -> ErrorModel:
    """The model when the whole spectrum is known."""
    unit = raw_norm or 1.0
    return ErrorModel(values / unit, np.zeros((0, 0)), 0, 0, 0, 0, precision, raw_norm / unit, unit)


@dataclass(frozen=True)
class Evidence:
    """What the first pass showed, in the Krylov space's unit."""

    sketch_values: np.ndarray  # singular values of SA
    sketch_rows: int | None  # None if S is the identity
    norm: float
    raw_norm: float
    rank_limit: int
    precision: float


def krylov_model(space: Krylov, ritz: Ritz, evidence: Evidence, typical: float | None) -> ErrorModel:
    """`typical` comes from the first model of a run; later Ritz values say less about the bulk."""
    r, l = len(ritz.values), space.block
    squares, count = evidence.sketch_values**2, evidence.rank_limit - r
    mass = evidence.norm**2 - float(np.sum(ritz.values**2)) - 32 * evidence.precision * evidence.raw_norm**2
    if mass <= 0:  # lost to cancellation; the sketch's own tail is noisier but does not cancel
        mass = float(squares[r:][squares[r:] > space.floor**2].sum()) / 2
    rho = 0.0
    if count:
        rows = evidence.sketch_rows
        noise = 0.0 if rows is None else float(squares[l:].sum()) / max(1, rows - l)
        if rows is not None and rows <= l:
            noise = evidence.norm**2 / rows
        rho = math.sqrt(max(_largest_unresolved(ritz, int(_RESOLVED * l), noise), mass / count))
    if typical is None:
        typical = math.sqrt(ritz.rayleigh[r // 2 :].mean()) if r else 0.0
    outside = ritz.right[space.known :]
    return ErrorModel(
        ritz.values,
        outside,
        rho,
        min(rho, typical),
        mass,
        count,
        evidence.precision,
        evidence.raw_norm,
        space.unit,
    )


def _largest_unresolved(ritz: Ritz, first: int, noise: float) -> float:
    """The largest eigenvalue of G that could hide behind the Ritz values from `first` on.

    A sketch with s rows shows an eigenvalue x against a tail of mass τ with odds of about x / noise,
    where noise = τ / s. The Lanczos relation bounds the odds that an eigenvector at x can have had,
    and they fall as x rises; the answer is where they drop below what the sketch would have given.
    """
    t = ritz.rayleigh
    if first >= len(t):
        return 0.0
    b, e = ritz.residuals, ritz.overlaps
    if not noise or not b.size:
        return float(t[first])
    odds = _VISIBILITY / noise
    reach = np.linalg.norm(b, axis=0) * np.linalg.norm(e, axis=0) / np.sqrt(odds * t)
    open_ = t - t[first] <= reach
    t, b, e = t[open_], b[:, open_], adjoint(e[:, open_])
    low, high = 1e-9 * t[0], float(reach[open_].sum()) + 2e-9 * t[0]
    for _ in range(9):
        gap = math.sqrt(low * high)
        M = b / (t[0] + gap - t) @ e
        possible = np.linalg.eigvalsh(M @ adjoint(M))[-1] >= odds * (t[0] + gap)
        low, high = (gap, high) if possible else (low, gap)
    return float(t[0] + high)
