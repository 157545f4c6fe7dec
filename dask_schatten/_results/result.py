"""The result of `low_rank`."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import InputError
from .._kernels.standardization import Standardization
from .._methods.bounds.estimate import ErrorModel
from .._methods.losses import Loss, Objective, describe_loss

if TYPE_CHECKING:
    from .._sources.labels import Labels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A ≈ Y·Zᴴ, where A is centred and scaled if that was asked for. Made by `low_rank` and `open_result`.

    Attributes:
        Y: Dask array, m×k. Its columns are orthogonal, with the singular values as their lengths; with
            `exact_y=True` that holds only as closely as Z has converged.
        Z: NumPy array, n×k, with orthonormal columns; the largest entry of each is positive.
            Its rows are zero for the columns that `open_matrix` left out.
        singular_values: those of Y·Zᴴ, descending.
        passes: how many times A was swept, from the store or from the workers' memory.
        error_estimate: a conservative estimate of error / optimum − 1, in the norm or loss asked for.
            None only after truncating a stored result whose loss was the user's own function.
        converged: whether the estimate is at most `eps`, and any share of variance asked for is kept.
        method, sizes: what ran, and how large its sketches were. `sizes["identity"]` names those that
            would have been as large as their input, and so were left out.
        p, eps, loss, seed: as asked. A stored result has `loss=None` in place of a user's function.
        frobenius_norm: of A.
        history: (pass, estimate) for each pass that gave an estimate.
        path: where it is stored, if it is.
    """

    Y: Any
    Z: np.ndarray
    singular_values: np.ndarray
    passes: int
    error_estimate: float | None
    converged: bool
    method: str
    sizes: dict[str, Any]
    p: float
    eps: float
    loss: Loss | None
    seed: int
    frobenius_norm: float
    history: tuple[tuple[int, float], ...]
    path: str | None = None
    _frame: Standardization = field(default_factory=Standardization)
    _model: ErrorModel | None = None
    _unknown_loss: dict[str, Any] | None = None
    _labels: Labels | None = None
    _kept: np.ndarray | None = None  # a mask of the columns that were used, unless all were

    @property
    def k(self) -> int:
        return int(self.Z.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return int(self.Y.shape[0]), int(self.Z.shape[0])

    @property
    def mean(self) -> np.ndarray | None:
        """The column means that `center=True` subtracted, in double precision."""
        return self._frame.mean

    @property
    def scale(self) -> np.ndarray | None:
        """The standard deviations (ddof=0) that `scale=True` divided by; 1 for a constant column."""
        return self._frame.scale

    @property
    def variance_ratio(self) -> np.ndarray:
        """Each component's share of ‖A‖_F²: with `center=True`, of the variance."""
        return (self.singular_values.astype(np.float64) / (self.frobenius_norm or 1.0)) ** 2

    def transform(self, B: Any) -> Any:
        """New rows, centred and scaled as A was, times Z.

        A NumPy array for a matrix in memory, and a lazy Dask array for a path or a Dask collection.
        Where both A and B have labels, columns are matched by them; the layer and the sample dimension
        are those of A. Columns that were left out of A are ignored. A single row or map, with no sample
        dimension, gives a vector of k scores.
        """
        from .._passes.lazy import lazy_product
        from .._sources.opening import Earlier, as_rows, named_entries, open_like

        B, single = as_rows(B, self._labels, len(self.Z))
        source, used = open_like(B, Earlier(None, self._labels, len(self.Z), self._kept))
        standard = Standardization(
            **{name: v if v is None else v[used] for name, v in vars(self._frame).items()}
        )
        product = lazy_product(source, standard, self.Z[used])
        if source.shipped:
            with named_entries(source):
                product = product.compute(scheduler="threads")
        return product[0] if single else product

    def to_xarray(self) -> Any:
        """A Dataset of Y (lazy), Z, the singular values and any mean and scale, with the labels of A.

        Z, the mean and the scale have A's own dimensions, and NaN in the columns that were left out.
        """
        from .to_xarray import to_xarray

        return to_xarray(self)

    def truncate(self, k: int) -> Result:
        """The leading k components, with their own error estimate. A is not read."""
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 1 <= k <= self.k:
            raise InputError(
                f"k is {k!r}; give a whole number from 1 to {self.k}, or run again for a larger rank"
            )
        if k == self.k:
            return self
        estimate = None
        if self._model is not None and self._unknown_loss is None:
            estimate = sum(self._model.excess(int(k), Objective(self.p, self.loss)))
        return replace(
            self,
            Y=self.Y[:, :k],
            Z=self.Z[:, :k].copy(),
            singular_values=self.singular_values[:k].copy(),
            error_estimate=estimate,
            converged=estimate is not None and estimate <= self.eps,
            path=None,
        )

    def export(self, folder: str | os.PathLike[str], *, format: str = "npy", overwrite: bool = False) -> None:
        """Write Y, Z and the singular values (and any mean and scale) to a new folder, as "npy" or "csv"."""
        from .export import export

        export(self, folder, format, overwrite)

    def plot_spectrum(self, *, ax: Any = None) -> Any:
        """Plot the singular values, and return the matplotlib axes."""
        from .plots import spectrum

        return spectrum(self, ax)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """Plot the estimated excess after each pass against eps, and return the axes."""
        from .plots import convergence

        return convergence(self, ax)

    def plot_scores(
        self, x: int = 0, y: int = 1, *, color: Any = None, max_points: int = 20_000, ax: Any = None
    ) -> Any:
        """Plot two columns of Y for at most `max_points` rows, and return the axes. `color` has a value a row."""
        from .plots import scores

        return scores(self, x, y, color, max_points, ax)

    def _repr_html_(self) -> str:
        from .html import result_html

        return result_html(self)

    def _summary(self) -> dict[str, Any]:
        """Everything but the arrays."""
        return {
            "shape": list(self.shape),
            "k": self.k,
            "dtype": str(self.Z.dtype),
            "method": self.method,
            "sizes": self.sizes,
            "p": self.p,
            "eps": self.eps,
            "loss": self._unknown_loss or describe_loss(self.loss),
            "seed": self.seed,
            "center": self.mean is not None,
            "scale": self.scale is not None,
            "passes": self.passes,
            "error_estimate": self.error_estimate,
            "converged": self.converged,
            "frobenius_norm": self.frobenius_norm,
            "history": [list(entry) for entry in self.history],
        }

    def _judged_by(self) -> str:
        loss = self._unknown_loss or describe_loss(self.loss)
        return f"p={self.p:g}" if loss is None else f"{loss.get('function', loss['name'])} loss"

    def _passes_text(self) -> str:
        return "1 pass" if self.passes == 1 else f"{self.passes} passes"

    def _estimate_text(self) -> str:
        return "unknown" if self.error_estimate is None else f"{self.error_estimate:.2g}"

    def _rows(self) -> list[tuple[str, str]]:
        """Names and plain-text values, for the command line and the notebook view."""
        (m, n), values = self.shape, [f"{value:.5g}" for value in self.singular_values]
        changes = [
            word for word, done in (("centred", self.mean), ("scaled", self.scale)) if done is not None
        ]
        if self._kept is not None:
            changes.append(f"{np.count_nonzero(self._kept):,} columns used")
        return [
            *([("stored at", self.path)] if self.path else []),
            ("matrix", ", ".join([f"{m:,} × {n:,}", str(self.Z.dtype), *changes])),
            ("rank", f"{self.k}, keeping {self.variance_ratio.sum():.2%} of the squared norm"),
            ("singular values", ", ".join(values if len(values) <= 6 else [*values[:4], "...", values[-1]])),
            ("method", f"{self.method}, {self._passes_text()}"),
            ("sizes", describe_sizes(self.sizes)),
            ("estimated excess", f"{self._estimate_text()} ({self._judged_by()}, eps={self.eps:g})"),
            ("converged", "yes" if self.converged else "NO"),
        ]

    def __repr__(self) -> str:
        m, n = self.shape
        return (
            f"<Result: rank {self.k} of {m:,} × {n:,}, {self._judged_by()}, {self.method}, {self._passes_text()}, "
            f"estimated excess {self._estimate_text()}, converged={self.converged}>"
        )


def describe_sizes(sizes: dict[str, Any]) -> str:
    parts = [f"{name}={value:.6g}" for name, value in sizes.items() if name != "identity"]
    return ", ".join(parts + [f"{name} is the identity" for name in sizes.get("identity", ())]) or "none"
