"""Whether the working precision was enough for a solution, and how precise its factors have to be."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._kernels.arrays import wide_dtype
from .._passes.operator import Matrix
from .problem import Problem, Solution

# In epsilons. A smaller eps is beyond single precision for any matrix, so the user is told, not made to wait.
_LEAST_EPS = 100


def verified(A: Matrix, problem: Problem, solution: Solution) -> Solution:
    """The solution, or the same with an infinite estimate if what it dropped as rounding is part of the data."""
    model, k = solution.model, len(solution.values)
    resolved = int(np.count_nonzero(model.values > model.floor))
    dropped = resolved < min(A.shape) and (resolved < k or (resolved == k and model.rho <= model.floor))
    if not dropped or not A.norm:
        return solution
    spare_pass = A.passes - A.first_pass + 1 < problem.max_passes
    if (rank := A.stored_rank(problem.k, spare_pass)) is not None and rank <= resolved:
        return solution
    history = [(number, math.inf) for number, _ in solution.history]
    limit, model = "passes" if rank is None else "range", replace(model, hides_values=True)
    return replace(solution, estimate=math.inf, limit=limit, model=model, history=history)


def needs_double(problem: Problem, solution: Solution) -> bool:
    precision = float(np.finfo(problem.dtype).eps)
    reachable = solution.limit == "precision" and problem.eps >= _LEAST_EPS * precision
    return problem.dtype != wide_dtype(problem.dtype) and (solution.limit == "range" or reachable)


def rounded(solution: Solution, problem: Problem, dtype: np.dtype) -> Solution:
    """A solution in double precision, with its factors in `dtype` unless that alone would break eps."""
    eps = problem.eps
    model = replace(solution.model, factor_precision=float(np.finfo(dtype).eps))
    estimate = sum(model.excess(len(solution.values), problem.objective))
    if estimate <= max(eps, 1.1 * solution.estimate):
        Y, Z = solution.Y.astype(dtype), solution.Z.astype(dtype)
        history = [*solution.history[:-1], (solution.history[-1][0], estimate)]
        solution = replace(solution, Y=Y, Z=Z, model=model, estimate=estimate, history=history)
    return replace(solution, limit=None if solution.estimate <= eps else solution.limit or "precision")
