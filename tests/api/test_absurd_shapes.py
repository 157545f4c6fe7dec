"""A store that declares far more than could be listed or held is refused from its metadata."""

import subprocess
import sys

import dask
import numpy as np
import pytest
import zarr

import dask_schatten as ds

TALL, WIDE = (10**15, 10), (10, 2 * 10**9)


@pytest.fixture(autouse=True)
def small_driver():
    with dask.config.set({"schatten.memory-limit": "4GB"}):
        yield


def hollow(path, kind, shape, chunk=1000):
    codec = zarr.codecs.BloscCodec()  # its chunks are decoded whole
    if kind == "dense":
        zarr.create_array(path, shape=shape, chunks=(chunk, min(10, shape[1])), dtype="f4", compressors=codec)
    elif kind == "h5ad":
        with pytest.importorskip("h5py").File(path := path.with_suffix(".h5ad"), "w") as file:
            file.attrs["encoding-type"] = "anndata"
            file.create_dataset("X", shape, "f4", chunks=(10, 10))
    else:
        group = zarr.open_group(path, attributes={"encoding-type": f"{kind}_matrix", "shape": shape})
        for name, size in ("data", 0), ("indices", 0), ("indptr", shape[kind == "csc"] + 1):
            group.create_array(name, shape=(size,), chunks=(chunk,), dtype="i8", compressors=codec)
    return path


@pytest.mark.parametrize(
    ("kind", "shape", "chunk"),
    [(kind, shape, 1000) for kind in ("dense", "csr", "csc", "h5ad") for shape in (TALL, WIDE)]
    + [(kind, shape, 10**15) for kind in ("dense", "csr", "csc") for shape in (TALL, (100, 10))],
)
def test_refused(kind, shape, chunk, tmp_path):
    A, out = hollow(tmp_path / "A.zarr", kind, shape, chunk), tmp_path / "out.zarr"
    calls = [
        lambda: ds.low_rank(A, 1),
        lambda: ds.low_rank(A, 1, out=out),
        lambda: ds.plan(A, 1, out=out, workers=1000, memory_limit="16GB"),
        lambda: ds.schatten_norm(A, 2),
        lambda: ds.ky_fan_norm(A, 1, 2, exact=False),
    ]
    if shape != WIDE:
        Y, Z = hollow(tmp_path / "Y.zarr", "dense", (shape[0], 1)), np.ones((10, 1))
        calls += [
            lambda: ds.schatten_norm(A, 1),
            lambda: ds.certify(A, (Y, Z)),
            lambda: ds.regress(A, Z),
            lambda: ds.low_rank(np.eye(10), 1).transform(A),
        ]
    for call in calls:
        with pytest.raises(ds.SchattenError, match="needs about" + "|store it as CSR" * (kind == "csc")):
            call()
    assert not out.exists()


def test_a_real_job_still_plans(tmp_path):
    A = hollow(tmp_path / "A.zarr", "dense", (10**10, 1000))
    plan = ds.plan(A, 50, out="out.zarr", workers=1000, threads_per_worker=4, memory_limit="16GB")
    assert plan.tasks_per_pass * 4096 < plan.driver_memory < plan.driver_limit


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is read only on Linux")
def test_a_cap_on_the_address_space_is_a_limit():
    script = (
        "import psutil; from dask_schatten._passes.backend import this_process; this_process();"
        "p = psutil.Process(); p.rlimit(psutil.RLIMIT_AS, (p.memory_info().vms + 10**8,) * 2);"
        "w = this_process(); assert w.memory_limit - w.memory_used <= 1.1e8"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
