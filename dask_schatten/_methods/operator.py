"""The matrix as a method sees it, and what a method tells whoever provides it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._kernels.arrays import wide_dtype
from .._kernels.embeddings import Embedding
from .._kernels.samples import Sample
from .._kernels.stored_rank import BalancedSketch

# A matrix with a row for each row of A, wherever it is kept. It has `shape`, `@`, `+` and `astype`.
Tall = Any


@dataclass(frozen=True)
class EarlyProduct:
    """C = A·Q and H = Aᴴ·C for an orthonormal Q, made before the means, scales and norm were known."""

    Q: np.ndarray
    H: np.ndarray
    C: Tall | None
    made_from: np.ndarray  # C in terms of the columns that were in fact computed, each of unit length
    coarseness: float  # the norm of the numbers that were multiplied, over that in any later pass, if larger


class Operator(Protocol):
    """A, centred and scaled as was asked. Each product is one pass, and the first also finds the norms."""

    shape: tuple[int, int]
    dtype: np.dtype  # of the products
    passes: int
    norm: float  # Frobenius
    raw_norm: float  # of the numbers that are multiplied, which sets the level of rounding
    gain: float  # the power of two that brings `raw_norm` near 1
    precision: float  # the machine epsilon of the entries as they are stored
    rounding: float  # a bound on the error of AᴴA·x in double precision, over raw_norm²·‖x‖

    def sketch(self, S: Embedding) -> np.ndarray:
        """(SA)ᴴ."""

    def times(self, X: np.ndarray) -> Tall:
        """A·X."""

    def gram_times(self, X: np.ndarray, keep: bool = False) -> tuple[np.ndarray, Tall | None]:
        """AᴴA·X; and A·X, if `keep` asks for it and there is room."""

    def gram(self, first_rows: int | None = None) -> np.ndarray:
        """AᴴA. That of at most `first_rows` rows, as they are stored, takes no pass."""

    def rough_gram(self, probes: np.ndarray) -> tuple[np.ndarray, float]:
        """AᴴA in the working precision, as a first pass; and ‖E·probes‖_F or more, where E is its error."""

    def triangle(self) -> np.ndarray:
        """At most n + 1 rows with the singular values and right singular vectors of A, by TSQR."""

    def regress(self, R: Any, P: np.ndarray, Q: np.ndarray) -> tuple[Tall, np.ndarray, np.ndarray]:
        """Y = (A·R)·P for a sparse R, where None is the identity; the triangular factor of Y; and AᴴA·Q."""

    def draw_rows(
        self, seed: int, stream: str, rate: float, most: int, probes: np.ndarray | None, bar: float
    ) -> Sample:
        """Rows of gain·A, by the priority sampling of `_kernels.leverage.Gather`."""

    def sample(self, runs: Sequence[range]) -> tuple[np.ndarray, float] | None:
        """These rows with unit norm, and the norm that they suggest for A; None if they are unfit. No pass."""

    def sketch_and_multiply(
        self, S: Embedding, R: np.ndarray | None, keep: bool
    ) -> tuple[np.ndarray, EarlyProduct | None]:
        """`sketch`, and `gram_times` of directions guessed from the `sample` or given, as one first pass."""

    def balanced(self, sketch: BalancedSketch, now: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """That sketch without centring, and with it. Unless it is wanted `now`, it is left to the next pass."""


@dataclass(frozen=True, kw_only=True)
class MemoryNeeds:
    """What a computation asks of the workers and the driver, in bytes."""

    partial: int  # the largest partial result of a pass
    workspace: int  # what a task holds besides its block, the partial result included
    driver: int
    passes: int
    moved: int  # partial results over all passes, for one task
    operand: int = 0  # the largest operand sent to the workers
    panel_row: int = 0  # one row of one panel
    panels: int = 0  # how many panels are expected to be kept at once
    result_row: int = 0  # one row of Y, if factors are made
    driver_later: int = 0  # its peak, with all that it receives, once the largest partial results are gone
    sample: int = 0  # rows fetched before the first pass, when the workers hold nothing else of the job
    products: bool = False  # whether the passes are thin products, which the compiled loops can do
    transposed: bool = False  # if so, without out= a panel is made only where there is room, or as the result
    compiled: bool = False  # whether even dense blocks need the compiled loops
    thin: bool = False  # whether all the driver's large products are thin ones, which need no threads of BLAS


# Refuses at once what cannot fit, and gives the matrix in double precision while it is entered.
Opener = Callable[[MemoryNeeds], AbstractContextManager[Operator]]


def product_needs(
    n: int, dtype: np.dtype, width: int, kept: int = 0, passes: int = 1, side: int = 0
) -> MemoryNeeds:
    """Passes that multiply by `width` columns while the driver keeps `kept`, with `side` columns beside A."""
    item = wide_dtype(dtype).itemsize
    panel = n * min(n, width) * item
    return MemoryNeeds(
        partial=panel,
        workspace=5 * panel + 2**25,
        operand=panel,
        panel_row=side * (item + 4),
        driver=5 * panel + (n + 8 * min(n, kept)) * min(n, kept) * item,
        passes=passes,
        moved=passes * panel,
    )
