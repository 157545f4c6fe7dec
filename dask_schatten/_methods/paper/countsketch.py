"""The variant in Li and Woodruff's experiments: S is a CountSketch with k² rows, and T and R are identities.

Z is the top k right singular vectors of SA, and Y = A·Z. The work does not depend on p or eps.
"""

from __future__ import annotations

from dataclasses import replace

from ..._kernels.arrays import wide_dtype
from ..._kernels.embeddings import CountSketch, Identity
from ..._kernels.linalg import leading_left_vectors
from ..operator import MemoryNeeds, Operator
from ..problem import Problem, Sizes, Solution
from . import last_pass

SIZES = ("sketch_rows",)


def sizes(problem: Problem) -> Sizes:
    m, s = problem.shape[0], problem.size("sketch_rows", problem.k**2, problem.k)
    return {"sketch_rows": min(s, m), "identity": ["S"] * (s >= m) + ["T", "R"]}


def needs(problem: Problem, sizes: Sizes) -> MemoryNeeds:
    n, s, last = problem.shape[1], sizes["sketch_rows"], last_pass.needs(problem, embedded=False)
    sketch, wide = n * s * problem.dtype.itemsize, wide_dtype(problem.dtype).itemsize
    return replace(
        last,
        partial=max(last.partial, sketch),
        workspace=max(last.workspace, 4 * sketch),
        driver=max(last.driver, 2 * sketch + (3 * n * s + 4 * min(n, s) ** 2) * wide),
        passes=2,
        moved=last.moved + sketch,
    )


def solve(A: Operator, problem: Problem, sizes: Sizes) -> Solution:
    """
    Z = the top k right singular vectors of S·A     one pass
    Y = A·Z                                         one pass
    """
    s, whole = sizes["sketch_rows"], "S" in sizes["identity"]
    S = Identity(s) if whole else CountSketch(s, problem.seed)
    directions, values = leading_left_vectors(A.sketch(S), min(s, last_pass.width(problem)))
    problem.objective.check(A.norm)
    space = last_pass.row_space(A, problem, directions, values, None if whole else s)
    return last_pass.solution(A, problem, space, last_pass.regress(A, space, None, space.Z))
