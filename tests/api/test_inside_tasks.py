"""Called inside a Dask task, while every thread of the cluster does the same, everything still finishes."""

import logging
import sys

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, get_client, worker_client

import dask_schatten as ds

anndata, dd, joblib, pd = map(pytest.importorskip, ["anndata", "dask.dataframe", "joblib", "pandas"])
pytest.importorskip("sklearn")

A = np.random.default_rng(0).standard_normal((200, 12)) * 0.5 ** np.arange(12)
U, S, VH = np.linalg.svd(A, full_matrices=False)
BEST = U[:, :2] * S[:2] @ VH[:2]
CENTRED = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)


@pytest.fixture(scope="module", params=["one thread in this process", "two processes"])
def full(request):
    processes = request.param == "two processes"
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with Client(
        processes=processes, n_workers=1 + processes, threads_per_worker=1, protocol="tcp://", **options
    ) as client:
        yield client
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def on_every_thread(client, function):
    """`function(number)` as a task on each. A worker that has used its client has a default one."""

    def task(number):
        get_client()
        return function(number)

    futures = [client.submit(task, i, workers=[w], pure=False) for i, w in enumerate(client.nthreads())]
    return [future.result(timeout=90) for future in futures]


def check(result):
    assert np.allclose(result.Y.compute() @ result.Z.T, BEST)
    assert np.allclose(result.transform(A) @ result.Z.T, BEST)


def test_low_rank_of_each_input(full, tmp_path):
    zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(50, 12))
    frame = dd.from_pandas(pd.DataFrame(A), npartitions=2)
    persisted = da.from_array(A / 2, (50, 6)).map_blocks(np.copy).persist(), (frame + 0).persist()

    def work(number):
        fresh = (da.from_array(A, 100) + 0 * number).persist()
        inputs = A, tmp_path / "A.zarr", da.from_array(A, 50), frame, persisted[0] * 2, persisted[1], fresh
        results = [ds.low_rank(X, 2) for X in inputs]
        results.append(ds.low_rank(inputs[1], 2, out=tmp_path / f"{number}.zarr"))
        for result in results:
            check(result)
        return results

    for results in on_every_thread(full, work):
        for result in results:
            check(result)


def test_a_client_that_is_given_does_the_work(full):
    def work(number):
        with worker_client() as client:
            first = ds.low_rank(A, 2, client=client)
        second = ds.low_rank(da.from_array(A, 50), 2, client=get_client())
        factors = second.Y, da.from_array(second.Z)
        assert ds.certify(A, factors, client=get_client()).upper < 1.001
        return first, second

    for results in on_every_thread(full, work):
        for result in results:
            check(result)


def test_the_other_functions(full, tmp_path):
    outside = ds.low_rank(A, 2)  # its Y is held by the workers

    def work(number):
        X, adata = da.from_array(A, 50), anndata.AnnData(A)
        for i, result in enumerate([ds.low_rank(X, 2), outside]):
            result.export(tmp_path / f"{number}-{i}")
            assert np.allclose(np.load(tmp_path / f"{number}-{i}" / "Y.npy") @ result.Z.T, BEST)
            assert ds.certify(X, result).upper < 1.001
        assert np.allclose(result.transform(X).compute() @ result.Z.T, BEST)
        assert np.allclose([ds.schatten_norm(X, 1), ds.ky_fan_norm(A, 1, 2)], [S.sum(), S[:2].sum()])
        assert np.allclose(ds.anndata_pca(adata, 2).singular_values, CENTRED[:2])
        assert np.allclose(ds.SchattenSVD().fit_transform(X).compute(), result.transform(A))
        return ds.svd(X, 2), ds.SchattenPCA(2).fit(X)

    for (u, s, vh), pca in on_every_thread(full, work):
        assert np.allclose((u * s @ vh).compute(), BEST)
        assert np.allclose(np.linalg.norm(pca.transform(A), axis=0), CENTRED[:2])


def test_model_selection_under_joblib(full):
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import GridSearchCV, cross_val_score
    from sklearn.pipeline import make_pipeline

    model, y = make_pipeline(ds.SchattenPCA(2), Ridge()), A[:, :3].sum(axis=1)
    with joblib.parallel_config(backend="dask"):
        scores = cross_val_score(model, A, y, cv=2, n_jobs=-1)
        search = GridSearchCV(model, {"schattenpca__n_components": [2, 3]}, cv=2, n_jobs=-1).fit(A, y)
    assert np.allclose(scores, cross_val_score(model, A, y, cv=2))
    assert search.best_params_ == {"schattenpca__n_components": 3}
