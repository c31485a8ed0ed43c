"""A compiled matrix product for small layers. BLAS would copy both operands first, and start threads."""

import itertools
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

COLUMNS = 32  # a right-hand matrix has a multiple of this many
# The floats in a vector register, and the rows of a block whose sums, two vectors wide, stay in registers.
WIDTH, ROWS = (16, 8) if binding.get_host_cpu_features().get("avx512f") else (8, 4)
intrinsic: Any = extending.intrinsic  # callers leave out each function's first argument
inline: Any = numba.njit(forceinline=True, error_model="numpy")
_VECTOR, _LANES = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _Matrix:
    """Emits the loads and stores of one argument."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._builder = builder
        array = context.make_array(kind)(context, builder, value)
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.at = lambda *indices: cgutils.get_item_pointer(context, builder, kind, array, indices)

    def _vector_at(self, row: Any, column: Any) -> Any:
        return self._builder.bitcast(self.at(row, column), _VECTOR.as_pointer())

    def load(self, row: Any, column: Any) -> Any:
        return self._builder.load(self._vector_at(row, column), align=4)

    def store(self, row: Any, column: Any, vector: Any) -> None:
        self._builder.store(vector, self._vector_at(row, column), align=4)

    def spread(self, row: Any, column: Any) -> Any:
        value = self._builder.load(self.at(row, column))
        vector = self._builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
        return self._builder.shuffle_vector(vector, vector, _LANES([0] * WIDTH))


def _counted(builder: Any, first: Any, count: int, step: int = 1) -> list[Any]:
    return [builder.add(first, first.type(index * step)) for index in range(count)]


@intrinsic
def _multiply_block(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any) -> Any:
    """`ROWS` rows and two vectors of columns of the product. Past the last row, it is repeated."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, left, right = (_Matrix(context, builder, signature.args[i], arguments[i]) for i in range(3))
        last = builder.sub(left.shape[0], left.shape[0].type(1))
        rows = [
            builder.select(builder.icmp_signed("<", row, last), row, last)
            for row in _counted(builder, arguments[3], ROWS)
        ]
        columns = _counted(builder, arguments[4], 2, WIDTH)
        fma = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{WIDTH}f32"
        )
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(2 * ROWS)]
        with cgutils.for_range(builder, left.shape[1]) as loop:
            factors = itertools.product(
                [left.spread(row, loop.index) for row in rows],
                [right.load(loop.index, column) for column in columns],
            )
            for total, pair in zip(sums, factors, strict=True):
                builder.store(builder.call(fma, [*pair, builder.load(total)]), total)
        for total, place in zip(sums, itertools.product(rows, columns), strict=True):
            out.store(*place, builder.load(total))

    return types.void(out, left, right, types.intp, types.intp), build


@intrinsic
def _transpose_block(_: Any, out: Any, matrix: Any, row: Any, column: Any) -> Any:
    """A square of `WIDTH` rows. Interleaving its two halves log2(WIDTH) times transposes it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, matrix = (_Matrix(context, builder, signature.args[i], arguments[i]) for i in range(2))
        row, column = arguments[2:]
        vectors = [matrix.load(each, column) for each in _counted(builder, row, WIDTH)]
        zipped = [lane + WIDTH * second for lane in range(WIDTH) for second in (0, 1)]
        for _ in range(WIDTH.bit_length() - 1):
            vectors = [
                builder.shuffle_vector(*pair, _LANES(lanes))
                for pair in zip(vectors[: WIDTH // 2], vectors[WIDTH // 2 :], strict=True)
                for lanes in (zipped[:WIDTH], zipped[WIDTH:])
            ]
        for each, vector in zip(_counted(builder, column, WIDTH), vectors, strict=True):
            out.store(each, row, vector)

    return types.void(out, matrix, types.intp, types.intp), build


@inline
def padded(columns: int) -> int:
    return -(-columns // COLUMNS) * COLUMNS


@inline
def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out = left @ right, in float32. `left` may have any strides. Nothing is checked."""
    for column in range(0, right.shape[1], 2 * WIDTH):
        for row in range(0, left.shape[0], ROWS):
            _multiply_block(out, left, right, row, column)


@inline
def transpose(out: np.ndarray, matrix: np.ndarray) -> None:
    """Into the top left corner of `out`."""
    rows, columns = matrix.shape
    if rows < WIDTH or columns < WIDTH:
        for row in range(rows):
            for column in range(columns):
                out[column, row] = matrix[row, column]
        return
    for row in range(0, rows, WIDTH):
        for column in range(0, columns, WIDTH):
            _transpose_block(out, matrix, min(row, rows - WIDTH), min(column, columns - WIDTH))
