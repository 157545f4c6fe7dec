"""What `check-image` runs inside the image: a sparse job by the command, judged by LAPACK."""

import os
import subprocess
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zarr

assert os.getuid() != 0, "the image runs as root"
assert os.statvfs("/").f_flag & os.ST_RDONLY, "the root file system is writable"

# The manifests rely on both extras.
import distributed.dashboard.scheduler  # noqa: E402, F401
import s3fs  # noqa: E402, F401

k, eps = 10, 0.01
A = sp.random_array((4000, 600), density=0.02, rng=0) @ sp.diags_array(1 / np.arange(1, 601))
sp.save_npz("A.npz", A.tocsr())
options = ["-k", str(k), "--eps", str(eps), "--method", "sketch", "--workers", "2"]
subprocess.run(["dask-schatten", "approximate", "A.npz", "result.zarr", *options], check=True)

Y, Z = (np.asarray(zarr.open_array(f"result.zarr/{name}", mode="r")[...]) for name in "YZ")
error = np.linalg.norm(A.toarray() - Y @ Z.T, "nuc")
excess = error / np.linalg.svd(A.toarray(), compute_uv=False)[k:].sum() - 1
print(f"true excess         {excess:.2g}")
assert excess <= eps, "the factors are wrong"
if cache := os.environ.get("NUMBA_CACHE_DIR"):
    assert any(Path(cache).rglob("compiled.gather-*.nbi")), "the sparse kernels were not cached"
