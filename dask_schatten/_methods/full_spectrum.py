"""Every singular value of a narrow matrix, with an interval around each: a Gram matrix, or else TSQR."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._base.errors import InputError, TooLargeError
from .._kernels.arrays import adjoint, wide_dtype
from .._kernels.standardization import Standardization
from .._passes.layout import MemoryNeeds
from .._passes.session import Session
from .._sources.base import Source
from .bounds.ratio import Spectrum

NARROW = 2048  # a side up to this long is treated exactly unless the caller says otherwise
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Measured:
    """Singular values as computed, and bounds on their squares; both in units of `unit`."""

    values: np.ndarray
    spectrum: Spectrum
    unit: float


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


def _needs(source: Source, side: int, squares: int) -> MemoryNeeds:
    item = wide_dtype(source.dtype).itemsize
    square = source.shape[1] ** 2 * item
    return MemoryNeeds(
        partial=square,
        workspace=squares * square + 2**25,
        operand=0,
        panel_row=side * (item + 4),
        panels=0,
        result_row=0,
        driver=6 * square,
        passes=1,
        moved=square,
    )


def measurements(
    session: Session, source: Source, standard: Standardization, rights: Sequence[np.ndarray]
) -> Iterator[list[Measured]]:
    """For a source [A S], the spectrum of A − S·Vᴴ for each V in `rights`.

    The first answer is from a Gram matrix. The second costs another pass, and keeps the small values too.
    """
    n, side = rights[0].shape
    reach = max(float(np.hypot(1, np.linalg.norm(V, 2) if side else 0)) for V in rights)
    with session.matrix(source, _needs(source, side, 3), standard) as M:
        G = M.gram()
        unit, allowance = reach * (M.raw_norm or 1.0), M.rounding if M.raw_norm else 0.0
    G /= unit**2
    found = []
    for V in rights:
        cross = (G[:n, n:] - V @ G[n:, n:] / 2) @ adjoint(V)
        squares = np.linalg.eigvalsh(G[:n, :n] - cross - adjoint(cross))[::-1]
        total = float(squares.sum()) - 2 * allowance, float(squares.sum()) + 2 * allowance
        spectrum = Spectrum((squares - allowance).clip(min=0), squares.clip(min=0) + allowance, n, total)
        found.append(Measured(np.sqrt(squares.clip(min=0)), spectrum, unit))
    del G, cross
    yield found

    with session.matrix(source, _needs(source, side, 12), standard) as M:
        R = M.factor() / unit
    spectra = [np.linalg.svd(R[:, :n] - R[:, n:] @ adjoint(V), compute_uv=False) for V in rights]
    yield [
        Measured(s, Spectrum((s - allowance).clip(min=0) ** 2, (s + allowance) ** 2, n), unit)
        for s in spectra
    ]
