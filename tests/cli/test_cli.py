"""The command, as a user runs it."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from matrices import counts, power_law, store_dense
from oracle import true_excess

import dask_schatten as ds
from dask_schatten._cli import _COMMANDS, main
from dask_schatten._methods import METHODS


def command(*arguments):
    line = [sys.executable, "-m", "dask_schatten", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300)


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("name", _COMMANDS)
def test_help(name):
    assert "--json" in invoke(name, "--help").output and name in invoke("--help").output


def test_a_file_to_a_result(tmp_path):
    A, out = counts(), tmp_path / "out.zarr"
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    done = command("approximate", tmp_path / "A.mtx", out, "-k", 4, "-p", "inf", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    assert true_excess(A, ds.open_result(out), np.inf) <= json.loads(done.stdout)["error_estimate"]
    assert json.loads(invoke("info", out, "--json").stdout)["p"] == "inf"
    assert "1,200 × 300" in invoke("info", out).stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.mtx", "out.zarr"]


def test_an_error_on_a_worker_is_one_line(tmp_path):
    A = power_law()
    A[700, 9] = np.nan
    done = command("approximate", store_dense(tmp_path / "A", A), tmp_path / "out", "-k", 4)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "NaN at row 700, column 9" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["A"]


@pytest.mark.parametrize(
    "arguments, code, cause",
    [
        (["approximate", "typo\x1b[2J", "OUT", "-k", "3"], 1, "typo\\x1b[2J does not exist"),
        (["approximate", "IN", "OUT"], 1, "exactly one of"),
        (["approximate", "IN", "OUT", "-k", "0"], 1, "k is 0"),
        (["approximate", "IN", "OUT", "-k", "x"], 2, "not a valid integer"),
        (["approximate", "IN", "OUT", "-k", "3", "--loss", "huber"], 2, "huber:TAU"),
        (["approximate", "IN", "IN", "-k", "3", "--overwrite"], 1, "never overwritten"),
        (["plan", "IN", "-k", "3", "--memory-limit", "10MB"], 1, "needs about"),
        (["plan", "IN", "-k", "3", "--memory-limit", "lots"], 1, "memory_limit is 'lots'"),
        (["info", "OUT"], 1, "does not exist"),
        (["demo", "-k", "0"], 1, "k is 0"),
    ],
)
def test_mistakes(tmp_path, arguments, code, cause):
    paths = {"IN": store_dense(tmp_path / "A", power_law()), "OUT": tmp_path / "out"}
    done = invoke(*(paths.get(word, word) for word in arguments))
    assert done.exit_code == code and cause in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.filterwarnings("default::dask_schatten.ConvergenceWarning")
def test_not_converging_has_its_own_exit_code(tmp_path, client):
    path, options = (
        store_dense(tmp_path / "A", power_law()),
        ["--eps", "1e-9", "--max-passes", 2, "--method", "sketch"],
    )
    done = invoke(
        "approximate", path, tmp_path / "out", "-k", 4, "--scheduler", client.scheduler.address, *options
    )
    assert (
        done.exit_code == 3
        and "raise max_passes" in done.stderr
        and not ds.open_result(tmp_path / "out").converged
    )


def test_plan_and_info_of_a_matrix(tmp_path):
    path = store_dense(tmp_path / "A", power_law())
    plan = json.loads(invoke("plan", path, "-k", 3, "--workers", 5, "--memory-limit", "2GB", "--json").stdout)
    assert (plan["workers"], plan["worker_limit"], plan["bytes_read"]) == (5, 2e9, 900 * 200 * 8)
    assert json.loads(invoke("info", path, "--json").stdout)["shape"] == [900, 200]


def test_demo():
    facts = json.loads(command("demo", "--rows", 6000, "--columns", 300, "--json").stdout)
    assert 0 < facts["true_excess"] <= facts["error_estimate"] <= 0.01


@pytest.mark.parametrize("line", ["--help", "info --help", "approximate IN", "approximate IN OUT -k x"])
def test_help_and_usage_errors_import_nothing_slow(line):
    script = [sys.executable, "-X", "importtime", "-m", "dask_schatten", *line.split()]
    imported = subprocess.run(script, capture_output=True, text=True).stderr.split()
    assert "click" in imported and not {"numpy", "dask"} & set(imported)


def test_help_shows_the_methods_and_the_defaults():
    text = " ".join(invoke("approximate", "--help").output.split())
    assert f"[auto|{'|'.join(METHODS)}] [default: auto]" in text and "[default: 0.01]" in text
