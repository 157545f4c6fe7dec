"""S of Algorithm 1: rows drawn by ridge leverage scores (Cohen, Musco and Musco, 2017).

Their recursion halves A uniformly, approximates the half, scores every row against that, and draws by
the scores. Against a uniform sample that is not rescaled, a score can only be too high, so no important
row is missed. The halves are nested, and all that fit on the driver come from one pass. Each further
pass climbs several halvings at once: the workers score, and send back only the rows that are drawn.

The ridge is λ = ‖A − A_k‖_F²/k. These scores times K/k are at least those with the ridge ‖A − A_k‖_F²/K,
which is all that the spectral inequality needs, and they can be estimated from O(k) rows instead of O(K).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._kernels.hashing import generator
from ..._kernels.leverage import HALVING, PROBES, Ridge, expected_bar, resample, uniform
from ..._kernels.samples import Sample
from ..operator import Operator

ROWS_PER_RANK = 16  # scores add up to at most 2k, so this many rows for each draw them eight times over


def rates(m: int, k: int, gathered: int) -> list[float]:
    """The share of A's rows that each pass considers. Scores are too high by the step from the last."""
    if gathered >= m:
        return [1.0]
    stride = max(2.0, gathered / (ROWS_PER_RANK * k))
    climbs = math.ceil(math.log(m / gathered, stride))
    return [(gathered / m) ** (1 - i / climbs) for i in range(climbs + 1)]


@dataclass(frozen=True)
class _Scorer:
    k: int
    rows: int
    seed: int
    G: np.ndarray

    def ridge(self, sample: Sample, rate: float, stream: str) -> Ridge:
        """What scores rows against `sample`, which stands for the uniform sample at `rate`."""
        if len(sample) > self.rows:
            half = sample.take(np.flatnonzero(uniform(self.seed, HALVING, sample.indices) < rate / 2))
            coarser = self.ridge(half, rate / 2, f"{stream}/2")
            sample = resample(sample, coarser, self.rows, self.seed, f"{stream}/scoring")
        return Ridge.of(sample, self.k, self.G)


def gather(A: Operator, k: int, gathered: int, scoring: int, seed: int) -> tuple[Sample, Ridge]:
    """About `gathered` rescaled rows that stand for A·A.gain, and what scores them."""
    (m, n), schedule = A.shape, rates(A.shape[0], k, gathered)
    scorer = _Scorer(k, scoring, seed, generator(seed, "probes").standard_normal((n, PROBES)) / PROBES**0.5)
    stream, most, probes, bar = HALVING, m, None, 0.0
    for rate, following in zip(schedule, [*schedule[1:], None], strict=True):
        sample = A.draw_rows(seed, stream, rate, most, probes, bar)
        ridge = scorer.ridge(sample, rate, stream)
        if following is not None:
            squares = sample.weights**2
            bar = expected_bar(ridge.scores(sample) / squares, squares * (following / rate), gathered)
            stream, most, probes = f"{stream}+", gathered, ridge.probes
    return sample, ridge
