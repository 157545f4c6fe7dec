"""Block Lanczos on G = AᴴA, with full orthogonalisation and thick restarts.

With Q the columns that have been multiplied and Q₊ the next block, G·Q = [Q Q₊]·T. All that is known
of A is in the small matrix T. In particular, if W is an orthonormal basis of AQ, then B = WᴴA is
(QᴴGQ)^(−1/2)·(GQ)ᴴ, and its singular values are a half step better than the Ritz values of G.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.arrays import adjoint
from ..._kernels.linalg import svd, thin_qr
from ..._kernels.thin import times
from .basis import Basis

_CLEAR_OF_NOISE = 1e13  # directions this many times their rounding are tilted by about its inverse
WELL_CONDITIONED = 1e-4  # the least eigenvalue over the largest, for squares to lose no digit that counts
_MOST_TILT = 0.8  # of a direction's length; with more of it in Q, the rest is no larger than rounding


@dataclass(frozen=True)
class Ritz:
    """The SVD of B = WᴴA in the coordinates of the basis; values are in the Krylov space's unit."""

    values: np.ndarray  # of B, descending; those at rounding level are left out
    right: np.ndarray  # (d + w) × (d + w): B's right singular vectors first
    preimage: np.ndarray  # d × r: A·Q·preimage = W·U·Σ, the left factor
    rayleigh: np.ndarray  # the Ritz values of G on Q, descending
    residuals: np.ndarray  # w × r: their residuals, in Q₊
    overlaps: np.ndarray  # l × r: their Ritz vectors' components in the drawn part of the starting block


