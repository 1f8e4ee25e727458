"""Eight complex64 values as one machine vector, for compiled code.

numba does not vectorise loops that update several rows of one array, as an FFT does. This type
says so outright, and LLVM splits it to suit the processor. Indices are not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), 2 * WIDTH)
_PAIR = ir.DoubleType()  # one complex64, moved as a unit
_PAIRS = ir.VectorType(_PAIR, WIDTH)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _address(context: Any, builder: Any, signature: Any, args: Any, target: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), target.as_pointer())


def _shuffle(builder: Any, vector: Any, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), list(order))
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def load(typer: Any, array: Any, start: Any) -> Any:
    """The eight values from flat index `start` of a contiguous complex64 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _FLOATS), align=4)

    return LANES(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, start: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _FLOATS), align=4)

    return types.void(array, types.intp, LANES), emit


@intrinsic
def gather(typer: Any, array: Any, start: Any, stride: Any) -> Any:
    """Eight values `stride` apart. A stride of 0 repeats one value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, _PAIR)
        pairs = ir.Constant(_PAIRS, ir.Undefined)
        for lane in range(WIDTH):
            pairs = builder.insert_element(pairs, builder.load(address, align=4), _INDEX(lane))
            address = builder.gep(address, [args[2]])
        return builder.bitcast(pairs, _FLOATS)

    return LANES(array, types.intp, types.intp), emit


@intrinsic
def scatter(typer: Any, array: Any, start: Any, stride: Any, value: Any) -> Any:
    """The inverse of `gather`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, _PAIR)
        pairs = builder.bitcast(args[3], _PAIRS)
        for lane in range(WIDTH):
            builder.store(builder.extract_element(pairs, _INDEX(lane)), address, align=4)
            address = builder.gep(address, [args[2]])

    return types.void(array, types.intp, types.intp, LANES), emit


def _emit_times_j(builder: Any, vector: Any) -> Any:
    swapped = _shuffle(builder, vector, [part ^ 1 for part in range(2 * WIDTH)])
    return builder.fmul(swapped, ir.Constant(_FLOATS, [-1.0, 1.0] * WIDTH), flags=_FUSE)


@intrinsic
def times_j(typer: Any, value: Any) -> Any:
    return LANES(LANES), lambda context, builder, signature, args: _emit_times_j(builder, args[0])


def _emit_product(builder: Any, left: Any, right: Any) -> Any:
    real = _shuffle(builder, right, [part & ~1 for part in range(2 * WIDTH)])
    imaginary = _shuffle(builder, right, [part | 1 for part in range(2 * WIDTH)])
    return builder.fadd(
        builder.fmul(left, real, flags=_FUSE),
        builder.fmul(_emit_times_j(builder, left), imaginary, flags=_FUSE),
        flags=_FUSE,
    )


def _define(symbol: Callable[[Any, Any], Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        return LANES(LANES, LANES), lambda context, builder, signature, args: emit(builder, *args)

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda left, right: apply(left, right)) if left == right == LANES else None

    overload(symbol)(choose)


_define(operator.add, lambda builder, left, right: builder.fadd(left, right, flags=_FUSE))
_define(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=_FUSE))
_define(operator.mul, _emit_product)
