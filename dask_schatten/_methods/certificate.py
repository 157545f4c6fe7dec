"""Bounds on error / optimum for given factors. The derivation is in docs/certificate.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels.arrays import adjoint
from .._kernels.hashing import generator
from .._kernels.standardization import Standardization
from .._kernels.stored_rank import BalancedSketch, balanced, stored_rank
from .._passes.session import EPS, Session, WideMatrix, product_needs
from .._sources.base import Source
from .._sources.formats.memory import MemorySource
from .._sources.stack import SideBySide
from .bounds.enclosure import Enclosure
from .bounds.estimate import rounding_floor
from .bounds.krylov import Krylov
from .bounds.lanczos import Lanczos, gaussian
from .bounds.ratio import Interval, ratio_bounds
from .full_spectrum import measurements

_PROBES = 16  # Gaussian starts for each ceiling
_BASIS_ENTRIES = 2**27
_ERROR_ROUNDINGS = 256  # epsilons, in a typical column's own units, that factors at rounding may be off by
_EVENTS = 5  # ceilings that share the risk: two for rounding level, and three for the enclosure


@dataclass(frozen=True)
class Claim:
    """That Y·Zᴴ approximates A, taken in `standard`. Y stays where it is unless `gather_Y` is called."""

    A: Source
    standard: Standardization
    Y: Source
    gather_Y: Callable[[], np.ndarray]
    Z: np.ndarray  # in double precision
    p: float

    @property
    def k(self) -> int:
        return int(self.Z.shape[1])

    def rounding_limits(self, norm: float) -> tuple[float, float]:
        """The spectral error and optimum under which both count as rounding, given A's Frobenius norm."""
        remainder = self.standard.remainder()
        if remainder is not None:
            offset = float(np.linalg.norm(self.standard.scaled(remainder[:, None])))
            norm = math.hypot(norm, math.sqrt(self.A.shape[0]) * offset)
        floor = rounding_floor(float(np.finfo(self.A.dtype).eps), norm)
        return 8 * floor, max(floor, 8 * rounding_floor(EPS, norm))  # our own products round too


