"""The result of `low_rank`."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.arguments import flag
from .._base.errors import InputError
from .._kernels.standardization import Standardization
from .._methods.losses import Objective
from .._passes.lazy import lazy_product
from .._sources.base import Source
from .._sources.opening import as_rows, open_like
from .._sources.recipe import Recipe
from .._sources.request import Earlier
from .._sources.selection import named_entries
from . import html, plots
from .export import export
from .factorization import Factorization
from .to_xarray import to_xarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Factorization):
    """A ≈ Y·Zᴴ, where A is centred and scaled if that was asked for. Made by `low_rank` and `open_result`.

    Attributes:
        Y: Dask array, m×k. Its columns are orthogonal, with the singular values as their lengths; with
            `exact_y=True` that holds only as closely as Z has converged. Without `out` it lives on the
            cluster, and is gone when the client closes.
        Z: NumPy array, n×k, with orthonormal columns; the largest entry of each is positive.
            Its rows are zero for the columns that `open_matrix` left out.
        singular_values: those of Y·Zᴴ, descending.
        passes: how many times A was swept, from the store or from the workers' memory.
        error_estimate: a conservative estimate of error / optimum − 1, in the norm or loss asked for.
            None only after truncating a stored result whose loss was the user's own function.
        converged: whether the estimate is at most `eps`, any `component_tol` is met, any `confidence` is proved,
            and any share of variance asked for is kept.
        certificate: with `confidence`, the proved bound on error / optimum. Otherwise None.
        method, sizes: what ran, and how large its sketches were. `sizes["identity"]` names those that
            would have been as large as their input, and so were left out.
        p, eps, component_tol, loss, seed: as asked. A stored result has `loss=None` in place of a user's function.
        k, shape: the rank, and the shape of A.
        frobenius_norm: of A.
        history: (pass, estimate) for each pass that gave an estimate.
        path: where it is stored, if it is.
    """

    def transform(self, B: Any, *, prepared: bool = False) -> Any:
        """New rows, prepared, centred and scaled as A was, times Z.

        If A was a `Matrix` with steps, B is raw input and gets them, with the values that they learnt from A. A
        `Matrix` that has those steps already gets them once. With `prepared=True`, B is taken as it is.

        A NumPy array for a matrix in memory, and a lazy Dask array for a path or a Dask collection.
        Where both A and B have labels, columns are matched by them; the layer and the sample dimension
        are those of A. Columns that were left out of A are ignored. A single row or map, with no sample
        dimension, gives a vector of k scores.
        """
        if flag("prepared", prepared) and self._steps:
            labels = self._labels and replace(self._labels, layer=None)
            return replace(self, _steps=None, _recipe=Recipe(), _labels=labels).transform(B)
        steps = self._steps
        B, single = as_rows(B, *((steps.labels, steps.shape[1]) if steps else (self._labels, len(self.Z))))
        source, used = self._read(B)
        standard = Standardization(
            **{name: v if v is None else v[used] for name, v in vars(self._frame).items()}
        )
        product = lazy_product(source, standard, self.Z[used])
        if source.shipped:
            with named_entries(source):
                product = product.compute(scheduler="threads")
        return product[0] if single else product

    def _read(
        self,
        A: Any,
        storage_options: Mapping[str, Any] | None = None,
        recipe: Recipe | None = None,
        same_rows: bool = False,
    ) -> tuple[Source, np.ndarray]:
        """A, read as the factored matrix was, and the row of Z for each of its columns. See `open_like`."""
        if self._steps:
            used = self._used()
            return self._steps.applied(A, self._reading(), storage_options, recipe, same_rows), used
        rows = self.shape[0] if same_rows else None  # an estimator keeps its result without Y
        earlier = Earlier(self._reading(), self._labels, len(self.Z), self._kept, rows)
        return open_like(A, earlier, storage_options, recipe)

    def to_xarray(self) -> Any:
        """A Dataset of Y (lazy), Z, the singular values and any mean and scale, with the labels of A.

        Z, the mean and the scale have A's own dimensions, and NaN in the columns that were left out.
        """
        return to_xarray(self)

    def truncate(self, k: int) -> Result:
        """The leading k components, with their own error estimate and no certificate. A is not read."""
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 1 <= k <= self.k:
            raise InputError(
                f"k is {k!r}; give a whole number from 1 to {self.k}, or run again for a larger rank"
            )
        if k == self.k:
            return self
        estimate, errors = None, self.component_errors
        close = self.component_tol is None or (errors is not None and errors[:k].max() <= self.component_tol)
        if self._model is not None and self._unknown_loss is None:
            estimate = sum(self._model.excess(int(k), Objective(self.p, self.loss)))
        return replace(
            self,
            Y=self.Y[:, :k],
            Z=self.Z[:, :k].copy(),
            singular_values=self.singular_values[:k].copy(),
            error_estimate=estimate,
            certificate=None,
            _further=np.hstack([self.Z[:, k:], *([] if self._further is None else [self._further])]),
            converged=bool(estimate is not None and estimate <= self.eps and close),
            path=None,
        )

    def export(self, folder: str | os.PathLike[str], *, format: str = "npy", overwrite: bool = False) -> None:
        """Write Y, Z and the singular values (and any mean and scale) to a new folder, as "npy" or "csv"."""
        export(self, folder, format, overwrite)

    def plot_spectrum(self, *, ax: Any = None) -> Any:
        """Plot the singular values with their `component_errors`, and return the matplotlib axes."""
        return plots.spectrum(self, ax)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """Plot the estimated excess after each pass against eps, and return the axes."""
        return plots.convergence(self, ax)

    def plot_scores(
        self, x: int = 0, y: int = 1, *, color: Any = None, max_points: int = 20_000, ax: Any = None
    ) -> Any:
        """Plot columns `x` and `y` of Y for a fixed random sample of at most `max_points` rows. It returns the axes.

        `color` has a value for each row of A, by position. Text, categories and up to ten distinct integers get
        a legend of the 20 largest groups. Other numbers, and dates, get a colour bar, with missing values in grey.
        """
        return plots.scores(self, x, y, color, max_points, ax)

    def _repr_html_(self) -> str:
        return html.result_table(self)

    def __repr__(self) -> str:
        m, n = self.shape
        return (
            f"<Result: rank {self.k} of {m:,} × {n:,}, {self._judged_by()}, {self.method}, {self._passes_text()}, "
            f"estimated excess {self._estimate_text()}, converged={self.converged}>"
        )
