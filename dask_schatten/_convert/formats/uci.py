"""UCI bag-of-words: three header lines, then "document word count" with indices from 1."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..files import open_lines
from ..pieces import Options, Sparse, check_shape
from ..records import blocks, sizes


@contextmanager
def read(path: Path, options: Options) -> Iterator[Sparse]:
    with open_lines(path, options.encoding) as lines:
        m, n, count = (sizes(lines, name)[0] for name in ("documents", "words", "entries"))
        shape = check_shape(path, (m, n), count)
        body = blocks(lines, [("row", np.int64), ("column", np.int64), ("value", np.int64)], count)
        yield Sparse((block.entries(shape) for block in body), shape, narrow=np.float32)
