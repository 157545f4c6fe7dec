"""A·X as a lazy Dask array, for results that the user computes when and where they like."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels.reductions import Multiply, Shifted
from .._kernels.standardization import Standardization
from .._sources.base import Source
from .lazy_panel import lazy_panel


def lazy_product(source: Source, standard: Standardization, X: np.ndarray) -> Any:
    dtype = np.result_type(source.dtype, X.dtype)
    if source.sparse and standard.shift is not None:
        filled = np.count_nonzero(standard.shift) * source.shape[0]
        if source.nnz is not None and filled > 2 * source.nnz:
            standard = replace(standard, shift=None)  # these rows are not full where the fitted ones were
    product = Multiply.standardized(standard, X, dtype, fused=False, keep=True)
    return lazy_panel(source, Shifted(product, standard.shift, True, False, dtype), X.shape[1])
