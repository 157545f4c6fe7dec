"""The driver's part of a job: thin products, sending operands, and fetching Y."""

import os
import pickle
import signal
import threading

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
import zarr
from distributed import Client, get_task_stream
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_sparse, with_spectrum
from oracle import standardised, true_excess

import dask_schatten as ds
from dask_schatten._base.errors import ClusterError
from dask_schatten._kernels import thin, threads
from dask_schatten._kernels.linalg import leading_left_vectors, thin_qr
from dask_schatten._methods.bounds.basis import Basis
from dask_schatten._methods.bounds.krylov import Krylov
from dask_schatten._passes import cluster, held, layout
from dask_schatten._sources import base
from dask_schatten._sources.opening import open_source
from dask_schatten._storage.rows import RowReader


@pytest.fixture(scope="module")
def three_threads():
    """Shares even the smallest work, whatever the machine has."""
    with pytest.MonkeyPatch.context() as patch:
        limit = threads._limit
        patch.setattr(threads, "_limit", lambda: (limit()[0], 3))
        patch.setattr(threads, "_LEAST_SHARE", 1)
        yield


@given(
    st.integers(1, 40) | st.integers(4000, 5000),
    st.integers(1, 70),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from("CF"),
)
def test_thin_products_equal_numpy(three_threads, n, width, dtype, order):
    random, unit = np.random.default_rng(n), 1j if dtype[0] == "c" else 0
    X, Y, M = (
        np.array(random.random(shape) + unit * random.random(shape), dtype, order=order)
        for shape in ((n, width), (n, width), (width, width))
    )
    wide, close = X.astype(np.result_type(dtype, float)), {"rtol": 300 * np.finfo(dtype).eps}
    with threads.single_threaded_blas():
        np.testing.assert_allclose(thin.gram(X), wide.conj().T @ wide, rtol=1e-12)
        np.testing.assert_allclose(thin.gram(X, rough=True), wide.conj().T @ wide, **close)
        np.testing.assert_allclose(thin.inner(X, Y), wide.conj().T @ Y, **close)
        np.testing.assert_array_equal(thin.converted(X, wide.dtype, 0.25), wide / 4)
        np.testing.assert_allclose(thin.times(X, M), wide @ M, **close)
        H = -Y
        thin.subtract_product(H, X, M)
        np.testing.assert_allclose(H, -Y - wide @ M, **close)
        assert thin.times(X, M, out=X) is X
        np.testing.assert_allclose(X, wide @ M, **close)


@given(
    st.integers(30, 40) | st.integers(9000, 9100),
    st.lists(st.integers(1, 9), min_size=2, max_size=4),
    st.data(),
)
def test_a_basis_of_blocks_equals_one_array(three_threads, n, widths, data):
    random, d, close = np.random.default_rng(n), sum(widths[:-1]), {"atol": 1e-10}
    Q, X, M = (
        random.random(shape) + 1j * random.random(shape)
        for shape in ((n, sum(widths)), (n, 3), (sum(widths), 3))
    )
    first, *rest = (part.copy() for part in np.hsplit(Q, np.cumsum(widths[:-1])))
    basis, V = Basis(first), random.random((d, data.draw(st.integers(1, d))))
    basis.blocks += rest
    with threads.single_threaded_blas():
        np.testing.assert_allclose(basis.inner(X), Q.conj().T @ X, **close)
        np.testing.assert_allclose(
            basis.times(M[: V.shape[1]]), Q[:, : V.shape[1]] @ M[: V.shape[1]], **close
        )
        rest_of_X = X.copy()
        basis.subtract_from(rest_of_X, M)
        np.testing.assert_allclose(rest_of_X, X - Q @ M, **close)
        basis.rotate(V)
    np.testing.assert_allclose(np.hstack(basis.blocks), np.hstack([Q[:, :d] @ V, Q[:, d:]]), **close)


class PerThreadBlas(threadpoolctl.LibController):
    """Behaves as MKL does: a limit holds only in the thread that set it."""

    user_api, internal_api, filename_prefixes, filepath, prefix, version = (
        "blas",
        "mkl",
        (),
        "mkl",
        "mkl",
        None,
    )
    get_version = set_additional_attributes = None

    def __init__(self):
        self._local = threading.local()

    def get_num_threads(self):
        return getattr(self._local, "count", 3)

    def set_num_threads(self, count):
        self._local.count = count

    def info(self, **_):
        return {
            name: getattr(self, name)
            for name in ("user_api", "internal_api", "filepath", "prefix", "num_threads")
        }


