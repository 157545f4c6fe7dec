"""Steps that change each entry by itself, and the one that runs the user's function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.errors import InputError
from ..._kernels.blocks import DenseBlock, dense_block, sparse_block
from ..._kernels.prepare import AnyBlock, map_entries, take_columns
from .base import DENSE, Change, Form


class _Entrywise(Change):
    def function(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @property
    def _at_zero(self) -> float:
        return float(self.function(np.zeros(1))[0])

    def form(self, before: Form) -> Form:
        if not (before.sparse and before.constant):
            return DENSE
        return before.shifted() if self._at_zero else before

    def change(self, block: AnyBlock) -> AnyBlock:
        return map_entries(block, self.function, self._at_zero)


class Log1p(_Entrywise):
    name, remedy = "log1p", "it needs values above −1, such as counts"

    def function(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values)


class Sqrt(_Entrywise):
    name, remedy = "sqrt", "it needs values of at least 0"

    def function(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values)


class Binarize(_Entrywise):
    name = "binarize"

    def function(self, values: np.ndarray) -> np.ndarray:
        return np.heaviside(values, values.dtype.type(0))

    def form(self, before: Form) -> Form:
        """An entry that is held as a difference is rounded, which could carry it across the threshold."""
        return DENSE if before.rank else before


class Clip(_Entrywise):
    name = "clip"

    def function(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.options.get("min"), self.options.get("max"))


@dataclass(eq=False)
class MapBlocks(Change):
    function: Callable[[Any], Any] | None = None  # None once it has been stored

    name = "map_blocks"
    blanks, real = True, False

    @property
    def mixes(self) -> bool:
        return True

    def change(self, block: Any) -> AnyBlock:
        assert self.function is not None
        made, dtype = self.function(block.matrix().copy()), block.values.dtype
        if not (sp.issparse(made) or isinstance(made, np.ndarray)) or made.shape != block.shape:
            shape = getattr(made, "shape", None)
            raise InputError(
                f"{self} turned a block of shape {block.shape} into a {type(made).__name__} of shape {shape}; "
                "return a NumPy or SciPy array of the same shape"
            )
        if not np.can_cast(made.dtype, dtype, "same_kind"):
            raise InputError(f"{self} turned {dtype} into {made.dtype}; return numbers of the same kind")
        if np.ma.isMaskedArray(made):
            made = np.ma.filled(made.astype(dtype), np.nan)
        changed: AnyBlock
        if isinstance(block, DenseBlock):
            changed = dense_block(block.start, made.toarray() if sp.issparse(made) else made, dtype)
        else:
            made = sp.csr_array(made)
            changed = sparse_block(block.start, made.data, made.indices, made.indptr, block.shape[1], dtype)
        return changed if self.keep is None else take_columns(changed, self.keep)
