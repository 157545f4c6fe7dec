"""The notebooks run, and are committed with their outputs, which the site shows.

With NOTEBOOKS=refresh, each is saved with its new outputs, and may use the public data.
"""

import json
import os
import sys
import sysconfig
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
REFRESH = os.environ.get("NOTEBOOKS") == "refresh"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return [sum("image/png" in o.get("data", ()) for o in cell.get("outputs", ())) for cell in notebook.cells]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_what_is_committed(path, tmp_path, monkeypatch):
    # A kernel of our own, as the installed "python3" may belong to another environment.
    kernel = tmp_path / "jupyter/kernels/this-python"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "language": "python"}))
    for name in "JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR":
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    monkeypatch.setenv("TQDM_DISABLE", "1")  # a bar shows only if the machine happens to be slow
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    for name in "MPLBACKEND", *["DASK_SCHATTEN_DATA"] * (not REFRESH):
        monkeypatch.delenv(name, raising=False)

    committed, notebook = nbformat.read(path, 4), nbformat.read(path, 4)
    options = {"timeout": 900, "startup_timeout": 300, "record_timing": False, "coalesce_streams": True}
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, kernel_name="this-python", resources=resources, **options).execute()
    assert [output.text for output in outputs(notebook) if output.get("name") == "stderr"] == []
    assert any(pictures(notebook))
    if REFRESH:
        notebook.metadata = committed.metadata
        path.write_text(nbformat.writes(notebook).replace(f"{tmp_path}/", "") + "\n", encoding="utf-8")
    else:
        assert pictures(notebook) == pictures(committed), "refresh the outputs: see this file's first lines"
