"""`start=`: what a job takes from an earlier result."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._kernels.hashing import generator
from .._kernels.linalg import thin_qr
from .._results.result import Result
from .._sources.base import Source
from .._sources.labels import Labels, positions

_RANDOM = 4


@dataclass(frozen=True, eq=False)
class Start:
    """It holds nothing of Y or of the rows, so it can be sent to a cluster."""

    weights: np.ndarray  # of the columns as stored, for each component, so that the scores have a norm near 1
    labels: Labels | None
    generation: int  # how many jobs in a row have begun from another, this one included

    @classmethod
    def of(cls, given: Any, storage_options: Mapping[str, Any] | None) -> Start:
        if isinstance(given, Start):
            return given
        if isinstance(given, str | os.PathLike):
            from .._results.opening import open_result

            given = open_result(given, storage_options=storage_options)
        if not isinstance(given, Result):
            raise InputError(f"start is a {type(given).__name__}; give a Result, or the path of a stored one")
        Z, labels = given.Z.astype(np.result_type(given.Z, float)), given._labels
        further = given._further
        if (
            further is None or not further.size
        ):  # any direction shows something of what follows the last component
            further = generator(given.seed, "further").standard_normal((len(Z), _RANDOM))
        Z = thin_qr(np.hstack([Z, further])[:, : len(Z)])[0]
        if labels is not None:
            labels = labels.of_columns().settled()
        weights = given._frame.scaled(Z) / (given.frobenius_norm or 1.0)
        return cls(weights, labels, given.sizes.get("generation", 0) + 1)

    def matched(self, source: Source) -> np.ndarray:
        """The weights, with a row for each column of `source` in use: zeros if the earlier result lacks it."""
        if source.labels is not None and self.labels is not None:
            where = positions(source.labels, self.labels, "start")
        elif source.shape[1] == len(self.weights):
            where = np.arange(len(self.weights))
        else:
            raise InputError(
                f"start has {len(self.weights)} columns, not {source.shape[1]}, and they cannot be matched by "
                "name; give both matrices column names, or leave out start"
            )
        where = where if source.kept is None else where[source.kept]
        weights = self.weights[where] * (where >= 0)[:, None]
        return weights if source.dtype.kind == "c" else weights.real
