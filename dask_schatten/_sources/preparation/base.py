"""What a preparation step is: plain data that can be stored, and a change to one block."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from ..._kernels.prepare import AnyBlock
from ..._kernels.reductions import Partial, Reduction

Arrays = Mapping[str, np.ndarray]
KINDS: dict[str, type[Change]] = {}  # by the name under which each is stored


@dataclass(frozen=True)
class Form:
    """How blocks are held: dense, or sparse plus a term of this rank."""

    sparse: bool
    rank: int = 0
    constant: bool = True  # whether that term is the same in every row

    def shifted(self) -> Form:
        return Form(True, self.rank + (not (self.constant and self.rank)), self.constant)


DENSE = Form(False)


@dataclass(frozen=True)
class Lesson:
    """A pass over a step's input, and what the step keeps of its result."""

    reduction: Reduction
    keep: Callable[[Partial], Arrays]
    width: int = 4  # numbers that the pass finds for each column
    gaps: bool = True  # whether it can pass over missing values


@dataclass(eq=False)
class Change:
    """One step. Its arrays line up with its own input, and `learnt` is None until its lesson has been run."""

    options: dict[str, Any] = field(default_factory=dict)  # as JSON holds them
    columns: Arrays = field(default_factory=dict)  # given for each column, along the last axis
    rows: Arrays = field(default_factory=dict)  # given for each row, along the first axis
    constants: Arrays = field(default_factory=dict)
    learnt: Arrays | None = None  # for each column or, with one value only, for all

    name: ClassVar[str]
    remedy: ClassVar[str] = "change the step, or the values that reach it"  # if it makes a NaN
    fills: ClassVar[bool] = False  # it replaces missing values
    blanks: ClassVar[bool] = False  # it may make missing values, for a later step to fill
    rows_only: ClassVar[bool] = False  # it is about the rows at hand, so new rows do not get it
    real: ClassVar[bool] = True  # it is defined only for real numbers
    quick: ClassVar[bool] = False  # it takes about as long as copying a dense block
    copies: ClassVar[bool] = False  # what it makes of a dense block shares no memory with that

    # Set on the copy that goes to the workers.
    gaps = False  # whether its input may have missing values
    buffer = None  # where it may put a dense block
    keep = None  # the columns that later steps want, if it `mixes` and they want only some

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={value!r}' for name, value in self.options.items())})"

    @property
    def mixes(self) -> bool:
        """Whether an entry depends on others in its row. Columns cannot be dropped before such a step."""
        return False

    def lesson(self) -> Lesson | None:
        return None

    def form(self, before: Form) -> Form:
        """That of its blocks. If it is dense, the step is given dense blocks."""
        return DENSE if before.rank else before

    def change(self, block: Any) -> AnyBlock:
        raise NotImplementedError

    def narrowed(self, columns: np.ndarray) -> Self:
        """The same step, for only these of its input's columns."""
        narrow = copy.copy(self)
        narrow.columns = {name: values[..., columns] for name, values in self.columns.items()}
        narrow.learnt = {
            name: v[..., columns] if v.size > 1 else v for name, v in (self.learnt or {}).items()
        }
        return narrow

    def value(self, name: str) -> np.ndarray:
        assert self.learnt is not None
        return self.learnt[name]


def rows_of(values: np.ndarray, block: AnyBlock) -> np.ndarray:
    return values[block.start : block.start + block.shape[0]]
