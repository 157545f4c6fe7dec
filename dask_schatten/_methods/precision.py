"""Whether the working precision was enough for a solution, and how precise its factors have to be."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.arrays import wide_dtype
from .._kernels.stored_rank import BalancedSketch, balanced, stored_rank
from .operator import Operator
from .problem import Problem, Sizes, Solution

# In epsilons. A smaller eps is beyond single precision for any matrix, so the user is told, not made to wait.
_LEAST_EPS = 100

Solver = Callable[[Operator, Problem, Sizes], Solution]


def foresee(A: Operator, values: np.ndarray, k: int) -> None:
    """If a sketch's singular values reach rounding within k + 1, have the next pass make what `solve` will need."""
    resolved = np.count_nonzero(values > 100 * np.finfo(A.dtype).eps * A.raw_norm)
    if A.norm and resolved <= min(k, len(values) - 1, min(A.shape) - 1):
        A.balanced(BalancedSketch.for_rank(k, A.shape[1]), now=False)


def solve(method: Solver, A: Operator, problem: Problem, sizes: Sizes, dtype: np.dtype) -> Solution:
    """The method's solution, verified; and in `dtype`, that of the input, if eps allows."""
    if problem.dtype == dtype:
        return _verified(A, problem, method(A, problem, sizes))
    # The other half is for rounding the factors.
    eps = problem.eps if problem.confidence else problem.eps / 2  # a proof leaves its own room
    tighter = replace(problem, eps=eps, component_tol=problem.component_tol and problem.component_tol / 2)
    return _rounded(_verified(A, problem, method(A, tighter, sizes)), problem, dtype)


def _verified(A: Operator, problem: Problem, solution: Solution) -> Solution:
    """The solution, or the same with an infinite estimate if what it dropped as rounding is part of the data."""
    model, k = solution.model, len(solution.values)
    resolved = int(np.count_nonzero(model.values > model.floor))
    dropped = resolved < min(A.shape) and (resolved < k or (resolved == k and model.rho <= model.floor))
    if not dropped or not A.norm:
        return solution
    found = A.balanced(BalancedSketch.for_rank(problem.k, A.shape[1]), now=A.passes < problem.max_passes)
    if found is not None and stored_rank(balanced(*found), A.shape[0], A.precision) <= resolved:
        return solution
    history = [(number, math.inf) for number, _ in solution.history]
    limit = "passes" if found is None else "range"
    return replace(solution, limit=limit, model=replace(model, hides_values=True), history=history)


def needs_double(problem: Problem, solution: Solution) -> bool:
    precision = float(np.finfo(problem.dtype).eps)
    reachable = solution.limit == "precision" and problem.eps >= _LEAST_EPS * precision
    return problem.dtype != wide_dtype(problem.dtype) and (solution.limit == "range" or reachable)


def _rounded(solution: Solution, problem: Problem, dtype: np.dtype) -> Solution:
    """A solution in double precision, with its factors in `dtype` unless that alone would break eps."""
    eps, values = problem.eps, solution.values
    model = replace(solution.model, factor_precision=float(np.finfo(dtype).eps))
    estimate = sum(model.excess(len(values), problem.objective))
    proof = solution.proof
    spoilt = (
        estimate > max(eps, 1.1 * solution.estimate)
        or problem.is_met(model, values, 0) < problem.is_met(solution.model, values, 0)
        or (proof is not None and proof.upper(problem.dtype) <= 1 + eps < proof.upper(dtype))
    )
    if not spoilt:
        Y, Z = solution.Y.astype(dtype), solution.Z.astype(dtype)
        history = [*solution.history[:-1], (solution.history[-1][0], estimate)]
        solution = replace(solution, Y=Y, Z=Z, model=model, history=history)
    met = problem.is_met(solution.model, values, solution.estimate)
    return replace(solution, limit=None if met else solution.limit or "precision")
