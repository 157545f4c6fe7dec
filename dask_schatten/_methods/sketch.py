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
from .._kernels.thin import inner, times
from . import one_pass, precision, proof
from .bounds.estimate import FirstPassStats, covers_groups, krylov_model
from .bounds.krylov import Krylov
from .operator import MemoryNeeds, Operator, Tall
from .problem import Problem, Sizes, Solution, factors, following, padded, start_space

SIZES = ("sketch_rows", "block", "basis")
_CHEAP_ENTRIES = 2**20
_QUICK_ENTRIES = 2**21  # a pass over fewer takes less time than solving a larger sketch does
_SKETCH_ENTRIES = 2**24  # caps the sketch of a very wide matrix
_BASIS_ENTRIES = 2**27


def _whole_groups(count: float) -> int:
    return math.ceil(count / GROUP) * GROUP


def block_size(k: int, eps: float = 1.0, component_tol: float | None = None) -> int:
    """A wider block costs less than the pass that it saves when eps is small, but not when many are needed anyway."""
    if component_tol is not None and component_tol < 0.005:
        return _whole_groups(max(k + 12, 1.25 * k))
    return _whole_groups(max(k + 12, min((3 if eps < 0.005 else 2) * k, 1.5 * k + 32)))


def sizes(problem: Problem) -> Sizes:
    """They depend on the matrix and the goal alone, so that the factors do not depend on the cluster."""
    (m, n), k = problem.shape, problem.k
    if problem.exact_y and problem.max_passes < 3:
        raise InputError("exact_y=True takes a third pass; raise max_passes to at least 3")
    l = block_size(k, problem.eps, problem.component_tol)
    # A block that fills most of the space says little of the rest, and all of it costs at most twice as much.
    l = min(n, problem.size("block", n if 2 * l > n else l, k))
    # Rows of the sketch cost the workers nothing, but the driver n·s² and the network n·s.
    s = max(4 * l, 128)
    if problem.component_tol is None or m * n * problem.density >= _QUICK_ENTRIES:
        s = max(s, min(max(8 * l, 384), _CHEAP_ENTRIES // n // 64 * 64))
    s = max(l + 2 * GROUP, min(s, l + 448, _SKETCH_ENTRIES // n))
    s = _whole_groups(problem.size("sketch_rows", s, l))
    given = 0 if problem.start is None else min(k, n - l)
    w = l + given
    basis = problem.size("basis", max(3 * w, min(10 * w, 1024, _BASIS_ENTRIES // n)), 2 * w)
    found = {
        "sketch_rows": min(s, m),
        "block": l,
        "basis": min(basis, n),
        "identity": ["S"] if s >= m else [],
    }
    return found if problem.start is None else found | {"start": given}


def width(problem: Problem, sizes: Sizes) -> int:
    """How many columns a fused pass multiplies."""
    return int(sizes["block"] + sizes.get("start", 0) + proof.COLUMNS * bool(problem.confidence))


def fused_passes(problem: Problem) -> int:
    """How many a spectrum of average difficulty takes."""
    sharp = problem.objective.loss is None and problem.objective.p > 2
    count = 1 + max(0, round(math.log10(0.003 / problem.eps))) + sharp + problem.objective.spectral
    if problem.component_tol is not None:
        count = max(count, 1 + round(-math.log10(problem.component_tol)))
    if problem.confidence:
        count = max(count + 1, 3)
    count -= problem.start is not None and count > 1
    return min(count, problem.max_passes - 1 - problem.exact_y)


def needs(problem: Problem, sizes: Sizes) -> MemoryNeeds:
    n, item, wide = problem.shape[1], problem.dtype.itemsize, wide_dtype(problem.dtype).itemsize
    s, l, fused = sizes["sketch_rows"], width(problem, sizes), fused_passes(problem)
    reached = min(sizes["basis"], (problem.max_passes - 1) * l) + l
    sketching, multiplying = 2 * s * item, l * (3 * item + wide)
    sample = n * item * sum(map(len, one_pass.runs(problem, sizes)))
    early = bool(sample or "start" in sizes)
    waves = 3 * proof.deflated(l, sizes["basis"]) * bool(problem.confidence)
    return MemoryNeeds(
        partial=n * (s + l * early) * item,
        workspace=n * (sketching + multiplying if early else max(sketching, multiplying)),
        operand=n * l * item,
        panel_row=l * item,
        panels=0 if problem.exact_y else fused + 1,
        result_row=problem.k * item,
        driver=max(2 * sample, n * (s * item + 3 * l * wide) + 4 * s * s * wide),
        driver_later=n * ((min(reached, n) + 4 * l + waves) * wide + 3 * l * item) + 10 * reached**2 * wide,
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
    until the estimated excess of B's truncated SVD is at most eps, and any component_tol is met,
        and with a confidence, until probes that ride beside R prove it
    Z = the leading right singular vectors of B, and Y = W·B·Z
    """
    S = (
        Identity(sizes["sketch_rows"])
        if sizes["identity"]
        else GroupedSigns(sizes["sketch_rows"], problem.seed)
    )
    guess = one_pass.guess(A, problem, sizes) if problem.start is None else problem.start[:, : sizes["block"]]
    sketch, early = A.sketch_and_multiply(S, guess, keep=not (problem.confidence or problem.exact_y))
    problem.objective.check(A.norm)
    given = None if early is None else one_pass.accept(A, problem, sketch, early)
    if isinstance(given, Solution):
        return given
    space, stats = _start(A, problem, sizes, sketch, given if problem.start is not None else None)
    probes = proof.Probes(A, problem, space) if problem.confidence else None
    del sketch, early, guess, given

    AQ: list[Tall | None] = []
    history, typical, y_pass = [], None, problem.exact_y
    while True:
        X, own = np.hstack([space.pending, probes.pending()]) if probes else space.pending, space.width
        H, C = A.gram_times(X, keep=not y_pass and all(C is not None for C in AQ))
        AQ = [None] if C is None else [*AQ, C @ np.eye(X.shape[1], own)]
        space.absorb(np.ascontiguousarray(H[:, :own]))
        ritz = space.solve()
        if probes:
            probes.absorb(H[:, own:])
        del X, H
        model = krylov_model(space, ritz, stats, typical)
        typical, k = model.typical, problem.rank(ritz.values, stats.norm)
        excess = model.excess(k, problem.objective)
        history.append((A.passes, sum(excess)))
        unfinished, rounding = problem.shortfall(model, padded(ritz.values, k) * space.unit, excess)

        y_pass = y_pass or space.full  # a restart loses A·Q
        met, last = unfinished + rounding <= 1, A.passes + 1 + y_pass > problem.max_passes
        stuck = not space.width or (rounding > 1 and unfinished < rounding)
        proved = probes.proof(ritz, k) if probes and (met or stuck or last) else None
        if met and (proved is None or proved.final or proved.suffices(problem) or stuck or last):
            limit = None  # a proof that falls short speaks for itself
        elif stuck:
            limit = "precision"
        elif last:
            limit = "passes"
        else:
            if space.full:
                space.restart()
            continue
        found, further = factors(A, problem, space, ritz, k, AQ), following(space, ritz, k)
        return Solution(*found, model, history, limit, proof=proved, further=further)


def _start(
    A: Operator, problem: Problem, sizes: Sizes, sketch: np.ndarray, given: np.ndarray | None
) -> tuple[Krylov, FirstPassStats]:
    """The Krylov space that begins with R, from the sketch (SA)ᴴ, and with any `given` columns beside it.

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
    l, rows = R.shape[1], None if sizes["identity"] else sizes["sketch_rows"]
    if given is not None and (given := given[:, : sizes["start"]]).size:
        R = np.hstack([R, _beside(R, given, float(np.finfo(A.dtype).eps))])
    space, stats = start_space(A, R, sizes["basis"], values, rows, bool(problem.confidence), R.shape[1] - l)
    return space, replace(stats, mixed=mixed)


def _beside(R: np.ndarray, X: np.ndarray, precision: float) -> np.ndarray:
    """Orthonormal columns for what X adds to R, less what is rounding and would vary with the chunking."""
    U, values, _ = leading_triplets(X - R @ inner(R, X), X.shape[1])
    U = U[:, values[: X.shape[1]] > 1000 * precision]
    return thin_qr(U - R @ inner(R, U))[0] if U.size else U
