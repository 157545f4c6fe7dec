"""Where the things that released pickles name have moved to. Each old module is answered by a stand-in."""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

_API = "anndata_pca", "certify", "estimators", "low_rank", "norms", "open_matrix", "plan", "submit", "svd"
_FORMATS = "arrays", "dask_array", "dense", "hdf5", "memory", "packing", "stored", "tree"
_MODULES = {
    **{f"_{name}": f"_api.{name}" for name in _API},
    **{f"_sources.{name}": f"_sources.formats.{name}" for name in _FORMATS},
    "_bounds": "_methods.bounds",
    "_bounds.estimate": "_methods.bounds.estimate",
    "_errors": "_base.errors",
    "_kernels.frame": "_kernels.standardization",
    "_losses": "_methods.losses",
    "_output": "_results.store",
    "_output.arrays": "_sources.saved.arrays",
    "_output.opening": "_results.opening",
    "_regression": "_api.regress",
    "_result": "_results.result",
    "_scores": "_passes.scores",
    "_sources.columns": "_sources.released",
    "_sources.csc": "_sources.released",
    "_sources.csr": "_sources.formats.compressed",
    "_sources.frames": "_sources.formats.dataframes",
}
_NAMES = {"Frame": "Standardization", "_Pick": "Pick", "_Spread": "Spread"}


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):  # whatever inspects every loaded module must not import ours
        raise AttributeError(name)
    return getattr(importlib.import_module(f"dask_schatten.{module}"), _NAMES.get(name, name))


def register() -> None:
    for old, new in _MODULES.items():
        stand_in = sys.modules[f"dask_schatten.{old}"] = ModuleType(f"dask_schatten.{old}")
        vars(stand_in).update(__getattr__=partial(_find, new))
