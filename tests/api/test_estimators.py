import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense, store_sparse, with_spectrum
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import dask_schatten as ds
from dask_schatten import SchattenPCA, SchattenSVD

both = pytest.mark.parametrize("Estimator", [SchattenSVD, SchattenPCA])
# scikit-learn runs these on its own estimators, but leaves them out of check_estimator.
FURTHER_CHECKS = [
    "check_dataframe_column_names_consistency",
    "check_get_feature_names_out_error",
    "check_global_output_transform_pandas",
    "check_set_output_transform",
    "check_set_output_transform_pandas",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
]


def frame(m=60, n=5):
    return pd.DataFrame(power_law(m, n), columns=list("abcdefgh"[:n]))


@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
@pytest.mark.parametrize("estimator", [SchattenSVD(), SchattenPCA()], ids=repr)
def test_scikit_learns_checks_with_none_waived(estimator, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    outcomes = estimator_checks.check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(outcomes) > 40
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] != "passed"] == []
    for name in FURTHER_CHECKS:
        getattr(estimator_checks, name)(type(estimator).__name__, estimator)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (SchattenSVD(6), TruncatedSVD(6, algorithm="arpack", random_state=0)),
        (SchattenPCA(6), PCA(6, svd_solver="full")),
        (SchattenPCA(6, whiten=True), PCA(6, whiten=True, svd_solver="full")),
        (SchattenPCA(0.8), PCA(0.8, svd_solver="full")),
        (SchattenPCA(), PCA(svd_solver="full")),
    ],
    ids=repr,
)
def test_every_fitted_attribute_is_scikit_learns(ours, theirs):
    X, new = np.split(power_law(320, 30) + 0.01, [300])
    ours.fit(X), theirs.fit(X)
    fitted = [name for name in vars(theirs) if name.endswith("_") and not name.startswith("_")]
    assert len(fitted) >= 5
    for name in fitted:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-9, err_msg=name)
    scores = theirs.transform(new)
    assert_allclose(ours.transform(new), scores, atol=1e-7)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-9)


def test_a_sketched_fit_whitens_exactly_and_matches_lapack():
    X = counts(1500, 1200, 0.02)
    pca, exact = SchattenPCA(5, whiten=True), PCA(5, svd_solver="full").fit(X.toarray())
    assert ds.plan(X, 5, p=2, eps=1e-4, center=True, exact_y=True).method == "sketch"
    assert_allclose(np.cov(pca.fit_transform(X).T), np.eye(5), atol=1e-10)
    assert_allclose(pca.explained_variance_, exact.explained_variance_, rtol=1e-4)
    assert_allclose(pca.components_, exact.components_, atol=1e-2)
    rough = SchattenPCA(20, whiten=True, p=1, eps=0.5).fit_transform(X)
    assert_allclose(np.cov(rough.T), np.eye(20), atol=1e-10)


