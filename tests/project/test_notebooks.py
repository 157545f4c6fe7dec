"""The notebooks run on generated data. Set NOTEBOOK_DATA to the public folder for a slower run on that."""

import json
import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def test_they_are_committed_without_outputs():
    assert len(NOTEBOOKS) == 3
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, 4)
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells), path


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws(path, tmp_path, monkeypatch):
    # A kernel of our own, as the installed "python3" may belong to another environment.
    kernel = tmp_path / "jupyter/kernels/this-python"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "language": "python"}))
    for name in "JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR":
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    monkeypatch.setenv("DASK_SCHATTEN_DATA", os.path.abspath(os.environ.get("NOTEBOOK_DATA", tmp_path)))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    notebook, resources = nbformat.read(path, 4), {"metadata": {"path": str(tmp_path)}}
    NotebookClient(
        notebook, kernel_name="this-python", timeout=900, startup_timeout=300, resources=resources
    ).execute()
    nbformat.write(notebook, tmp_path / path.name)  # to look at, with pytest --basetemp
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
