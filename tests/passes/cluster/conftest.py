import contextlib
import gc
import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import dask.config
import pytest
from cluster_rig import ENVIRONMENT_KEY, ENVIRONMENT_SECRET, JOB, PATIENCE, S3, Processes, Rig
from matrices import power_law, store_dense
from oracle import true_excess

import dask_schatten as ds

QUICK = {"heartbeat": 1, "retries": 3, "retry-delay": 0.01, "worker-timeout": PATIENCE}


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    pytest.importorskip("moto")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "FSSPEC_"))}
    with contextlib.closing(
        S3(tmp_path_factory.mktemp("s3"), plain | {"AWS_EC2_METADATA_DISABLED": "true"})
    ) as s3:
        yield s3


@pytest.fixture(scope="session")
def environment(s3_server):
    """Of every process: dummy keys for the local S3 server, and no way to look for others."""
    return s3_server.environment | {
        "AWS_ENDPOINT_URL": s3_server.endpoint,
        "AWS_ACCESS_KEY_ID": ENVIRONMENT_KEY,
        "AWS_SECRET_ACCESS_KEY": ENVIRONMENT_SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "127.0.0.1",
        "OPENBLAS_NUM_THREADS": "1",
        "MALLOC_TRIM_THRESHOLD_": "65536",  # as a nanny would set it
        **{f"DASK_SCHATTEN__{name.upper().replace('-', '_')}": str(value) for name, value in QUICK.items()},
    }


@pytest.fixture(autouse=True)
def _this_process(environment, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in environment.items():
        if name.startswith(("AWS_", "NO_PROXY")):
            monkeypatch.setenv(name, value)
    with dask.config.set({f"schatten.{name}": value for name, value in QUICK.items()}):
        yield


@pytest.fixture(scope="session")
def shared_rig(tmp_path_factory, environment):
    with contextlib.closing(Rig(tmp_path_factory.mktemp("cluster"), environment)) as rig:
        yield rig


@pytest.fixture
def rig(shared_rig):
    """A scheduler and two workers, in other working folders than the test."""
    gc.collect()  # earlier tests' results, which would count as memory that was not freed
    shared_rig.staff(2)
    yield shared_rig
    shared_rig.release()


@pytest.fixture
def own_rig(tmp_path, environment):
    """A scheduler without workers, which the test may kill."""
    with contextlib.closing(Rig(tmp_path / "cluster", environment)) as rig:
        yield rig


@pytest.fixture
def processes(tmp_path_factory, environment):
    with contextlib.closing(Processes(tmp_path_factory.mktemp("processes"), environment)) as processes:
        yield processes


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(2)
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture(scope="session")
def matrix():
    return power_law(1200, 200)


@pytest.fixture(scope="session")
def A(matrix, tmp_path_factory):
    return store_dense(tmp_path_factory.mktemp("input") / "A.zarr", matrix, chunks=(200, 200))


@pytest.fixture(scope="session")
def undisturbed(A, matrix):
    result = ds.low_rank(A, **JOB)
    assert result.passes >= 3 and true_excess(matrix, result) <= JOB["eps"]
    return result


@pytest.fixture
def s3(s3_server):
    import s3fs

    s3_server.fs = s3fs.S3FileSystem(**s3_server.options, use_listings_cache=False)
    yield s3_server
    s3_server.heal()


@pytest.fixture
def bucket(s3, A):
    """The URL of a new bucket that holds A.zarr."""
    name = f"bucket-{uuid.uuid4().hex}"
    s3.fs.mkdir(name)
    s3.fs.put(A, f"{name}/A.zarr", recursive=True)
    s3.take_requests()
    return f"s3://{name}"


@pytest.fixture
def earlier(s3, bucket, A, tmp_path):
    """A result, of which the bucket's out.zarr is a copy."""
    result = ds.low_rank(A, 2, center=True, out=tmp_path / "earlier.zarr")
    s3.fs.put(str(tmp_path / "earlier.zarr"), f"{bucket}/out.zarr", recursive=True)
    return result


@pytest.fixture(params=["disk", "s3"])
def out(request, tmp_path):
    return f"{tmp_path if request.param == 'disk' else request.getfixturevalue('bucket')}/out.zarr"
