"""A scheduler, workers, a driver and an S3 server, each on a host of its own, with no folder in common."""

import json
import re
import sys
import time
import uuid
from dataclasses import replace
from pathlib import Path

import cells
import dask.array as da
import numpy as np
import pytest
import store
import zarr
from distributed import Client
from lab import until
from network import Network
from oracle import assert_same_factors, true_excess

import dask_schatten as ds

WORKERS, SAMPLES = ["worker1", "worker2", "worker3"], 8
FEW, ALL = "s3://lab/raw/sample[12].h5ad", "s3://lab/raw/*.h5ad"
PATIENCE = 600  # for a job to end, one way or the other


class Site:
    def __init__(self, folder):
        self.network = Network(folder, "store", "scheduler", "driver", *WORKERS, "late")
        self.store, self.workers = self.start_store(), {}
        self.files = store.connect(self.network["store"].address, "lab")
        host = self.network["scheduler"]
        host.start("dask", "scheduler", "--host", host.address, "--no-dashboard")
        self.address = f"tcp://{host.address}:8786"
        self.client = Client(self.address, timeout=120, set_as_default=False)

    def start_store(self):
        return self.network["store"].start(*store.command(self.network["store"].address))

    def start_worker(self, name, python=sys.executable, **variables):
        host, options = self.network[name], ("--nthreads=1", "--memory-limit=2GB", "--no-dashboard")
        words = python, "-m", "dask", "worker", self.address, "--host", host.address, "--name", name, *options
        self.workers[name] = host.start(*words, **variables)
        return self.workers[name]

    def staff(self, names):
        """Have these workers and no others."""

        def present():
            return {worker["name"] for worker in self.client.scheduler_info(-1)["workers"].values()}

        for name in list(self.workers):
            if name not in set(names) & present():
                self.workers.pop(name).end()
        until(lambda: present() <= set(self.workers), "workers to leave")
        for name in set(names) - set(self.workers):
            self.start_worker(name)
        until(lambda: present() == set(names), "the workers")

    def cells_job(self, files, out, **variables):
        script = Path(__file__).with_name("cells_job.py")
        return self.network["driver"].start("python", script, self.address, files, out, **variables)


def fresh():
    return f"s3://lab/{uuid.uuid4().hex}.zarr"


def finished(job):
    assert job.wait(PATIENCE) == 0, job.said()[-3000:]
    return float(job.says(r"finished in (\S+) s")[1])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("hosts"))
    site.logged, sample = [], tmp_path_factory.mktemp("raw") / "sample.h5ad"
    for i in range(1, SAMPLES + 1):
        site.logged.append(cells.write_sample(sample, i))
        site.files.put(str(sample), f"lab/raw/sample{i}.h5ad")
    yield site
    site.client.close()


@pytest.fixture(autouse=True)
def network(site):
    site.staff(WORKERS)
    yield site.network
    site.network.heal()
    site.network.delay(0)


@pytest.fixture(scope="module")
def undisturbed(site):
    site.staff(WORKERS)
    finished(site.cells_job(FEW, out := fresh()))
    cells.Judge(np.vstack(site.logged[:2])).check(result := ds.open_result(out))
    return result


def assert_whole(site, out, undisturbed):
    assert_same_factors(ds.open_result(out), undisturbed, 1e-4)
    assert not site.files.du(f"{out}.partial")


def disturbed(site, stage="pass 2", **variables):
    """A job that has just begun this pass."""
    job = site.cells_job(FEW, out := fresh(), **variables)
    job.says(stage)
    return job, out


def assert_fails_and_resumes(site, job, out, undisturbed, cause):
    began = time.monotonic()
    assert job.wait(PATIENCE) == 1, job.said()[-3000:]
    last = job.said().splitlines()[-1]
    print(f"\nafter {time.monotonic() - began:.0f} s: {last}")
    assert re.match(f"Error: .*{cause}.*resume=True", last), job.said()[-3000:]
    site.network.heal()
    site.staff(WORKERS)
    finished(site.cells_job(FEW, out))
    assert_whole(site, out, undisturbed)


def test_the_hosts_share_no_folder(network, tmp_path_factory):
    network["driver"].run("touch", "only-here")
    assert "only-here" in network["driver"].run("ls") and "only-here" not in network["worker1"].run("ls")
    assert "default" not in network["worker1"].run("ip", "route")


def race(network, title, run):
    """Rounds with and without delay, in turn. It prints their times: a trial asserts none."""
    times = {0: [], 0.02: []}
    run()  # the workers' imports and kernels
    for delay in [*times] * 3:
        network.delay(delay)
        times[delay].append(run())
    near, far = map(np.median, times.values())
    print(f"\n{title}: {near:.1f} s, and {far:.1f} s with 20 ms of delay: {far / near:.2f} times. {times}")


