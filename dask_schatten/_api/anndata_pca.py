"""`anndata_pca`: principal components, put where scanpy looks for them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import flag, whole_number
from .._base.errors import InputError
from .._passes.backend import find_client
from .._sources.base import Source, is_instance
from .._sources.choices import Axis
from .._sources.preparation.chain import input_columns
from .._sources.preparation.source import preparation_of
from .low_rank import low_rank
from .matrix import Matrix
from .norms import centred_norm
from .open_matrix import open_matrix
from .svd import seed_from

_MOST_BY_DEFAULT = 50


def anndata_pca(
    adata: Any,
    n_comps: int | None = None,
    *,
    layer: str | None = None,
    mask_var: Any = ...,
    zero_center: bool = True,
    key_added: str | None = None,
    random_state: Any = 0,
    copy: bool = False,
    **options: Any,
) -> Any:
    """Fill `obsm["X_pca"]`, `varm["PCs"]` and `uns["pca"]` as `scanpy.pp.pca` does, and return the `Result`.

    The matrix may be backed or a Dask array. The scores, m × n_comps, come into this process's memory.
    `adata` may also be a `Matrix` that was opened from an AnnData and given steps; that AnnData is filled.

    Args:
        n_comps: by default 50, or one less than the smaller side of the masked matrix if that is fewer.
        layer: use this layer, not X. "raw" works if it has the same genes.
        mask_var: the genes to use: a mask, the name of one in `var`, or None for all. By default
            `var["highly_variable"]`, if it exists.
        zero_center: False gives a truncated SVD, and takes one more pass for the variance ratios.
        key_added: the key to use in all three places instead.
        random_state: a whole number, a `RandomState`, or None for NumPy's global one. `seed` may replace it.
        copy: leave `adata` alone, and fill and return a copy of it. A backed AnnData is refused.
        options: for `low_rank`. Here the defaults are p=2, eps=1e-4 and component_tol=0.001.
    """
    given = adata if isinstance(adata, Matrix) else None
    adata = adata if given is None or given._adata is None else given._adata
    if not is_instance(adata, "anndata", "AnnData"):
        raise InputError(
            f"adata is a {type(adata).__name__}; give an AnnData, such as anndata.read_h5ad(path, backed='r')"
        )
    if fixed := sorted({"k", "center", "exact_y"} & set(options)):
        raise InputError(f"anndata_pca sets {fixed[0]} itself; use n_comps and zero_center")
    if key_added is not None and not (isinstance(key_added, str) and key_added):
        raise InputError(f"key_added is {key_added!r}; give a name")
    if given is not None:
        if layer is not None or given.shape[0] != adata.n_obs:
            raise InputError(
                "a Matrix has to keep all of its AnnData's cells, and has its own layer; "
                "subset the AnnData first, and give layer to open_matrix"
            )
        layer = None if given._source.recipe.layer == "X" else given._source.recipe.layer
    if layer == "raw" and adata.raw is not None and not adata.raw.var_names.equals(adata.var_names):
        raise InputError("raw has other genes than varm can hold; pass adata.raw.to_adata() instead")
    if flag("copy", copy) and adata.isbacked:
        raise InputError("a backed AnnData cannot be copied; leave out copy=True, or pass adata.to_memory()")
    if "seed" in options and random_state != 0:
        raise InputError("seed and random_state are both given; leave out one of them")
    options = {"p": 2, "eps": 1e-4, "component_tol": 1e-3, "seed": seed_from(random_state), **options}
    if mask_var is ...:
        mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    zero_center, client = flag("zero_center", zero_center), find_client(options.get("client"))
    matrix, genes = _masked(adata, given, layer, mask_var)
    m, n = matrix.narrowed().shape
    n_comps = max(1, min(_MOST_BY_DEFAULT, m - 1, n - 1)) if n_comps is None else n_comps
    whole_number("n_comps", n_comps, 1, min(m, n), f", the smaller side of this {m} × {n} matrix")
    result = low_rank(matrix, n_comps, center=zero_center, exact_y=True, **options)
    scores = result.Y.compute(scheduler=client or "threads")
    if zero_center:
        variance = result.singular_values.astype(np.float64) ** 2 / max(1, m - 1)
        ratio = result.variance_ratio
    else:  # scikit-learn's TruncatedSVD, which scanpy calls, still measures variance about the mean
        variance = scores.var(axis=0, dtype=np.float64)
        ratio = variance * m / (centred_norm(matrix, result.scale is not None, client) ** 2 or 1.0)

    named = mask_var is None or isinstance(mask_var, str)
    params = {
        "zero_center": zero_center,
        "use_highly_variable": named and mask_var == "highly_variable",
        "mask_var": mask_var if named else np.isin(np.arange(adata.n_vars), genes),
        **({} if layer is None else {"layer": layer}),
    }
    loadings = np.zeros((adata.n_vars, result.k), result.Z.dtype)
    loadings[genes] = result.Z if matrix.kept is None else result.Z[matrix.kept]
    obsm, varm, uns = ("X_pca", "PCs", "pca") if key_added is None else (key_added,) * 3
    adata = adata.copy() if copy else adata
    adata.obsm[obsm] = scores.astype(np.complex64 if scores.dtype.kind == "c" else np.float32, copy=False)
    adata.varm[varm] = loadings
    adata.uns[uns] = {"params": params, "variance": variance, "variance_ratio": ratio}
    return adata if copy else result


def _masked(adata: Any, given: Matrix | None, layer: str | None, mask_var: Any) -> tuple[Source, np.ndarray]:
    """The matrix, and the gene that each of its columns in use is. The mask comes after any steps, as in scanpy."""

    def genes(source: Source) -> np.ndarray:
        made = preparation_of(source)
        return input_columns(made.first, made.changes)[-1]

    if given is None:
        given = open_matrix(adata, layer=layer, columns=mask_var)
    elif mask_var is not None:
        whole = open_matrix(adata, layer=layer)._source
        wanted = np.isin(
            genes(given._source), Axis(adata.n_vars, whole.labels, whole.annotation).chosen(mask_var)
        )
        in_use = (
            np.arange(given.shape[1]) if given._source.kept is None else np.flatnonzero(given._source.kept)
        )
        given = given if wanted.all() else given.select(columns=in_use[wanted])
    return given._source, genes(given._source)
