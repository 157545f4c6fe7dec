"""The package runs outside the checkout, from a built wheel and from a git URL."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
JOB = """
import json, numpy as np, scipy.sparse as sp, dask_schatten as ds
result = ds.low_rank(sp.diags_array(1 / np.arange(1.0, 501)).tocsr(), 2, out="out.zarr")
print(json.dumps([ds.__file__, result.singular_values.tolist()]))
"""


@pytest.mark.skipif(not os.environ.get("CI"), reason="fetches the build backend; set CI=true")
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed(route, tmp_path):
    def run(*line, **options):
        return subprocess.run(
            line, check=True, stdout=subprocess.PIPE, text=True, cwd=tmp_path, **options
        ).stdout

    pip, site, what = (sys.executable, "-m", "pip"), tmp_path / "site", f"git+{ROOT.as_uri()}"
    if route == "wheel":
        run(*pip, "wheel", "--quiet", "--no-deps", ROOT)
        (what,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--quiet", "--no-deps", "--target", site, what)
    environment = os.environ | {"PYTHONPATH": str(site)}
    file, values = json.loads(run(sys.executable, "-c", JOB, env=environment))
    assert Path(file).is_relative_to(site) and values == pytest.approx([1, 0.5], rel=1e-3)
    assert (
        json.loads(run(site / "bin/dask-schatten", "info", "out.zarr", "--json", env=environment))["k"] == 2
    )