def report_bytes(network, plan, passes):
    others = ["scheduler", "driver", *WORKERS]
    read, moved = network.sent(["store"], others), network.sent(others, others)
    print(
        f"{passes} passes ({plan['passes']} planned). From the store {read / 1e6:.0f} MB "
        f"({plan['bytes_read'] / 1e6:.0f} planned), to it {network.sent(others, ['store']) / 1e6:.0f} MB. "
        f"Between Dask's hosts {moved / 1e6:.1f} MB ({plan['bytes_moved'] / 1e6:.1f} planned)."
    )
    return read, moved


def test_raw_files_with_delay(site, network):
    jobs = []

    def run():
        network.count_afresh()
        jobs.append((site.cells_job(ALL, out := fresh()), out))
        return finished(jobs[-1][0])

    race(network, f"{SAMPLES} .h5ad files", run)
    plan, passes = json.loads(jobs[-1][0].says("plan (.*)")[1]), int(jobs[-1][0].says(r"(\d+) passes")[1])
    read, _ = report_bytes(network, plan, passes)
    stored = site.files.du("lab/raw")
    print(f"The plan counts decoded bytes, and two readings. The files hold {stored / 1e6:.0f} MB.")
    assert 0.9 < read / (2 * stored) < 1.3
    near, far = (ds.open_result(out) for _, out in jobs[-2:])
    cells.Judge(np.vstack(site.logged)).check(far)
    assert_same_factors(near, far, 1e-4)


def test_dense_zarr_with_delay(site, network):
    """Ten copies of one block, whose components and excess are those of the block."""
    random, copies = np.random.default_rng(0), 10
    block = random.standard_normal((60_000, 1000), np.float32) / np.arange(1, 1001, dtype=np.float32)
    A = zarr.create_array(
        "s3://lab/A.zarr", shape=(600_000, 1000), chunks=(1000, 1000), dtype="f4", compressors=None
    )
    for i in range(copies):
        A[i * len(block) : (i + 1) * len(block)] = block
    words = "s3://lab/A.zarr", "-k", 20, "--eps", 1e-4, "--scheduler", site.address
    plan, outs = json.loads(network["driver"].run("dask-schatten", "plan", *words, "--json")), []

    def run():
        network.count_afresh()
        began, _ = time.monotonic(), outs.append(fresh())
        network["driver"].run("dask-schatten", "approximate", words[0], outs[-1], *words[1:])
        return time.monotonic() - began

    race(network, "2.4 GB of Zarr", run)
    result = ds.open_result(outs[-1])
    read, _ = report_bytes(network, plan, result.passes)
    assert 0.8 < read / plan["bytes_read"] < 1.25
    Y = np.asarray(result.Y).reshape(copies, len(block), -1)
    assert np.abs(Y - Y[0]).max() < 1e-4
    assert true_excess(block, replace(result, Y=da.from_array(Y[0]))) <= 1e-4


@pytest.mark.parametrize("host", ["worker1", "driver", "store"])
def test_a_partition_that_heals(site, network, undisturbed, host):
    job, out = disturbed(site)
    network.cut([host])
    time.sleep(30 if host == "store" else 15)
    assert job.poll() is None, job.said()[-3000:]
    network.heal()
    finished(job)
    assert_whole(site, out, undisturbed)


def test_the_store_is_restarted_after_half_a_minute(site, undisturbed):
    job, out = disturbed(site)
    site.store.terminate()
    site.store.wait()
    time.sleep(30)
    assert job.poll() is None, job.said()[-3000:]
    site.store = site.start_store()
    finished(job)
    assert_whole(site, out, undisturbed)


def test_a_worker_is_cut_off_for_good(site, network, undisturbed):
    job, out = disturbed(site)
    network.cut(["worker1"])
    print(f"\nthe job took {finished(job):.0f} s")
    assert_whole(site, out, undisturbed)


def test_the_driver_is_cut_off_from_the_scheduler(site, network, undisturbed):
    job, out = disturbed(site)
    network.cut(["driver"], ["scheduler"])
    assert_fails_and_resumes(site, job, out, undisturbed, "the scheduler was lost")


def test_the_workers_are_cut_off_from_each_other(site, network, undisturbed):
    """Dask itself would try for ever."""
    job, out = disturbed(site, DASK_SCHATTEN__STALL_TIMEOUT="60s")
    network.cut(WORKERS, WORKERS)
    assert_fails_and_resumes(site, job, out, undisturbed, "can reach each other")


def test_the_store_is_cut_off_for_good(site, network, undisturbed):
    job, out = disturbed(site)
    network.cut(["store"])
    assert_fails_and_resumes(site, job, out, undisturbed, "could not (read|write)")
