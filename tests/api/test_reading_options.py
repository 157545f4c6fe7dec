"""Every way to read a matrix gives the same matrix through every entry point, as judged by NumPy."""

import json
import logging
import pickle
import shutil
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from click.testing import CliRunner
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import dask_schatten as ds
from dask_schatten._api.detached import driver, host
from dask_schatten._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2 data")

M, N, K = 30, 240, 2  # so wide that `plan` picks another method for all the columns than for a few
JOB, JOB_FLAGS = {"k": K, "method": "exact"}, ["-k", K, "--method", "exact"]

X, COUNTS = np.random.default_rng(0).standard_normal((2, M, N))
FEW = [1, 2, 3, 4, 9, 200]
ALL, CHOSEN, SEA = np.ones(N, bool), np.isin(np.arange(N), FEW), np.arange(N) % 40 < 4
NAMES, FEW_FLAG = [f"gene{j}" for j in FEW], "1:5,9,200"
HOLED = np.where(np.arange(M)[:, None] < 10, 0, X)  # what is read once the first chunk is gone


def write_cells(path):
    var = pd.DataFrame({"variable": CHOSEN}, index=[f"gene{j}" for j in range(N)])
    anndata.AnnData(X, var=var, layers={"counts": sp.csr_matrix(COUNTS)}).write_zarr(path)


def write_maps(path):
    """Time is the middle dimension, and there are no values on land."""
    dims = "lat", "time", "lon"
    sst, wind = (A.reshape(M, 6, 40).transpose(1, 0, 2) for A in (np.where(SEA, X, np.nan), COUNTS))
    coords = {"region": (("lat", "lon"), CHOSEN.reshape(6, 40)), "time": np.arange(M)}
    xr.Dataset({"sst": (dims, sst), "wind": (dims, wind)}, coords).to_zarr(path, consolidated=False)


def write_array(path, values=X):
    zarr.create_array(path, data=values, chunks=(10, values.shape[1]))


def write_holed(path):
    write_array(path)
    (path / "c/0/0").unlink()


STORES = {
    "cells": write_cells,
    "maps": write_maps,
    "array": write_array,
    "holed": write_holed,
    "transposed": lambda path: write_array(path, X.T),
    "coast": lambda path: write_array(path, np.where(SEA, X, np.nan)),
}


@dataclass
class Reading:
    store: str
    options: dict
    flags: str
    values: np.ndarray
    kept: np.ndarray = field(default_factory=ALL.copy)

    @property
    def matrix(self):
        return self.values * self.kept

    @property
    def spectrum(self):
        return np.linalg.svd(self.matrix, compute_uv=False)


READINGS = {
    "layer": Reading("cells", {"layer": "counts"}, "--layer counts", COUNTS),
    "mask": Reading("array", {"columns": CHOSEN}, f"--columns {FEW_FLAG}", X, CHOSEN),
    "indices": Reading("array", {"columns": FEW[::-1]}, "--columns 200,9,4,3,2,1", X, CHOSEN),
    "names": Reading("cells", {"columns": NAMES}, f"--columns {','.join(NAMES)}", X, CHOSEN),
    "mask_name": Reading("cells", {"columns": "variable"}, "--columns variable", X, CHOSEN),
    "dim_number": Reading("transposed", {"sample_dim": 1}, "--sample-dim 1", X),
    "dim_name": Reading(
        "maps", {"layer": "wind", "sample_dim": "time"}, "--layer wind --sample-dim time", COUNTS
    ),
    "drop_missing": Reading("coast", {"drop_missing": True}, "--drop-missing", X, SEA),
    "strict": Reading("array", {"strict": True}, "--strict", X),
    "not_strict": Reading("holed", {}, "", HOLED),
    "layer_and_columns": Reading(
        "cells", {"layer": "counts", "columns": FEW}, f"--layer counts --columns {FEW_FLAG}", COUNTS, CHOSEN
    ),
    "all": Reading(
        "maps",
        {"layer": "sst", "sample_dim": "time", "columns": "region", "drop_missing": True, "strict": True},
        "--layer sst --sample-dim time --columns region --drop-missing --strict",
        X,
        CHOSEN & SEA,
    ),
}


