"""A named value for each row, from an AnnData's obs."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from dask_schatten._base.errors import InputError
from dask_schatten._sources.opening import _open
from dask_schatten._sources.recipe import Recipe
from dask_schatten._sources.request import Request


@pytest.mark.parametrize("kind", ["memory", "h5ad", "zarr"])
def test_columns_of_obs(kind, tmp_path):
    obs = {
        "passed": [True, False, True],
        "depth": [1.5, 2.0, 3.0],
        "batch": pd.Categorical(["b", None, "a"]),
        "lane": pd.Categorical([2, 1, 2]),
        "known": pd.array([True, None, False], "boolean"),
    }
    A = ad.AnnData(np.eye(3), pd.DataFrame(obs, index=list("xyz")))
    if kind != "memory":
        getattr(A, f"write_{kind}")(A := tmp_path / f"cells.{kind}")
    column = _open(A, Request(Recipe(), _open)).row_annotation
    assert [column(name).dtype.kind for name in obs] == list("bfOOO")
    assert column("depth").tolist() == obs["depth"]
    assert column("batch").tolist() == ["b", None, "a"]
    assert column("lane").tolist() == [2, 1, 2]
    assert column("known").tolist() == [True, None, False]
    with pytest.raises(InputError, match="obs has no column 'other'; give one of these: passed"):
        column("other")
