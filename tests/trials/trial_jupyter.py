"""JupyterLab in Chromium, with a LocalCluster. Screenshots go to $TRIALS/screenshots, to be looked at."""

import json
import os
import re
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pytest
import zarr
from lab import Process
from playwright.sync_api import expect, sync_playwright

import dask_schatten as ds

PICTURES, URL, COPIES = Path(os.environ["TRIALS"], "screenshots"), "http://127.0.0.1:8888", 60
CELLS = [
    """import dask_schatten as ds
from distributed import Client
client = Client(n_workers=2, threads_per_worker=1, memory_limit="1GB", dashboard_address="127.0.0.1:8787")
A = ds.open_matrix("A.zarr").standardize(scale=False)
A""",
    'job = dict(k=10, eps=1e-3, out="out.zarr", resume=True)\nds.plan(A, **job)',
    "result = ds.low_rank(A, **job)\nresult",
    """import matplotlib.pyplot as plt
_, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
result.plot_spectrum(ax=axes[0]), result.plot_convergence(ax=axes[1]), result.plot_scores(ax=axes[2]);""",
]


@pytest.fixture
def block(tmp_path):
    """The input is copies of it, so their components and excess are the same."""
    block = np.random.default_rng(0).standard_normal((8000, 2000), np.float32)
    block /= np.arange(1, 2001, dtype=np.float32) ** 0.3
    A = zarr.create_array(tmp_path / "A.zarr", shape=(COPIES * 8000, 2000), chunks=(2000, 2000), dtype="f4")
    A[:8000] = block
    for i in range(4, 4 * COPIES):
        (tmp_path / f"A.zarr/c/{i}").symlink_to(str(i % 4))
    return block - block.mean(axis=0, dtype=float)


@pytest.fixture
def browser(tmp_path):
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(
        nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), tmp_path / "job.ipynb"
    )
    (settings := tmp_path / ".settings/@jupyterlab").mkdir(parents=True)
    for name, values in {
        "apputils-extension/notification": {"fetchNews": "false"},
        "apputils-extension/themes": {"adaptive-theme": True},
        "notebook-extension/tracker": {"windowingMode": "none"},
    }.items():
        (settings / name).parent.mkdir(exist_ok=True)
        (settings / f"{name}.jupyterlab-settings").write_text(json.dumps(values))
    flags = "--allow-root", "--no-browser", "--ip=127.0.0.1", "--IdentityProvider.token="
    environment = os.environ | {"JUPYTERLAB_SETTINGS_DIR": str(settings.parent)}
    Process(tmp_path / "lab.log", "jupyter", "lab", *flags, cwd=tmp_path, env=environment).says(
        "is running at"
    )
    PICTURES.mkdir(exist_ok=True)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


def test_a_notebook(browser, block, tmp_path):
    expect.set_options(timeout=300_000)
    page = browser.new_page(viewport={"width": 1300, "height": 1900})
    page.goto(f"{URL}/lab/tree/job.ipynb")
    cells = page.locator(".jp-Notebook .jp-CodeCell")
    expect(page.get_by_text("| Idle")).to_be_visible()

    def run(i):
        cells.nth(i).locator(".cm-content").click()
        page.keyboard.press("Control+Enter")
        return cells.nth(i).locator(".jp-OutputArea")

    expect(run(0)).to_contain_text("dask-schatten Matrix")
    expect(run(1)).to_contain_text("dask-schatten Plan")
    output = run(2)
    expect(output).to_contain_text(re.compile(r"pass 3: multiply: +\d+%"))
    page.screenshot(path=PICTURES / "progress.png")
    page.locator('[data-command="notebook:interrupt-kernel"]').click()
    expect(output).to_contain_text("KeyboardInterrupt")
    assert not (tmp_path / "out.zarr").exists()

    run(2)
    expect(output).to_contain_text(re.compile(r"pass \d: multiply"))
    expect(output).not_to_contain_text("KeyboardInterrupt")
    dashboard = browser.new_page(viewport={"width": 1300, "height": 700})
    dashboard.goto("http://127.0.0.1:8787/status")
    dashboard.wait_for_timeout(4000)
    dashboard.screenshot(path=PICTURES / "dashboard.png")
    dashboard.close()
    expect(output).to_contain_text("dask-schatten Result")
    assert ": sketch" not in output.inner_text()
    expect(run(3).locator("img")).to_be_visible()
    for theme in "light", "dark":
        page.emulate_media(color_scheme=theme)
        expect(page.locator("body")).to_have_attribute("data-jp-theme-light", str(theme == "light").lower())
        expect(page.locator("#jupyterlab-splash")).to_have_count(0)
        page.screenshot(path=PICTURES / f"{theme}.png")

    result = ds.open_result(tmp_path / "out.zarr")
    Y = np.asarray(result.Y, float).reshape(COPIES, len(block), -1)
    assert result.converged and np.abs(Y - Y[0]).max() < 1e-3
    error, values = (np.linalg.svd(M, compute_uv=False) for M in (block - Y[0] @ result.Z.T, block))
    assert error.sum() / values[10:].sum() - 1 <= result.eps
