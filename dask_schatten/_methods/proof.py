"""`confidence=`: a rigorous bound on error / optimum, from the passes that a method makes anyway.

The derivation is in docs/certificate.md. The constants here decide how soon the bound is tight, never whether it holds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .._kernels.arrays import adjoint
from .._kernels.hashing import generator
from .._kernels.linalg import svd, triangle
from .._kernels.thin import inner
from .bounds.enclosure import Enclosure, seen_part
from .bounds.estimate import ErrorModel
from .bounds.krylov import Krylov, Ritz
from .bounds.lanczos import Lanczos, gaussian
from .bounds.ratio import Spectrum, ratio_bounds
from .operator import Operator
from .problem import OWN_RISK, Problem, Proof

_PROBES = 8  # in each wave
_WAVES = 2  # that are followed at a time
COLUMNS = _PROBES * _WAVES
_FINER = 1e-3


def deflated(block: int, basis: int) -> int:
    """The most columns that a wave takes out of AᴴA. A restart keeps as many."""
    return max(block, basis // 2)


@dataclass
class _Wave:
    """Lanczos runs on G − L·Lᴴ, where L was known without them."""

    run: Lanczos
    risk: float  # of each of its two events
    L: np.ndarray = field(init=False)  # it is chosen after the first product, which it does not look at
    ceiling: float = math.inf


class Probes:
    """Gaussian vectors that ride beside a Krylov space's block, and never enter that space.

    The more the space has found, the less is left for them to bound. So a new wave starts whenever the number of
    products has doubled.
    """

    def __init__(self, A: Operator, problem: Problem, space: Krylov) -> None:
        assert problem.confidence is not None
        self._A, self._problem, self._space = A, problem, space
        self._risk, self._products = OWN_RISK * (1 - problem.confidence), 0
        self._waves: list[_Wave] = []

    def pending(self) -> np.ndarray:
        """What to multiply in the next pass."""
        self._products += 1
        if self._products.bit_count() == 1:
            number = self._products.bit_length()
            random = generator(self._problem.seed, f"wave {number}")
            run = Lanczos(gaussian(random, (self._A.shape[1], _PROBES), self._A.dtype))
            self._waves = [*self._waves, _Wave(run, self._risk / (2 * number * (number + 1)))][-_WAVES:]
        return np.hstack([wave.run.pending for wave in self._waves])

    def absorb(self, product: np.ndarray) -> None:
        """Take in G·pending, once the space has taken in its own product."""
        space, noise = self._space, self._A.rounding / math.sqrt(len(product))
        for wave, H in zip(self._waves, np.hsplit(product / space.unit**2, len(self._waves)), strict=True):
            if not wave.run.steps:
                squares, V = np.linalg.eigh(seen_part(space, self._A.rounding))
                count = min(space.known, deflated(space.block, space.capacity))
                wave.L = space.vectors(V[:, -count:] * np.sqrt(squares[-count:].clip(min=0)))
            wave.run.absorb(H - wave.L @ inner(wave.L, wave.run.pending))
            wave.ceiling = min(wave.ceiling, wave.run.ceiling(wave.risk, noise))

    def proof(self, ritz: Ritz, k: int) -> Proof:
        """For the first k triplets of B. It holds for Y = A·Z too, whose error has no larger singular value."""
        rounding, eps = self._A.rounding, self._problem.eps
        if len(ritz.values) <= k or ritz.values[k] ** 2 < 100 * rounding:
            return Proof(math.inf, 0.0, final=True)
        found = []
        for wave in self._waves:
            found.append((self._bounded(wave, ritz, k, rounding), wave))
            if found[-1][0].suffices(self._problem):
                return found[-1][0]
        best, wave = min(found, key=lambda pair: pair[0].ratio)
        # What finer arithmetic would show proves nothing, but tells whether more passes can help.
        finer = self._bounded(wave, ritz, k, _FINER * rounding).ratio
        return replace(best, final=finer - 1 <= eps < best.upper(self._A.dtype) - finer)

    def _bounded(self, wave: _Wave, ritz: Ritz, k: int, allowance: float) -> Proof:
        space, p, X, Z = self._space, self._problem.objective.p, ritz.preimage[:, :k], ritz.right[:, :k]
        allowance *= (1 + np.linalg.norm(X, 2)) ** 2
        C, total = space.T @ X, (self._A.norm / space.unit) ** 2
        K, L = adjoint(X) @ C[: len(X)], self._coordinates(wave.L, allowance)
        totals = total, total + float(np.vdot(Z, Z @ K - 2 * C).real)
        enclosure = Enclosure(space, Z, C, K, min(self._A.shape), totals, allowance, L @ adjoint(L))
        floor = enclosure.power_floor(wave.run, wave.ceiling, wave.risk, p)
        (_, ratio), optimum = enclosure.ratio([wave.ceiling], [], p, floor)
        return Proof(ratio, _leverage(ritz.values[0], optimum, k, p))

    def _coordinates(self, L: np.ndarray, allowance: float) -> np.ndarray:
        """In the space's basis, followed by a basis of any part of L that a restart has dropped."""
        inside = self._space.coordinates(L)
        outside = L - self._space.vectors(inside)
        if np.linalg.norm(outside) < allowance / 8:
            return inside
        _, values, Vh = svd(triangle([outside]))
        return np.vstack([inside, (values[:, None] * Vh)[: len(L) - len(inside)]])


def of_spectrum(A: Operator, problem: Problem, model: ErrorModel, k: int) -> Proof:
    """For the leading eigenvectors of the whole Gram matrix, or singular vectors of the whole triangular factor."""
    values, allowance, p = model.values, 3 * A.rounding, problem.objective.p
    if len(values) <= k or not values[k]:
        return Proof(math.inf, 0.0, final=True)
    values = np.append(values[k:], np.zeros(k))
    if model.gram_error:
        low, high = (values**2 - allowance).clip(min=0), values**2 + allowance
    else:
        low, high = (values - allowance).clip(min=0) ** 2, (values + allowance) ** 2
    mass, spread = float(values @ values), allowance * math.sqrt(len(values))
    error = Spectrum(low, high, len(low), (mass - spread, mass + spread))
    optimum = Spectrum(low[:-k], high[:-k], len(low) - k, error.total)
    leverage = _leverage(model.values[0], optimum.norm(p)[0], k, p)
    return Proof(ratio_bounds(error, optimum, k, p)[1], leverage, final=True, exact=True)


def _leverage(largest: float, optimum: float, k: int, p: float) -> float:
    """Each of up to six roundings moves Y·Zᴴ by at most √k·σ₁ epsilons in Frobenius norm, and all by rank 2k."""
    return 6 * k**0.5 * largest * (2 * k) ** max(0, 1 / p - 0.5) / optimum if optimum else math.inf
