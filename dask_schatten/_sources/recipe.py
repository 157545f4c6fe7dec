"""How a matrix is read, as one value."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._base.arguments import flag
from .._base.errors import InputError


@dataclass(frozen=True, eq=False)
class Recipe:
    """The options of `open_matrix`, which documents them. It never holds storage options, which may be secret.

    `columns` may also be a list of ranges. The recipe of an open source is settled: it has the layer and
    the sample dimension that were used, and any columns as a mask.
    """

    layer: str | None = None
    columns: Any = None
    sample_dim: str | int | tuple[str | int, ...] | None = None
    drop_missing: bool = False
    strict: bool = False

    def __post_init__(self) -> None:
        if self.layer is not None and not (isinstance(self.layer, str) and self.layer):
            raise InputError(f"layer is {self.layer!r}; give its name")
        if self.sample_dim is not None:
            dims = tuple(self.sample_dim) if isinstance(self.sample_dim, list | tuple) else (self.sample_dim,)
            if not dims or any(
                isinstance(d, bool) or not isinstance(d, str | numbers.Integral) for d in dims
            ):
                raise InputError(
                    f"sample_dim is {self.sample_dim!r}; give the name or number of one dimension, or several"
                )
            object.__setattr__(self, "sample_dim", dims if len(dims) > 1 else dims[0])
        for name in "drop_missing", "strict":
            object.__setattr__(self, name, flag(name, getattr(self, name)))

    @property
    def chooses_columns(self) -> bool:
        return self.columns is not None or self.drop_missing

    def to_json(self) -> dict[str, Any]:
        """All but the columns, which a result keeps as a mask."""
        return {name: value for name, value in vars(self).items() if name != "columns"}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Recipe:
        """Options that only a later version knows are ignored."""
        return cls(**{field.name: stored[field.name] for field in fields(cls) if field.name in stored})
