"""Algorithm 1 of Li and Woodruff, "Input-Sparsity Low Rank Approximation in Schatten Norm" (ICML 2020).

It takes one pass for the nested uniform samples, one or more to score and draw rows, and one for Ŷ.
docs/algorithm.md maps its lines to this code and lists the departures: the sizes are calibrated, and
Ŷ is AR(ZᴴR)⁺, the minimiser that the proof uses.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..._base.errors import InputError
from ..._kernels.arrays import wide_dtype
from ..._kernels.leverage import PROBES, resample
from ..._kernels.samples import Sample
from ..operator import MemoryNeeds, Operator
from ..problem import Problem, Sizes, Solution
from . import last_pass, leading, ridge_sampling
from .ridge_sampling import ROWS_PER_RANK
from .sizes import Target, target

SIZES = ("sample_rows", "embedding_columns", "regression_columns", "gathered_rows", "scoring_rows")
_GATHERED_PER_RANK = 32 * ROWS_PER_RANK  # lets a pass climb five halvings
_GATHERED_ENTRIES = 2**25


def _sketch_sizes(problem: Problem, goal: Target, most_rows: int) -> Sizes:
    """S has s rows, T has t columns and R has r."""
    (m, n), k = problem.shape, problem.k
    # The paper's output for a loss is A·Z. A share of variance is measured on Y, which must then be A·Z too.
    exact = problem.exact_y or problem.share is not None
    if exact and problem.overrides.get("regression_columns", n) < n:
        raise InputError(
            "exact_y, variance and relative_error make R the identity; leave out sizes['regression_columns']"
        )
    s = problem.size("sample_rows", goal.sample_rows, k)
    t = problem.size("embedding_columns", 2 * max(s, goal.sample_rows), k)
    r = problem.size(
        "regression_columns", n if exact or problem.objective.loss else goal.regression_columns, k
    )
    s, (eta1, eta2) = min(s, most_rows), goal.etas
    return {
        "eta1": eta1,
        "eta2": eta2,
        "sample_rows": s,
        "embedding_columns": min(t, n),
        "regression_columns": min(r, n),
        "identity": [name for name, whole in (("S", s >= m), ("T", t >= n), ("R", r >= n)) if whole],
    }


def sizes(problem: Problem) -> Sizes:
    """For a loss these are upper limits: `solve` lowers them once it knows the scale of the singular values."""
    (m, n), k = problem.shape, problem.k
    found = _sketch_sizes(problem, target(k, problem.eps, problem.objective, min(m, n)), m)
    s = found["sample_rows"]
    roomy = max(2 * s, min(_GATHERED_PER_RANK * k, max(4 * ROWS_PER_RANK * k, _GATHERED_ENTRIES // n)))
    gathered = min(m, problem.size("gathered_rows", max(s, min(roomy, m // 2)), s))
    passes = len(ridge_sampling.rates(m, k, gathered)) + 1
    if passes > problem.max_passes:
        raise InputError(
            f'method="li-woodruff" takes {passes} passes over this matrix but max_passes={problem.max_passes}; '
            "raise max_passes or sizes['gathered_rows'], or use method=\"sketch\""
        )
    scoring = problem.size("scoring_rows", max(64, ROWS_PER_RANK * k), 2 * k)
    return found | {"gathered_rows": gathered, "scoring_rows": min(scoring, m)}


def needs(problem: Problem, sizes: Sizes) -> MemoryNeeds:
    (m, n), item, wide = problem.shape, problem.dtype.itemsize, wide_dtype(problem.dtype).itemsize
    last, l = last_pass.needs(problem, "R" not in sizes["identity"]), last_pass.width(problem)
    entries = problem.most_entries(sizes["gathered_rows"])  # scores favour the longest rows
    rows, held = (entries * (size + 4 * problem.sparse) for size in (item, wide))
    passes = len(ridge_sampling.rates(m, problem.k, sizes["gathered_rows"]))
    solves = 5 * sizes["scoring_rows"] ** 2 + (leading.BASIS_BLOCKS + 4) * l * sizes["sample_rows"]
    besides = last.driver + 4 * n * PROBES * wide
    return replace(
        last,
        partial=max(last.partial, rows),
        workspace=max(last.workspace, 3 * rows + 2**25),
        operand=max(last.operand, n * PROBES * wide),
        driver=besides + 2 * held,
        driver_later=besides + rows + 3 * held + solves * wide,
        passes=passes + 1,
        moved=last.moved + passes * rows,
    )


def solve(A: Operator, problem: Problem, sizes: Sizes) -> Solution:
    """
    1–5  η₁ and η₂, and from them the sizes s, t and r
    6    S = s rows, drawn by their ridge leverage scores
    7    T = a subspace embedding with t columns
    8    W′ = the top k left singular vectors of SAT
    9    Z = a basis of the row space of W′SA
    10   R = a sparse embedding with r columns
    11   Ŷ = (AR)(ZᴴR)⁺
    12   return Ŷ and Z
    """
    n, k, seed = A.shape[1], problem.k, problem.seed
    SA, sizes = _sample_rows(A, problem, sizes)  # lines 1 to 6
    s, t, whole = sizes["sample_rows"], sizes["embedding_columns"], sizes["identity"]
    T = None if "T" in whole else leading.subspace_embedding(n, t, seed)  # line 7
    W = leading.left_vectors(SA, T, k, last_pass.width(problem), problem.eps / 10, seed)  # line 8
    rows = min((size for name, size in (("S", s), ("T", t)) if name not in whole), default=None)
    space = last_pass.row_space(A, problem, *leading.right_vectors(SA, W, A.gain, seed), rows)  # line 9
    R, inverse = last_pass.embed_columns(space.Z, sizes["regression_columns"], seed)  # line 10
    fit = last_pass.regress(A, space, R, inverse)  # line 11
    if R is None and "R" not in whole:
        sizes = sizes | {"regression_columns": n, "identity": [*whole, "R"]}
    return replace(last_pass.solution(A, problem, space, fit), sizes=sizes)  # line 12


def _sample_rows(A: Operator, problem: Problem, sizes: Sizes) -> tuple[Sample, Sizes]:
    """SA; and the sizes, which for a loss are lowered once the gathered rows show the singular values' scale."""
    rows, ridge = ridge_sampling.gather(
        A, problem.k, sizes["gathered_rows"], sizes["scoring_rows"], problem.seed
    )
    problem.objective.check(A.norm)
    if problem.objective.loss is not None and ridge.tail:
        tail, count = math.sqrt(ridge.tail) / A.gain, min(A.shape)
        goal = target(problem.k, problem.eps, problem.objective, count, tail / math.sqrt(count), tail)
        sizes = sizes | _sketch_sizes(problem, goal, sizes["sample_rows"])
    whole = "S" in sizes["identity"]
    return rows if whole else resample(rows, ridge, sizes["sample_rows"], problem.seed, "S"), sizes
