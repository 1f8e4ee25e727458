"""One machine vector of 64 bytes, for compiled code.

numba does not vectorise loops that update several rows of one array, as an FFT does. These types
say so outright, and LLVM splits them to suit the processor. Indices are not checked.

The array's type decides the lanes: eight complex64, sixteen float32 or eight float64.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), 2 * WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)  # also each complex64, moved as a unit
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        super().__init__(f"Lanes({element})")
        self.element = element

    @property
    def paired(self) -> bool:
        return bool(self.element == types.complex64)

    @property
    def vector(self) -> Any:
        return _DOUBLES if self.element == types.float64 else _FLOATS


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
_COMPLEX, _DOUBLE = _Lanes(types.complex64), _Lanes(types.float64)


def _kind(element: Any) -> _Lanes:
    return _Lanes({kind: kind for kind in (types.complex64, types.float32, types.float64)}[element])


def _pick(builder: Any, vector: Any, real: int, imaginary: int) -> Any:
    """Make each complex lane of its own parts, 0 for the real one and 1 for the imaginary."""
    order = (2 * lane + part for lane in range(WIDTH) for part in (real, imaginary))
    return _shuffle(builder, vector, vector, order)


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    """The real parts of one vector with the imaginary parts of another."""
    return _shuffle(builder, real, imaginary, (i + i % 2 * 2 * WIDTH for i in range(2 * WIDTH)))


def _product(lanes: _Lanes, builder: Any, left: Any, right: Any) -> Any:
    if not lanes.paired:
        return builder.fmul(left, right, flags=_FUSE)
    cross = builder.fmul(_pick(builder, left, 1, 0), _pick(builder, right, 1, 1), flags=_FUSE)
    straight = builder.fmul(left, _pick(builder, right, 0, 0), flags=_FUSE)
    real = builder.fsub(straight, cross, flags=_FUSE)
    return _join(builder, real, builder.fadd(straight, cross, flags=_FUSE))


def _conjugate(builder: Any, vector: Any) -> Any:
    return _join(builder, vector, builder.fneg(vector))


def _shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    places = list(order)
    mask = ir.Constant(ir.VectorType(_INDEX, len(places)), places)
    return builder.shuffle_vector(first, second, mask)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, target: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


@intrinsic
def load(typer: Any, array: Any, start: Any) -> Any:
    """The lanes at flat index `start` of a contiguous array."""
    lanes = _kind(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _address(context, builder, array, args[0], args[1], lanes.vector), align=4
        )

    return lanes(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, start: Any, value: Any) -> Any:
    """The inverse of `load`."""
    lanes = _kind(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], lanes.vector)
        builder.store(args[2], address, align=4)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def repeat(typer: Any, value: Any) -> Any:
    """One number in every lane."""
    lanes = _kind(value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = ir.Constant(ir.VectorType(lanes.vector.element, 2), ir.Undefined)
        for part in (0, 1):
            number = builder.extract_value(args[0], part) if lanes.paired else args[0]
            pair = builder.insert_element(pair, number, _INDEX(part))
        return _shuffle(builder, pair, pair, (i % 2 for i in range(lanes.vector.count)))

    return lanes(value), emit


@intrinsic
def transpose(
    typer: Any,
    source: Any,
    start: Any,
    reads: Any,
    i: Any,
    target: Any,
    to: Any,
    writes: Any,
    j: Any,
) -> Any:
    """Transpose 8 x 8 complex64, from rows at `start + reads[i:i+8]` to `to + writes[j:j+8]`."""
    index = types.intp

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def addresses(kinds: Any, array: Any, base: Any, table: Any, first: Any) -> Any:
            offsets = _address(context, builder, kinds[2], table, first, base.type)
            for row in range(WIDTH):
                place = builder.add(base, builder.load(builder.gep(offsets, [_INDEX(row)])))
                yield _address(context, builder, kinds[0], array, place, _DOUBLES)

        sources = list(addresses(signature.args[:4], *args[:4]))
        targets = list(addresses(signature.args[4:], *args[4:]))
        rows = [builder.load(address, align=4) for address in sources]
        for step in (1, 2, 4):  # swap the off-diagonal blocks of that size
            upper = [n - step + WIDTH if n & step else n for n in range(WIDTH)]
            for row in (row for row in range(WIDTH) if not row & step):
                pair = rows[row], rows[row + step]
                rows[row] = _shuffle(builder, *pair, upper)
                rows[row + step] = _shuffle(builder, *pair, (n + step for n in upper))
        for row, address in zip(rows, targets, strict=True):
            builder.store(row, address, align=4)

    return types.void(source, index, reads, index, target, index, writes, index), emit


@intrinsic
def split(typer: Any, value: Any) -> Any:
    """The real and the imaginary parts of complex lanes, in double precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = (_shuffle(builder, args[0], args[0], range(i, 2 * WIDTH, 2)) for i in (0, 1))
        return cgutils.pack_array(builder, [builder.fpext(part, _DOUBLES) for part in parts])

    return types.UniTuple(_DOUBLE, 2)(_COMPLEX), emit


@intrinsic
def merge(typer: Any, real: Any, imaginary: Any) -> Any:
    """The inverse of `split`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (builder.fptrunc(part, ir.VectorType(ir.FloatType(), WIDTH)) for part in args)
        return _shuffle(builder, a, b, (i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)))

    return _COMPLEX(_DOUBLE, _DOUBLE), emit


@intrinsic
def times_j(typer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pick(builder, _conjugate(builder, args[0]), 1, 0)

    return _COMPLEX(_COMPLEX), emit


@intrinsic
def conjugate(typer: Any, value: Any) -> Any:
    return _COMPLEX(_COMPLEX), lambda context, builder, _, args: _conjugate(builder, args[0])


@intrinsic
def root(typer: Any, value: Any) -> Any:
    """The square root of real lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "llvm.sqrt.v8f64" if value == _DOUBLE else "llvm.sqrt.v16f32"
        kind = ir.FunctionType(value.vector, [value.vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return value(value), emit


@intrinsic
def multiply_add(typer: Any, total: Any, factor: Any, value: Any, turned: Any) -> Any:
    """`total + factor * value` in two fused steps, given `turned` = j `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, empty = args[0], ir.Constant(total.vector, ir.Undefined)
        for part in (0, 1):
            one = builder.insert_element(empty, builder.extract_value(args[1], part), _INDEX(0))
            every = _shuffle(builder, one, one, [0] * (2 * WIDTH))
            term = builder.fmul(every, args[2 + part], flags=_FUSE)
            result = builder.fadd(result, term, flags=_FUSE)
        return result

    return total(total, factor, total, total), emit


def _define(symbol: Callable[[Any, Any], Any], emit: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, _, args: emit(left, builder, *args)

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        both = isinstance(left, _Lanes) and left == right
        return (lambda left, right: apply(left, right)) if both else None

    overload(symbol)(choose)


_define(operator.add, lambda lanes, builder, *pair: builder.fadd(*pair, flags=_FUSE))
_define(operator.sub, lambda lanes, builder, *pair: builder.fsub(*pair, flags=_FUSE))
_define(operator.mul, _product)
_define(operator.truediv, lambda lanes, builder, *pair: builder.fdiv(*pair))  # real lanes only
