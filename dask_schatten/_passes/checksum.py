"""A checksum of a matrix that depends on neither its chunking nor, within a tolerance, on rounding.

Each row gets a random weight from its number. Tasks add up every column's weighted entries and their
squares. Each column's sum is then taken relative to its own length, so that a small column counts as
much as a large one, and the columns are added into a few groups.
"""

from __future__ import annotations

import math

import numpy as np

from .._kernels.arrays import wide_dtype
from .._kernels.blocks import Block, DenseBlock
from .._kernels.hashing import hashed
from .._kernels.offset import OffsetBlock
from .._sources.base import Source

_GROUPS = 32
_TILE_ENTRIES = 2**15  # stays in the cache


def _weights(start: int, count: int) -> np.ndarray:
    """Between 1 and 2, with either sign. Stored checksums depend on these."""
    uniform = hashed(0, "checksum", np.arange(start, start + count)).view(np.int64) / 2.0**63
    return uniform + np.copysign(1, uniform)


class Checksum:
    """A tally of each column's weighted entries, and of their squares."""

    name = "_checksum"

    def zeros(self, columns: int, dtype: np.dtype) -> np.ndarray:
        return np.zeros((2, columns), wide_dtype(dtype))

    def add(self, block: Block, total: np.ndarray) -> None:
        weights = _weights(block.start, block.shape[0])
        if isinstance(block, DenseBlock):
            step = max(4, _TILE_ENTRIES // block.shape[1])
            for i in range(0, len(weights), step):
                tile, own = block.values[i : i + step].astype(total.dtype), weights[i : i + step]
                total[0] += own @ tile
                tile *= tile.conj()
                total[1] += own**2 @ tile
        elif isinstance(block, OffsetBlock):
            total += block.measure(weights)[0].T
        else:
            total += block.cross_moments(weights, np.zeros((len(weights), 0), total.dtype)).T


def condensed(sums: np.ndarray) -> np.ndarray:
    """The checksum, from the sums over all rows."""
    n = sums.shape[1]
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.where(sums[1].real == 0, 1, sums[1].real))
        parts = np.array([sums[0].real / lengths, sums[0].imag / lengths, np.log(lengths)]) * _weights(-n, n)
    groups = np.arange(n) % _GROUPS
    return np.concatenate([np.bincount(groups, part) for part in parts]) / math.sqrt(-(-n // _GROUPS))


def agree(one: np.ndarray, other: np.ndarray, source: Source) -> bool:
    """Stored values may differ by the rounding of our sums, and computed ones by that of their graph or steps too."""
    tolerance = np.finfo(np.float64).eps * (1024 + 16 * math.sqrt(max(source.shape)))
    if source.graph_backed or source.has_steps():
        tolerance += source.precision**0.75
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True)
