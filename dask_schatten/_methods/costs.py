"""What "exact" and "sketch" are expected to take, for method="auto". See docs/methods.md.

The figures are seconds on two cores of a common CPU. Only their ratio counts, and neither the real cluster
nor the chunks enter, so that a matrix gets the same method, and the same factors, wherever it is factored.
"""

from __future__ import annotations

from .._kernels.arrays import wide_dtype
from . import exact, sketch
from .problem import Problem

# Seconds for each of these, in real single precision. Fitted to benchmarks/auto.py.
_DENSE = 2.4e-11  # multiply-add of a dense block
_SPARSE = 1.8e-10  # multiply-add of a sparse block with a thin matrix
_PAIR = 2.5e-10  # pair of entries in a sparse row, for the Gram matrix
_READ = 1.7e-9  # entry of a cached block, in each pass
_PASS = 7e-3  # pass
_SQUARE = 5.5e-8  # entry of the Gram matrix, which is summed, sent and corrected
_EIGEN = 2.8e-11  # n³ of the eigenvalue problem
_BASIS = 2.4e-10  # multiply-add of the driver with its basis
_SMALL_SOLVE = 1.3e-9  # cube of the basis's width, in each pass


def _factors(problem: Problem) -> tuple[float, float]:
    """What the arithmetic costs over that of real single precision: in the working precision, and in double."""
    double = 8 if problem.dtype.kind == "c" else 2
    return double / (1 + (problem.dtype != wide_dtype(problem.dtype))), double


def _passes(problem: Problem, count: float, width: float) -> float:
    """`count` passes that multiply by `width` columns in all."""
    m, n = problem.shape
    rate = _SPARSE if problem.sparse else _DENSE
    return count * _PASS + m * n * problem.density * _factors(problem)[0] * (count * _READ + width * rate)


def of_exact(problem: Problem) -> float:
    (m, n), (own, double) = problem.shape, _factors(problem)
    if problem.sparse:
        gram = m * (n * problem.density) ** 2 / 2 * _PAIR * double / 2
    else:
        gram = m * n * n / 2 * _DENSE * (own if exact.is_rough(problem) else double)
    solve = n**3 * _EIGEN * (own * (1 + 4 * problem.k / n) if exact.is_partial(problem) else 2 * double)
    if exact.is_iterative(problem):
        solve = n * n * _EIGEN * own * (n / 7 + 12 * exact.vector_count(problem))
    if not problem.sparse and own == double:  # the first rows show whether a Gram matrix will do
        solve += n**3 * _EIGEN * double + min(m, 4 * n) * n * n / 2 * _DENSE * double
    return gram + solve + n * n * _SQUARE + _passes(problem, 2, problem.k)


def of_sketch(problem: Problem) -> float:
    n, sizes, double = problem.shape[1], sketch.sizes(problem), _factors(problem)[1]
    l, s, fused = sketch.width(problem, sizes), sizes["sketch_rows"], sketch.fused_passes(problem)
    fused += (
        problem.eps < 0.005 and problem.component_tol is None
    )  # a flat spectrum costs more than a steep saves
    widths = [min(sizes["basis"], (i + 2) * l) for i in range(fused)]
    driver = _BASIS * n * (s * s / 2 + 4 * l * sum(widths)) + _SMALL_SOLVE * sum(w**3 for w in widths)
    products = _passes(problem, 1 + fused + problem.exact_y, 16 + 2 * l * fused + problem.k * problem.exact_y)
    return products + (driver + _SMALL_SOLVE / 8 * min(n, s) ** 3) * double / 2
