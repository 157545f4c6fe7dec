"""Intervals around every singular value of A and of A − Y·Zᴴ, from a Krylov space and a few ceilings.

With G = AᴴA and Q the multiplied part of the space, BᴴB = GQ·(QᴴGQ)⁻¹·QᴴG leaves a remainder G − BᴴB that
is positive semidefinite and vanishes on Q. The error's Gram matrix differs from G by a known matrix on Q.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._kernels.arrays import adjoint
from .krylov import Krylov
from .ratio import Spectrum


class Enclosure:
    """All in the space's unit. `known_parts` are matrices N, in its basis, for which λmax(G − N) is of use:

    BᴴB, which gives ρ²; G − EᴴE, which gives ‖E‖₂²; and BᴴB cut to rank k, which bounds σ_{k+1}(A)².
    """

    def __init__(
        self,
        space: Krylov,
        Z: np.ndarray,
        C: np.ndarray,
        K: np.ndarray,
        size: int,
        totals: tuple[float, float],
        allowance: float,
    ) -> None:
        """C = AᴴY and Z must lie in the space; K = YᴴY. `totals` are ‖A‖_F² and ‖E‖_F²; `allowance` is rounding."""
        d, T = space.known, space.T
        self._known, self._k, self._size, self._totals, self._allowance = (
            d,
            Z.shape[1],
            size,
            totals,
            allowance,
        )
        self._unseen = len(Z) - len(T)
        # The products are exact for a matrix within `allowance` of G. Raised by as much, it is definite again.
        squares, V = np.linalg.eigh((T[:d] + adjoint(T[:d])) / 2)
        roots = np.sqrt(squares.clip(min=0) + allowance)
        B = adjoint(np.vstack([V * roots, T[d:] @ V / roots]))
        Z, C = space.coordinates(Z), space.coordinates(C)
        cross = (C - Z @ K / 2) @ adjoint(Z)
        seen, removed = adjoint(B) @ B, cross + adjoint(cross)
        squares, V = np.linalg.eigh(seen)
        leading = V[:, -self._k :] * squares[-self._k :] @ adjoint(V[:, -self._k :])
        self.known_parts = [seen, removed, leading]
        self._grams = [seen, seen - removed]
        self._lows = [squares, np.linalg.eigvalsh(seen - removed)]

    def spectra(self, ceilings: Sequence[float], reached: Sequence[float]) -> tuple[Spectrum, Spectrum]:
        """The error's and the optimum's, given upper and lower bounds on λmax(G − N) for the first few N."""
        margin = 3 * self._allowance
        rho, error_top, optimum_top = (max(0.0, x) + margin for x in [*ceilings, math.inf, math.inf][:3])
        A, E = (self._spectrum(i, rho, margin) for i in range(2))
        optimum, low = A.tail(self._k), E.low.copy()
        if len(reached) > 1:
            low[0] = max(low[0], reached[1] - margin)
        return (
            replace(E, low=low, high=np.maximum(low, np.minimum(E.high, error_top))),
            replace(optimum, high=np.maximum(optimum.low, np.minimum(optimum.high, optimum_top))),
        )

    def _spectrum(self, which: int, rho: float, margin: float) -> Spectrum:
        gram, total = self._grams[which], self._totals[which]
        length = min(self._size, len(gram) + 1)
        raised = np.linalg.eigvalsh(gram + np.diag(rho * (np.arange(len(gram)) >= self._known)))
        high = np.sort(np.append(raised, np.full(min(self._unseen, length), rho)))[::-1][:length]
        low = np.append(self._lows[which][::-1], 0)[:length]
        return Spectrum(
            (low - margin).clip(min=0),
            high.clip(min=0) + margin,
            self._size,
            (total - margin, total + margin),
        )
