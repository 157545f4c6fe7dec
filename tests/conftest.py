import gc
import logging
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Dask's own profiler and monitors cost an idle cluster a sixth of a core, and several wait between tests.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED="False",
)

# A shell starts background jobs with Ctrl-C ignored, which the processes under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all that the tests import


@pytest.fixture(scope="session")
def public_data():
    """The folder of public matrices and format files; tests that need it skip without it."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DASK_SCHATTEN_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data is absent; point DASK_SCHATTEN_DATA at it")
    return folder


@pytest.fixture(scope="session")
def client():
    """Two real worker processes. It is not the default client: pass it as client=."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="3GB", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def caplog(caplog):
    """The `client` fixture's `silence_logs` also raises the level of pytest's handlers."""
    caplog.handler.setLevel(logging.NOTSET)
    return caplog


@pytest.fixture
def small_tasks(monkeypatch):
    """Cuts even a test-sized matrix into many tasks."""
    from dask_schatten._passes import layout

    for name in ("_TASK_BYTES", "_GRAPH_TASK_BYTES", "_SMALLEST_TASK_BYTES"):
        monkeypatch.setattr(layout, name, 2**15)
    monkeypatch.setattr(layout, "_ROOMY_TASKS", 1)
    monkeypatch.setattr(layout, "_DATA_PER_PARTIAL", 0)
