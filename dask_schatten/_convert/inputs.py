"""What the user asked for, and what a format's reader is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .files import Lines, listed, open_lines


@dataclass(frozen=True)
class Options:
    """Those of ``dask-schatten convert``, described in docs/converting.md. None means "work it out"."""

    format: str | None = None
    transpose: bool = False
    overwrite: bool = False
    dtype: Any = None
    progress: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None
    keep_missing: bool = False
    storage_options: Mapping[str, Any] | None = None  # For the target.


@dataclass
class Input:
    path: Path
    options: Options
    opened: ExitStack  # What a reader puts here stays open until its last piece is stored.
    scratch: Callable[[], Path]  # A temporary folder. It is made late, as it may lie inside the input.
    notes: list[str] = field(default_factory=list)  # What it left out or decided, for the user.

    def lines(self) -> Lines:
        return self.opened.enter_context(open_lines(self.path, self.options.encoding))

    def left_out(self, what: str, names: list[str]) -> None:
        if names:
            self.notes.append(f"left out the {what} {listed(names)}")
