"""`Matrix` where its steps meet labels, stacks, genotypes and the commands."""

import numpy as np
import pytest
import scipy.sparse as sp

import dask_schatten as ds

X = np.random.default_rng(0).poisson(2, (48, 6)).astype(float)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_that_the_covariates_explain_is_not_scaled_up(kind, dtype):
    season = np.repeat(list("abc"), 16)
    ice = np.column_stack([X, season == "a", 0.7 * (season != "b")]).astype(dtype)
    for parts in 1, 3:
        stack = ds.concat([kind(part) for part in np.split(ice, parts)])
        variance = stack.regress_out(season).standardize(ddof=1).column_stats().variance
        np.testing.assert_allclose(variance, [1] * 6 + [0, 0], atol=1e-5)
