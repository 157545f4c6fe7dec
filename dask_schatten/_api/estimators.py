"""scikit-learn estimators over `low_rank`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp

from .._base.arguments import flag, fraction, whole_number
from .._base.errors import InputError, require
from .._kernels.linalg import fix_signs, svd
from .._passes.scores import times, triangle
from .._results.result import Result
from .._sources.base import Source, is_instance
from .._sources.concat_inputs import is_list_of_matrices
from .._sources.labels import Coordinate, Labels
from .._sources.opening import labels_of, open_source
from .low_rank import low_rank
from .norms import centred_norm
from .svd import seed_from

require("sklearn", "sklearn", "SchattenSVD or SchattenPCA")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

_TABLES = ("pandas", "DataFrame"), ("pandas", "Series"), ("polars", "DataFrame"), ("pyarrow", "Table")


def _read_by_us(X: Any) -> bool:
    """All but plain data in memory. scikit-learn's validation would load it whole, or drop its labels or mask."""
    if isinstance(X, list | tuple):
        return is_list_of_matrices(X) or any(map(np.ma.isMaskedArray, X))
    if isinstance(X, np.ndarray):
        return hasattr(X, "mask")
    return not (sp.issparse(X) or any(is_instance(X, *kind) for kind in _TABLES))


def _row_index(X: Any, like: Labels | None) -> Any:
    """The labels of the rows for pandas, if X has any."""
    import pandas as pd

    if is_instance(X, "dask.dataframe", "DataFrame"):
        # Of the partitions that were read: a query for the index alone may come out in another order.
        first, *others = dask.compute(*(part.index for part in X.to_delayed()))
        return first.append(others)
    if is_instance(X, "anndata", "AnnData"):
        return X.obs_names
    labels = None if isinstance(X, da.Array) else labels_of(X, like)
    if labels is None or (rows := labels.coordinates.get(labels.row_dim)) is None:
        return None
    if is_instance(X, "xarray", "DataArray") or is_instance(X, "xarray", "Dataset"):
        return X.get_index(labels.row_dim)
    values = rows.variable() if "units" in rows.attrs else rows.array()
    return pd.Index(np.asarray(values), name=labels.row_dim)


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """What the two estimators share. A fitted one holds nothing as long as the data, so it pickles small."""

    _center: bool
    p: float
    eps: float
    component_tol: float | None = 1e-3  # these two are for pickles that lack them
    confidence: float | None = None
    max_passes: int
    random_state: Any

    def _rank(self, m: int, n: int) -> dict[str, Any]:
        """The arguments of `low_rank` that settle k."""
        raise NotImplementedError

    def _describe(self, source: Source, result: Result, spread: np.ndarray) -> None:
        """Set the variances. `spread` is each score column's norm about its mean."""
        raise NotImplementedError

    def _explain(self, norms: np.ndarray, total: float, freedom: int) -> None:
        self.explained_variance_ = (norms**2 / freedom).astype(self.components_.dtype)
        self.explained_variance_ratio_ = ((norms / (total or np.inf)) ** 2).astype(self.components_.dtype)

    def _divisors(self) -> np.ndarray:
        return np.ones_like(self.singular_values_)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X, which is anything that `low_rank` accepts, on the current client if any."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit(X).transform(X)`, without reading a stored or Dask matrix again."""
        source, Y, rotation = self._fit(X)
        divisors = self._divisors()
        weights = (
            None
            if rotation is None and (divisors == 1).all()
            else (np.eye(len(divisors)) if rotation is None else rotation) / divisors
        )
        if source.shipped:
            Y = Y.compute()
            scores = Y if weights is None else Y @ weights
        else:
            scores = Y if weights is None else times(Y, weights)
        return self._indexed(scores if scores.dtype == source.dtype else scores.astype(source.dtype), X)

    def transform(self, X: Any) -> Any:
        """The scores: a NumPy array for data in memory, and a lazy Dask array for a path or a Dask collection."""
        check_is_fitted(self)
        # scikit-learn would refuse what columns that the fit left out may hold, or the width that steps are given.
        raw = self._fitted._kept is not None or self._fitted._steps
        rows = X if raw else self._validated(X, reset=False)
        return self._indexed(self._project(rows), X)

    def inverse_transform(self, X: Any) -> Any:
        """The rows that these scores stand for. It is lazy if they are a Dask array."""
        check_is_fitted(self)
        if is_instance(X, "dask.dataframe", "DataFrame"):
            X = X.to_dask_array()
        if not isinstance(X, da.Array):
            X = check_array(X, dtype=[np.float64, np.float32])
        if X.ndim != 2 or X.shape[1] != self.n_components_:
            raise InputError(f"the scores have shape {X.shape}; give {self.n_components_} columns")
        basis: Any = self.components_ * self._divisors()[:, None]
        if isinstance(X, da.Array):  # a chunk of scores stands for n / k times as many bytes
            width = "auto" if np.isnan(X.shape[0]) else max(1, 2**24 // max(1, *X.chunks[0]))
            basis = da.from_array(basis, (X.chunks[1], width))
        return X @ basis + self.mean_ if self._center else X @ basis

    def _validated(self, X: Any, reset: bool) -> Any:
        if _read_by_us(X):
            return X
        # The first pass finds a NaN at no extra cost, and names its row and column.
        return validate_data(self, X, reset=reset, accept_sparse=True, ensure_all_finite=False)

    def _indexed(self, scores: Any, X: Any) -> Any:
        """For pandas output, scikit-learn takes an index only from pandas input, but keeps one that we give."""
        own = getattr(self, "_sklearn_output_config", {})
        output = own.get("transform", get_config()["transform_output"])
        if output != "pandas" or not _read_by_us(X):
            return scores
        import pandas as pd

        return pd.DataFrame(np.asarray(scores), _row_index(X, self._fitted._labels), copy=False)

    def _project(self, X: Any) -> Any:
        scores = replace(self._fitted, Z=self.components_.T / self._divisors()).transform(X)
        _refuse_complex(scores.dtype)
        return scores

    def _fit(self, X: Any) -> tuple[Source, Any, np.ndarray | None]:
        """The opened matrix, and Y with any rotation that turns it into the scores."""
        before = dict(vars(self))
        try:
            return self._fit_anew(X)
        except BaseException:
            # Or a fit that failed would leave the new feature names on the old components.
            self.__dict__ = before
            raise

    def _fit_anew(self, X: Any) -> tuple[Source, Any, np.ndarray | None]:
        self.__dict__.pop("feature_names_in_", None)
        source = open_source(self._validated(X, reset=True))
        _refuse_complex(source.dtype)
        options = self._rank(*source.narrowed().shape)
        options |= {
            name: getattr(self, name) for name in ("p", "eps", "component_tol", "confidence", "max_passes")
        }
        result = low_rank(
            source, center=self._center, exact_y=True, seed=seed_from(self.random_state), **options
        )

        if self._center and result._orthogonal:
            rotation, values, Z = None, result.singular_values, result.Z
            spread = values
        else:
            R = triangle(result.Y, ones=True)
            rotation, values = _principal_axes(R[:, 1:], result)
            Z, spread = result.Z @ rotation, np.linalg.norm(R[1:, 1:] @ rotation, axis=0) * (values > 0)
        self.components_ = np.asarray(Z.T, source.dtype)  # no copy: Z may be most of the memory
        self.singular_values_ = values.astype(source.dtype)
        self.n_components_, self.n_features_in_ = result.k, source.shape[1]
        self.n_passes_, self.error_estimate_ = result.passes, result.error_estimate
        self.certificate_ = result.certificate
        self._describe(source, result, spread)
        steps = result._steps and result._steps.without_rows()
        self._fitted = replace(
            result, Y=None, Z=result.Z[:, :0].copy(), _model=None, _further=None, _steps=steps
        )
        self._keep_names(result._labels)
        return source, result.Y, rotation

    def _keep_names(self, labels: Labels | None) -> None:
        """Both ways of naming columns, so that new data of either kind is checked against them."""
        if labels is not None:
            labels = labels.of_columns()
            if (
                len(labels.column_dims) == 1
                and (index := labels.coordinates.get(labels.column_dims[0])) is not None
            ):
                names = np.asarray(index.array()).tolist()
                if all(isinstance(name, str) for name in names):
                    self.feature_names_in_ = np.array(names, object)
        elif hasattr(self, "feature_names_in_"):
            index = Coordinate(("column",), self.feature_names_in_)
            labels = Labels("row", ("column",), (self.n_features_in_,), {"column": index})
        self._fitted = replace(self._fitted, _labels=labels)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _refuse_complex(dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise InputError("Complex data not supported by scikit-learn's estimators; use low_rank or svd")


def _count(n_components: Any, m: int, n: int) -> int:
    return whole_number("n_components", n_components, 1, min(m, n), f", as n_samples={m} and n_features={n}")


def _principal_axes(R: np.ndarray, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The rotation of Z that makes the columns of A·Z = Q·R orthogonal, and their lengths then.

    Z spans nearly the best subspace, but only after this are the scores exactly uncorrelated.
    """
    rank, rotation, values = np.count_nonzero(result.singular_values), np.eye(result.k), np.zeros(result.k)
    _, values[:rank], right = svd(R[:, :rank], full_matrices=False)
    rotation[:rank, :rank] = right.T
    return rotation * fix_signs((result.Z @ rotation).astype(result.Z.dtype)), values


class SchattenSVD(_Decomposition):
    """A truncated SVD, in place of scikit-learn's `TruncatedSVD`, for data of any size.

    It needs the extra `sklearn`. With `set_output(transform="pandas")` the scores are held in memory, and are
    indexed by the input's row labels.

    Args:
        n_components: the rank.
        p, eps, component_tol, confidence, max_passes: as for `low_rank`, with defaults that hold the
            components closer.
        random_state: a whole number, a `RandomState`, or None for NumPy's global one.

    Attributes:
        components_, singular_values_, explained_variance_, explained_variance_ratio_: as in scikit-learn.
        n_components_, n_features_in_, feature_names_in_: likewise. Names also come from AnnData and xarray.
        n_passes_, error_estimate_: the passes over the data, and the estimated excess over the optimum.
        certificate_: with `confidence`, the proved bound on error / optimum. Otherwise None.
    """

    _center = False

    def __init__(
        self,
        n_components: int = 2,
        *,
        p: float = 2,
        eps: float = 1e-4,
        component_tol: float | None = 1e-3,
        confidence: float | None = None,
        max_passes: int = 30,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.p = p
        self.eps = eps
        self.component_tol = component_tol
        self.confidence = confidence
        self.max_passes = max_passes
        self.random_state = random_state

    def _rank(self, m: int, n: int) -> dict[str, Any]:
        return {"k": _count(self.n_components, m, n)}

    def _describe(self, source: Source, result: Result, spread: np.ndarray) -> None:
        # TruncatedSVD measures variance about the mean although it does not centre, which takes a pass.
        total = centred_norm(source, False, None)
        self.n_passes_ += 1
        self._explain(spread, total, source.shape[0])


class SchattenPCA(_Decomposition):
    """Principal components, in place of scikit-learn's `PCA`, for data of any size. Sparse stays sparse.

    It has the methods of `SchattenSVD`.

    Args:
        n_components: how many to keep; a share of the variance, between 0 and 1; or None for all, which
            suits only a narrow matrix.
        whiten: give each column of the scores unit variance. One with no variance is left as it is.
        p, eps, component_tol, confidence, max_passes: as for `low_rank`, with defaults that hold the
            components closer.
        max_rank: the most components that a share of the variance may take. If they fall short, it warns.
        random_state: a whole number, a `RandomState`, or None for NumPy's global one.

    Attributes:
        components_, singular_values_, explained_variance_, explained_variance_ratio_: as in scikit-learn.
        mean_, noise_variance_, n_components_, n_samples_, n_features_in_, feature_names_in_: likewise.
        n_passes_, error_estimate_: the passes over the data, and the estimated excess over the optimum.
        certificate_: with `confidence`, the proved bound on error / optimum. Otherwise None.
    """

    _center = True

    def __init__(
        self,
        n_components: float | None = None,
        *,
        whiten: bool = False,
        p: float = 2,
        eps: float = 1e-4,
        component_tol: float | None = 1e-3,
        confidence: float | None = None,
        max_passes: int = 30,
        max_rank: int = 100,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.p = p
        self.eps = eps
        self.component_tol = component_tol
        self.confidence = confidence
        self.max_passes = max_passes
        self.max_rank = max_rank
        self.random_state = random_state

    def _rank(self, m: int, n: int) -> dict[str, Any]:
        flag("whiten", self.whiten)
        wanted = self.n_components
        if isinstance(wanted, float | np.floating):
            return {"variance": fraction("n_components", wanted), "max_rank": self.max_rank}
        return {"k": min(m, n) if wanted is None else _count(wanted, m, n)}

    def _describe(self, source: Source, result: Result, spread: np.ndarray) -> None:
        assert result.mean is not None
        self.n_samples_, self.mean_ = source.shape[0], result.mean.astype(source.dtype)
        freedom, others = max(1, self.n_samples_ - 1), min(source.narrowed().shape) - result.k
        values, total = self.singular_values_.astype(np.float64), result.frobenius_norm
        self._explain(values, total, freedom)
        unexplained = max(0.0, total**2 - float(values @ values))
        self.noise_variance_ = unexplained / freedom / others if others else 0.0

    def _divisors(self) -> np.ndarray:
        if not self.whiten:
            return super()._divisors()
        values = self.singular_values_  # not the variances, whose squares can leave the range of float32
        return np.where(values > 0, values / max(1, self.n_samples_ - 1) ** 0.5, 1)
