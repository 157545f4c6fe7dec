"""The SVD of a narrow matrix: one pass to an n×n factor, and one for Y = AZ."""

from __future__ import annotations

import numpy as np

from .._kernels.arrays import wide_dtype
from . import precision
from .bounds.estimate import exact_model
from .full_spectrum import by_gram, by_tsqr
from .operator import MemoryNeeds, Operator
from .problem import Problem, Sizes, Solution, padded, signed

SIZES = ()
_GRAM_RANGE = 1e-7  # eigenvalues down to this share of the largest keep nine digits in a Gram matrix


def sizes(problem: Problem) -> Sizes:
    return {}


def needs(problem: Problem, sizes: Sizes) -> MemoryNeeds:
    n, k, item = problem.shape[1], problem.k, problem.dtype.itemsize
    square = n * n * wide_dtype(problem.dtype).itemsize
    return MemoryNeeds(
        partial=square,
        workspace=(3 if _single(problem.dtype) else 12) * square + 2**24,
        operand=n * k * item,
        panel_row=k * item,
        panels=1,
        result_row=k * item,
        driver=8 * square,
        passes=2,
        moved=square,
    )


def _single(dtype: np.dtype) -> bool:
    """A double-precision Gram matrix holds everything that single-precision data does."""
    return bool(dtype != wide_dtype(dtype))


def _resolved(squares: np.ndarray, k: int, largest: float) -> bool:
    return bool(squares[min(k, len(squares) - 1)] >= _GRAM_RANGE * largest)


def _spectrum(A: Operator, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """All singular values and right singular vectors, with at least the first k + 1 accurate."""
    n, k, spare_pass = A.shape[1], problem.k, problem.max_passes > 2
    use_gram, alone = _single(A.dtype) or (problem.sparse and spare_pass), [np.zeros((n, 0))]
    if not use_gram and spare_pass:
        squares = np.linalg.eigvalsh(np.nan_to_num(A.gram(first_rows=4 * n), posinf=0, neginf=0))[::-1]
        use_gram = _resolved(squares, k, 100 * squares[0])
    if use_gram:
        (found,) = by_gram(A, alone, vectors=True)
        if _single(A.dtype) or _resolved(found.values**2, k, A.raw_norm / found.unit):
            # What is left below the Gram matrix's own rounding is not spectrum.
            return found.values * (found.values**2 > 4e-16) * found.unit, found.vectors
    (found,) = by_tsqr(A, alone, vectors=True)
    return found.values * found.unit, found.vectors


def solve(A: Operator, problem: Problem, sizes: Sizes) -> Solution:
    """
    Z = the leading eigenvectors of AᴴA, or singular vectors of A's triangular factor     one pass, or both
    Y = A·Z                                                                               one pass
    """
    values, V = _spectrum(A, problem)
    problem.objective.check(A.norm)
    precision.foresee(A, values, problem.k)
    model = exact_model(values[: min(A.shape)], float(np.finfo(A.dtype).eps), A.raw_norm)
    values = values[values > model.floor * model.unit]
    k = problem.rank(values, A.norm)
    Z, _ = signed(V[:, :k], A.dtype)
    Y = A.times(Z)
    estimate = sum(model.excess(k, problem.objective))
    limit = "precision" if estimate > problem.eps else None
    return Solution(Y, Z, padded(values, k), model, [(A.passes, estimate)], limit)
