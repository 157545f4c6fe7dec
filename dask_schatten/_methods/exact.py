"""The SVD of a narrow matrix: one pass to an n×n factor, and one for Y = AZ."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._kernels.arrays import wide_dtype
from .._kernels.eigen import by_lanczos, leading_eigenpairs
from .._kernels.hashing import generator
from . import precision, proof
from .bounds.estimate import ErrorModel, exact_model
from .full_spectrum import by_tsqr
from .operator import MemoryNeeds, Operator
from .problem import Problem, Sizes, Solution, padded, signed, spare_directions

SIZES = ()
_GRAM_RANGE = 1e-7  # eigenvalues down to this share of the largest keep nine digits in a Gram matrix
_GRAM_ROUNDING = 4e-16  # of a Gram matrix in double precision, over its trace
_ROUGH_FROM = 2**27  # multiply-adds; a smaller Gram matrix is quick in any precision
_ROUGH_ERROR = 1e-4  # the most that single precision may cost an eigenvalue, unless component_tol allows more
_PROBES = 8
_PROBE_MARGIN = 5  # eight Gaussian probes shrink a matrix by more than this once in 40,000 draws at most
_SPARE = 13  # eigenvectors after the first k + 1, for warm starts
_PARTIAL_FROM = 4  # columns for each eigenvector; with fewer, it is as quick to find them all
_THREADED_FROM = 3000  # columns; under this, Lanczos loses more to BLAS's spinning threads than it gains

_Spectrum = tuple[ErrorModel, np.ndarray]  # and the right singular vectors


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
        products=True,
        thin=is_iterative(problem) and n < _THREADED_FROM,
    )


def _single(dtype: np.dtype) -> bool:
    """A double-precision Gram matrix holds everything that single-precision data does."""
    return bool(dtype != wide_dtype(dtype))


def is_rough(problem: Problem) -> bool:
    """Whether the Gram matrix is first tried in single precision, which halves its cost."""
    (m, n), spare_pass = problem.shape, problem.max_passes > 2
    return _single(problem.dtype) and not problem.sparse and spare_pass and m * n * n >= _ROUGH_FROM


def is_partial(problem: Problem) -> bool:
    """Whether only the leading eigenvectors are found at first."""
    return problem.shape[1] >= _PARTIAL_FROM * max(problem.k + 1, 32) and not problem.confidence


def vector_count(problem: Problem) -> int:
    """How many eigenvectors that is."""
    return problem.k + 1 + min(_SPARE, spare_directions(problem.shape[1], problem.k))


def is_iterative(problem: Problem) -> bool:
    return is_partial(problem) and by_lanczos(problem.shape[1], vector_count(problem), problem.dtype)


def solve(A: Operator, problem: Problem, sizes: Sizes) -> Solution:
    """
    Z = the leading eigenvectors of AᴴA, or singular vectors of A's triangular factor     one pass, or two
    Y = A·Z                                                                               one pass
    """
    model, V = next(_spectra(A, problem))
    problem.objective.check(A.norm)
    values = model.values * model.unit
    if not model.tail_count:
        precision.foresee(A, values, problem.k)
    values, estimate = _judged(A, problem, model)
    Z, _ = signed(V[:, : len(values)], A.dtype)
    Y = A.times(Z)
    limit = None if problem.is_met(model, values, estimate) else "precision"
    proved = proof.of_spectrum(A, problem, model, len(values)) if problem.confidence else None
    further = V[:, len(values) : len(values) + spare_directions(*Z.shape)]
    return Solution(Y, Z, values, model, [(A.passes, estimate)], limit, proof=proved, further=further)


def _judged(A: Operator, problem: Problem, model: ErrorModel) -> tuple[np.ndarray, float]:
    """The singular values to return, and the estimate."""
    values = model.values[model.values > model.floor] * model.unit
    k = problem.rank(values, A.norm)
    return padded(values, k), sum(model.excess(k, problem.objective))


def _spectra(A: Operator, problem: Problem) -> Iterator[_Spectrum]:
    """Those with at least the first k + 1 values accurate, the cheapest first."""
    n, k, single, spare_pass = A.shape[1], problem.k, _single(A.dtype), problem.max_passes > 2
    if is_rough(problem):
        probes = generator(problem.seed, "gram").standard_normal((n, _PROBES)) / _PROBES**0.5
        G, error = A.rough_gram(probes)
        if error < A.norm**2 and np.isfinite(G.trace()):
            yield from _accurate(A, problem, G, _PROBE_MARGIN * error)
        del G
    use_gram = single or (problem.sparse and spare_pass)
    if not use_gram and spare_pass:
        squares = np.linalg.eigvalsh(np.nan_to_num(A.gram(first_rows=4 * n), posinf=0, neginf=0))[::-1]
        use_gram = squares[min(k, n - 1)] >= 10 * _GRAM_RANGE * squares[0]
    if use_gram:
        yield from _accurate(A, problem, A.gram(), 0.0)
    (found,) = by_tsqr(A, [np.zeros((n, 0))], vectors=True)
    yield exact_model(found.values[: min(A.shape)], float(np.finfo(A.dtype).eps), A.raw_norm), found.vectors


def _accurate(A: Operator, problem: Problem, G: np.ndarray, error: float) -> Iterator[_Spectrum]:
    """The spectra of a Gram matrix that are good enough. `error` is what single precision has done to it."""
    n, count, most, unit = len(G), problem.k + 1, min(A.shape), A.raw_norm or 1.0
    G /= unit**2
    rough, error, eps = bool(error), error / unit**2 + _GRAM_ROUNDING, float(np.finfo(A.dtype).eps)

    def suffices(model: ErrorModel) -> bool:
        values, estimate = _judged(A, problem, model)
        allowed = min(10 * _ROUGH_ERROR, problem.component_tol or _ROUGH_ERROR) * (values[-1] / unit) ** 2
        resolved = model.values[min(count, most) - 1] ** 2 >= _GRAM_RANGE
        return bool(resolved) and model.gram_error <= allowed and problem.is_met(model, values, estimate)

    if is_partial(problem) and (found := vector_count(problem)) < most:
        for dtype in dict.fromkeys([A.dtype, G.dtype]):
            squares, V, residual = leading_eigenpairs(G, found, dtype)
            rest = G.trace().real - squares.sum() - n**0.5 * (error + residual), most - found
            model = exact_model(np.sqrt(squares.clip(min=0)), eps, A.raw_norm, error + residual, rest)
            if suffices(model):
                yield model, V
            elif model.gram_error < 2 * error:  # the fault is not the solver's
                break
    squares, V = np.linalg.eigh(G)
    squares = np.where(squares > _GRAM_ROUNDING, squares, 0)[::-1][:most]  # the rest is not spectrum
    model = exact_model(np.sqrt(squares), eps, A.raw_norm, error)
    if suffices(model) or (_single(A.dtype) and not rough):
        yield model, V[:, ::-1]
