"""docs/api.md draws on the docstring of every public name, and those describe what the code has."""

import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import dask_schatten as ds

ROOT = Path(__file__).parents[2]


def undescribed(owner, names):
    words = set(re.findall(r"\w+", owner.__doc__))
    return [name for name in names if not name.startswith("_") and name not in words]


def test_there_is_an_entry_for_every_public_name_and_no_other():
    entries = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert sorted(entries) == sorted({*ds.__all__, *ds._HOMES} - {"__version__"})


@pytest.mark.parametrize("name", ["low_rank", "certify", "open_matrix", "svd", "anndata_pca", "SchattenPCA"])
def test_every_argument_is_described(name):
    assert undescribed(getattr(ds, name), inspect.signature(getattr(ds, name)).parameters) == []


@pytest.mark.parametrize("owner", [ds.Result, ds.Plan, ds.Certificate])
def test_every_attribute_is_described(owner):
    assert undescribed(owner, [field.name for field in dataclasses.fields(owner)]) == []


@pytest.mark.parametrize("owner", [ds.SchattenSVD, ds.SchattenPCA])
def test_every_fitted_attribute_is_described(owner):
    fitted = [key for key in vars(owner().fit(np.eye(3))) if key.endswith("_")]
    assert "components_" in fitted and undescribed(owner, fitted) == []


def test_the_citation_has_this_version():
    assert f"\nversion: {ds.__version__}\n" in (ROOT / "CITATION.cff").read_text()
