"""Where the things that released pickles name have moved to. Each old module is answered by a stand-in."""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

_MODULES = {
    "_bounds": "_methods.bounds",
    "_bounds.estimate": "_methods.bounds.estimate",
    "_certify": "_api.certify",
    "_estimators": "_api.estimators",
    "_kernels.frame": "_kernels.standardization",
    "_losses": "_methods.losses",
    "_norms": "_api.norms",
    "_output": "_results.store",
    "_output.arrays": "_sources.saved.arrays",
    "_plan": "_api.plan",
    "_result": "_results.result",
    "_sources.frames": "_sources.formats.dataframes",
    **{f"_sources.{name}": f"_sources.formats.{name}" for name in ("hdf5", "packing", "stored", "tree")},
}
_NAMES = {"Frame": "Standardization"}


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):  # whatever inspects every loaded module must not import ours
        raise AttributeError(name)
    return getattr(importlib.import_module(f"dask_schatten.{module}"), _NAMES.get(name, name))


def register() -> None:
    for old, new in _MODULES.items():
        stand_in = sys.modules[f"dask_schatten.{old}"] = ModuleType(f"dask_schatten.{old}")
        vars(stand_in).update(__getattr__=partial(_find, new))
