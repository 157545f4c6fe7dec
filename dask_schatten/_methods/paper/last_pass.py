"""From Z to the factors, in one pass: Ŷ = (A·R)(ZᴴR)⁺, and the product from which its error is estimated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._kernels.arrays import adjoint, wide_dtype
from ..._kernels.embeddings import CountSketch
from ..._kernels.hashing import generator
from ..._kernels.linalg import svd, thin_qr
from .. import precision
from ..bounds.estimate import ErrorModel, krylov_model
from ..bounds.krylov import Krylov, Ritz
from ..operator import MemoryNeeds, Operator, Tall
from ..problem import Problem, Solution, signed, start_space
from ..sketch import block_size

_DRAWS = 32
_LEAST_KEPT = 0.5  # of its length, that R must leave to every vector in the span of Z
_RANDOM_COLUMNS = 4  # in the estimate's basis; they show a heavy direction that the sketch lost altogether


@dataclass(frozen=True)
class RowSpace:
    """What a sketch of A showed."""

    Z: np.ndarray
    Q: np.ndarray  # orthonormal: Z, the sketch's next directions, and a few random ones
    values: np.ndarray  # the sketch's singular values that are not rounding
    rows: int | None  # of the sketch; None if it was A itself


@dataclass(frozen=True)
class Fit:
    """Y = A·X with its triangular factor, and H = AᴴA·Q for an orthonormal Q that spans X and the row space."""

    Y: Tall
    triangle: np.ndarray
    H: np.ndarray
    X: np.ndarray
    Q: np.ndarray


def width(problem: Problem) -> int:
    """How many leading directions to take from the sketch."""
    return min(problem.shape[1], block_size(problem.k))


def embed_columns(Z: np.ndarray, r: int, seed: int) -> tuple[sp.csr_array | None, np.ndarray]:
    """A sparse embedding R with r columns, and (ZᴴR)⁺, for orthonormal Z. None stands for the identity.

    An R that nearly loses a direction of Z would ruin Ŷ. That shows before A is read, so it is drawn again.
    """
    for draw in range(_DRAWS if r < len(Z) else 0):
        R = sp.csr_array(CountSketch(r, seed, f"R{draw}").matrix(0, len(Z), np.dtype(float)).T)
        U, values, Vh = svd(R.T @ Z, full_matrices=False)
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


def row_space(
    A: Operator, problem: Problem, directions: np.ndarray, values: np.ndarray, rows: int | None
) -> RowSpace:
    """From a sketch's leading directions, at most `width` of them, and its singular values in their order."""
    precision.foresee(A, values, problem.k)
    n, real = A.shape[1], values > 4 * np.finfo(A.dtype).eps * A.raw_norm
    directions = directions[:, real[: directions.shape[1]]]
    missing = min(n, width(problem) + _RANDOM_COLUMNS) - directions.shape[1]
    random = generator(problem.seed, "completion").standard_normal((missing, n)).T
    Q = thin_qr(np.hstack([directions, random]).astype(wide_dtype(A.dtype)))[0]
    return RowSpace(Q[:, : problem.k], Q, values[real], rows)


def regress(A: Operator, space: RowSpace, R: sp.csr_array | None, inverse: np.ndarray) -> Fit:
    """Ŷ = (A·R)·inverse, in one pass. Where R is the identity, that is A·Z."""
    X = space.Z if R is None else R @ inverse
    Q = space.Q if R is None else np.linalg.qr(np.hstack([space.Q, X]))[0]
    return Fit(*A.regress(R, inverse, Q), X, Q)


def solution(A: Operator, problem: Problem, sketched: RowSpace, fit: Fit) -> Solution:
    """Ŷ and Z, rotated so that the columns of Y are orthogonal, with their estimated excess."""
    space, ritz, model = _model(A, sketched, fit, width(problem))

    # Ŷ·Zᴴ = (Ŷ·V)(Z·V)ᴴ
    _, values, Vh = svd(fit.triangle)
    values[values <= model.floor * model.unit] = 0
    k = problem.rank(values, A.norm)
    V = adjoint(Vh)[:, :k]
    Z, signs = signed(sketched.Z @ V, A.dtype)
    V = V * signs
    weights = V * (values[:k] > 0)
    X, inside = (adjoint(ritz.right) @ space.coordinates(M) for M in (fit.X @ weights, sketched.Z @ V))
    model = replace(model, X=X, Z=inside)

    unfinished, rounding = model.excess(k, problem.objective)
    estimate = math.inf if math.isnan(unfinished) else unfinished + rounding
    cause = "precision" if rounding > max(problem.eps, unfinished) else "sizes"
    limit = None if problem.is_met(model, values[:k], estimate) else cause
    return Solution(fit.Y @ weights, Z, values[:k], model, [(A.passes, estimate)], limit)


def _model(A: Operator, sketched: RowSpace, fit: Fit, l: int) -> tuple[Krylov, Ritz, ErrorModel]:
    """What the fit's H shows of A. At most the first l columns of its Q are leading directions of the sketch."""
    Q, seen, rows = fit.Q, len(sketched.values), sketched.rows
    if rows is not None and seen <= l:
        rows = max(1, seen)  # its other rows showed nothing
    space, stats = start_space(A, Q, Q.shape[1], sketched.values, rows)
    space.absorb(fit.H)
    ritz = space.solve()
    if Q.shape[1] == len(Q) or len(ritz.values) <= min(l, seen):
        # Q is the whole space, or even its random columns added no rank: nothing of A is unseen.
        stats = replace(stats, rank_limit=len(ritz.values))
    # The other columns of Q would make the rest of the spectrum look low.
    l = space.block = max(1, min(l, seen))
    bulk = ritz.values[l // 2 : l]
    return space, ritz, krylov_model(space, ritz, stats, math.sqrt(np.mean(bulk**2)) if len(bulk) else None)
