"""Every singular value of a narrow matrix, with an interval around each: a Gram matrix, or else TSQR."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._base.errors import InputError, TooLargeError
from .._kernels.arrays import adjoint, wide_dtype
from .._kernels.linalg import svd
from .bounds.ratio import Spectrum
from .operator import MemoryNeeds, Opener, Operator

NARROW = 2048  # a side up to this long is treated exactly unless the caller says otherwise
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Measured:
    """Singular values as computed, and bounds on their squares; both in units of `unit`."""

    values: np.ndarray
    spectrum: Spectrum
    unit: float
    vectors: np.ndarray  # the right singular vectors, if they were asked for


def by_route(
    shape: tuple[int, int], exact: bool | None, exactly: Callable[[], Answer], otherwise: Callable[[], Answer]
) -> Answer:
    """The exact answer if it is asked for, or if one side is small and the memory is there."""
    if exact or (exact is None and min(shape) <= NARROW):
        try:
            with _places_in(shape):
                return exactly()
        except TooLargeError as error:
            if exact:
                raise TooLargeError(f"{error}, or do not ask for the exact answer") from None
    return otherwise()


@contextmanager
def _places_in(shape: tuple[int, int]) -> Iterator[None]:
    """A wide matrix is read transposed. An error still names the row and column as the user knows them."""
    try:
        yield
    except InputError as error:
        if shape[0] >= shape[1]:
            raise
        swapped = re.sub(r"at row (\d+), column (\d+)", r"at row \2, column \1", str(error))
        raise type(error)(swapped) from None


def _needs(shape: tuple[int, ...], dtype: np.dtype, squares: int) -> MemoryNeeds:
    """For [A S], with this many columns in each."""
    item = wide_dtype(dtype).itemsize
    square = sum(shape) ** 2 * item
    return MemoryNeeds(
        partial=square,
        workspace=squares * square + 2**25,
        panel_row=shape[1] * (item + 4),
        driver=6 * square,
        passes=1,
        moved=square,
    )


def _unit(M: Operator, rights: Sequence[np.ndarray]) -> tuple[float, float]:
    """A length that none of the singular values exceeds, and the allowance for rounding in that unit."""
    reach = max(math.hypot(1, np.linalg.norm(V, 2)) if V.size else 1.0 for V in rights)
    return reach * (M.raw_norm or 1.0), M.rounding if M.raw_norm else 0.0


def by_gram(M: Operator, rights: Sequence[np.ndarray]) -> list[Measured]:
    """For M = [A S], the spectrum of A − S·Vᴴ for each V in `rights`, from the Gram matrix. S may be empty."""
    G, n, found = M.gram(), len(rights[0]), []
    unit, allowance = _unit(M, rights)
    G = G / unit**2
    for V in rights:
        own = G[:n, :n]
        if V.any():
            cross = (G[:n, n:] - V @ G[n:, n:] / 2) @ adjoint(V)
            own = own - cross - adjoint(cross)
        squares = np.linalg.eigvalsh(own)
        total = float(squares.sum()) - 2 * allowance, float(squares.sum()) + 2 * allowance
        squares = squares[::-1].clip(min=0)
        spectrum = Spectrum((squares - allowance).clip(min=0), squares + allowance, n, total)
        found.append(Measured(np.sqrt(squares), spectrum, unit, V[:, :0]))
    return found


def by_tsqr(M: Operator, rights: Sequence[np.ndarray], vectors: bool = False) -> list[Measured]:
    """The same from the triangular factor, which takes longer and keeps the small values too."""
    R, n, found = M.triangle(), len(rights[0]), []
    unit, allowance = _unit(M, rights)
    for V in rights:
        own = (R[:, :n] - R[:, n:] @ adjoint(V)) / unit
        _, s, Vh = svd(own, full_matrices=False) if vectors else (0, np.linalg.svdvals(own), own[:0])
        spectrum = Spectrum((s - allowance).clip(min=0) ** 2, (s + allowance) ** 2, n)
        found.append(Measured(s, spectrum, unit, adjoint(Vh)))
    return found


def measurements(opener: Opener, dtype: np.dtype, rights: Sequence[np.ndarray]) -> Iterator[list[Measured]]:
    """`by_gram` and then, for a caller who finds that too coarse, `by_tsqr`."""
    for measure, squares in (by_gram, 3), (by_tsqr, 12):
        with opener(_needs(rights[0].shape, dtype, squares)) as M:
            found = measure(M, rights)
        yield found
