"""Whether a stored job is the one that is asked for now.

The `request` holds the parameters and a fingerprint of the input's names and times. Beside it are the
`loss_digest` and a `checksum` of the data, which jobs stored by 0.2.1 and earlier lack.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.errors import MissingPathError
from ..._methods.losses import Loss, loss_digest
from ..._passes.backend import find_client
from ..._passes.checksum import agree
from ..._sources.base import Source
from ..._sources.labels import Coordinate, Labels
from ..._storage.location import Location
from ..store import format

_CHANGED = "the input has changed"
_VERSIONED = ("s3://", "s3a://", "gs://", "gcs://", "abfs://", "az://")  # every write gives a new ETag


class Identity:
    def __init__(
        self,
        request: dict[str, Any],
        source: Source,
        loss: Loss | None,
        client: Any,
        read_checksum: Callable[[], np.ndarray],
    ) -> None:
        self.request, self.loss_digest = request, loss_digest(loss)
        self.source, self._client, self._read_checksum = source, client, read_checksum
        urls = [location.url for location in source.locations()]
        in_archive = source.origin is not None and not os.path.exists(os.path.expanduser(source.name))
        # Whether the fingerprint says anything about the data, and whether it leaves no doubt.
        self.listed = not (source.graph_backed or in_archive or any(url.startswith("http") for url in urls))
        hashed = source.shipped and not np.ma.is_masked(getattr(source, "array", None))
        versioned = self.listed and bool(urls) and all(url.startswith(_VERSIONED) for url in urls)
        # A fingerprint cannot see into the function of a step.
        self.certain = (hashed or versioned) and not source.has_steps()

    def differences(self, job: dict[str, Any]) -> str:
        """How a stored job differs, as far as can be seen without reading the input."""
        before, source = job.get("request"), self.source
        before = dict(before) if isinstance(before, dict) else {}
        if source.graph_backed and str(before.get("input")).endswith(
            source.labels.digest() if source.labels else ""
        ):
            before["input"] = self.request["input"]  # a graph's name proves nothing either way
        found = [
            _CHANGED if name == "input" else f"{name} was {before.get(name)}, not {value}"
            for name, value in self.request.items()
            if before.get(name) != value
        ]
        if not found and job.get("loss_digest", self.loss_digest) != self.loss_digest:
            return "the loss is another function"
        return ", ".join(found)

    def doubts(self, out: Location, mark: dict[str, Any]) -> str:
        """Why the finished result is not, or may not be, this job's. It may read the whole input."""
        try:
            changed = self.differences(mark) or self._other_labels(out, mark)
        except (KeyError, TypeError, MissingPathError):
            return "a job, but it is damaged"
        if changed:
            return f"another job ({changed})"
        if "checksum" not in mark:
            known = self.listed and self.loss_digest is None
            return "" if known else "a job that stored too little to show whether it is the same"
        if self.certain or agree(np.array(mark["checksum"], float), self._read_checksum(), self.source):
            return ""
        return f"another job ({_CHANGED})"

    def _other_labels(self, out: Location, mark: dict[str, Any]) -> str:
        stored, labels = format.load(out, mark), self.source.labels
        if not np.array_equal(stored._kept, self.source.kept):  # type: ignore[arg-type]
            return "other columns were used"
        before = stored._labels
        if before is None or labels is None:
            same = before is labels or self.source.origin is not None  # earlier releases converted no names
        else:
            same = _outline(before) == _outline(labels) and all(
                self._same_values(coordinate, labels.coordinates[name])
                for name, coordinate in before.coordinates.items()
            )
        return "" if same else "the labels or the layer have changed"

    def _same_values(self, stored: Coordinate, given: Coordinate) -> bool:
        import dask.array as da

        old, new = stored.array(), given.array()
        if isinstance(old, np.ndarray):
            return bool(_equal(old, np.asarray(new)).all())
        if isinstance(new, np.ndarray):
            return bool(_equal(old.compute(scheduler="sync"), new).all())
        equal = da.map_blocks(_equal, old, new.rechunk(old.chunks), meta=np.empty(0, bool))
        return bool(equal.all().compute(scheduler=find_client(self._client)))


def _outline(labels: Labels) -> tuple[Any, ...]:
    coordinates = {name: (c.dims, {**c.attrs, "run": None}) for name, c in labels.coordinates.items()}
    return labels.row_dim, labels.column_dims, labels.column_shape, labels.layer or "X", coordinates


def _equal(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray((a == b) | ((a != a) & (b != b)))
