"""The default method in one pass, where a sample of the rows, or an earlier result, is enough to choose R.

Pass 1 then makes C = A·R and Aᴴ·C beside the sketch. As S had no part in choosing R, the sketch gives
a fair measure of what R missed, whatever the order of the rows. If that is too much, the method goes
on from the sketch: exactly as if there had been no sample, or with an earlier result's directions beside R.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from .._kernels.arrays import adjoint
from .._kernels.hashing import generator
from .._kernels.linalg import leading_left_vectors, thin_qr
from .._kernels.thin import gram, inner, subtract_product, times
from .bounds.estimate import SHRINKAGE, ErrorModel, measured_model
from .operator import EarlyProduct, Operator
from .problem import Problem, Sizes, Solution, factors, following, padded, start_space

_LEAST_ENTRIES = 2**27  # a smaller matrix is read again in about the time that a sample takes
_RUN_ENTRIES = 2**28  # of A, for each run of the sample; reaching a run can take decoding a whole chunk
_MOST_RUNS = 16
_GOLDEN = (5**0.5 - 1) / 2
_ROWS_PER_COLUMN = 8, 32  # of the sample, for each column of R: the fewest worth having, and enough
_MOST_SHARE = 1 / 32  # of A's rows
_MOST_BYTES = 2**26
_LEAST_SKETCH_ROWS = 128  # with fewer groups, S is likelier to shorten a vector than SHRINKAGE allows for
_SPARE_COLUMNS = 16
_MOST_ROUNDING = 4  # times that of a product with the true means, scales and singular vectors

_log = logging.getLogger("dask_schatten")


def runs(problem: Problem, sizes: Sizes) -> list[range]:
    """The sample, if there is to be one. It depends on the shape alone, so the factors do not on the chunks.

    A sparse matrix gets none: its products cost more than its reading, so a failed guess would be dear.
    """
    (m, n), l = problem.shape, sizes["block"]
    fewest, enough = (l * count for count in _ROWS_PER_COLUMN)
    rows = min(enough, int(m * _MOST_SHARE), _MOST_BYTES // (n * problem.dtype.itemsize))
    small = m * n < _LEAST_ENTRIES or rows < fewest or n < 2 * l or sizes["sketch_rows"] < _LEAST_SKETCH_ROWS
    if problem.confidence or problem.start is not None:
        return []
    if small or problem.sparse or sizes["identity"] or l <= problem.k or not problem.may_guess:
        return []
    count = min(_MOST_RUNS, math.ceil(m * n / _RUN_ENTRIES))
    length = math.ceil(rows / count)
    # One in each stretch of rows, at uneven intervals: even ones could keep meeting the same phase of a cycle.
    slack = m // count - length
    starts = [m * i // count + int(slack * (i * i * _GOLDEN % 1)) for i in range(count)]
    return [range(start, start + length) for start in starts]


def guess(A: Operator, problem: Problem, sizes: Sizes) -> np.ndarray | None:
    """R from the sample, unless its spectrum shows that one pass would not do."""
    chosen = runs(problem, sizes)
    found = A.sample(chosen) if chosen else None
    if found is None:
        return None
    P, norm = found
    R, values = _leading(P, sizes["block"], problem.seed)
    return R if _promising(problem, values, len(P), sizes["sketch_rows"], norm) else None


def _leading(P: np.ndarray, l: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """P's leading right singular vectors and their values, by subspace iteration."""

    def basis(X: np.ndarray) -> np.ndarray:
        return thin_qr(X, 1e-4)[0].astype(P.dtype)

    width, transposed = min(l + _SPARE_COLUMNS, *P.shape), adjoint(P)
    W = generator(seed, "pilot").standard_normal((len(P), width)).astype(P.dtype)
    for _ in range(2):
        W = basis(times(P, basis(times(transposed, W))))
    R, values = leading_left_vectors(times(transposed, W), l)
    return R, values[:l]


