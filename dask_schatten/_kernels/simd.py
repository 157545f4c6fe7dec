"""Vector instructions for one sparse row against a dense panel, as numba intrinsics.

A panel row is handled as one LLVM vector. LLVM splits it into whatever registers the CPU has, so
the code is correct everywhere and needs no particular instruction set. The vector's length is the
length of the tuple `lanes`, which makes it part of the type that numba specialises and caches on.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LINE_BYTES = 64
_LOOKAHEAD = 16  # entries; far enough to hide a miss to the last-level cache


class _Row:
    """Emits the pieces shared by both products: vector loads, stores, and the loop over a row."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.data, self.indices, self.panel, self.dense = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 4, 5)
        )
        self.first, self.stop, self.position = args[2], args[3], args[6]
        self.lanes = signature.args[7].count
        self.itemsize = signature.args[0].dtype.bitwidth // 8
        self.vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), self.lanes)

    def integer(self, value: int) -> Any:
        return ir.Constant(self.first.type, value)

    def as_vector(self, array: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), self.vector.as_pointer())

    def panel_row(self, entry: Any) -> Any:
        b = self.builder
        column = b.sext(b.load(b.gep(self.indices.data, [entry])), self.first.type)
        return self.as_vector(self.panel, b.mul(column, self.integer(self.lanes)))

    def load(self, pointer: Any) -> Any:
        return self.builder.load(pointer, align=self.itemsize)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, pointer, align=self.itemsize)

    def entries(self) -> Any:
        return cgutils.for_range_slice(self.builder, self.first, self.stop, self.integer(1))

    def multiply_add(self, entry: Any, vector: Any, addend: Any) -> Any:
        b, i32 = self.builder, ir.IntType(32)
        scalar = b.load(b.gep(self.data.data, [entry]))
        one = b.insert_element(ir.Constant(self.vector, None), scalar, i32(0))
        spread = b.shuffle_vector(one, one, ir.Constant(ir.VectorType(i32, self.lanes), None))
        return b.fadd(b.fmul(spread, vector, flags=["contract"]), addend, flags=["contract"])

    def prefetch(self, entry: Any) -> None:
        b, i32, byte_pointer = self.builder, ir.IntType(32), ir.IntType(8).as_pointer()
        ahead = b.add(entry, self.integer(_LOOKAHEAD))
        ahead = b.select(b.icmp_signed("<", ahead, self.indices.nitems), ahead, entry)
        address = b.bitcast(self.panel_row(ahead), byte_pointer)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, i32, i32, i32])
        prefetch = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
        for line in range(0, self.lanes * self.itemsize, LINE_BYTES):
            b.call(prefetch, [b.gep(address, [self.integer(line)]), i32(0), i32(3), i32(1)])


@intrinsic
def gather_row(
    _: Any, data: Any, indices: Any, first: Any, stop: Any, panel: Any, dense: Any, position: Any, lanes: Any
) -> Any:
    """dense.flat[position:][:len(lanes)] = sum of data[t] * panel[indices[t]] over first <= t < stop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _Row(context, builder, signature, args)
        total = cgutils.alloca_once_value(builder, ir.Constant(row.vector, None))
        with row.entries() as (entry, _):
            row.prefetch(entry)
            builder.store(row.multiply_add(entry, row.load(row.panel_row(entry)), builder.load(total)), total)
        row.store(builder.load(total), row.as_vector(row.dense, row.position))
        return context.get_dummy_value()

    return types.void(data, indices, types.int64, types.int64, panel, dense, types.int64, lanes), emit


@intrinsic
def scatter_row(
    _: Any, data: Any, indices: Any, first: Any, stop: Any, panel: Any, dense: Any, position: Any, lanes: Any
) -> Any:
    """panel[indices[t]] += data[t] * dense.flat[position:][:len(lanes)] for first <= t < stop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _Row(context, builder, signature, args)
        weights = row.load(row.as_vector(row.dense, row.position))
        with row.entries() as (entry, _):
            row.prefetch(entry)
            target = row.panel_row(entry)
            row.store(row.multiply_add(entry, weights, row.load(target)), target)
        return context.get_dummy_value()

    return types.void(data, indices, types.int64, types.int64, panel, dense, types.int64, lanes), emit
