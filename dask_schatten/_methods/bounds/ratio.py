"""From intervals around squared singular values to an interval around error / optimum.

The derivation is in docs/certificate.md. Everything here is deterministic.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

Interval = tuple[float, float]
_SLACK = 1e-12  # for the rounding of this file's own sums
_TINY = 1e-280  # sums of powers below this have lost digits to underflow


def power_norm(values: np.ndarray, p: float, counts: np.ndarray | float = 1.0) -> float:
    """(Σ count·valueᵖ)^(1/p), without overflow."""
    top = float(values.max(initial=0))
    if top == 0 or p == math.inf:
        return top
    with np.errstate(under="ignore"):
        return top * float(np.sum(counts * (values / top) ** p)) ** (1 / p)


@dataclass(frozen=True)
class Spectrum:
    """Bounds on descending squared singular values. The last entry stands for all the rest, up to `size`."""

    low: np.ndarray
    high: np.ndarray
    size: int
    total: Interval = (0.0, math.inf)  # of all of them

    @property
    def counts(self) -> np.ndarray:
        counts = np.ones(len(self.low))
        counts[-1:] += self.size - len(counts)
        return counts

    def tail(self, k: int) -> Spectrum:
        """Without the first k."""
        total = self.total[0] - float(self.high[:k].sum()), self.total[1] - float(self.low[:k].sum())
        return Spectrum(self.low[k:], self.high[k:], self.size - k, total)

    def norm(self, p: float) -> Interval:
        return power_norm(np.sqrt(self.low), p, self.counts), power_norm(np.sqrt(self.high), p, self.counts)

    def above(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fewest and the most that can exceed each t."""
        running = np.append(0, np.cumsum(self.counts))
        return running[np.searchsorted(-self.low, -t)], running[np.searchsorted(-self.high, -t)]


def ratio_bounds(
    error: Spectrum, optimum: Spectrum, k: int, p: float, most_gain: float = math.inf, least: float = 0.0
) -> Interval:
    """Bounds on ‖error‖_p / ‖optimum‖_p, where the error is that of a matrix of rank at most k.

    For p < 2, more may be known: that errorᵖ − optimumᵖ ≤ `most_gain`, and that optimumᵖ ≥ `least`.
    """
    (error_low, error_high), (best_low, best_high) = error.norm(p), optimum.norm(p)
    lower = error_low / best_high if best_high else math.inf if error_low else 1.0
    upper = error_high / best_low if best_low else math.inf
    if p < math.inf and best_high and error_high:
        gain, best = _powers(error, optimum, k, p)
        if p < 2:
            unit = max(error.high.max(), optimum.high.max()) ** (p / 2)
            gain, best = (gain[0], min(gain[1], most_gain / unit)), (max(best[0], least / unit), best[1])
        if best[1] > _TINY:
            lower = max(lower, (1 + gain[0] / best[1]) ** (1 / p))
        if best[0] > _TINY:
            upper = min(upper, (1 + gain[1] / best[0]) ** (1 / p))
    return max(1.0, lower * (1 - _SLACK)), max(1.0, upper * (1 + _SLACK))


def _powers(error: Spectrum, optimum: Spectrum, k: int, p: float) -> tuple[Interval, Interval]:
    """errorᵖ − optimumᵖ and optimumᵖ, in a common unit.

    A sum Σf(μ) is ∫f′(t)·#{μ > t}dt. The two spectra interlace, so their counts differ by 0 to 2k; and
    the integral of a count is a squared Frobenius norm, which is known.
    """
    t = np.unique(np.concatenate([[0], error.low, error.high, optimum.low, optimum.high]))
    unit = float(t[-1])
    (fewest, most), (best_fewest, best_most) = error.above(t[:-1]), optimum.above(t[:-1])
    surplus = (error.total[0] - optimum.total[1]) / unit, (error.total[1] - optimum.total[0]) / unit
    mass = optimum.total[0] / unit, optimum.total[1] / unit
    differences = (fewest - best_most).clip(0, 2 * k), (most - best_fewest).clip(0, 2 * k)
    t, half, convex = t / unit, p / 2, p > 2
    with np.errstate(under="ignore"):
        gain = (
            _pour(t, *differences, surplus[0], half, from_top=not convex),
            _pour(t, *differences, surplus[1], half, from_top=convex),
        )
        # Level values are the least of a convex sum and the most of a concave one; spread ones the reverse.
        level = _pour(t, best_fewest, best_most, mass[0 if convex else 1], half, from_top=False)
        spread = _spread(optimum.low / unit, optimum.high / unit, optimum.counts, mass[convex], half)
    return gain, (level, spread) if convex else (spread, level)


def _portions(room: np.ndarray, mass: float) -> np.ndarray:
    """`mass` shared out by filling each room in turn."""
    return np.clip(mass - np.append(0, np.cumsum(room)[:-1]), 0, room)


def _pour(
    t: np.ndarray, least: np.ndarray, most: np.ndarray, mass: float, half: float, from_top: bool
) -> float:
    """∫N d(t^half) for the N between `least` and `most` with ∫N dt = `mass` that is filled from one end."""
    widths, extra = np.diff(t), (most - least).clip(min=0)
    order = slice(None, None, -1 if from_top else 1)
    filled = _portions((extra * widths)[order], mass - float(least @ widths))[order] / np.maximum(extra, 1)
    filled = np.minimum(filled, widths)
    start, stop = (np.maximum(t[1:] - filled, 0), t[1:]) if from_top else (t[:-1], t[:-1] + filled)
    return float(least @ np.diff(t**half) + extra @ (np.minimum(stop, 1) ** half - start**half))


def _spread(low: np.ndarray, high: np.ndarray, counts: np.ndarray, mass: float, half: float) -> float:
    """Σμ^half with each term replaced by its chord, and `mass` given first to the most extreme slopes."""
    widths = high - low
    slopes = (high**half - low**half) / np.where(widths > 0, widths, 1)
    order = np.argsort(-slopes if half > 1 else slopes)
    portions = _portions((counts * widths)[order], mass - float(counts @ low))
    return float(counts @ low**half + portions @ slopes[order])