def command(*arguments):
    """What the command prints. Its failure is raised."""
    done = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    if done.exit_code:
        raise ds.SchattenError(done.stderr)
    return json.loads(done.stdout)


@dataclass
class Case:
    """One reading of a store, with a result that was made from it and a path for another."""

    reading: Reading
    path: Path
    stored: Path
    out: Path
    client: Client

    def opened(self):
        return ds.open_matrix(self.path, **self.reading.options)

    @property
    def flags(self):
        return self.reading.flags.split()

    @property
    def cluster(self):
        return "--scheduler", self.client.scheduler.address

    def assert_factors(self, result):
        U, s, Vh = np.linalg.svd(self.reading.matrix, full_matrices=False)
        assert_allclose(result.singular_values, s[:K])
        Y = result.Y.compute(scheduler="sync")
        assert_allclose(Y @ result.Z.T, U[:, :K] * s[:K] @ Vh[:K], atol=1e-9)

    def assert_plan(self, plan):
        wanted = ds.plan(self.reading.values[:, self.reading.kept], K)
        assert (plan["method"], plan["sizes"]) == (wanted.method, wanted.sizes)
        assert plan["shape"][0] == M


def assert_optimal(certificate):
    assert_allclose([certificate["lower"], certificate["upper"]], 1, rtol=1e-6)


def low_rank(case):
    case.assert_factors(ds.low_rank(case.opened(), **JOB))


def plan(case):
    case.assert_plan(vars(ds.plan(case.opened(), K)))


def submit(case):
    case.assert_factors(ds.submit(case.opened(), **JOB, out=case.out, client=case.client).result(60))


def certify_opened(case):
    """The factors are NumPy's, so they are optimal only if the same matrix is judged."""
    U, s, Vh = np.linalg.svd(case.reading.matrix, full_matrices=False)
    assert_optimal(vars(ds.certify(case.opened(), (U[:, :K], s[:K], Vh[:K]))))


def certify_raw(case):
    assert_optimal(vars(ds.certify(case.path, ds.low_rank(case.opened(), **JOB))))


def certify_raw_with_stored(case):
    assert_optimal(vars(ds.certify(case.path, case.stored)))


def transform(case):
    for result in ds.low_rank(case.opened(), **JOB), ds.open_result(case.stored):
        scores = result.transform(case.path).compute(scheduler="sync")
        assert_allclose(scores, case.reading.matrix @ result.Z, atol=1e-9)


def resume(case):
    def interrupt(stage, done, total):
        if list(case.out.parent.glob("*.partial/passes-*/*.npz")):
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        ds.low_rank(case.opened(), **JOB, out=case.out, progress=interrupt)
    assert not case.out.exists()
    case.assert_factors(ds.low_rank(case.opened(), **JOB, out=case.out, resume=True))


def stored_result(case):
    case.assert_factors(ds.open_result(case.stored))


def norms(case):
    assert_allclose(ds.schatten_norm(case.opened(), 1), case.reading.spectrum.sum(), rtol=1e-6)
    assert_allclose(ds.ky_fan_norm(case.opened(), 1, K), case.reading.spectrum[:K].sum(), rtol=1e-6)


def approximate_command(case):
    command("approximate", case.path, case.out, *JOB_FLAGS, *case.flags, *case.cluster)
    case.assert_factors(ds.open_result(case.out))


def detach_command(case):
    command("approximate", case.path, case.out, *JOB_FLAGS, *case.flags, *case.cluster, "--detach")
    command("info", case.out, "--wait")
    case.assert_factors(ds.open_result(case.out))


def plan_command(case):
    case.assert_plan(command("plan", case.path, "-k", K, *case.flags))


def certify_command(case):
    assert_optimal(command("certify", case.path, case.stored, *case.flags, *case.cluster))


def certify_command_without_flags(case):
    assert_optimal(command("certify", case.path, case.stored, *case.cluster))


def info_command(case):
    assert command("info", case.path, *case.flags)["shape"] == [M, N]
    assert_allclose(command("info", case.stored)["singular_values"], case.reading.spectrum[:K])


