"""The base install needs none of the optional libraries. Each test runs in an interpreter of its own."""

import subprocess
import sys

PRELUDE = """
import sys

OPTIONAL = {"sklearn", "anndata", "xarray", "matplotlib"}
"""
BLOCK = """
sys.modules.update(dict.fromkeys(OPTIONAL))  # None there makes an import fail
"""
BASE_FEATURES = """
import numpy as np, scipy.sparse as sp, zarr
import dask_schatten as ds
from dask_schatten import *
from dask_schatten._cli import main

A = np.random.default_rng(0).standard_normal((200, 30)) / np.arange(1, 31)
zarr.create_array("A.zarr", data=A)
result = low_rank("A.zarr", 3, center=True, out="r.zarr")
assert np.allclose(open_result("r.zarr").transform(A), result.Y)
assert np.allclose(svd(sp.csr_array(A), 3)[1], np.linalg.svd(A)[1][:3], rtol=0.01)
assert np.isclose(schatten_norm(open_matrix(A), 2), np.linalg.norm(A))
assert certify("A.zarr", result).upper < 1.01
assert "<table" in result._repr_html_() and "<table" in plan(A, 3)._repr_html_()
result.export("files", format="csv")
np.save("A.npy", A)
for line in "--help", "convert A.npy B.zarr", "plan B.zarr -k 2", "info r.zarr", "export r.zarr more":
    assert not main(line.split(), standalone_mode=False)
"""
NONE_OF_OURS = """
# Dask looks for xarray by itself when it is imported, so what counts is who asks.
asked = set()

class Witness:
    def find_spec(self, name, path, target=None):
        frame = sys._getframe(1)
        while frame.f_globals["__name__"].partition(".")[0] in ("importlib", "_frozen_importlib"):
            frame = frame.f_back
        if name in OPTIONAL:
            asked.add((name, frame.f_globals["__name__"].partition(".")[0]))

sys.meta_path.insert(0, Witness())
"""
MISSING_EXTRAS = """
features = {
    "sklearn": [lambda: ds.SchattenPCA, lambda: ds.SchattenSVD],
    "plot": [result.plot_spectrum, result.plot_convergence, result.plot_scores],
    "xarray": [result.to_xarray],
}
for extra, uses in features.items():
    for use in uses:
        try:
            use()
        except ImportError as error:
            assert f'pip install "dask-schatten[{extra}]"' in str(error), error
        else:
            raise AssertionError(f"{use} worked without {extra}")
"""


def run(script, folder):
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


def test_base_features_work_with_the_optional_libraries_blocked(tmp_path):
    run(PRELUDE + BLOCK + BASE_FEATURES + MISSING_EXTRAS, tmp_path)


def test_base_features_import_none_of_them(tmp_path):
    verdict = """
assert asked <= {("xarray", "dask")}, asked
ds.SchattenPCA
assert ("sklearn", "dask_schatten") in asked
"""
    run(PRELUDE + NONE_OF_OURS + BASE_FEATURES + verdict, tmp_path)