def _unit_columns(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths go to the other factor, so that no allowance depends on how the scale was shared."""
    sizes = np.abs(X).max(axis=0)
    X = X / np.where(sizes > 0, sizes, 1)
    lengths = np.linalg.norm(X, axis=0)
    return X / np.maximum(lengths, 1), sizes * lengths


def _beside(session: Session, claim: Claim) -> tuple[Source, Standardization, np.ndarray]:
    """[A Y], its frame, and the Z that goes with it."""
    Z, lengths = _unit_columns(claim.Z)

    def longer(values: np.ndarray | None, fill: float) -> np.ndarray | None:
        return None if values is None else np.pad(values, (0, claim.k), constant_values=fill)

    standard = Standardization(
        longer(claim.standard.mean, 0), longer(claim.standard.scale, 1), longer(claim.standard.shift, 0)
    )
    return SideBySide(claim.A, claim.Y, lengths.astype(Z.dtype), session.put), standard, Z


def _beside_transpose(session: Session, claim: Claim) -> tuple[Source, Standardization, list[np.ndarray]]:
    """The same for Aᵀ, whose means are one more column beside it and whose scales divide its rows."""
    (m, n), standard = claim.A.shape, claim.standard
    Y, lengths = _unit_columns(claim.gather_Y())
    mean = np.zeros(n) if standard.mean is None else standard.mean
    scale = np.ones(n) if standard.scale is None else standard.scale
    side = MemorySource(np.column_stack([claim.Z.conj(), mean / scale, scale]))
    weights, ones = np.append(lengths, math.sqrt(m)), np.full(m, m**-0.5)
    pair = SideBySide(claim.A.transposed(), side, weights, session.put, divide=True)
    return pair, Standardization(), [np.column_stack([0 * Y, ones]), np.column_stack([Y.conj(), ones])]


def _rounding_as_stored(M: WideMatrix, claim: Claim, Z: np.ndarray) -> bool:
    """Whether the error and the optimum, which are tiny beside ‖A‖, are so in every row and column. M is [A Y]."""
    (m, n), standard, precision = claim.A.shape, claim.standard, float(np.finfo(claim.A.dtype).eps)
    found = M.balanced_sketch(BalancedSketch.for_rank(claim.k, n))
    raw = found[:n]
    A = balanced(raw, raw if standard.mean is None else raw - np.outer(standard.mean, found[-1]))
    product = Z.conj() @ found[n:-1]
    product = balanced(raw, product if standard.scale is None else product * standard.scale[:, None])
    if stored_rank(A, m, precision) > min(claim.k, stored_rank(product, m, precision)):
        return False
    return not A.size or bool(
        np.linalg.norm(A - product, 2) <= _ERROR_ROUNDINGS * precision * math.sqrt(len(A))
    )


def exactly(session: Session, claim: Claim) -> Interval | None:
    """From both whole spectra. None if the error and the optimum are both rounding."""
    k = claim.k
    if claim.A.shape[0] < claim.A.shape[1]:
        pair, standard, rights = _beside_transpose(session, claim)
    else:
        pair, standard, Z = _beside(session, claim)
        rights = [0 * Z, Z]
    for A, E in measurements(session, pair, standard, rights):
        lower, upper = ratio_bounds(E.spectrum, A.spectrum.tail(k), k, claim.p)
        limits = claim.rounding_limits(float(np.linalg.norm(A.values)) * A.unit)
        clear = math.sqrt(E.spectrum.low[0]) * E.unit > limits[0]
        if clear and upper - lower <= max(1e-6, 1e-3 * (lower - 1)):
            return lower, upper
    if E.values[0] * E.unit <= limits[0] and A.values[k:].max(initial=0) * A.unit <= limits[1]:
        pair, standard, Z = _beside(session, claim)
        width = BalancedSketch.for_rank(k, len(Z)).rows
        with session.matrix(pair, product_needs(len(Z) + k, pair.dtype, width, 0, 1, side=k), standard) as M:
            if _rounding_as_stored(M, claim, Z):
                return None
    return lower, upper


def enclosed(session: Session, claim: Claim, risk: float, seed: int, max_passes: int) -> Interval | None:
    """From a few thin products; wrong with probability at most `risk`. None if all is rounding."""
    (m, n), k = claim.A.shape, claim.k
    pair, standard, Z = _beside(session, claim)
    dtype, last, risk = pair.dtype, session.passes + max_passes, risk / _EVENTS
    random = generator(seed, "certificate")  # a stream that no factorisation draws from
    block = math.ceil((2 * k + 12) / 8) * 8
    steps = max(1, min(max_passes // 5, max(2, _BASIS_ENTRIES // (n * block) - 1)))
    needs = product_needs(n, dtype, max(block, 3 * _PROBES), (steps + 1) * block, max_passes)
    session.lay_out(claim.A, needs)

    # The only pass that needs Y. The error's Gram matrix is AᴴA − C·Zᴴ − Z·Cᴴ + Z·K·Zᴴ.
    first = product_needs(n + k, dtype, max(block, 2 * _PROBES), block, 1, side=k)
    with session.matrix(pair, first, standard) as M:
        X = np.zeros((n + k, block - k), dtype)
        X[n:, :k], X[:n, k:] = np.eye(k), gaussian(random, (n, block - 2 * k), dtype) / math.sqrt(n)
        H = M.normal(X)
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
            spare = min(6, last - M.passes - steps - 2)
            if _only_rounding(M, Z, unit, limits, starts, risk, spare) and _rounding_as_stored(M, claim, Z):
                return None

    with session.matrix(claim.A, needs, claim.standard, dtype) as A:
        allowance = max(allowance, A.rounding)
        space = Krylov(
            np.linalg.qr(np.hstack([Z, H[:n]]))[0], steps * block, unit, allowance / 16, 1.0, rigorous=True
        )
        for _ in range(steps):
            if space.width:
                space.absorb(A.normal(space.pending))
        enclosure = Enclosure(space, Z, C, K, min(m, n), (total, error_total), allowance)

        # Up to p = 2 the largest singular values of the error and of the optimum matter little.
        known = enclosure.known_parts[: 3 if claim.p > 2 else 1]
        runs = [Lanczos(gaussian(random, (n, _PROBES), dtype)) for _ in known]
        ceilings = [math.inf] * len(runs)
        while True:
            products = np.hsplit(A.normal(np.hstack([run.pending for run in runs])) / unit**2, len(runs))
            for i, (run, part) in enumerate(zip(runs, known, strict=True)):
                run.absorb(products[i] - space.vectors(part @ space.coordinates(run.pending)))
                ceilings[i] = min(ceilings[i], run.ceiling(risk, allowance / math.sqrt(n)))
            reached = [run.largest() for run in runs]
            lower, upper = ratio_bounds(*enclosure.spectra(ceilings, reached), k, claim.p)
            # No ceiling can fall below its Ritz value, which tells what more passes could gain.
            best = ratio_bounds(*enclosure.spectra(reached, reached), k, claim.p)
            settled = upper - lower <= 1.25 * (best[1] - best[0]) + 1e-4
            if A.passes >= last or (settled and (upper < math.inf or runs[0].steps > 3)):
                return lower, upper


def _only_rounding(
    M: WideMatrix,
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
        first, second = np.hsplit(M.normal(X) / unit**2, 2)
        error.absorb(first[:n] - Z @ first[n:])
        optimum.absorb(outside(second[:n]))
        if any(run.largest() > limit**2 for run, limit in zip(runs, limits, strict=True)):
            return False
        if all(run.ceiling(risk, 0.0) <= limit**2 for run, limit in zip(runs, limits, strict=True)):
            return True
    return False