READ_THE_VALUES = [
    *(low_rank, submit, certify_opened, certify_raw, certify_raw_with_stored, resume, norms),
    *(approximate_command, detach_command, certify_command, certify_command_without_flags),
]
ENTRY_POINTS = [*READ_THE_VALUES, plan, transform, stored_result, plan_command, info_command]


@pytest.fixture(scope="module")
def client():
    """A cluster in this process, which the commands reach over loopback."""
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, silence_logs=logging.CRITICAL, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def driver_in_a_thread(monkeypatch, client):
    """A detached job's own process takes seconds to start. Its thread gets the same pickled job."""

    def supervise(child, message):
        address, credentials, job = message
        driver.drive(address, credentials, pickle.loads(job), lambda report: setattr(child, "report", report))

    monkeypatch.setattr(host, "_supervise", supervise)
    monkeypatch.setattr(driver, "signal", mock.Mock())
    monkeypatch.setattr(driver, "connect", lambda *_: nullcontext(client))


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """The path of a reading's store, and that of its result."""
    folder = tmp_path_factory.mktemp("readings")

    def prepare(name):
        reading = READINGS[name]
        path, stored = folder / reading.store, folder / f"{name}.result"
        if not path.exists():
            STORES[reading.store](path)
        if not stored.exists():
            ds.low_rank(ds.open_matrix(path, **reading.options), **JOB, out=stored)
        return path, stored

    return prepare


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("name", READINGS)
def test_the_same_matrix_is_read(name, entry_point, prepared, client, driver_in_a_thread, tmp_path):
    entry_point(Case(READINGS[name], *prepared(name), tmp_path / "out", client))


@pytest.mark.parametrize("entry_point", READ_THE_VALUES)
def test_strict_refuses_a_missing_chunk(entry_point, prepared, client, driver_in_a_thread, tmp_path):
    path, stored = prepared("strict")
    holed = shutil.copytree(path, tmp_path / "holed")
    (holed / "c/0/0").unlink()
    with pytest.raises(ds.SchattenError, match=r"c/0/0 of .* is missing"):
        entry_point(Case(READINGS["strict"], holed, stored, tmp_path / "out", client))


def test_every_flag_reaches_a_driver_in_its_own_process(prepared, client, tmp_path):
    detach_command(Case(READINGS["all"], *prepared("all"), tmp_path / "out", client))


def test_a_flag_of_certify_replaces_only_that_part_of_the_reading(prepared, client, tmp_path):
    case = Case(READINGS["all"], *prepared("all"), tmp_path / "out", client)
    result, other = ds.open_result(case.stored), X * SEA * (np.arange(N) < 6)
    error = np.linalg.norm(other - result.Y.compute(scheduler="sync") @ result.Z.T, "nuc")
    found = command("certify", case.path, case.stored, "--columns", "0:6", *case.cluster)
    assert_allclose(found["upper"], error / np.linalg.svd(other, compute_uv=False)[K:].sum(), rtol=1e-5)


def test_certify_takes_a_path_that_names_the_layer(prepared, client):
    path, stored = prepared("layer_and_columns")
    assert_optimal(
        command("certify", path / "layers/counts", stored, "--scheduler", client.scheduler.address)
    )


def test_certify_takes_the_same_matrix_under_other_labels():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 6))).add_prefix("g")
    grid = xr.DataArray(table.to_numpy().reshape(20, 2, 3), dims=("time", "lat", "lon"))
    of_table, of_grid = ds.low_rank(table, 2), ds.low_rank(ds.open_matrix(grid, sample_dim="time"), 2)
    renamed = table.rename(columns={"g1": "other"})
    for A, result in (renamed, of_table), (table.add_prefix("x"), of_table), (grid.rename(lat="y"), of_grid):
        with pytest.warns(UserWarning, match="matching is by position"):
            assert ds.certify(A, result).upper == pytest.approx(1)
    with pytest.raises(ds.SchattenError, match="lacks 1 of"):
        ds.certify(renamed.iloc[:, ::-1], of_table)
    with pytest.raises(ds.SchattenError, match="lacks 1 of"):
        of_table.transform(renamed)
    with pytest.raises(ds.SchattenError, match="the matrix that the result was made from"):
        ds.certify(table.to_numpy()[:, 1:], of_table)
