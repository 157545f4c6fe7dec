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
from .lanczos import Lanczos
from .ratio import Interval, Spectrum, ratio_bounds


def seen_part(space: Krylov, allowance: float) -> np.ndarray:
    """BᴴB, in the space's basis."""
    d, T = space.known, space.T
    # The products are exact for a matrix within `allowance` of G. Raised by as much, it is definite again.
    squares, V = np.linalg.eigh((T[:d] + adjoint(T[:d])) / 2)
    roots = np.sqrt(squares.clip(min=0) + allowance)
    factor = np.vstack([V * roots, T[d:] @ V / roots])
    return factor @ adjoint(factor)  # type: ignore[no-any-return]


class Enclosure:
    """All in the space's unit. `known_parts` are matrices N, in its basis, for which λmax(G − N) is of use:

    BᴴB or what stands in for it, which gives ρ²; G − EᴴE, which gives ‖E‖₂²; and BᴴB cut to rank k, which
    bounds σ_{k+1}(A)².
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
        stand_in: np.ndarray | None = None,
    ) -> None:
        """C = AᴴY and Z are in the space's basis; K = YᴴY. `totals` are ‖A‖_F² and ‖E‖_F²; `allowance` is rounding.

        A `stand_in` may reach further than the basis, into orthonormal directions that follow it.
        """
        cross = (C - Z @ K / 2) @ adjoint(Z)
        further = 0 if stand_in is None else len(stand_in) - len(Z)
        seen, removed = (
            np.pad(M, (0, further)) for M in (seen_part(space, allowance), cross + adjoint(cross))
        )
        self._known, self._k, self._size, self._totals = space.known, Z.shape[1], size, totals
        self._unseen, self._margin = len(space.pending) - len(seen), 3 * allowance
        squares, V = np.linalg.eigh(seen)
        leading = V[:, -self._k :] * squares[-self._k :] @ adjoint(V[:, -self._k :])
        self.known_parts = [seen if stand_in is None else stand_in, removed, leading]
        self._grams = [seen, seen - removed]
        self._lows = [squares, np.linalg.eigvalsh(seen - removed)]
        self._deflated = squares if stand_in is None else np.linalg.eigvalsh(stand_in)

    def power_floor(self, run: Lanczos, ceiling: float, risk: float, p: float) -> float:
        """A lower bound on Σσᵖ over all of A, for p < 2, from the runs that gave the first ceiling."""
        if p >= 2:
            return 0.0
        top, margin = max(0.0, ceiling) + 2 * self._margin, self._margin
        lifts = (top + self._deflated.clip(min=0)) ** (p / 2) - top ** (p / 2)
        shifts = len(run.pending) * margin ** (p / 2)
        return run.trace_floor(p / 2, top, risk, margin) + float(lifts.sum()) - shifts

    def ratio(
        self, ceilings: Sequence[float], reached: Sequence[float], p: float, floor: float
    ) -> tuple[Interval, float]:
        """Bounds on error / optimum, and a lower one on the optimum.

        They follow from upper and lower bounds on λmax(G − N) for the first few N, and from a `power_floor`.
        """
        k, margin = self._k, self._margin
        rho, error_top, optimum_top = (max(0.0, x) + margin for x in [*ceilings, math.inf, math.inf][:3])
        remainder = self._largest_remainder(rho)
        A, E = (self._spectrum(i, remainder, rho) for i in range(2))
        optimum, low = A.tail(k), E.low.copy()
        if len(reached) > 1:
            low[0] = max(low[0], reached[1] - margin)
        error = replace(E, low=low, high=np.maximum(low, np.minimum(E.high, error_top)))
        optimum = replace(optimum, high=np.maximum(optimum.low, np.minimum(optimum.high, optimum_top)))
        leading = float(np.sum(A.high[:k] ** (p / 2))) if p < 2 else math.inf
        gain = leading - self._least_removed(remainder, p / 2) if p < 2 else math.inf
        return ratio_bounds(error, optimum, k, p, gain, floor - leading), optimum.norm(p)[0]

    def _largest_remainder(self, rho: float) -> np.ndarray:
        """The largest matrix that vanishes on Q and is below ρ² + N − BᴴB: a Schur complement."""
        d, room = self._known, self.known_parts[0] - self._grams[0]
        room += (rho + self._margin) * np.eye(len(room))
        squares, V = np.linalg.eigh(room[:d, :d])
        part = room[d:, :d] @ V / np.sqrt(squares.clip(min=self._margin))
        squares, V = np.linalg.eigh(room[d:, d:] - part @ adjoint(part))
        return np.pad(V * squares.clip(min=0) @ adjoint(V), (d, 0))

    def _least_removed(self, remainder: np.ndarray, power: float) -> float:
        """Of tr G^power − tr (EᴴE)^power. For a power below 1, adding to a larger matrix gains less."""
        removed, shift = self.known_parts[1], self._margin * np.eye(len(remainder))
        low, high = self._grams[0] + shift, self._grams[0] + remainder + 3 * shift
        squares, V = np.linalg.eigh(removed)
        added = V * (-squares).clip(min=0) @ adjoint(V)
        a, b, c, d = (
            float(np.sum(np.linalg.eigvalsh(M).clip(min=0) ** power))
            for M in (high + added, high - removed, low + added, low)
        )
        return (a - b) - (c - d) - 3 * self._k * (2 * self._margin) ** power  # type: ignore[no-any-return]

    def _spectrum(self, which: int, remainder: np.ndarray, rho: float) -> Spectrum:
        gram, total, margin = self._grams[which], self._totals[which], self._margin
        length = min(self._size, len(gram) + 1)
        raised = np.linalg.eigvalsh(gram + remainder)
        high = np.sort(np.append(raised, np.full(min(self._unseen, length), rho)))[::-1][:length]
        low = np.append(self._lows[which][::-1], 0)[:length]
        return Spectrum(
            (low - margin).clip(min=0),
            high.clip(min=0) + margin,
            self._size,
            (total - margin, total + margin),
        )