def _promising(problem: Problem, values: np.ndarray, rows: int, s: int, unit: float) -> bool:
    """Whether eps would be met if the sample, which has these values and unit norm, were typical of A.

    Against a tail of mass τ, a sample of r rows tilts a direction of size σ by about √(τ/r)/σ, and a
    sketch of s rows overstates the tail's largest value by about √(τ/s).
    """
    precision = float(np.finfo(problem.dtype).eps)
    mass = 1 - float(np.sum(values**2))
    if mass < 1e3 * precision:  # the difference is mostly rounding
        mass = min(1e3 * precision, len(values) * float(values[-1]) ** 2)
    tilts, seen = np.arctan2(math.sqrt(mass / rows), values), values[-1] + math.sqrt(mass / s)
    outside = np.hstack([np.diag(np.sin(tilts)), np.diag(np.cos(tilts))])
    count = min(problem.shape) - len(values)
    model = ErrorModel(values, outside, SHRINKAGE * seen, seen, mass, count, precision, 1.0, unit)
    k = problem.rank(values, 1.0)
    forecast = sum(model.excess(k, problem.objective))
    _log.info("a sample of %d rows forecasts an excess of %.2g after one pass", rows, forecast)
    return problem.is_met(model, values[:k] * unit, forecast)


def accept(A: Operator, problem: Problem, sketch: np.ndarray, early: EarlyProduct) -> Solution | np.ndarray:
    """The factors from the guess if they meet eps, and otherwise its best k directions. `sketch` is (SA)ᴴ."""
    Q = early.Q
    space, stats = start_space(A, Q, Q.shape[1], np.zeros(0), sketch.shape[1])
    lengths = np.sqrt(np.vecdot(Q.T, early.H.T).real.clip(min=0))  # of the columns of A·Q
    space.absorb(early.H)
    ritz = space.solve()
    V = space.vectors(ritz.right[:, : len(ritz.values)])
    if problem.confidence or sketch.shape[1] < min(_LEAST_SKETCH_ROWS, A.shape[0]):
        return V[:, : problem.k]
    if not _keeps_digits(early, lengths, ritz.preimage, ritz.values * space.unit):
        _log.info("the guess lost digits")
        return V[:, : problem.k]

    # W·B = A·Q·preimage·Vᴴ, for B's right singular vectors V.
    missed = sketch / sketch.real.dtype.type(space.unit)
    weights = adjoint(ritz.preimage) @ inner(Q.astype(A.dtype), missed)
    subtract_product(missed, V.astype(A.dtype), weights.astype(A.dtype))
    squares = np.linalg.eigvalsh(gram(missed, rough=True))[::-1]
    model = measured_model(space, ritz, replace(stats, sketch_values=np.sqrt(squares.clip(min=0))))

    k = problem.rank(ritz.values, stats.norm)
    estimate = sum(model.excess(k, problem.objective))
    _log.info("the estimated excess after one pass is %.2g", estimate)
    if not problem.is_met(model, padded(ritz.values, k) * space.unit, estimate):
        return V[:, : problem.k]
    found, further = factors(A, problem, space, ritz, k, [early.C]), following(space, ritz, k)
    return Solution(*found, model, [(A.passes, estimate)], further=further)


def _keeps_digits(early: EarlyProduct, lengths: np.ndarray, weights: np.ndarray, values: np.ndarray) -> bool:
    """Whether the columns of A·Q·weights, which have the lengths `values`, are free of cancellation.

    They are not if the sample missed a dominant direction, or misjudged the means or scales.
    """
    # The products were rounded in the columns that were computed, and the solve drops what is rounding in Q's.
    parts = early.made_from @ weights, lengths[:, None] * weights, weights * values
    growth = max((np.linalg.norm(part, axis=0) / values).max(initial=1) for part in parts)
    return bool(growth * early.coarseness <= _MOST_ROUNDING)
