"""Eight complex values as one machine vector, for compiled code.

numba does not vectorise loops that update several rows of one array, as an FFT does. These types
say so outright, and LLVM splits them to suit the processor. Indices are not checked.

Single-precision lanes lie in memory as a complex64 array does. Double-precision lanes hold eight
real parts and then eight imaginary ones, so a complex128 array of them is only a work buffer.
A float32 array gives sixteen real lanes, which only add, subtract and multiply.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_INDEX = ir.IntType(32)
_PAIRS = ir.VectorType(ir.DoubleType(), WIDTH)  # each complex64 moved as a unit
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self, name: str, double: bool = False) -> None:
        super().__init__(name)
        self.double = double

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.double else ir.FloatType(), 2 * WIDTH)

    @property
    def parts(self) -> list[tuple[int, int]]:
        """The lane, and 0 for real or 1 for imaginary, of each number in the vector."""
        places = range(2 * WIDTH)
        return [divmod(i, WIDTH)[::-1] if self.double else divmod(i, 2) for i in places]

    def pick(self, builder: Any, vector: Any, which: Callable[[int], int]) -> Any:
        """Replace each part by part `which(part)` of the same lane."""
        parts = self.parts
        return _shuffle(builder, vector, vector, (parts.index((n, which(p))) for n, p in parts))

    def join(self, builder: Any, real: Any, imaginary: Any) -> Any:
        """The real parts of one vector with the imaginary parts of another."""
        order = (i + 2 * WIDTH * part for i, (_, part) in enumerate(self.parts))
        return _shuffle(builder, real, imaginary, order)

    def conjugate(self, builder: Any, vector: Any) -> Any:
        return self.join(builder, vector, builder.fneg(vector))

    def times_j(self, builder: Any, vector: Any) -> Any:
        return self.pick(builder, self.conjugate(builder, vector), lambda part: 1 - part)

    def product(self, builder: Any, left: Any, right: Any) -> Any:
        swapped = self.pick(builder, left, lambda part: 1 - part)
        cross = builder.fmul(swapped, self.pick(builder, right, lambda part: 1), flags=_FUSE)
        straight = builder.fmul(left, self.pick(builder, right, lambda part: 0), flags=_FUSE)
        real = builder.fsub(straight, cross, flags=_FUSE)
        return self.join(builder, real, builder.fadd(straight, cross, flags=_FUSE))


class _RealLanes(_Lanes):
    def product(self, builder: Any, left: Any, right: Any) -> Any:
        return builder.fmul(left, right, flags=_FUSE)


SINGLE, DOUBLE, REAL = _Lanes("Lanes32"), _Lanes("Lanes64", double=True), _RealLanes("Reals")
for _class in (_Lanes, _RealLanes):
    register_model(_class)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _kind(element: Any) -> _Lanes:
    return {types.complex64: SINGLE, types.complex128: DOUBLE, types.float32: REAL}[element]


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
            number = args[0] if lanes is REAL else builder.extract_value(args[0], part)
            pair = builder.insert_element(pair, number, _INDEX(part))
        return _shuffle(builder, pair, pair, (part for _, part in lanes.parts))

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
                yield _address(context, builder, kinds[0], array, place, _PAIRS)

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
def convert(typer: Any, value: Any) -> Any:
    """The same values in the other precision."""
    other = SINGLE if value.double else DOUBLE

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [value.parts.index(part) for part in other.parts]
        if other.double:
            return builder.fpext(_shuffle(builder, args[0], args[0], order), other.vector)
        narrow = builder.fptrunc(args[0], other.vector)
        return _shuffle(builder, narrow, narrow, order)

    return other(value), emit


@intrinsic
def times_j(typer: Any, value: Any) -> Any:
    return value(value), lambda context, builder, _, args: value.times_j(builder, args[0])


@intrinsic
def conjugate(typer: Any, value: Any) -> Any:
    return value(value), lambda context, builder, _, args: value.conjugate(builder, args[0])


@intrinsic
def scale(typer: Any, value: Any, factor: Any) -> Any:
    """`value` times the real part of `factor`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], value.pick(builder, args[1], lambda part: 0), flags=_FUSE)

    return value(value, value), emit


@intrinsic
def inverse(typer: Any, value: Any) -> Any:
    """One over the real part."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quotient = builder.fdiv(ir.Constant(value.vector, [1.0] * (2 * WIDTH)), args[0])
        return value.join(builder, quotient, ir.Constant(value.vector, None))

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
_define(operator.mul, lambda lanes, builder, *pair: lanes.product(builder, *pair))
