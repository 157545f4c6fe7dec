"""A conservative estimate of the excess, from what the passes have shown. See docs/accuracy.md.

With B = WᴴA, the Gram matrix of A is BᴴB + F, where F is positive semidefinite and vanishes on Q. The
factors are judged against the least favourable F that agrees with all that was seen and leaves no
unresolved singular value above ρ. Only ρ, and where the unseen tail carries its mass, are guessed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels.arrays import adjoint
from ..losses import Objective
from .krylov import WELL_CONDITIONED, Krylov, Ritz

# Calibrated by benchmarks/calibration.py.
_PROBES = 4  # the last Ritz pairs of a block are never taken as resolved
_LUCK = 0.3  # the share of its expected overlap with a random start that a direction is assumed to have
_MARGIN = 1.25
_LEAST_REMAINDER = 0.1  # of the Gauss–Radau node; keeps the rule's negative terms from emptying Q₊
_BULK = 1.4  # the tail carries its mass at no more than this many times the last Ritz values
# S shortens a vector by more than this about once in 2,500 draws if it lies in one or two rows, else more rarely.
SHRINKAGE = 3**0.5
_LEVEL_MARGIN = 1.5  # for a tail that is placed below ρ, where the search is coarse
_RARELY = 3.35  # standard deviations: the same one draw in 2,500


@dataclass(frozen=True)
class ErrorModel:
    """All that the estimate needs, for any rank and objective. Lengths are in units of `unit`."""

    values: np.ndarray  # singular values of B
    outside: np.ndarray  # (F/ρ²)^½·Q₊ᴴ, in a basis that starts with B's right singular vectors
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
    factor_precision: float = 0.0  # if the factors were rounded to less than the working precision
    hides_values: bool = False  # whether singular values of the data as stored lie under the floor
    gram_error: float = 0.0  # if the spectrum is that of a Gram matrix: the Frobenius norm of its error

    @property
    def floor(self) -> float:
        return rounding_floor(self.precision, self.raw_norm)

    def excess(self, k: int, objective: Objective) -> tuple[float, float]:
        """The estimate for the first k components, in two parts: from the subspace, and from rounding."""
        following = float(self.values[k]) if k < len(self.values) else 0.0
        error, upper = self._spectra(k, self.rho)
        if max(following, self.rho) <= self.floor:  # the optimum is rounding; is the error too?
            return (math.inf if self.hides_values or error.max(initial=0) > 8 * self.floor else 0.0), 0.0
        if following == 0:
            return math.inf, 0.0
        allowances = self.precision * (2 * self.raw_norm + 8 * self.values[:k])
        allowances += self.factor_precision * self.values[:k] + 2 * self.gram_error / self.values[:k]
        # Rounding also mixes components across the cut, which costs at most this in Σσ².
        gap = self.values[k - 1] ** 2 - following**2
        noise = max(self.gram_error, self.precision * self.values[0] * following * math.sqrt(k) / 2)
        mixed = 2 * noise * min(math.sqrt(2 * k), 2 * noise / gap if gap else math.inf)
        nudged = np.array([math.sqrt(following**2 + mixed)])
        # No evaluation in double precision could confirm less than this.
        blur = (
            4
            * np.finfo(float).eps
            * self.raw_norm
            * math.sqrt(len(self.values) + self.tail_count)
            / following
        )
        if objective.spectral:
            rounding = math.hypot(nudged[0], allowances.max()) / following - 1
            return _MARGIN * max(0.0, error[0] / following - 1), rounding + blur

        def total(values: np.ndarray) -> float:
            return self._total(objective, values, following)

        mass = self.tail_mass - float(np.sum(upper[:k] ** 2 - self.values[:k] ** 2))
        optimum = total(self.values[k:]) + self._tail(objective, mass, following)
        gain = total(error) - total(upper[k:])
        if objective.loss is not None and self.rho:
            gain = self._largest_gain(k, total, gain)
        gain = max(gain, self._mixing_gain(k, objective))
        rounding = max(
            total(allowances), total(np.hypot(following, allowances)) - k * total(np.array([following]))
        )
        rounding += total(nudged) - total(np.array([following])) if mixed else 0
        if not (0 < optimum < math.inf and math.isfinite(gain)):
            return (0.0 if gain == 0 else math.inf), 0.0
        return _MARGIN * objective.excess(max(0.0, gain) / optimum), objective.excess(
            rounding / optimum
        ) + blur

    def component_errors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The relative error in the square of each of these leading singular values, in the same two parts.

        A's own lie between those of B and those under the least favourable F. A zero for what is rounding has none.
        """
        k, given = len(values), np.where(values > 0, values / self.unit, np.nan)
        lower, upper = (np.pad(s[:k], (0, k - len(s[:k]))) for s in (self.values, self._upper(k, self.rho)))
        unfinished = np.maximum(_MARGIN * ((upper / given) ** 2 - 1), 1 - (lower / given) ** 2).clip(min=0)
        rounding = np.full(k, 2 * self.factor_precision)
        if self.gram_error:
            rounding += self.gram_error / given**2 + 2 * self.precision
        else:
            rounding += 2 * self.precision * (2 * self.raw_norm / given + 8)
        missed = np.where(self.hides_values | (upper > 8 * self.floor), math.inf, 0.0)
        return np.where(values > 0, unfinished, missed), np.where(values > 0, rounding, 0.0)

    def _mixing_gain(self, k: int, objective: Objective) -> float:
        """The most that F can cost by mixing one kept component with one that is left out.

        The largest F may happen to leave such a pair unmixed. One below it couples them by up to half of
        |Fᵢⱼ| + √(Fᵢᵢ·Fⱼⱼ), and at a large p or across a narrow gap that is nearly all of the excess.
        """
        if not self.outside.size:
            return 0.0
        f, squares = self.rho * self.outside[:, : len(self.values)], self.values**2
        lengths = np.linalg.norm(f, axis=0)
        coupling = (np.abs(adjoint(f[:, :k]) @ f[:, k:]) + np.outer(lengths[:k], lengths[k:])) / 2
        left = squares[k:] + lengths[k:] ** 2
        half_gaps = (squares[:k, None] - left) / 2
        lost = (np.hypot(half_gaps, coupling) - half_gaps).max(axis=0)
        mixed, best = (
            objective.terms(np.sqrt(x) * self.unit, float(self.values[k]) * self.unit)
            for x in (left, np.maximum(left - lost, squares[k:]))
        )
        return float((mixed - best).max()) if np.isfinite(mixed).all() else math.inf

    def _largest_gain(self, k: int, total: Callable[[np.ndarray], float], at_rho: float) -> float:
        """A loss may level off, and then weighs a low tail more than a high one: most just short of that level.

        The tail's upper part decides how much of Σσ² is missed, but that amount may come to lie anywhere in its bulk.
        """
        gains, bulk = {self.rho: at_rho}, math.sqrt(max(0.0, self.tail_mass) / max(1, self.tail_count)) / 3

        def at(level: float) -> tuple[float, float]:
            error, upper = self._spectra(k, level)
            return total(error) - total(upper[k:]), float(error @ error - upper[k:] @ upper[k:])

        least, most = self.precision * self.values[k] ** 2, at(min(self.values[k], self.rho))[1]

        def try_level(level: float) -> None:
            if level < self.rho:
                gain, missed = at(level)
                gains[level] = gain * (max(1, most / max(missed, least)) if level >= bulk else 1)

        for halvings in np.arange(1.5, 8, 1.5):
            try_level(self.rho * 0.5**halvings)
        for doublings in 0.75, 0.375:
            try_level(max(gains, key=gains.__getitem__) * 2**doublings)
        return at_rho + _LEVEL_MARGIN * (max(gains.values()) - at_rho)

    def _spectra(self, k: int, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """The singular values of the error and of A, if those outside B are as large as `rho` allows."""
        upper = self._upper(k, rho)
        if self.outside.size == 0 and self.X is None and (self.rho == 0 or self.gram_error):
            return upper[k:], upper
        B = self.values[:, None] * np.eye(len(self.values), self.outside.shape[1])
        residual = (
            B[k:] if self.X is None or self.Z is None else B - B @ self.X[:, :k] @ adjoint(self.Z[:, :k])
        )
        return self._with_unseen(self._stacked(residual, rho), rho, k), upper

    def _upper(self, k: int, rho: float) -> np.ndarray:
        return self._with_unseen(self._raised if rho == self.rho else self._raised_by(rho), rho, k)

    @functools.cached_property
    def _raised(self) -> np.ndarray:
        return self._raised_by(self.rho)

    def _raised_by(self, rho: float) -> np.ndarray:
        if self.outside.size == 0:
            return self.values
        return self._stacked(self.values[:, None] * np.eye(len(self.values), self.outside.shape[1]), rho)

    def _stacked(self, top: np.ndarray, rho: float) -> np.ndarray:
        """The singular values of `top` above the remainder; from their squares, where that loses nothing."""
        stack = np.vstack([top, rho * self.outside])
        if 0 < len(stack) <= stack.shape[1] and self.values[-1] ** 2 > WELL_CONDITIONED * self.values[0] ** 2:
            squares = np.linalg.eigvalsh(stack @ adjoint(stack))
            if squares[0] > WELL_CONDITIONED * squares[-1]:
                return np.sqrt(squares[::-1])
        return np.linalg.svd(stack, compute_uv=False) if stack.size else np.zeros(0)

    def _with_unseen(self, seen: np.ndarray, rho: float, k: int) -> np.ndarray:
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
        x = np.geomspace(flat, max(flat, min(self.rho, self.typical)), 2 if objective.loss is None else 16)
        return mass * min(self._total(objective, level[None], reference) / level**2 for level in x)


def rounding_floor(precision: float, raw_norm: float) -> float:
    """Singular values below this cannot be told from the rounding of the products."""
    return 4 * precision * raw_norm


def exact_model(
    values: np.ndarray,
    precision: float,
    raw_norm: float,
    gram_error: float = 0.0,
    rest: tuple[float, int] = (0, 0),
) -> ErrorModel:
    """The model when the leading values are known, in units of `raw_norm`. `rest`: the others' Σσ², and how many."""
    unit, (mass, count) = raw_norm or 1.0, rest
    rho = float(values[-1]) if count else 0.0
    return ErrorModel(
        values,
        np.zeros((0, 0)),
        rho,
        rho,
        mass,
        count,
        precision,
        raw_norm / unit,
        unit,
        gram_error=gram_error,
    )


@dataclass(frozen=True)
class FirstPassStats:
    """What the first pass showed, in the Krylov space's unit."""

    sketch_values: np.ndarray  # singular values of SA
    sketch_rows: int | None  # None if S is the identity
    norm: float
    raw_norm: float
    rank_limit: int
    precision: float
    mixed: bool = (
        False  # whether the starting block is half leading directions of the sketch, half random ones
    )


def _outside(
    space: Krylov, ritz: Ritz, stats: FirstPassStats, sketched: np.ndarray
) -> tuple[float, float, int]:
    """Σσ² outside B, estimated and surely, and how many values share it. `sketched` are the sketch's own."""
    count = 0 if space.known == len(space.pending) else max(0, stats.rank_limit - len(ritz.values))
    slack = stats.precision * stats.raw_norm**2
    mass = stats.norm**2 - float(np.sum(ritz.values**2)) - 32 * slack
    sure_mass = max(0.0, mass - 1e4 * slack)  # sums of like terms can drift this far
    if not sure_mass:  # the sketch's tail is noisier, but does not cancel
        tail = float(np.sum(sketched[sketched > space.floor] ** 2))
        mass = min(mass, tail) if mass > 0 else tail / 2
    return mass, sure_mass, count


def measured_model(space: Krylov, ritz: Ritz, stats: FirstPassStats) -> ErrorModel:
    """The model when the sketch is of A − WB, by an S that had no part in choosing Q."""
    mass, sure_mass, count = _outside(space, ritz, stats, stats.sketch_values)
    seen = max(float(stats.sketch_values[0]), math.sqrt(sure_mass / max(1, count)))
    return ErrorModel(
        ritz.values,
        ritz.right[space.known :],
        SHRINKAGE * seen,
        seen,
        mass,
        count,
        stats.precision,
        stats.raw_norm,
        space.unit,
    )


def krylov_model(space: Krylov, ritz: Ritz, stats: FirstPassStats, typical: float | None) -> ErrorModel:
    """`typical` comes from the first model of a run; later Ritz values say less about the bulk."""
    r, l = len(ritz.values), space.drawn
    mass, sure_mass, count = _outside(space, ritz, stats, stats.sketch_values[r:])
    first_block = typical is None and l == space.block
    if typical is None:
        typical = math.sqrt(_BULK * ritz.rayleigh[:l][-_PROBES:].mean()) if r else 0.0
    rho, outside = 0.0, ritz.right[space.known :]
    if count:
        # The more of the whole space a block fills, the further its last pairs fall below what it has missed.
        unsure = max(_PROBES, 2 * l * l // (3 * stats.rank_limit))
        first = l if r < min(l, space.known) else max(0, l - unsure)  # a block not of full rank holds it all
        x, open_ = _largest_unresolved(ritz, first, _visibility(stats, l, typical**2 / _BULK))
        if stats.sketch_rows is not None:
            x = max(x, _largest_emerging(ritz, first, open_))
        rho = math.sqrt(max(x, sure_mass / count))
        if rho and outside.size:
            # After one block Q₊ is the sketch's noise, which lies in the bulk; later it can lie anywhere.
            level = min(rho, typical) if first_block else rho
            outside = _worst_remainder(ritz, open_, rho**2, level**2) @ outside / rho
    return ErrorModel(
        ritz.values,
        outside,
        rho,
        typical,
        mass,
        count,
        stats.precision,
        stats.raw_norm,
        space.unit,
    )


def covers_groups(W: np.ndarray) -> bool:
    """Whether most directions in every group have the share of the starting block that `_visibility` counts on.

    W, the leading left singular vectors of SA, is given as groups × rows in each × l.
    """
    groups, rows, l = W.shape
    shares = np.linalg.eigvalsh(W @ W.conj().swapaxes(1, 2))[:, -l:]
    return bool(np.median(shares, axis=1).min() >= _LUCK * l / (groups * rows))


def _visibility(stats: FirstPassStats, l: int, bulk: float) -> Callable[[Any], Any] | None:
    """The odds with which an eigenvector of G at x lies in the starting block; None if it surely does.

    Against a tail of mass τ, a sketch with s rows holds it with odds of about x·s/τ. Only l of the s
    directions are kept. They hold a random share of it, which grows with its lift over the `bulk` by
    first-order perturbation. Once the lift is more than the sketch's eigenvalues scatter, it also makes
    one of its own, as a spike does in a sample covariance matrix (Baik, Ben Arous and Péché). S scales
    the lift by a χ² variable with s degrees of freedom, which is taken at its unlucky end.
    """
    s, squares = stats.sketch_rows, stats.sketch_values**2
    if s is None:
        return None
    if s <= l:
        return lambda x: _LUCK * x * s / stats.norm**2
    noise = float(squares[l:].sum()) / (s - l)
    if not noise:
        return None
    variance = max(float(np.sum(squares[l:] ** 2)) / (s - l) - noise**2, noise**2 / s)
    kept = max(0.0, 1 - 2 / (9 * s) - _RARELY * math.sqrt(2 / (9 * s))) ** 3  # Wilson and Hilferty's quantile

    def odds(x: Any) -> Any:
        lift = np.maximum(kept * (x - bulk), 0)
        spike = np.maximum(lift**2 - variance, 0) / (noise * lift + variance)
        share = _LUCK * l / s * (1 + min(squares[l] - noise, 2 * variance**0.5) * lift / variance)
        return (x / noise * share + spike) / (1 + stats.mixed)

    return odds


def _largest_emerging(ritz: Ritz, first: int, open_: np.ndarray) -> float:
    """The largest eigenvalue behind an unresolved Ritz pair that stands clear of the bulk, whatever S did.

    A vector that is part eigenvector and part bulk, with Ritz value t and residual b, has its eigenvalue
    at no more than t + b²/(t − μ), where μ is the Ritz value of the bulk alone. The block's last pairs show μ.
    """
    t, squares = ritz.rayleigh, np.linalg.norm(ritz.residuals, axis=0) ** 2
    if first >= len(t):
        return 0.0
    probes = slice(first, first + _PROBES)
    heights = t - t[probes].mean()
    clear = open_ & (heights > math.sqrt(squares[probes].mean()))
    return float((t[clear] + squares[clear] / heights[clear]).max(initial=0))


def _largest_unresolved(
    ritz: Ritz, first: int, odds: Callable[[Any], Any] | None
) -> tuple[float, np.ndarray]:
    """Which Ritz pairs are not yet resolved, and the largest eigenvalue that could hide behind them.

    The Lanczos relation bounds the odds that an eigenvector at x can have had in the starting block,
    and the bound falls as x rises. The answer is where it drops below what the sketch would have given.
    """
    t, b, e = ritz.rayleigh, ritz.residuals, ritz.overlaps
    open_ = np.arange(len(t)) >= first
    if first >= len(t):
        return 0.0, open_
    if odds is None or not b.size:
        return float(t[first]) * (1 + 1e-9) + float(np.linalg.norm(b[:, first:])), open_
    reach = np.linalg.norm(b, axis=0) * np.linalg.norm(e, axis=0) / np.sqrt(odds(t))
    open_ |= t - t[first] <= reach
    t, b, e = t[open_], b[:, open_], adjoint(e[:, open_])
    low, high = 1e-9 * t[0], float(reach[open_].sum()) + 2e-9 * t[0]
    for _ in range(10):
        gap = math.sqrt(low * high)
        M = b / (t[0] + gap - t) @ e
        possible = np.linalg.eigvalsh(M @ adjoint(M))[-1] >= odds(t[0] + gap)
        low, high = (gap, high) if possible else (low, gap)
    return float(t[0] + high), open_


def _worst_remainder(ritz: Ritz, open_: np.ndarray, x: float, level: float) -> np.ndarray:
    """A square root of the largest G − BᴴB on Q₊ that leaves no unresolved eigenvalue above x (Gauss–Radau).

    The exact rule has a pole at each resolved Ritz value; those near x are held back from it.
    Apart from what resolved pairs add, the remainder is capped at `level`.
    """
    t, b = ritz.rayleigh, ritz.residuals
    clearance = np.maximum(t - level, np.maximum(np.linalg.norm(b, axis=0), 1e-9 * t))
    weights = 1 / np.where(open_, t - x, np.minimum(clearance, t)) - 1 / t
    squares, V = np.linalg.eigh(x * np.eye(len(b)) + b * (weights * open_) @ adjoint(b))
    F = V * squares.clip(_LEAST_REMAINDER * level, level) @ adjoint(V) + b * (weights * ~open_) @ adjoint(b)
    squares, V = np.linalg.eigh(F)
    return np.sqrt(squares.clip(min=0))[:, None] * adjoint(V)
