"""UCI bag-of-words: three header lines, then "document word count" with indices from 1."""

from __future__ import annotations

import numpy as np

from ..inputs import Input
from ..pieces import Sparse, check_shape
from ..records import blocks, sizes


def read(file: Input) -> Sparse:
    lines = file.lines()
    m, n, count = (sizes(lines, name)[0] for name in ("documents", "words", "entries"))
    shape = check_shape(file.path, (m, n), count)
    body = blocks(lines, [("row", np.int64), ("column", np.int64), ("value", np.int64)], count)
    return Sparse((block.entries(shape) for block in body), shape, narrow=np.float32)
