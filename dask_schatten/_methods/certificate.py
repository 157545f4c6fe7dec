"""Bounds on error / optimum for given factors. The derivation is in docs/certificate.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels.arrays import EPS, adjoint
from .._kernels.hashing import generator
from .._kernels.stored_rank import BalancedSketch, balanced, stored_rank
from .bounds.enclosure import Enclosure
from .bounds.estimate import rounding_floor
from .bounds.krylov import Krylov
from .bounds.lanczos import Lanczos, gaussian
from .bounds.ratio import Interval, ratio_bounds
from .full_spectrum import measurements
from .operator import Opener, Operator, product_needs

_PROBES = 16  # Gaussian starts for each ceiling
_BASIS_ENTRIES = 2**27
_ERROR_ROUNDINGS = 256  # epsilons, in a typical column's own units, that factors at rounding may be off by
_EVENTS = 5  # that share the risk: two ceilings for rounding level; then three more, or one and a floor


@dataclass(frozen=True)
class Claim:
    """That Y·Zᴴ approximates A. The columns of Z have unit length, or are zero."""

    shape: tuple[int, int]
    dtype: np.dtype
    precision: float  # the machine epsilon of A as stored
    offset_norm: float  # of what centring takes from the numbers that are multiplied
    Z: np.ndarray
    p: float
    A: Opener
    pair: Opener  # [A Y]
    # [Aᵀ S], and the two V for which Aᵀ − S·Vᴴ is the transpose of A and of the error.
    transposed: Callable[[], tuple[Opener, list[np.ndarray]]]

    @property
    def k(self) -> int:
        return int(self.Z.shape[1])

    def rounding_limits(self, norm: float) -> tuple[float, float]:
        """The spectral error and optimum under which both count as rounding, given A's Frobenius norm."""
        norm = math.hypot(norm, self.offset_norm)
        floor = rounding_floor(self.precision, norm)
        return 8 * floor, max(floor, 8 * rounding_floor(EPS, norm))  # our own products round too


def _rounding_as_stored(M: Operator, claim: Claim) -> bool:
    """Whether the error and the optimum, which are tiny beside ‖A‖, are so in every row and column. M is [A Y]."""
    (m, n), precision = claim.shape, claim.precision
    found = M.balanced(BalancedSketch.for_rank(claim.k, n), now=True)
    assert found is not None
    stored, pair = found[0][:n], found[1]
    A, product = balanced(stored, pair[:n]), balanced(stored, claim.Z.conj() @ pair[n:])
    if stored_rank(A, m, precision) > min(claim.k, stored_rank(product, m, precision)):
        return False
    return not A.size or bool(np.linalg.norm(A - product, 2) <= _ERROR_ROUNDINGS * precision * len(A) ** 0.5)


def exactly(claim: Claim) -> Interval | None:
    """From both whole spectra. None if the error and the optimum are both rounding."""
    (m, n), k = claim.shape, claim.k
    opener, rights = claim.transposed() if m < n else (claim.pair, [0 * claim.Z, claim.Z])
    for A, E in measurements(opener, claim.dtype, rights):
        lower, upper = ratio_bounds(E.spectrum, A.spectrum.tail(k), k, claim.p)
        limits = claim.rounding_limits(float(np.linalg.norm(A.values)) * A.unit)
        clear = math.sqrt(E.spectrum.low[0]) * E.unit > limits[0]
        if clear and upper - lower <= max(1e-6, 1e-3 * (lower - 1)):
            return lower, upper
    if E.values[0] * E.unit <= limits[0] and A.values[k:].max(initial=0) * A.unit <= limits[1]:
        with claim.pair(product_needs(n + k, claim.dtype, BalancedSketch.for_rank(k, n).rows, side=k)) as M:
            if _rounding_as_stored(M, claim):
                return None
    return lower, upper


