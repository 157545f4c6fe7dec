"""The SVD of a narrow matrix: one pass to an n×n factor, and one for Y = AZ."""

from __future__ import annotations

import numpy as np

from .._kernels.arrays import adjoint, wide_dtype
from .._passes.layout import MemoryNeeds
from .._passes.operator import Matrix
from .bounds.estimate import exact_model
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


def spectrum(A: Matrix, k: int, spare_pass: bool) -> tuple[np.ndarray, np.ndarray]:
    """All singular values and right singular vectors, with at least the first k + 1 accurate."""
    n = A.shape[1]
    use_gram = _single(A.dtype) or (A.sparse and spare_pass)
    if not use_gram and spare_pass:
        squares = np.linalg.eigvalsh(np.nan_to_num(A.head_gram(4 * n), posinf=0, neginf=0))[::-1]
        use_gram = _resolved(squares, k, 100 * squares[0])
    if use_gram:
        squares, V = np.linalg.eigh(A.gram())
        squares, V = squares[::-1], V[:, ::-1]
        if _single(A.dtype) or _resolved(squares, k, A.raw_norm**2):
            # What is left below the Gram matrix's own rounding is not spectrum.
            return np.sqrt(squares * (squares > 4e-16 * A.raw_norm**2)), V
    R = A.factor()
    _, values, Vh = np.linalg.svd(R, full_matrices=False)
    return values, adjoint(Vh)


def solve(A: Matrix, problem: Problem, sizes: Sizes) -> Solution:
    values, V = spectrum(A, problem.k, spare_pass=problem.max_passes > 2)
    problem.objective.check(A.norm)
    A.expect_rank(values, problem.k)
    model = exact_model(np.abs(values[: min(A.shape)]), float(np.finfo(A.dtype).eps), A.raw_norm)
    values = values[values > model.floor * model.unit]
    k = problem.rank(values, A.norm)
    Z, _ = signed(V[:, :k], A.dtype)
    Y = A.times(Z)
    estimate = sum(model.excess(k, problem.objective))
    limit = "precision" if estimate > problem.eps else None
    return Solution(Y, Z, padded(values, k), estimate, limit, model, [(A.passes, estimate)])
