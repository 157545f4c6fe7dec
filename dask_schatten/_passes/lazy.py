"""A·X as a lazy Dask array, for results that the user computes when and where they like."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels.reductions import Framed, Multiply
from .._kernels.standardization import Frame
from .._sources.base import Source
from .lazy_panel import lazy_panel


def lazy_product(source: Source, frame: Frame, X: np.ndarray) -> Any:
    dtype = np.result_type(source.dtype, X.dtype)
    if source.sparse and frame.shift is not None:
        filled = np.count_nonzero(frame.shift) * source.shape[0]
        if source.nnz is not None and filled > 2 * source.nnz:
            frame = replace(frame, shift=None)  # these rows are not full where the fitted ones were
    product = Multiply.framed(frame, X, dtype, fused=False, keep=True)
    return lazy_panel(source, Framed(product, frame.shift, True, False, dtype), X.shape[1])
