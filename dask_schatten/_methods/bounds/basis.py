"""Tall columns that grow by blocks. Each block stays the array that it came in, so none is ever copied."""

from __future__ import annotations

import numpy as np

from ..._kernels.thin import for_tiles, inner, tile_product


class Basis:
    """Stands for Q, the blocks side by side. They are its own from then on, and `rotate` overwrites them."""

    def __init__(self, first: np.ndarray) -> None:
        self.blocks = [first]

    def _paired(self, M: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each block with its rows of M, as far as M goes."""
        pairs = []
        for block in self.blocks:
            part, M = M[: block.shape[1]], M[block.shape[1] :]
            pairs.append((block[:, : len(part)], part))
            if not len(M):
                break
        return pairs

    def inner(self, X: np.ndarray) -> np.ndarray:
        """QᴴX."""
        return np.vstack([inner(block, X) for block in self.blocks])

    def times(self, M: np.ndarray) -> np.ndarray:
        """The first len(M) columns of Q, times M."""
        (first, part), *rest = self._paired(M)
        result = np.empty((len(first), M.shape[1]), np.result_type(first, M))

        def fill(rows: slice) -> None:
            tile_product(first[rows], part, result[rows])
            for block, weights in rest:
                result[rows] += tile_product(block[rows], weights)

        for_tiles(fill, first, len(first) * M.size)
        return result

    def subtract_from(self, X: np.ndarray, M: np.ndarray) -> None:
        """X −= Q·M."""
        pairs = self._paired(M)

        def subtract(rows: slice) -> None:
            for block, weights in pairs:
                X[rows] -= tile_product(block[rows], weights)

        for_tiles(subtract, X, len(X) * M.size)

    def rotate(self, V: np.ndarray) -> None:
        """Replace all but the last block by their product with V, in place."""
        *old, last = self.blocks
        bounds = np.cumsum([block.shape[1] for block in old[:-1]], dtype=int)

        def rotated(rows: slice) -> None:
            parts = np.hsplit(np.hstack([block[rows] for block in old]) @ V, bounds)
            for block, part in zip(old, parts, strict=True):
                block[rows, : part.shape[1]] = part

        for_tiles(rotated, old[0], len(last) * V.size)
        widths = [part.shape[1] for part in np.hsplit(V, bounds)]
        self.blocks = [block[:, :width] for block, width in zip(old, widths, strict=True) if width] + [last]