FORMS = {
    "numpy": lambda X, _: X.toarray(),
    "csc": lambda X, _: X.tocsc(),
    "dask": lambda X, _: da.from_array(X.toarray(), (170, 90)),
    "dask-sparse": lambda X, _: da.from_array(X.toarray(), (170, -1)).map_blocks(sp.csr_array),
    "dask-filtered": lambda X, _: da.from_array(X.toarray(), 170)[
        da.ones(X.shape[0], dtype=bool, chunks=170)
    ],
    "dense-path": lambda X, folder: store_dense(folder / "A", X.toarray()),
    "sparse-path": lambda X, folder: folder / store_sparse(folder / "A", X),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("estimator", [SchattenSVD(4), SchattenPCA(4, whiten=True)], ids=repr)
def test_fit_transform_equals_transform(estimator, form, tmp_path, small_tasks):
    A = counts(500, 260)
    expected, X = estimator.fit(A).transform(A), FORMS[form](A, tmp_path)
    first, second = estimator.fit_transform(X), estimator.transform(X)
    assert isinstance(first, np.ndarray if form in ("numpy", "csc") else da.Array)
    assert type(first) is type(second)
    assert_allclose(first, second, atol=1e-12 * abs(expected).max(), rtol=0)
    assert_allclose(first, expected, atol=1e-2 * abs(expected).max())
    restored = estimator.inverse_transform(first)
    assert type(restored) is type(first)
    assert_allclose(restored, estimator.inverse_transform(np.asarray(first)), atol=1e-9)


@given(st.integers(2, 25), st.integers(1, 12), st.integers(1, 12), st.booleans())
def test_all_components_give_the_data_back(m, n, rank, whiten):
    random = np.random.default_rng(m)
    X = random.standard_normal((m, rank)) @ random.standard_normal((rank, n)) + 3
    pca = SchattenPCA(whiten=whiten)
    scores = pca.fit_transform(X)
    assert_allclose(scores, pca.transform(X), rtol=0, atol=1e-10)
    assert_allclose(pca.inverse_transform(scores), X, atol=1e-9)
    assert_allclose(pca.explained_variance_ratio_.sum(), 1)


def test_whitening_does_not_blow_up_rounding():
    X = with_spectrum([3, 2, 1, 0, 0, 0, 0, 0], 50)
    scores = SchattenPCA(6, whiten=True).fit_transform(X)
    assert_allclose(scores.var(axis=0, ddof=1), [1, 1, 1, 0, 0, 0], atol=1e-12)


@both
def test_constant_data_has_no_variance(Estimator):
    fitted = Estimator(2).fit(np.full((9, 4), 0.1))
    assert_array_equal(fitted.explained_variance_ratio_, 0)
    assert np.isfinite(fitted.components_).all()


def test_float32_far_from_the_origin():
    X = (100 * power_law(400, 20) + 10_000).astype(np.float32)
    ours, theirs = SchattenPCA(3).fit(X), PCA(3, svd_solver="full").fit(X.astype(float))
    assert ours.components_.dtype == ours.explained_variance_.dtype == ours.transform(X).dtype == np.float32
    assert_allclose(ours.transform(X), theirs.transform(X.astype(float)), atol=1e-4)


@both
def test_on_a_cluster_and_pickled_without_the_data(Estimator, client, small_tasks, tmp_path):
    A = power_law(20_000, 6)
    path, estimator, ran = store_dense(tmp_path / "A", A, (2000, 6)), Estimator(2), []
    with client.as_current():
        scores = estimator.fit_transform(path)
        ran += client.who_has()
        scores = scores.compute(scheduler=client)
    assert any("schatten-Y" in str(key) for key in ran)
    saved = pickle.dumps(estimator)
    assert len(saved) < 5000
    assert_allclose(pickle.loads(saved).transform(A), scores, atol=1e-12)


def test_transform_of_a_dask_array_is_lazy():
    X = da.from_array(power_law(100, 8), (30, 4))
    pca = SchattenPCA(2).fit(X)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        assert pca.inverse_transform(pca.transform(X)).shape == (100, 8)


def test_in_a_pipeline_and_a_search(tmp_path):
    X = power_law(200, 20) * 100
    y = PCA(3).fit_transform(X)[:, 2] > 0
    pipeline = make_pipeline(SchattenPCA(whiten=True), LogisticRegression())
    search = GridSearchCV(pipeline, {"schattenpca__n_components": [1, 3]}, cv=2).fit(X, y)
    assert search.best_params_ == {"schattenpca__n_components": 3}
    for form in store_dense(tmp_path / "X", X), da.from_array(X, 64):
        assert search.best_estimator_.fit(form, y).score(form, y) > 0.95


@both
def test_names_are_checked_between_pandas_and_dask(Estimator):
    import dask.dataframe as dd

    table = frame()
    shuffled = table[list("edcba")]
    for fitted in Estimator(2).fit(table), Estimator(2).fit(dd.from_pandas(table, 3)):
        assert list(fitted.feature_names_in_) == list("abcde")
        assert_allclose(fitted.transform(dd.from_pandas(shuffled, 2)), fitted.transform(table), atol=1e-12)
        with pytest.raises(ValueError, match="same order"):
            fitted.transform(shuffled)
        with pytest.raises(ValueError, match="lacks 1 of"):
            fitted.transform(dd.from_pandas(table.rename(columns={"a": "z"}), 2))
        assert not hasattr(fitted.fit(da.from_array(table.to_numpy())), "feature_names_in_")


@both
def test_chosen_columns_of_a_table(Estimator):
    table = frame().assign(kind="text")
    fitted = Estimator(2)
    scores = fitted.fit_transform(ds.open_matrix(table, columns=list("abcde")))
    assert_allclose(scores, Estimator(2).fit_transform(frame()), atol=1e-12)
    assert_allclose(fitted.transform(table), scores, atol=1e-12)
    assert fitted.components_.shape == (2, fitted.n_features_in_) == (2, 6)


def test_anndata_gives_feature_names_and_keeps_no_row_names():
    import anndata

    adata = anndata.AnnData(counts(3000, 6, 0.5))
    pca = SchattenPCA(2).fit(adata)
    assert list(pca.feature_names_in_) == list(adata.var_names)
    assert list(pca.get_feature_names_out()) == ["schattenpca0", "schattenpca1"]
    assert len(pickle.dumps(pca)) < 5000


def test_a_failed_fit_keeps_the_earlier_one():
    table, pca = frame(), SchattenPCA(2)
    scores = pca.fit_transform(table)
    with pytest.raises(ValueError, match="NaN at row 0, column 5"):
        pca.fit(table.assign(z=np.nan))
    assert_array_equal(pca.transform(table), scores)


def test_random_state():
    X = counts(1300, 1200, 0.01)

    def fit(state):
        return SchattenSVD(8, eps=0.1, random_state=state).fit(X).components_

    assert_array_equal(fit(np.random.RandomState(1)), fit(np.random.RandomState(1)))
    assert not np.array_equal(fit(1), fit(2))
    assert not np.array_equal(fit(None), fit(None))


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_components": 6}, frame(), "n_components is 6; .* from 1 to 5"),
        ({"n_components": "mle"}, frame(), "n_components is 'mle'"),
        ({"n_components": 1.5}, frame(), "n_components is 1.5"),
        ({"whiten": "no"}, frame(), "whiten is 'no'"),
        ({"random_state": "x"}, frame(), "random_state is 'x'"),
        ({"p": 0.5}, frame(), "p is 0.5"),
        ({}, da.ones((5, 3), dtype=complex), "Complex data not supported"),
        ({}, np.ma.masked_less(np.eye(4), 1), "masked"),
    ],
)
def test_bad_input(options, X, message):
    with pytest.raises(ds.SchattenError, match=message):
        SchattenPCA(**options).fit(X)


def test_a_share_beyond_max_rank_warns():
    with pytest.warns(ds.ConvergenceWarning, match="raise max_rank"):
        assert SchattenPCA(0.999, max_rank=2).fit(frame()).n_components_ == 2
