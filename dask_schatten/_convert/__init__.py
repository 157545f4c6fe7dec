"""Stream matrix files into row-chunked Zarr.

``detect`` names a file's format; that format's reader (``formats``) yields ``pieces`` in file order;
``sort`` and ``tiles`` turn those into row blocks, through disk; ``writer`` stores the blocks.
Importing this package loads neither NumPy nor Zarr.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from .detect import recognises
from .formats import FORMATS
from .inputs import Options

if TYPE_CHECKING:
    from .writer import Converted

__all__ = ["FORMATS", "convert", "recognises"]


def convert(source: str | os.PathLike[str], target: str | os.PathLike[str], **options: Any) -> Converted:
    """Write the matrix at ``source`` as a row-chunked Zarr store at ``target``, a path or URL.

    The options are the fields of `Options`. Show the result's ``notes`` to the user: they say which
    rows, columns and files were left out.
    """
    from .pipeline import run

    return run(source, target, Options(**options))