def enclosed(claim: Claim, risk: float, seed: int, max_passes: int) -> Interval | None:
    """From a few thin products; wrong with probability at most `risk`. None if all is rounding."""
    (m, n), k, Z, dtype, risk = claim.shape, claim.k, claim.Z, claim.dtype, risk / _EVENTS
    random = generator(seed, "certificate")  # a stream that no factorisation draws from
    block = math.ceil((2 * k + 12) / 8) * 8
    steps = max(1, min(max_passes // 5, max(2, _BASIS_ENTRIES // (n * block) - 1)))
    later = claim.A(product_needs(n, dtype, max(block, 3 * _PROBES), (steps + 1) * block, max_passes))

    # The only pass that needs Y. The error's Gram matrix is AᴴA − C·Zᴴ − Z·Cᴴ + Z·K·Zᴴ.
    with claim.pair(product_needs(n + k, dtype, max(block, 2 * _PROBES), block, side=k)) as M:
        X = np.zeros((n + k, block - k), dtype)
        X[n:, :k], X[:n, k:] = np.eye(k), gaussian(random, (n, block - 2 * k), dtype) / math.sqrt(n)
        H = M.gram_times(X)[0]
        if not M.raw_norm:
            return None
        unit, allowance = M.raw_norm * math.hypot(1, np.linalg.norm(Z, 2)), M.rounding
        H /= unit**2
        C, K = H[:n, :k], H[n:, :k]
        total = max(0.0, (M.norm / unit) ** 2 - float(K.trace().real))
        error_total = total + float(np.vdot(Z, Z @ K - 2 * C).real)
        limits = [limit / unit for limit in claim.rounding_limits(math.sqrt(total) * unit)]
        if error_total - allowance <= min(m, n) * limits[0] ** 2:
            starts = [gaussian(random, (n, _PROBES), dtype) for _ in limits]
            spare = min(6, max_passes - M.passes - steps - 2)
            if _only_rounding(M, Z, unit, limits, starts, risk, spare) and _rounding_as_stored(M, claim):
                return None

    with later as A:
        allowance = max(allowance, A.rounding)
        space = Krylov(
            np.linalg.qr(np.hstack([Z, H[:n]]))[0], steps * block, unit, allowance / 16, 1.0, rigorous=True
        )
        for _ in range(steps):
            if space.width:
                space.absorb(A.gram_times(space.pending)[0])
        inside = space.coordinates(Z), space.coordinates(C)
        enclosure = Enclosure(space, *inside, K, min(m, n), (total, error_total), allowance)

        # Up to p = 2 the largest singular values of the error and of the optimum matter little.
        known = enclosure.known_parts[: 3 if claim.p > 2 else 1]
        runs = [Lanczos(gaussian(random, (n, _PROBES), dtype)) for _ in known]
        ceilings = [math.inf] * len(runs)
        while True:
            products = np.hsplit(
                A.gram_times(np.hstack([run.pending for run in runs]))[0] / unit**2, len(runs)
            )
            for i, (run, part) in enumerate(zip(runs, known, strict=True)):
                run.absorb(products[i] - space.vectors(part @ space.coordinates(run.pending)))
                ceilings[i] = min(ceilings[i], run.ceiling(risk, allowance / math.sqrt(n)))
            reached = [run.largest() for run in runs]
            floor = enclosure.power_floor(runs[0], ceilings[0], risk, claim.p)
            lower, upper = enclosure.ratio(ceilings, reached, claim.p, floor)[0]
            # No ceiling can fall below its Ritz value, which tells what more passes could gain.
            best = enclosure.ratio(reached, reached, claim.p, floor)[0]
            settled = upper - lower <= 1.25 * (best[1] - best[0]) + 1e-4
            if M.passes + A.passes >= max_passes or (settled and (upper < math.inf or runs[0].steps > 3)):
                return lower, upper


def _only_rounding(
    M: Operator,
    Z: np.ndarray,
    unit: float,
    limits: list[float],
    starts: list[np.ndarray],
    risk: float,
    passes: int,
) -> bool:
    """Whether ‖A − Y·Zᴴ‖₂ and ‖A·(I − ZZ⁺)‖₂, which bounds the optimum, are under their limits.

    M is [A Y]. The subtraction comes before the second product, so the small values are not lost.
    """
    n, Q = len(Z), np.linalg.qr(Z)[0]
    error, optimum = runs = [Lanczos(start) for start in starts]

    def outside(X: np.ndarray) -> np.ndarray:
        return X - Q @ (adjoint(Q) @ X)

    for _ in range(passes):
        V = error.pending
        X = np.block([[V, outside(optimum.pending)], [-adjoint(Z) @ V, np.zeros((Z.shape[1], V.shape[1]))]])
        first, second = np.hsplit(M.gram_times(X)[0] / unit**2, 2)
        error.absorb(first[:n] - Z @ first[n:])
        optimum.absorb(outside(second[:n]))
        if any(run.largest() > limit**2 for run, limit in zip(runs, limits, strict=True)):
            return False
        if all(run.ceiling(risk, 0.0) <= limit**2 for run, limit in zip(runs, limits, strict=True)):
            return True
    return False
