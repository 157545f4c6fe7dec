"""Each product over blocks means what it does on a NumPy array, as a first pass or a later one."""

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import counts
from numpy.testing import assert_allclose
from numpy_operator import NumPyOperator
from oracle import standardised

from dask_schatten._kernels.embeddings import GroupedSigns
from dask_schatten._methods.operator import Operator, product_needs
from dask_schatten._passes.operator import BlockOperator
from dask_schatten._passes.session import Session
from dask_schatten._sources.opening import open_source

X = np.random.default_rng(0).standard_normal((40, 3))
PRODUCTS = {
    "sketch": lambda A, _: A.sketch(GroupedSigns(32, 0)),
    "times": lambda A, fetch: fetch(A.times(X)),
    "gram_times": lambda A, _: A.gram_times(X)[0],
    "kept": lambda A, fetch: fetch(A.gram_times(X, keep=True)[1] @ np.eye(3)),
    "triangle": lambda A, _: np.linalg.svdvals(A.triangle())[:40],
    "regress": lambda A, fetch: fetch(A.regress(None, X, X)[0]),
}


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("center, scale", [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("form, dtype, size", [(np.asarray, "f8", 1e3), (sp.csr_array, "f4", 1e-24)])
def test_products(name, first, center, scale, form, dtype, size, small_tasks):
    values = ((counts(900, 40, 0.3).toarray() + 500 * (np.arange(40) == 7)) * size).astype(dtype)
    source, session = open_source(form(values)), Session(None, False)
    layout = session.lay_out(source, product_needs(40, source.dtype, 3, side=1))
    with session.open(source, layout, source.dtype, center, scale) as A:
        if not first:
            A.survey()
        found = PRODUCTS[name](A, lambda tall: tall.persist(A.runner).compute())
    wanted = PRODUCTS[name](NumPyOperator(standardised(values, center, scale)), np.asarray)
    assert_allclose(found, wanted, rtol=0, atol=200 * np.finfo(dtype).eps * np.abs(wanted).max())


@pytest.mark.parametrize("kind", [BlockOperator, NumPyOperator])
def test_the_whole_protocol_is_implemented(kind):
    assert {name for name in vars(Operator) if not name.startswith("_")} <= set(vars(kind))
