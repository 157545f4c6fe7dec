"""What every input format provides: its metadata, where to cut it, and a reader for its rows."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import psutil

from .._base.errors import InputError, TooLargeError
from .._kernels.arrays import working_dtype
from .._kernels.blocks import Block, DenseBlock, SparseBlock
from .._kernels.turn import band_of
from .._storage.location import Location
from .recipe import Recipe

DENSE_SLAB_BYTES = 2**23
SPARSE_SLAB_BYTES = 2**25
TASK_BYTES = 2**11  # what it takes merely to keep track of one piece or chunk
COMPILER_BYTES = 170 * 2**20  # what loading numba adds to a process
_DENSE_SLAB_ROWS = 256  # fewer, and sweeping the n-row accumulators costs more than the data

# Runs function(*arguments) for each tuple of arguments, on the workers.
Mapper = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]
# scan(first, last, *inputs) gives those columns of all the rows. Each block may overwrite the one before,
# and a dense one may have any strides.
Scanner = Callable[..., Iterator[Block]]


@dataclass(frozen=True)
class ReadBudget:
    """How finely to cut. A piece is the unit of caching and balancing; a slab is what one read returns."""

    piece_bytes: int
    slab_limit: int
    row_overhead: int  # bytes that a task makes for each row that it reads
    threads: int
    gaps: bool = False  # whether missing values are expected, and so are passed on as NaN
    band_bytes: int = 0  # what a task may hold of a transpose; if 0, its pieces may be no larger than slabs
    disk: int = 0  # what a worker may write of the bands that do not fit
    restage: bool = False  # whether such bands are kept for later passes, as the cache will not hold them
    long_pieces: bool = False  # whether a task's panel is booked already, however many rows it has

    @property
    def band_room(self) -> int:
        return self.band_bytes or self.slab_limit

    def compiles(self, nbytes: int) -> bool:
        """Whether transposing so much in one task repays the time and the memory of loading numba."""
        return nbytes >= 2**28 and self.band_bytes >= 3 * COMPILER_BYTES

    @property
    def sparse_slab_bytes(self) -> int:
        return min(SPARSE_SLAB_BYTES, self.slab_limit)

    def dense_slab_rows(self, row_bytes: int) -> int:
        return max(1, DENSE_SLAB_BYTES // row_bytes, min(_DENSE_SLAB_ROWS, self.slab_limit // row_bytes))


@dataclass(frozen=True)
class Cuts:
    bounds: np.ndarray  # rising from 0 to m
    weights: np.ndarray  # bytes in each piece, row overhead included


class Reader:
    """Lives for one task, at whose end it closes what it `holds`.

    `blocks(start, stop, reuse)` gives those rows in order. With `reuse`, each block may overwrite the one before.
    """

    def __init__(self, blocks: Callable[..., Iterator[Block]], *holds: Any) -> None:
        self.blocks, self._holds = blocks, holds

    def close(self) -> None:
        for held in self._holds:
            held.close()


class Source(ABC):
    """A matrix that can give its rows in blocks. Making one reads only metadata."""

    cacheable = True  # whether keeping its blocks on the workers saves work
    shipped = False  # whether `inputs` is data that has to be sent to the workers
    graph_backed = False  # whether `inputs` refers to tasks in `graph`
    by_columns: bool | None = (
        None  # whether a store holds it by columns or by rows; None if that hardly matters
    )
    compiles = False  # whether it runs compiled loops of its own as it is read
    passes_spent = 0  # passes that opening it took
    origin: str | None = None  # for a temporary copy, the fingerprint of what it was made from
    recipe = Recipe()  # how it was read
    labels: Any = None  # names of the rows and columns, for inputs that have them
    kept: np.ndarray | None = None  # a mask of the columns in use, if the others read as zeros
    offset_rank = 0  # the largest q of its OffsetBlocks; their factors are not counted in `nbytes` or `cuts`
    worth_staging = False  # whether its blocks are much cheaper to read back from a disk than to make again
    zero_is_missing = False  # whether its fill value is 0, which is seldom meant
    annotation: Callable[[str], Any] | None = None  # a named value for each column, as in AnnData's `var`
    row_annotation: Callable[[str], Any] | None = None  # and for each row
    preparation: Any = None  # the input and the steps that it was made from, if it has steps
    as_read: Source | None = None  # likewise, the input by whose rows and columns its errors go
    turned_from: Source | None = None  # what it is the transpose of, if a user asked for that

    def __init__(
        self, name: str, shape: tuple[int, ...], stored: Any, sparse: bool = False, nnz: int | None = None
    ) -> None:
        if len(shape) != 2:
            raise not_a_matrix(name, shape)
        if 0 in shape:
            raise InputError(f"{name} is empty, with shape {tuple(shape)}; give at least one row and column")
        if shape[1] >= 2**31:
            raise InputError(f"{name} has {shape[1]:,} columns, more than 2³¹ − 1; transpose it")
        self.name, self.shape = name, (int(shape[0]), int(shape[1]))
        self.dtype, self.sparse, self.nnz = working_dtype(stored), sparse, nnz

    def __repr__(self) -> str:
        kind = "sparse" if self.sparse else "dense"
        return f"<matrix {self.name}: {self.shape[0]:,} × {self.shape[1]:,}, {kind} {self.dtype}>"

    @property
    def entries(self) -> int:
        """How many are stored. A sparse matrix of unknown fill is taken as 5% full."""
        m, n = self.shape
        if not self.sparse:
            return m * n
        return m * n // 20 if self.nnz is None else self.nnz

    @property
    def nbytes(self) -> int:
        """The size of its blocks in memory."""
        return self.entries * self.dtype.itemsize + (4 * self.entries + 8 * self.shape[0]) * self.sparse

    @property
    def row_bytes(self) -> int:
        """The size of an average row."""
        return max(1, self.nbytes // self.shape[0])

    @property
    def precision(self) -> float:
        """The machine epsilon of its values, as they were stored or computed."""
        return float(np.finfo(self.dtype).eps)

    def most_entries(self, rows: int) -> int:
        """A bound on the entries in any `rows` different rows. It may read all of a CSR matrix's indptr.

        Where the fill is unknown, it is a guess: twice the average row.
        """
        m, n = self.shape
        return min(rows * n, 2 * rows * -(-self.entries // m) if self.nnz is None else self.nnz)

    def narrowed(self) -> Source:
        """Only the kept columns."""
        return self

    def parts(self) -> Sequence[Source]:
        """The sources that it reads from."""
        return ()

    @property
    def shipped_bytes(self) -> int:
        """How much of it has to be sent to the workers. Of a stack, that may be only some parts."""
        return self.nbytes if self.shipped else sum(part.shipped_bytes for part in self.parts())

    def whereabouts(self, row: int, column: int) -> str | None:
        """The file that holds this entry, and its row there, if the matrix is made of several."""
        return None

    def needs_compiler(self) -> bool:
        return self.sparse or self.compiles or any(part.needs_compiler() for part in self.parts())

    def has_steps(self) -> bool:
        """Whether it, or anything that it reads from, is prepared by a user's steps."""
        return self.as_read is not None or any(part.has_steps() for part in self.parts())

    @abstractmethod
    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts: ...

    @abstractmethod
    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        """A small picklable function that a task calls, with what `inputs` gave, to get its reader."""

    def inputs(self, start: int, stop: int) -> list[Any]:
        """Task arguments for these rows: data if `shipped`, else references into `graph`."""
        return []

    def graph(self) -> Mapping[Any, Any]:
        """Dask tasks that `inputs` refers to."""
        return {}

    def locations(self) -> list[Location]:
        """What the workers must be able to see."""
        return []

    @abstractmethod
    def footprint(self, budget: ReadBudget) -> int:
        """Bytes that one task holds in order to read."""

    def most_tasks(self, budget: ReadBudget) -> int:
        """More tasks than this would decode the same chunks again and again."""
        return self.shape[0]

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        """Bytes decoded in a pass, over `nbytes`."""
        return 1.0

    def scans(self, budget: ReadBudget) -> bool:
        """Whether reading a few of its rows costs about as much as reading a whole piece, which is large."""
        return any(part.scans(budget) for part in self.parts())

    @property
    def grain(self) -> int:
        """Its columns can be read without the others in bands of any multiple of this width."""
        return self.shape[1]

    def scanner(self, budget: ReadBudget) -> Scanner:
        """As `opener`, for bands of columns."""
        return partial(_scan, self.opener(replace(budget, row_overhead=0)), self.shape[0])

    def scan_cost(self, budget: ReadBudget, width: int) -> tuple[int, float]:
        """The bytes that a task holds, and those that it decodes, to scan a band of this width."""
        budget = replace(budget, row_overhead=0)
        return self.footprint(budget), self.nbytes * self.amplification(budget, 1)

    @abstractmethod
    def fingerprint(self) -> str:
        """Changes when the data does."""

    def transposed(self) -> Source:
        """Aᵀ, without conjugation. Every input has one."""
        raise TypeError(f"{type(self).__name__} cannot be transposed")


