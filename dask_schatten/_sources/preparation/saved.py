"""A result's steps in its store: JSON and arrays, in the groups `steps` and `input_labels`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._storage import files
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..saved.arrays import read_arrays, write_arrays
from ..saved.labels import load_labels, write_labels
from .base import KINDS
from .replay import Steps

GROUPS = "steps", "input_labels"
_ROLES = "columns", "rows", "constants", "learnt"


def write_steps(result: Location, steps: Steps) -> None:
    arrays: dict[str, np.ndarray] = {} if steps.kept is None else {"kept": steps.kept}
    listed = []
    for i, change in enumerate(steps.changes):
        held = {role: getattr(change, role) or {} for role in _ROLES}
        listed.append(
            {"name": change.name, "options": change.options, **{r: list(v) for r, v in held.items()}}
        )
        arrays |= {f"{i}-{name}": values for group in held.values() for name, values in group.items()}
    attributes = {"input_shape": list(steps.shape), "input_labels": steps.labels is not None}
    files.write_group(
        result / "steps", attributes | {"buried": steps.buried, "steps": listed, "arrays": list(arrays)}
    )
    write_arrays(result / "steps", arrays)
    if steps.labels is not None:
        write_labels(result / "input_labels", steps.labels)


def load_steps(result: Location) -> Steps:
    location, changes = result / "steps", []
    attributes = open_node(location).attrs
    arrays = read_arrays(location, attributes["arrays"])
    for i, listed in enumerate(attributes["steps"]):
        if listed["name"] not in KINDS:
            raise InputError(f"{result} has the unknown step {listed['name']!r:.40}; upgrade dask-schatten")
        held: dict[str, Any] = {
            role: {name: arrays[f"{i}-{name}"] for name in listed[role]} for role in _ROLES
        }
        changes.append(KINDS[listed["name"]](listed["options"], **held))
    m, n = attributes["input_shape"]
    labels = load_labels(result / "input_labels") if attributes["input_labels"] else None
    kept = arrays.get("kept")
    return Steps(
        tuple(changes), (m, n), labels, kept, [(text, learns) for text, learns in attributes["buried"]]
    )