class Krylov:
    def __init__(
        self,
        start: np.ndarray,
        capacity: int,
        unit: float,
        precision: float,
        floor: float,
        rigorous: bool = False,
        given: int = 0,
    ) -> None:
        """`start` is orthonormal, and a restart overwrites it. `unit` is about ‖A‖; products have relative
        error `precision`, and singular values under `floor`·`unit` are rounding. `rigorous`: every block
        is orthogonal to rounding. The last `given` columns of `start` were not drawn at random."""
        self._rigorous = rigorous
        self.block, self.drawn = start.shape[1], start.shape[1] - given
        self.capacity, self.unit, self._precision, self.floor = capacity, unit, precision, floor
        self._basis = Basis(start)
        self.known, self.width = 0, self.block
        self.T = np.zeros((self.block, 0), start.dtype)
        self._start = np.eye(self.block, self.drawn, dtype=start.dtype)

    @property
    def pending(self) -> np.ndarray:
        """Q₊: what to multiply next. It has no columns once the space is invariant."""
        return self._basis.blocks[-1]

    @property
    def full(self) -> bool:
        return self.known + self.width > self.capacity

    def vectors(self, coordinates: np.ndarray) -> np.ndarray:
        return self._basis.times(coordinates)

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        return self._basis.inner(X)

    def absorb(self, H: np.ndarray) -> None:
        """Take in H = G·pending. Its memory becomes the next block."""
        d = self.known + self.width
        H *= self.unit**-2
        inside = self._basis.inner(H)
        self._basis.subtract_from(H, inside)
        T = np.hstack([self.T, inside])
        lengths = np.sqrt(T.diagonal().real.clip(min=0))
        noise = 2 * self._precision * lengths.max() * np.maximum(lengths[self.known :], self.floor)
        fresh, outside = self._new_directions(H, noise)
        self._basis.blocks.append(fresh)
        self.known, self.width = d, fresh.shape[1]
        self.T = np.zeros((d + self.width, d), T.dtype)
        self.T[:d], self.T[d:, d - H.shape[1] :] = T, outside
        self._start = np.vstack([self._start, np.zeros((self.width, self.drawn))])

    def _new_directions(self, H: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis of H and H in it, less what is only rounding and would vary with the chunking."""
        room = len(H) - self.known - self.width
        if not room or not noise.all():
            return np.zeros((len(H), 0), H.dtype), np.zeros((0, H.shape[1]))
        fresh, R = thin_qr(H, self._precision / 1e4, H)
        values = np.linalg.svd(R / noise, compute_uv=False)
        count = min(room, int((values > 1).sum()))
        if count < len(values):
            U = svd(R / noise)[0][:, :count]
            fresh, R = times(fresh, U), adjoint(U) @ R
        # One projection leaves a tilt toward Q that grows with each block. It is harmless only in the
        # first, and only when the products were in single precision or little of H was cancelled.
        harmless = min(_CLEAR_OF_NOISE, 100 * np.finfo(float).eps / self._precision**2)
        if count and (self.known or self._rigorous or values[count - 1] < harmless):
            return self._projected_again(fresh, R)
        return fresh, R

    def _projected_again(self, fresh: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The product fresh·R less its part in Q, factored anew.

        Where A has empty columns, even rounding stays in its row space. Once Q fills that, a
        direction that passed for new lies in Q, and what a projection leaves of it must not be scaled up.
        """
        tilt = self._basis.inner(fresh)
        self._basis.subtract_from(fresh, tilt)
        if np.linalg.norm(tilt) > _MOST_TILT:
            squares, V = np.linalg.eigh(adjoint(tilt) @ tilt)
            V = V[:, squares <= _MOST_TILT**2]
            fresh, R = times(fresh, V), adjoint(V) @ R
        # Taking out the tilt has changed the columns' Gram matrix by its square.
        if not len(R) or (not self._rigorous and np.linalg.norm(tilt) ** 2 <= np.finfo(float).eps):
            return fresh, R
        fresh, again = thin_qr(fresh, out=fresh)
        return fresh, again @ R

    def _projected(self) -> np.ndarray:
        """QᴴGQ. Entry (i, j) is known twice; the product with the shorter A·q has the smaller error."""
        T = self.T[: self.known]
        lengths = T.diagonal().real
        best = np.where(lengths[:, None] >= lengths, T, adjoint(T))
        return (best + adjoint(best)) / 2

    def _cholesky(self, T: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """T ≈ LLᴴ with diagonal pivoting, leaving out pivots that rounding could have made."""
        remaining = T.diagonal().real.copy()
        lengths = np.sqrt(remaining.clip(min=0))
        noise = np.maximum(4 * self._precision * lengths.max() * lengths, self.floor**2)
        L, pivots = np.zeros(T.shape, T.dtype, order="F"), []  # type: ignore[var-annotated]
        while True:
            remaining[remaining <= noise] = 0
            j, r = int(remaining.argmax()), len(pivots)
            if remaining[j] == 0:
                return L[:, :r], pivots
            column = (T[:, j] - L[:, :r] @ L[j, :r].conj()) / np.sqrt(remaining[j])
            column[pivots] = 0
            L[:, r] = column
            remaining -= np.abs(column) ** 2
            remaining[j] = 0
            pivots.append(j)

    def solve(self) -> Ritz:
        d, T = self.known, self._projected()
        squares, V = (part[..., ::-1] for part in np.linalg.eigh(T))
        if squares[-1] > max(max(WELL_CONDITIONED, 8 * self._precision) * squares[0], self.floor**2):
            return self._solved_by_squares(squares, V)
        L, pivots = self._cholesky(T)
        diagonal = L[pivots].diagonal().real
        to_W = np.zeros(L.shape, L.dtype)  # W = A·Q·to_W
        to_W[pivots] = adjoint(np.linalg.inv(L[pivots] / diagonal)) / diagonal
        right, values, Uh = svd(np.vstack([L, self.T[d:] @ to_W]))
        V, lengths, _ = svd(L, full_matrices=False)
        return Ritz(
            values=values,
            right=right,
            preimage=to_W @ adjoint(Uh) * values,
            rayleigh=lengths**2,
            residuals=self.T[d:] @ V,
            overlaps=adjoint(self._start[:d]) @ V,
        )

    def _solved_by_squares(self, squares: np.ndarray, V: np.ndarray) -> Ritz:
        """The same in a third of the time, from the eigenpairs of QᴴGQ."""
        d, roots = self.known, np.sqrt(squares)
        residuals = self.T[d:] @ V
        factor = np.vstack([V * roots, residuals / roots])  # Bᴴ
        found, right = (part[..., ::-1] for part in np.linalg.eigh(factor @ adjoint(factor)))
        preimage = V / roots @ (adjoint(factor) @ right[:, :d])
        return Ritz(np.sqrt(found[:d]), right, preimage, squares, residuals, adjoint(self._start[:d]) @ V)

    def restart(self) -> None:
        """Shrink Q to its leading Ritz vectors; Q₊ and the relation G·Q = [Q Q₊]·T stay valid."""
        d, T = self.known, self._projected()
        keep = max(self.block, min(self.capacity // 2, self.capacity - self.block))
        V = svd(self._cholesky(T)[0])[0][:, :keep]
        self._basis.rotate(V)
        self.T = np.vstack([adjoint(V) @ T @ V, self.T[d:] @ V])
        self._start = np.vstack([adjoint(V) @ self._start[:d], self._start[d:]])
        self.known = keep
