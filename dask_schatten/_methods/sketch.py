"""The default method: a sketch, one fused pass, and more such passes only while eps is not met.

Pass 1 gives SA, and R is its leading right singular vectors. Pass 2 gives C = A·R and Aᴴ·C, and so
B = WᴴA for an orthonormal basis W of C. Z is B's leading right singular vectors, and Y = W·Wᴴ·A·Z is C
times a small matrix. Each further pass extends R by the new directions of Aᴴ·C (block Krylov).
A large dense matrix may be done after pass 1; see `one_pass`.

It departs from Li and Woodruff's Algorithm 1 in that S is oblivious, and R comes from the data.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._kernels.arrays import wide_dtype
from .._kernels.embeddings import GROUP, GroupedSigns, Identity
from .._kernels.hashing import generator
from .._kernels.linalg import fix_signs, leading_triplets, thin_qr
from .._kernels.thin import times
from . import one_pass, precision
from .bounds.estimate import FirstPassStats, covers_groups, krylov_model
from .bounds.krylov import Krylov
from .operator import MemoryNeeds, Operator, Tall
from .problem import Problem, Sizes, Solution, factors, padded, start_space

SIZES = ("sketch_rows", "block", "basis")
_CHEAP_ENTRIES = 2**20
_SKETCH_ENTRIES = 2**26  # caps the sketch of a very wide matrix
_BASIS_ENTRIES = 2**27


def _whole_groups(count: float) -> int:
    return math.ceil(count / GROUP) * GROUP


def block_size(k: int, eps: float = 1.0) -> int:
    """A wider block costs less than the pass that it saves when eps is small."""
    return _whole_groups(max(k + 12, min((3 if eps < 0.005 else 2) * k, 1.5 * k + 32)))


def sizes(problem: Problem) -> Sizes:
    """They depend on the shape, k and eps alone, so that the factors do not depend on the cluster."""
    (m, n), k = problem.shape, problem.k
    if problem.exact_y and problem.max_passes < 3:
        raise InputError("exact_y=True takes a third pass; raise max_passes to at least 3")
    l = min(n, problem.size("block", block_size(k, problem.eps), k))
    # Rows of the sketch cost the workers nothing, but the driver n·s² and the network n·s.
    s = max(4 * l, 128, min(max(8 * l, 384), _CHEAP_ENTRIES // n // 64 * 64))
    s = max(l + 2 * GROUP, min(s, l + 448, _SKETCH_ENTRIES // n))
    s = _whole_groups(problem.size("sketch_rows", s, l))
    basis = problem.size("basis", max(3 * l, min(10 * l, 1024, _BASIS_ENTRIES // n)), 2 * l)
    return {"sketch_rows": min(s, m), "block": l, "basis": min(basis, n), "identity": ["S"] if s >= m else []}


def fused_passes(problem: Problem) -> int:
    """How many a spectrum of average difficulty takes."""
    sharp = problem.objective.loss is None and problem.objective.p > 2
    count = 1 + max(0, round(math.log10(0.003 / problem.eps))) + sharp + problem.objective.spectral
    if problem.component_tol is not None:
        count = max(count, 1 + round(-math.log10(problem.component_tol)))
    return min(count, problem.max_passes - 1 - problem.exact_y)


def needs(problem: Problem, sizes: Sizes) -> MemoryNeeds:
    n, item, wide = problem.shape[1], problem.dtype.itemsize, wide_dtype(problem.dtype).itemsize
    s, l, fused = sizes["sketch_rows"], sizes["block"], fused_passes(problem)
    reached = min(sizes["basis"], (problem.max_passes - 1) * l) + l
    sketching, multiplying = 2 * s * item, l * (3 * item + wide)
    sample = n * item * sum(map(len, one_pass.runs(problem, sizes)))
    return MemoryNeeds(
        partial=n * (s + l * bool(sample)) * item,
        workspace=n * (sketching + multiplying if sample else max(sketching, multiplying)),
        operand=n * l * item,
        panel_row=l * item,
        panels=0 if problem.exact_y else fused + 1,
        result_row=problem.k * item,
        driver=max(2 * sample, n * (s * item + 3 * l * wide) + 4 * s * s * wide),
        driver_later=n * ((min(reached, n) + 4 * l) * wide + 3 * l * item) + 10 * reached**2 * wide,
        passes=1 + fused + problem.exact_y,
        moved=n * item * (s + fused * l),
        sample=sample,
        products=True,
        thin=s <= 512,
    )


def solve(A: Operator, problem: Problem, sizes: Sizes) -> Solution:
    """
    R = the leading right singular vectors of S·A            one pass
    repeat
        C = A·R and H = Aᴴ·C                                 one pass
        R joins the basis Q, and what is new in H is the next R
        B = WᴴA, for an orthonormal basis W of A·Q
    until the estimated excess of B's truncated SVD is at most eps, and any component_tol is met
    Z = the leading right singular vectors of B, and Y = W·B·Z
    """
    S = (
        Identity(sizes["sketch_rows"])
        if sizes["identity"]
        else GroupedSigns(sizes["sketch_rows"], problem.seed)
    )
    sketch, early = A.sketch_and_multiply(S, one_pass.guess(A, problem, sizes), keep=not problem.exact_y)
    problem.objective.check(A.norm)
    if early is not None and (solution := one_pass.accept(A, problem, sketch, early)) is not None:
        return solution
    space, stats = _start(A, problem, sizes, sketch)
    del sketch, early

    AQ: list[Tall | None] = []
    history, typical, y_pass = [], None, problem.exact_y
    while True:
        H, C = A.gram_times(space.pending, keep=not y_pass and all(C is not None for C in AQ))
        AQ = [None] if C is None else [*AQ, C]
        space.absorb(H)
        ritz = space.solve()
        model = krylov_model(space, ritz, stats, typical)
        typical, k = model.typical, problem.rank(ritz.values, stats.norm)
        excess = model.excess(k, problem.objective)
        history.append((A.passes, sum(excess)))
        unfinished, rounding = problem.shortfall(model, padded(ritz.values, k) * space.unit, excess)

        y_pass = y_pass or space.full  # a restart loses A·Q
        if unfinished + rounding <= 1:
            limit = None
        elif not space.width or (rounding > 1 and unfinished < rounding):
            limit = "precision"
        elif A.passes + 1 + y_pass > problem.max_passes:
            limit = "passes"
        else:
            if space.full:
                space.restart()
            continue
        return Solution(*factors(A, problem, space, ritz, k, AQ), model, history, limit)


def _start(A: Operator, problem: Problem, sizes: Sizes, sketch: np.ndarray) -> tuple[Krylov, FirstPassStats]:
    """The Krylov space that begins with R, from the sketch (SA)ᴴ.

    Each row of A is in one group of the sketch. If the rows are nearly orthogonal, so are the groups, and
    each leading direction comes from one group alone. A direction in any other group would be lost for good,
    so R then takes in a random combination of all the sketch's rows too.
    """
    R, values, W = leading_triplets(sketch, sizes["block"])
    precision.foresee(A, values, problem.k)
    whole = sizes["identity"] or not values[R.shape[1] :].any()
    if mixed := not (whole or covers_groups(W.reshape(-1, GROUP, W.shape[1]))):
        W = W * fix_signs(W) + generator(problem.seed, "mixing").standard_normal(W.shape) / math.sqrt(len(W))
        R = thin_qr(times(sketch, W), out=R)[0]
    space, stats = start_space(
        A, R, sizes["basis"], values, None if sizes["identity"] else sizes["sketch_rows"]
    )
    return space, replace(stats, mixed=mixed)
