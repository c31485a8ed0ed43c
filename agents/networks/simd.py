"""Eight floats at a time, for numba. LLVM lowers them to whatever vector unit the processor has."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

WIDTH = 8
intrinsic: Any = extending.intrinsic  # callers leave out each function's first argument
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), WIDTH), ir.IntType(32)


class Floats(types.Type):
    pass


floats = Floats("eight_floats")
register_model(Floats)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), lanes))


def _splat(builder: Any, value: object) -> Any:
    return _shuffled(builder, builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0)), [0] * WIDTH)


def _at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]], inbounds=True)


def _operation(result: Any, operands: tuple[Any, ...], build: Callable[..., Any]) -> tuple[Any, Any]:
    return result(*operands), lambda context, builder, signature, arguments: build(builder, *arguments)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 8] of a flat float32 array, with no bounds check."""

    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(builder.bitcast(_at(context, builder, *call), _VECTOR.as_pointer()), align=4)

    return floats(array, types.intp), build


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """array[index] in every lane."""

    def build(context: Any, builder: Any, *call: Any) -> Any:
        return _splat(builder, builder.load(_at(context, builder, *call)))

    return floats(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        where = builder.bitcast(_at(context, builder, signature, arguments), _VECTOR.as_pointer())
        builder.store(arguments[2], where, align=4)

    return types.void(array, types.intp, floats), build


@intrinsic
def splat(_: Any, value: object) -> Any:
    return _operation(floats, (types.float32,), _splat)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def build(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f32"), operands
        )

    return _operation(floats, (floats,) * 3, build)


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return _operation(floats, (floats,) * 2, lambda builder, a, b: builder.fmul(a, b))


@intrinsic
def over(_: Any, a: Any, b: Any) -> Any:
    return _operation(floats, (floats,) * 2, lambda builder, a, b: builder.fdiv(a, b))


@intrinsic
def where_above(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where a > b, and `no` in the others."""

    def build(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _operation(floats, (floats,) * 4, build)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        for distance in 4, 2, 1:
            vector = builder.fadd(
                vector, _shuffled(builder, vector, [lane ^ distance for lane in range(WIDTH)])
            )
        return builder.extract_element(vector, _INDEX(0))

    return _operation(types.float32, (floats,), build)
