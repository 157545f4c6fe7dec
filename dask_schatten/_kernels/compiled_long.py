"""The sparse products for long rows, a band of columns at a time, so that its part of the panel stays in cache."""

from __future__ import annotations

import numpy as np

from .compiled import gather_row, kernel, scatter_row

_BAND_BYTES = 2**19  # of the panel
_LEAST_WIDTH = 4096  # columns, even where their part of the panel is larger
_LEAST_BANDS = 16  # with fewer, whole rows are as quick
_LEAST_RUN = 32  # entries of a row in a band; fewer do not repay starting a loop


def band_width(panel: np.ndarray, row_entries: float) -> int:
    """In columns of A, or 0 if whole rows are quicker."""
    width = max(_LEAST_WIDTH, _BAND_BYTES // panel[:1].nbytes)
    return width if _LEAST_BANDS <= len(panel) / width <= row_entries / _LEAST_RUN else 0


@kernel
def _ends(indices: np.ndarray, starts: np.ndarray, stops: np.ndarray, limit: int) -> np.ndarray:
    """About where each run's columns reach `limit`. Any cut gives the right product, so rows need not be sorted.

    A limit beyond all the columns gives the stops.
    """
    ends = np.empty_like(starts)
    for r in range(len(starts)):
        low, high = starts[r], stops[r]
        step = 16
        while low + step < high and indices[low + step] < limit:
            low += step
        ends[r] = min(low + step, high)
    return ends


@kernel
def gather(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    panel: np.ndarray,
    out: np.ndarray,
    column: int,
    lanes: tuple[int, ...],
    width: int,
) -> None:
    """As `compiled.gather`."""
    starts, stops, part = indptr[:-1].copy(), indptr[1:], np.empty(len(lanes), out.dtype)
    out[:, column : column + len(lanes)] = 0
    for limit in range(width, len(panel) + width, width):
        ends = _ends(indices, starts, stops, limit)
        for i in range(len(starts)):
            gather_row(
                data, indices, starts[i], ends[i], starts[min(i + 1, len(starts) - 1)], panel, part, 0, lanes
            )
            row = out[i, column : column + len(lanes)]
            for c in range(len(lanes)):
                row[c] += part[c]
        starts = ends


@kernel
def scatter(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    rows: np.ndarray,
    panel: np.ndarray,
    weights: np.ndarray,
    column: int,
    lanes: tuple[int, ...],
    width: int,
) -> None:
    """As `compiled.scatter`."""
    starts, stops, stride = indptr[rows], indptr[rows + 1], weights.shape[1]
    for limit in range(width, len(panel) + width, width):
        ends = _ends(indices, starts, stops, limit)
        for r, i in enumerate(rows):
            following = starts[min(r + 1, len(rows) - 1)]
            scatter_row(
                data, indices, starts[r], ends[r], following, panel, weights, i * stride + column, lanes
            )
        starts = ends
