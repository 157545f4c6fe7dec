"""A source of sparse rows plus a low-rank term, for the engine's tests."""

import numpy as np
import scipy.sparse as sp

from dask_schatten._kernels.blocks import DenseBlock, SparseBlock
from dask_schatten._kernels.offset import OffsetBlock
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.steps.step import Step, Stepped


class Plus(Step):
    """Adds left @ right, `height` rows at a time. If `mixed`, the blocks take turns at being of each kind."""

    def __init__(self, left, right, height=150, mixed=False):
        self.left, self.right, self.height, self.mixed = left, right, height, mixed

    def apply(self, blocks, start, stop):
        for whole in blocks:
            for i in range(0, whole.shape[0], self.height):
                sparse = SparseBlock.of(whole.start + i, whole.matrix()[i : i + self.height])
                block = OffsetBlock(sparse, self.left[sparse.start :][: sparse.shape[0]], self.right)
                turned = OffsetBlock(sparse, -block.left, -block.right)
                kinds = [block, turned]
                if self.mixed:
                    dense = block.dense()
                    kinds += [
                        DenseBlock(block.start, dense),
                        SparseBlock.of(block.start, sp.csr_array(dense)),
                    ]
                yield kinds[block.start // self.height % len(kinds)]

    def token(self):
        return self.left.tobytes() + self.right.tobytes()

    def transposed(self, source):
        return Plus(self.right.T, self.left.T, self.height, self.mixed)


class Offset(Stepped):
    def __init__(self, inner, step):
        super().__init__(inner, step)
        self.offset_rank = len(step.right)

    def transposed(self):
        return Offset(self.inner.transposed(), self.step.transposed(self))


def offset_source(S, left, right, **options):
    """The source, and its entries in double precision."""
    left, right = left.astype(S.dtype), right.astype(S.dtype)
    wide = np.result_type(S.dtype, float)
    entries = S.toarray() + left.astype(wide) @ right.astype(wide)
    return Offset(open_source(S, None), Plus(left, right, **options)), entries


def random_offset(seed, dtype, q, shape=(700, 60), **options):
    random = np.random.default_rng(seed)

    def draw(*size):
        values = random.standard_normal(size)
        return values + 1j * random.standard_normal(size) if np.dtype(dtype).kind == "c" else values

    m, n = shape
    S = draw(m, n) * (random.random(shape) < 0.15) * 10 * 0.93 ** np.arange(n)
    left, right = draw(m, q) * 0.7 ** np.arange(q), draw(q, n)
    if seed % 2:
        left[:, 0] = 1
    S[:, 3] = 50 + draw(m)  # means that dwarf the spread, in either term
    right[0, 5] = 300
    return offset_source(sp.csr_array(S.astype(dtype)), left, right, **options)
