"""Stream matrix files into row-chunked Zarr.

``detect`` names a file's format; that format's reader yields pieces in file order (``pieces``);
``sort`` and ``tiles`` turn those into row blocks, through disk; ``writer`` stores the blocks.
Importing this package loads neither NumPy nor Zarr.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from .detect import FORMATS, recognises

if TYPE_CHECKING:
    from .writer import Converted

__all__ = ["FORMATS", "Converted", "convert", "recognises"]


def convert(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    format: str | None = None,
    transpose: bool = False,
    overwrite: bool = False,
    dtype: Any = None,
    progress: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    skip_columns: int | None = None,
) -> Converted:
    """Write the matrix at ``source`` as a row-chunked Zarr store at ``target``, in bounded memory.

    The options are those of ``dask-schatten convert``, described in docs/converting.md. Show the
    result's ``notes`` to the user: they say which rows, columns and files were left out.
    """
    from .pieces import Options
    from .pipeline import run

    options = Options(dtype, delimiter, decimal, encoding, skip_rows, skip_columns)
    return run(source, target, format, options, transpose=transpose, overwrite=overwrite, progress=progress)


def __getattr__(name: str) -> Any:
    if name == "Converted":
        from .writer import Converted

        return Converted
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