def test_a_blas_with_a_limit_for_each_thread_is_limited_in_all_of_ours(monkeypatch):
    controller, blas = threadpoolctl.ThreadpoolController(), PerThreadBlas()
    controller.lib_controllers = [blas]
    monkeypatch.setattr(threads, "_controller", lambda: controller)
    monkeypatch.setattr(threads, "_per_thread", threads._per_thread.__wrapped__)
    with threads.single_threaded_blas():
        seen = threads.shared(lambda _: (threading.get_ident(), blas.num_threads), range(3), 1e12)
    assert {count for _, count in seen} == {1} and len(set(seen)) > 1
    assert blas.num_threads == 3


def test_shared_work_is_all_finished_before_an_error_is_raised(three_threads):
    failed, finished = threading.Event(), []

    def work(item):
        if item == 0:
            failed.set()
            raise ValueError("mine")
        failed.wait()
        finished.append(item)

    with threads.single_threaded_blas(), pytest.raises(ValueError, match="mine"):
        threads.shared(work, range(3), 100)
    assert sorted(finished) == [1, 2]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_threads_do_not_change_one_bit_of_the_factors(three_threads, monkeypatch, kind, dtype):
    A = kind(counts(300, 5000, dtype=dtype).toarray())
    options = {"method": "sketch", "eps": 1e-3, "center": True, "sizes": {"sketch_rows": 64, "block": 48}}
    monkeypatch.setattr(layout, "_count_tasks", lambda *_: 1)
    together = ds.low_rank(A, 6, **options)
    monkeypatch.setattr(threads, "_LEAST_SHARE", np.inf)
    alone = ds.low_rank(A, 6, **options)
    assert np.array_equal(together.Z, alone.Z) and np.array_equal(together.Y.compute(), alone.Y.compute())
    assert true_excess(standardised(A), together) <= 1e-3


@pytest.mark.parametrize("scale", [1e-28, 1e-18, 1, 1e18, 1e30])
@pytest.mark.parametrize("smallest", [0.5, 0.04, 1e-4])
def test_a_tall_single_precision_sketch_keeps_its_small_values(scale, smallest):
    X = (with_spectrum(np.geomspace(1, smallest, 32), 4000) * scale).astype(np.float32)
    U, values, _ = np.linalg.svd(X.astype(float), full_matrices=False)
    vectors, found = leading_left_vectors(X, 8)
    np.testing.assert_allclose(found, values, rtol=1e-4)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(8), atol=1e-13)
    assert np.linalg.norm(vectors - U[:, :8] @ (U[:, :8].T @ vectors)) < 1e-4


@pytest.mark.parametrize("last", [0.5, 1e-2, 1e-4, 1e-8])
def test_Z_is_orthonormal_however_much_of_a_product_cancels(last):
    A = with_spectrum(np.concatenate([np.geomspace(1, last, 10), np.linspace(last, last / 2, 290)]), 1000)
    result = ds.low_rank(A, 10, method="sketch", eps=1e-3)
    np.testing.assert_allclose(result.Z.T @ result.Z, np.eye(10), atol=1e-13)
    assert true_excess(A, result) <= 1e-3


@pytest.mark.parametrize("kind", ["zero", "constant"])
@pytest.mark.parametrize("sizes", [None, {"block": 20, "basis": 63}], ids=["default", "restarting"])
@pytest.mark.parametrize("rank", [37, 47, 77])
def test_a_basis_that_exhausts_the_columns_stays_orthonormal(kind, sizes, rank):
    """All rounding then lies inside the basis, where it must not pass for a new direction."""
    for seed in range(4):
        X = np.random.default_rng(seed).standard_normal((600, rank))
        A = np.pad(X, ((0, 0), (0, 200)), constant_values=kind == "constant")
        center = kind == "constant"
        result = ds.low_rank(A, 7, method="sketch", p=np.inf, eps=1e-8, center=center, sizes=sizes)
        np.testing.assert_allclose(result.Z.T @ result.Z, np.eye(7), atol=1e-12)
        values = np.linalg.svd(A - center * A.mean(axis=0), compute_uv=False)
        np.testing.assert_allclose(result.singular_values, values[:7], rtol=1e-6)
        assert result.converged and true_excess(A - center * A.mean(axis=0), result) <= 1e-8


@given(st.integers(9, 60), st.integers(0, 99), st.booleans())
def test_block_lanczos_ends_where_the_range_does(rank, seed, rigorous):
    random, eps = np.random.default_rng(seed), np.finfo(float).eps
    A = np.pad(random.standard_normal((200, rank)), ((0, 0), (0, 100)))
    space = Krylov(
        thin_qr(A.T @ random.standard_normal((200, 8)))[0], 160, np.linalg.norm(A), eps, 4 * eps, rigorous
    )
    while space.width and not space.full:
        space.absorb(A.T @ (A @ space.pending))
    assert (space.known, space.width) == (rank, 0)
    np.testing.assert_allclose(space.solve().values * space.unit, np.linalg.svd(A[:, :rank])[1], rtol=1e-10)


