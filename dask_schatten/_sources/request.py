"""What is asked of an input when it is opened, and what each kind of input answers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError
from .base import Source
from .labels import Labels


@dataclass(frozen=True)
class Request:
    layer: str | None = None
    sample_dim: str | int | None = None
    strict: bool = False
    storage_options: Mapping[str, Any] | None = None
    like: Labels | None = None  # of an earlier matrix, whose layer and dimensions are the defaults

    def chosen_layer(self) -> str | None:
        return self.layer or (self.like.layer if self.like else None)

    def no_layer(self, name: object) -> None:
        if self.layer is not None:
            raise InputError(f"{name} is a single matrix, with no layer {self.layer!r}; leave out layer")

    def no_sample_dim(self, name: object) -> None:
        if self.sample_dim not in (None, 0):
            raise InputError(f"the samples of {name} are its rows; leave out sample_dim")

    def axis(self, name: object, shape: Sequence[int], dims: Sequence[str] | None) -> int:
        """The axis whose points are the rows."""
        wanted, like = self.sample_dim, self.like
        if len(shape) < 2:
            raise InputError(
                f"{name} has shape {tuple(shape)}, which is not 2-D; reshape it to rows × columns"
            )
        if dims is None and like and len(shape) == len(like.column_dims) + 1 > 2:
            dims = unnamed_dims(len(shape))
        if wanted is None and dims and like:
            others = [dim for dim in dims if dim not in like.column_dims]
            wanted = others[0] if len(others) == 1 else like.row_dim if like.row_dim in dims else None
        if wanted is None and len(shape) == 2:
            return 0
        if dims and wanted in dims:
            return list(dims).index(str(wanted))
        if isinstance(wanted, numbers.Integral) and -len(shape) <= int(wanted) < len(shape):
            return int(wanted) % len(shape)
        cause = (
            f"has shape {tuple(shape)}, which is not 2-D"
            if wanted is None
            else f"has no dimension {wanted!r}"
        )
        raise InputError(
            f"{name} {cause}; say which of {listed(dims or range(len(shape)))} holds the samples, "
            "with open_matrix(..., sample_dim=) or --sample-dim"
        )


@dataclass(frozen=True)
class Opened:
    """An input whose columns are known, but not yet chosen."""

    width: int
    labels: Labels | None
    # Given the columns that will be used (None for all): a source that holds at least those, and which
    # column of the input each of its own is (None if they are the same).
    holding: Callable[[np.ndarray | None], tuple[Source, np.ndarray | None]]
    annotation: Callable[[str], Any] | None = None  # a named value for each column, as in AnnData's `var`
    zero_is_missing: bool = False

    @classmethod
    def of(
        cls, source: Source, labels: Labels | None = None, annotation: Callable[[str], Any] | None = None
    ) -> Opened:
        return cls(source.shape[1], labels, lambda _: (source, None), annotation)


def unnamed_dims(count: int) -> list[str]:
    return [f"dim_{i}" for i in range(count)]


def listed(names: Any) -> str:
    names = [str(name) for name in names]
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "") or "none"
