"""`Matrix`: an input, and the steps that prepare it as it is read."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arguments import whole_number
from .._base.errors import InputError
from .._results.html import table
from .._sources.base import Holder, Source
from .._sources.concat import concatenated
from .._sources.opening import open_source
from .._sources.preparation import building, relabel
from .._sources.preparation.base import Change
from .._sources.preparation.entries import Binarize, Log1p, Sqrt
from .._sources.preparation.replay import step_texts
from .._sources.preparation.standardizing import StandardizeGenotypes
from . import matrix_passes
from .matrix_passes import Statistics

Progress = bool | Callable[[str, int, int], None] | None


class Matrix(Holder):
    """A lazy matrix, made by `open_matrix` or `concat`, and accepted wherever a matrix is.

    Each step returns a new Matrix and reads no values. The steps run on the workers, in order, whenever the
    matrix is read. A step that learns from the data does so in one pass, the first time, and remembers.
    """

    _adata: Any = None  # the AnnData that it was opened from, for `anndata_pca` to fill

    def __init__(self, source: Source, adata: Any = None) -> None:
        if not isinstance(source, Source):
            raise InputError("a Matrix is not made directly; use open_matrix")
        self._source, self._adata = source, adata

    def __getstate__(self) -> dict[str, Any]:
        return {"_source": self._source}

    def __getattr__(self, name: str) -> Any:
        """Release 0.2.1 handed out the source itself, so programs may use its attributes, such as `sparse`."""
        if name.startswith("_") or not hasattr(self._source, name):
            raise AttributeError(f"'Matrix' object has no attribute {name!r}")
        return getattr(self._source, name)

    @property
    def shape(self) -> tuple[int, int]:
        return self._source.shape

    @property
    def dtype(self) -> np.dtype:
        """That in which it is computed."""
        return self._source.dtype

    @property
    def row_labels(self) -> dict[str, np.ndarray]:
        """Each coordinate of the rows, such as an AnnData's "obs" or a field's "time", by its name."""
        return relabel.label_arrays(relabel.row_axis(self._source).labels)

    @property
    def column_labels(self) -> dict[str, np.ndarray]:
        """Each coordinate of the columns, such as "var" or "lat", with a value for every column."""
        return relabel.label_arrays(self._source.labels)

    def _then(self, change: Change) -> Matrix:
        return Matrix(building.extended(self._source, change), self._adata)

    def select(self, rows: Any = None, columns: Any = None) -> Matrix:
        """Keep these, each given as a mask, the name of a mask, positions, a slice or labels.

        They come in the order given. Rows are much cheaper in the order in which they are stored.
        """
        return Matrix(building.select(self._source, rows, columns), self._adata)

    def normalize_rows(self, total: float | str = 1, *, norm: str = "sum") -> Matrix:
        """Scale each row to this "sum", or "l1" or "l2" norm. An empty row stays empty.

        `total="median"` learns the median over the rows that are not empty.
        """
        return self._then(building.normalize_rows(total, norm))

    def log1p(self) -> Matrix:
        """ln(1 + x) of each entry."""
        return self._then(Log1p())

    def sqrt(self) -> Matrix:
        """The square root of each entry."""
        return self._then(Sqrt())

    def binarize(self) -> Matrix:
        """1 where an entry is above 0, and otherwise 0."""
        return self._then(Binarize())

    def clip(self, min: float | None = None, max: float | None = None) -> Matrix:
        """Hold each entry between these bounds, the zeros of a sparse matrix included."""
        return self._then(building.clip(min, max))

    def weight(self, rows: Any = None, columns: Any = None) -> Matrix:
        """Multiply by a number for each row or column: an array, or the name of an annotation.

        A Series is matched by its index. A DataArray is matched by its coordinates, and broadcast by dimension.
        """
        return Matrix(building.weight(self._source, rows, columns), self._adata)

    def tfidf(
        self, *, norm: str | None = "l2", smooth_idf: bool = True, sublinear_tf: bool = False
    ) -> Matrix:
        """As scikit-learn's `TfidfTransformer`. It learns the idf. A stored zero is not an occurrence."""
        return self._then(building.tfidf(norm, smooth_idf=smooth_idf, sublinear_tf=sublinear_tf))

    def standardize(
        self, *, center: bool = True, scale: bool = True, ddof: int = 0, max_value: float | None = None
    ) -> Matrix:
        """Each column's z-scores. It learns the means and spreads. A constant column is not scaled.

        `max_value` then clips the entries: on both sides if they are centred, and otherwise above.
        """
        return self._then(building.standardize(center, scale, ddof, max_value))

    def regress_out(self, covariates: Any) -> Matrix:
        """Subtract each column's least-squares fit on an intercept and the covariates. It learns the coefficients.

        Args:
            covariates: a value for each row, a 2-D array or DataFrame of them, a name, or a list of those. A name
                is a column of an AnnData's `obs`, a coordinate, or a field of a time, such as "time.month".
                Text, booleans, categoricals and fields of a time are categories. Anything else is a number.
        """
        return self._then(building.regress_out(self._source, covariates))

    def fill_missing(self, value: float | str = "mean") -> Matrix:
        """Replace NaN, masked values and missing calls with a number, or with the column's mean, which it learns."""
        return self._then(building.fill_missing(value))

    def standardize_genotypes(self) -> Matrix:
        """(g − 2p) / √(2p(1 − p)). It learns p, half the mean of the observed calls.

        Missing calls and constant variants give 0.
        """
        return self._then(StandardizeGenotypes())

    def map_blocks(self, function: Callable[[Any], Any]) -> Matrix:
        """Run a function on blocks of rows, given as NumPy or SciPy CSR arrays. It returns the same shape.

        A row's result must not depend on the other rows, since the blocks can be cut anywhere.
        """
        return self._then(building.map_blocks(function))

    @property
    def T(self) -> Matrix:
        """The transpose. It is cheapest before any step."""
        return Matrix(building.transposed(self._source))

    def column_stats(self, *, client: Any = None, progress: Progress = None) -> Statistics:
        """One pass, for each column's `nonzero`, `missing`, `sum`, `mean` and `variance` (ddof=1), as arrays.

        Missing values are counted, and left out of the rest.
        """
        return matrix_passes.statistics(self._source, 0, client, progress)

    def row_stats(self, *, client: Any = None, progress: Progress = None) -> Statistics:
        """As `column_stats`, for each row."""
        return matrix_passes.statistics(self._source, 1, client, progress)

    def to_dask(self) -> Any:
        """The prepared matrix as a lazy Dask array, of SciPy CSR blocks if it is sparse and has no shift.

        Steps that have yet to learn do so now.
        """
        return matrix_passes.to_dask(self._source)

    def to_zarr(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store the prepared matrix with its labels, as `convert` would, at a path or URL."""
        matrix_passes.to_zarr(self._source, path, overwrite, storage_options)

    def _rows(self) -> list[tuple[str, str]]:
        source, (m, n) = self._source, self.shape
        kind = "sparse plus low rank" if source.offset_rank else "sparse" if source.sparse else "dense"
        steps = [(f"step {i}", text) for i, text in enumerate(step_texts(source), 1)]
        return [("input", source.name), ("matrix", f"{m:,} × {n:,}, {kind} {self.dtype}"), *steps]

    def __repr__(self) -> str:
        name, *rest = (text for _, text in self._rows())
        return f"<Matrix {name}: {' → '.join(rest)}>"

    def _repr_html_(self) -> str:
        return table("Matrix", self._rows())


def concat(matrices: Sequence[Any], axis: int = 0, join: str = "exact") -> Matrix:
    """Stack matrices, each of which is anything that `low_rank` accepts. Nothing is read.

    Args:
        axis: 0 puts them one below another, and 1 side by side.
        join: what to do where their labels along the other axis differ. "exact" refuses, unless only the order
            differs. "inner" keeps those that all have, and "outer" fills in zeros if the stack is sparse, else NaN.
    """
    if not isinstance(matrices, list | tuple) or not matrices:
        raise InputError(
            f"matrices is {type(matrices).__name__} or empty; give a list of at least one matrix"
        )
    return Matrix(concatenated([open_source(A) for A in matrices], whole_number("axis", axis, 0, 1), join))
