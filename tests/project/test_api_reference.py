"""docs/api.md covers every public name, with the signatures that the code has."""

import dataclasses
import inspect
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import dask_schatten as ds

PAGE = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S))
SIGNATURES = {
    name: " ".join(arguments.split())
    for block in re.findall(r"^```text\n(.*?)^```", PAGE, re.M | re.S)
    for name, arguments in re.findall(r"^([\w.]+)(\(.*?\))$", block, re.M | re.S)
}
PUBLIC = sorted({*ds.__all__, *ds._HOMES})
NOT_CALLED = {"Matrix", "Result", "Plan", "Certificate", "SchattenError", "ConvergenceWarning", "__version__"}


def bare_signature(name):
    signature = inspect.signature(reduce(getattr, name.split("."), ds))
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(inspect.Signature(parameters)).replace("'", '"').replace("Ellipsis", "...")


def members(owner):
    names = [*vars(owner), *(field.name for field in dataclasses.fields(owner))]
    return {name for name in names if not name.startswith("_")}


def test_there_is_a_section_for_every_public_name_and_no_other():
    assert sorted(SECTIONS) == PUBLIC


def test_signatures_match_the_code():
    methods = {
        f"{owner.__name__}.{name}"
        for owner in (ds.Result, ds.Matrix)
        for name, member in vars(owner).items()
        if inspect.isfunction(member) and not name.startswith("_")
    }
    assert SIGNATURES == {name: bare_signature(name) for name in set(PUBLIC) - NOT_CALLED | methods}


@pytest.mark.parametrize("name", ["Result", "Plan", "Certificate"])
def test_every_attribute_is_described(name):
    assert [member for member in members(getattr(ds, name)) if f"`{member}`" not in SECTIONS[name]] == []


@pytest.mark.parametrize("name", ["SchattenSVD", "SchattenPCA"])
def test_every_fitted_attribute_is_described(name):
    fitted = [key for key in vars(getattr(ds, name)().fit(np.eye(3))) if key.endswith("_")]
    assert "components_" in fitted
    assert [key for key in fitted if f"`{key}`" not in SECTIONS["SchattenSVD"] + SECTIONS[name]] == []
