"""Vector instructions for rows of A against a dense panel, as numba intrinsics.

A run of a panel's row is handled as one LLVM vector. LLVM splits it into whatever registers the CPU
has, so the code is correct everywhere and needs no particular instruction set. Sizes are passed as
the lengths of tuples, which makes them part of the type that numba specialises and caches on.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LINE_BYTES = 64
_LOOKAHEAD = 64 * LINE_BYTES  # of panel rows; far enough to hide a miss to the last-level cache
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _prefetch(builder: Any, pointer: Any, nbytes: int = 1) -> None:
    """A prefetch never faults, so `pointer` may be outside its array."""
    address = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for line in range(0, nbytes, LINE_BYTES):
        builder.call(function, [builder.gep(address, [_I64(line)]), _I32(0), _I32(3), _I32(1)])


class _Vectors:
    """Emits loads, stores and multiply-adds of `lanes` numbers, for an intrinsic whose first array has their type."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self.args = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, args, strict=True)
        ]
        self.itemsize = signature.args[0].dtype.bitwidth // 8
        self.vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), lanes)

    def at(self, array: Any, *offsets: Any) -> Any:
        pointer = array.data
        for offset in offsets:
            pointer = self.builder.gep(pointer, [offset])
        return pointer

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.vector.as_pointer()), align=self.itemsize)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(
            value, self.builder.bitcast(pointer, self.vector.as_pointer()), align=self.itemsize
        )

    def accumulator(self) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.Constant(self.vector, None))

    def multiply_add(self, scalar_pointer: Any, vector: Any, addend: Any) -> Any:
        b = self.builder
        one = b.insert_element(ir.Constant(self.vector, None), b.load(scalar_pointer), _I32(0))
        spread = b.shuffle_vector(one, one, ir.Constant(ir.VectorType(_I32, self.lanes), None))
        return b.fadd(b.fmul(spread, vector, flags=["contract"]), addend, flags=["contract"])


class _SparseRow(_Vectors):
    """The loop over one CSR row's entries, shared by both products."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        super().__init__(context, builder, signature, args, signature.args[-1].count)
        self.data, self.indices, self.first, self.stop, self.following, self.panel = self.args[:6]
        self.dense_row = self.at(*self.args[6:8])
        self.stride = _I64(self.lanes)
        if signature.args[5].layout != "C":  # some columns of a wider array
            self.stride = builder.sdiv(builder.extract_value(self.panel.strides, 0), _I64(self.itemsize))

    def entries(self) -> Any:
        return cgutils.for_range_slice(self.builder, self.first, self.stop, _I64(1))

    def panel_row(self, entry: Any) -> Any:
        b = self.builder
        return self.at(self.panel, b.mul(b.sext(b.load(self.at(self.indices, entry)), _I64), self.stride))

    def look_ahead(self, entry: Any) -> None:
        """Past the row's end, the entries that come next are those from `following` on."""
        b = self.builder
        ahead = b.add(entry, _I64(_LOOKAHEAD // (self.lanes * self.itemsize)))
        beyond = b.add(ahead, b.sub(self.following, self.stop))
        ahead = b.select(b.icmp_signed("<", ahead, self.stop), ahead, beyond)
        ahead = b.select(b.icmp_signed("<", ahead, self.indices.nitems), ahead, entry)
        _prefetch(b, self.panel_row(ahead), self.lanes * self.itemsize)


def _signature(*arguments: Any) -> Any:
    return types.void(*(types.int64 if isinstance(a, types.Integer) else a for a in arguments))


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start loading the cache line of array.flat[position]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        _prefetch(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return _signature(array, position), emit


@intrinsic
def copy_run(_: Any, out: Any, to: Any, values: Any, origin: Any, lanes: Any) -> Any:
    """out.flat[to:][: len(lanes)] = values.flat[origin:][: len(lanes)]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        v = _Vectors(context, builder, signature, args, len(lanes))
        v.store(v.load(v.at(v.args[2], args[3])), v.at(v.args[0], args[1]))
        return context.get_dummy_value()

    return _signature(out, to, values, origin, lanes), emit


@intrinsic
def gather_row(
    _: Any,
    data: Any,
    indices: Any,
    first: Any,
    stop: Any,
    following: Any,
    panel: Any,
    dense: Any,
    at: Any,
    lanes: Any,
) -> Any:
    """dense.flat[at:][:len(lanes)] = sum of data[t] * panel[indices[t]] over first <= t < stop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _SparseRow(context, builder, signature, args)
        total = row.accumulator()
        with row.entries() as (entry, _):
            row.look_ahead(entry)
            term = row.at(row.data, entry), row.load(row.panel_row(entry))
            builder.store(row.multiply_add(*term, builder.load(total)), total)
        row.store(builder.load(total), row.dense_row)
        return context.get_dummy_value()

    return _signature(data, indices, first, stop, following, panel, dense, at, lanes), emit


@intrinsic
def scatter_row(
    _: Any,
    data: Any,
    indices: Any,
    first: Any,
    stop: Any,
    following: Any,
    panel: Any,
    dense: Any,
    at: Any,
    lanes: Any,
) -> Any:
    """panel[indices[t]] += data[t] * dense.flat[at:][:len(lanes)] for first <= t < stop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _SparseRow(context, builder, signature, args)
        weights = row.load(row.dense_row)
        with row.entries() as (entry, _):
            row.look_ahead(entry)
            target = row.panel_row(entry)
            row.store(row.multiply_add(row.at(row.data, entry), weights, row.load(target)), target)
        return context.get_dummy_value()

    return _signature(data, indices, first, stop, following, panel, dense, at, lanes), emit


@intrinsic
def add_tile(
    _: Any, X: Any, x: Any, Y: Any, y: Any, out: Any, o: Any, terms: Any, ahead: Any, height: Any, lines: Any
) -> Any:
    """A few rows of a dense product, len(lines) cache lines wide, summed in registers. For i < len(height):

        out.flat[o[0] + o[1]·i :][:width] += Σ X.flat[x[0] + x[1]·i + x[2]·t] · Y.flat[y[0] + y[1]·t :][:width]

    t runs over the array `terms` or, if that is a number, from 0 up to it. Each step also prefetches
    X.flat[ahead[0] + ahead[1]·t].
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        v = _Vectors(context, b, signature, args, lines.count * 8 * LINE_BYTES // X.dtype.bitwidth)
        left, right, target, listed = v.args[0:8:2]
        (x0, xi, xt), (y0, yt), (o0, oi), (a0, at) = (cgutils.unpack_tuple(b, args[i]) for i in (1, 3, 5, 7))
        totals, is_list = [v.accumulator() for _ in range(height.count)], isinstance(terms, types.Array)
        with cgutils.for_range(b, listed.nitems if is_list else listed) as loop:
            t = b.load(v.at(listed, loop.index)) if is_list else loop.index
            _prefetch(b, v.at(left, a0, b.mul(at, t)))
            line = v.load(v.at(right, y0, b.mul(yt, t)))
            for i, total in enumerate(totals):
                scalar = v.at(left, x0, b.mul(xt, t), b.mul(xi, _I64(i)))
                b.store(v.multiply_add(scalar, line, b.load(total)), total)
        for i, total in enumerate(totals):
            row = v.at(target, o0, b.mul(oi, _I64(i)))
            v.store(b.fadd(v.load(row), b.load(total)), row)
        return context.get_dummy_value()

    return _signature(X, x, Y, y, out, o, terms, ahead, height, lines), emit
