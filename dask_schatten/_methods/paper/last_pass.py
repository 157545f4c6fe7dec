"""From Z to the factors, in one pass: Ŷ = (A·R)(ZᴴR)⁺, and the product from which its error is estimated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._kernels.arrays import adjoint, wide_dtype
from ..._kernels.embeddings import CountSketch
from ..._kernels.hashing import generator
from ..._kernels.linalg import thin_qr
from ..._kernels.reductions import Multiply
from ..._kernels.regression import MeasuredRegress, Regress
from ..._passes.layout import MemoryNeeds
from ..._passes.operator import Matrix
from ..._passes.row_product import RowProduct
from ..bounds.estimate import ErrorModel, krylov_model
from ..bounds.krylov import Krylov, Ritz
from ..problem import Problem, Solution, signed, start_space
from ..sketch import block_size

_DRAWS = 32
_LEAST_KEPT = 0.5  # of its length, that R must leave to every vector in the span of Z
_RANDOM_COLUMNS = 4  # in the estimate's basis; they show a heavy direction that the sketch lost altogether


@dataclass(frozen=True)
class Sketched:
    """What a sketch of A showed."""

    directions: np.ndarray  # n × at most `width`, leading first; Z is to span the first k
    values: np.ndarray  # its singular values, in the order of the directions
    rows: int | None  # None if it was A itself


def width(problem: Problem) -> int:
    """How many leading directions to take from the sketch."""
    return min(problem.shape[1], block_size(problem.k))


def embed_columns(Z: np.ndarray, r: int, seed: int) -> tuple[sp.csr_array | None, np.ndarray]:
    """A sparse embedding R with r columns, and (ZᴴR)⁺, for orthonormal Z. None stands for the identity.

    An R that nearly loses a direction of Z would ruin Ŷ. That shows before A is read, so it is drawn again.
    """
    for draw in range(_DRAWS if r < len(Z) else 0):
        R = sp.csr_array(CountSketch(r, seed, f"R{draw}").matrix(0, len(Z), np.dtype(float)).T)
        U, values, Vh = np.linalg.svd(R.T @ Z, full_matrices=False)
        if values.min(initial=1) >= _LEAST_KEPT:
            return R, U / values @ Vh
    return None, Z


def needs(problem: Problem, embedded: bool) -> MemoryNeeds:
    n, k, item, wide = problem.shape[1], problem.k, problem.dtype.itemsize, wide_dtype(problem.dtype).itemsize
    q = min(n, width(problem) + _RANDOM_COLUMNS + k * embedded)
    return MemoryNeeds(
        partial=n * q * item,
        workspace=n * (q * (3 * item + wide) + k * item) + 2**25 * embedded,
        operand=n * (q + k + 3) * item,
        panel_row=k * item,
        panels=1,
        result_row=k * item,
        driver=8 * n * q * wide + 40 * q * q * wide,
        passes=1,
        moved=n * q * item,
    )


def _basis(A: Matrix, problem: Problem, sketched: Sketched) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that start with Z, and the sketch's singular values that are not rounding."""
    n, l = A.shape[1], width(problem)
    real = sketched.values > 4 * np.finfo(A.dtype).eps * A.raw_norm
    directions = sketched.directions[:, real[: sketched.directions.shape[1]]]
    missing = min(n, l + _RANDOM_COLUMNS) - directions.shape[1]
    random = generator(problem.seed, "completion").standard_normal((missing, n)).T
    return thin_qr(np.hstack([directions, random]).astype(wide_dtype(A.dtype)))[0], sketched.values[real]


def _model(
    A: Matrix, Q: np.ndarray, H: np.ndarray, sketch_values: np.ndarray, rows: int | None, l: int
) -> tuple[Krylov, Ritz, ErrorModel]:
    """What H = AᴴA·Q shows of A. At most the first l columns of Q are leading directions of the sketch."""
    if rows is not None and len(sketch_values) <= l:
        rows = max(1, len(sketch_values))  # its other rows showed nothing
    space, stats = start_space(A, Q, Q.shape[1], sketch_values, rows)
    space.absorb(H)
    ritz = space.solve()
    rank = len(ritz.values)
    if Q.shape[1] == len(Q) or rank <= min(l, len(sketch_values)):
        # Q is the whole space, or even its random columns added no rank: nothing of A is unseen.
        stats = replace(stats, rank_limit=rank)
    # The other columns of Q would make the rest of the spectrum look low.
    l = space.block = max(1, min(l, len(sketch_values)))
    bulk = ritz.values[l // 2 : l]
    return (
        space,
        ritz,
        krylov_model(space, ritz, stats, math.sqrt(np.mean(bulk**2)) if len(bulk) else None),
    )


def finish(A: Matrix, problem: Problem, sketched: Sketched, r: int) -> tuple[Solution, bool]:
    """The solution, and whether R was the identity. With r ≥ n it is, and then Y = A·Z."""
    k = problem.k
    Q, sketch_values = _basis(A, problem, sketched)
    A.expect_rank(sketched.values, k)
    Z = Q[:, :k]
    R, P = embed_columns(Z, r, problem.seed)
    X = Z if R is None else R @ P
    if R is not None:
        Q = np.linalg.qr(np.hstack([Q, X]))[0]

    probe = Multiply.standardized(A.standard, Q * A.gain, A.dtype, fused=True, keep=False)
    partial, panel, _ = A.run(
        MeasuredRegress(Regress.standardized(A.standard, R, P, A.dtype), probe), replayable=False
    )
    assert panel is not None

    space, ritz, model = _model(
        A, Q, A.corrected(partial, A.gain), sketch_values, sketched.rows, width(problem)
    )

    # Ŷ·Zᴴ = (Ŷ·V)(Z·V)ᴴ, and this V makes the columns of Y orthogonal.
    _, values, Vh = np.linalg.svd(partial["triangle"])
    values[values <= model.floor * model.unit] = 0
    k = problem.rank(values, A.norm)
    V = adjoint(Vh)[:, :k]
    returned, signs = signed(Z @ V, A.dtype)
    V = V * signs
    weights = V * (values[:k] > 0)
    to_model = adjoint(ritz.right)
    model = replace(model, X=to_model @ space.coordinates(X @ weights), Z=to_model @ space.coordinates(Z @ V))

    unfinished, rounding = model.excess(k, problem.objective)
    estimate = math.inf if math.isnan(unfinished) else unfinished + rounding
    limit = (
        None
        if estimate <= problem.eps
        else "precision"
        if rounding > max(problem.eps, unfinished)
        else "sizes"
    )
    Y = RowProduct.of([panel], [weights], A.dtype)
    return Solution(Y, returned, values[:k], estimate, limit, model, [(A.passes, estimate)]), R is None