def _scan(opener: Callable[..., Reader], rows: int, first: int, last: int, *inputs: Any) -> Iterator[Block]:
    with closing(opener(*inputs)) as reader:
        for block in reader.blocks(0, rows, True):
            yield band_of(block, first, last)


class Holder:
    """What users hold in place of a source."""

    _source: Source


def unwrapped(A: Any) -> Any:
    return A._source if isinstance(A, Holder) else A


def not_a_matrix(name: object, shape: Sequence[int]) -> InputError:
    return InputError(f"{name} has shape {tuple(shape)}, which is not 2-D; reshape it to rows × columns")


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def check_room(nbytes: int, what: str) -> None:
    """Before allocating in proportion to a declared shape, which may be absurd."""
    if nbytes < 2**26:
        return
    room = psutil.virtual_memory().total
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room = min(room, cap - psutil.Process().memory_info().vms)
    if nbytes > room:
        raise TooLargeError(f"{what} would not fit in this process's memory; check the declared shape")


def block_of(start: int, rows: Any) -> Block:
    """A NumPy array or a CSR matrix that was made out of other blocks, and so needs no checks."""
    if isinstance(rows, np.ndarray):
        return DenseBlock(start, rows)
    return SparseBlock.of(start, rows)


def even_cuts(rows: int, step: int, row_weight: int) -> Cuts:
    check_room(rows // step * TASK_BYTES, f"the tasks for {rows:,} rows")
    bounds = np.append(np.arange(0, rows, step), rows)
    return Cuts(bounds, np.diff(bounds) * row_weight)


def sparse_cuts(
    indptr: np.ndarray, dtype: np.dtype, row_overhead: int, most: int, rows: np.ndarray | None = None
) -> Cuts:
    """CSR rows in equal parts of about `most` bytes or less. `indptr` may be known only at some `rows`."""
    rows = np.arange(len(indptr)) if rows is None else rows
    total = indptr.astype(np.int64) * (dtype.itemsize + 4) + rows * (8 + row_overhead)
    parts = -(-int(total[-1] - total[0]) // most)
    inner = np.searchsorted(total, np.linspace(total[0], total[-1], parts + 1)[1:-1]) if parts > 1 else ()
    chosen = np.array(sorted({0, *inner, len(total) - 1}))
    return Cuts(rows[chosen], np.diff(total[chosen]))