def test_operands_of_any_layout_arrive_whole(client, monkeypatch):
    monkeypatch.setattr(cluster, "_PART_BYTES", 50_001)
    monkeypatch.setattr(cluster, "_COPIED_BYTES", 10_000)
    X = np.random.default_rng(0).random((300, 100))
    frozen = np.frombuffer(X.tobytes())
    arrays = [X, X.T, X[::2], X[:0], X[0], frozen, np.ones(70_001, np.uint8), X.astype(">c8")]
    backend = cluster.Cluster(client)
    for value in arrays, arrays[4:5], []:
        (arrived,) = backend.gather([backend.put(value, "operand")])
        for got, sent in zip(arrived, value, strict=True):
            np.testing.assert_array_equal(got, sent, strict=got.dtype.isnative and sent.dtype.isnative)
    counts, parts = cluster._pack(arrays)
    assert max(map(len, parts)) == 50_001
    for array in cluster._unpack(counts, *parts):
        assert array.flags.aligned and not np.shares_memory(array, X)


def test_only_a_small_operand_with_few_uses_travels_in_its_tasks(client):
    backend, small, large = cluster.Cluster(client), np.ones(100), np.ones(100_000)
    assert backend.put(small, "operand", uses=2) is small
    for value, options in (small, {}), (small, {"uses": 100}), (large, {"uses": 2}):
        (arrived,) = backend.gather([handle := backend.put(value, "operand", **options)])
        assert handle is not value and np.array_equal(arrived, value)


@pytest.mark.parametrize("options", [{}, {"compressors": [zarr.codecs.GzipCodec()]}])
def test_a_task_reads_each_entry_of_indptr_once(tmp_path, monkeypatch, options):
    A, ranges, read = counts(), [], RowReader.read
    source = open_source(store_sparse(tmp_path / "A.zarr", A, **options), None)

    def spy(self, start, stop, buffer=None):
        ranges.extend([(start, stop)] * (self.array.shape == A.indptr.shape))
        return read(self, start, stop, buffer)

    monkeypatch.setattr(RowReader, "read", spy)
    reader, pieces = (
        source.opener(base.ReadBudget(2**20, 2**20, 0, 1))(),
        [(0, 1), (1, 400), (400, 1000), (1000, 1200)],
    )
    blocks = [block.matrix() for piece in pieces for block in reader.blocks(*piece, reuse=False)]
    assert sum(stop - start for start, stop in ranges) == len(A.indptr)
    blocks += [block.matrix() for piece in [(5, 9), (8, 20)] for block in reader.blocks(*piece, reuse=False)]
    reader.close()
    assert (sp.vstack(blocks) != sp.vstack([A, A[5:9], A[8:20]])).nnz == 0


def test_Y_is_fetched_without_a_task(client, small_tasks, monkeypatch):
    monkeypatch.setattr(held, "_FETCHED_BYTES", 10_000)
    Y = ds.low_rank(power_law(), 5, client=client).Y
    assert Y.npartitions > 4
    with get_task_stream(client) as stream:
        values = Y.compute()
    assert not [task["key"] for task in stream.data if "schatten" not in str(task["key"])]
    np.testing.assert_array_equal(values, Y.compute(scheduler=client), strict=True)


def test_Y_behaves_as_any_dask_array():
    Y = ds.low_rank(power_law(), 5).Y
    values, plain = Y.compute(), da.ones(Y.shape)
    Y.compute()[...] = 0  # a copy
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(Y)), values)
    np.testing.assert_array_equal(plain + Y, 1 + values)
    np.testing.assert_array_equal(plain < Y, values > 1)
    np.testing.assert_array_equal(np.subtract(plain, Y), 1 - values)
    np.testing.assert_allclose(plain.T @ Y, np.ones(Y.shape).T @ values, atol=1e-12)
    joined = np.concatenate([plain, Y])
    assert isinstance(joined, da.Array)
    np.testing.assert_array_equal(joined[len(values) :], values)
    Y[0] = values[0] = 7
    np.testing.assert_array_equal(Y.compute(), values)


def test_Y_of_a_closed_client_says_what_to_do(client):
    with Client(client.scheduler.address, set_as_default=False) as own:
        Y = ds.low_rank(power_law(), 5, client=own).Y
    with pytest.raises(ClusterError, match="Y is held by the cluster.*before the client closes.*out="):
        Y.compute()


def test_an_interrupt_spares_a_local_clusters_workers(client):
    """Jupyter sends it to every process of the kernel."""
    A = np.random.default_rng(0).standard_normal((200, 20))
    before, pids = ds.low_rank(A, 2, client=client), client.run(os.getpid)
    assert set(client.run(signal.getsignal, signal.SIGINT).values()) == {signal.SIG_IGN}
    for pid in pids.values():
        os.kill(pid, signal.SIGINT)
    np.testing.assert_allclose(ds.low_rank(A, 2, client=client).Z, before.Z)
    assert client.run(os.getpid) == pids
