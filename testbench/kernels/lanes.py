"""One machine vector of 64 bytes, for compiled code.

numba does not vectorise loops that update several rows of one array, as an FFT does. These types
say so outright, and LLVM splits them to suit the processor. Indices are not checked, and the
other loops of a function that loads or stores lanes may stay scalar.

The array's type decides the lanes: eight complex64, sixteen float32 or eight float64.

Without AVX-512 there are registers for only eight of these. A loop that keeps more than six sums
runs up to three times as slowly there.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from instruments.waveform import Array
from testbench.kernels.compiled import allocating, helper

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
_PAIR = types.UniTuple(_COMPLEX, 2)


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


def _everywhere(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, one, one, [0] * (2 * WIDTH))


def _deal(builder: Any, pair: Any, order: list[int]) -> Any:
    first, second = (builder.bitcast(lanes, _DOUBLES) for lanes in pair)
    halves = (_shuffle(builder, first, second, half) for half in (order[:WIDTH], order[WIDTH:]))
    return cgutils.pack_array(builder, [builder.bitcast(half, _FLOATS) for half in halves])


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for step in (1, 2, 4):  # swap the off-diagonal blocks of that size
        upper = [n - step + WIDTH if n & step else n for n in range(WIDTH)]
        for row in (row for row in range(WIDTH) if not row & step):
            pair = rows[row], rows[row + step]
            rows[row] = _shuffle(builder, *pair, upper)
            rows[row + step] = _shuffle(builder, *pair, (n + step for n in upper))
    return rows


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, target: Any) -> Any:
    builder.function.attributes.add("optsize")  # unrolling such loops only costs compilation
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


def _spaced(context: Any, builder: Any, kind: Any, args: Any, count: int) -> list[Any]:
    array, start, gap = args[:3]
    indices = (builder.add(start, builder.mul(gap, gap.type(i))) for i in range(count))
    return [_address(context, builder, kind, array, i, _kind(kind.dtype).vector) for i in indices]


@allocating
def aligned(size: int, precision: Any) -> Array:
    """An empty array that starts on a cache line."""
    memory = np.empty(size + 2 * WIDTH, precision)
    return memory[-np.int64(memory.ctypes.data) % 64 // memory.itemsize :][:size]


@allocating
def looped(loop: Array, first: int, spare: Array) -> Array:
    """As many samples from `first` as `spare` holds. They are copied there if they wrap."""
    if 0 <= first <= loop.size - spare.size:
        return loop[first:]
    place = first % loop.size
    for n in range(spare.size):
        spare[n] = loop[place]
        place = place + 1 if place + 1 < loop.size else 0
    return spare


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
def gather(typer: Any, array: Any, start: Any, gap: Any) -> Any:
    """Eight loads, `gap` apart."""
    lanes = _kind(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _spaced(context, builder, array, args, WIDTH)
        return cgutils.pack_array(builder, [builder.load(place, align=4) for place in places])

    return types.UniTuple(lanes, WIDTH)(array, types.intp, types.intp), emit


@intrinsic
def scatter(typer: Any, array: Any, start: Any, gap: Any, values: Any) -> Any:
    """Store each of a tuple, `gap` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _spaced(context, builder, array, args, len(values))
        for value, place in zip(cgutils.unpack_tuple(builder, args[3]), places, strict=True):
            builder.store(value, place, align=4)

    return types.void(array, types.intp, types.intp, values), emit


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
def zipped(typer: Any, even: Any, odd: Any) -> Any:
    """Sixteen complex values that come from the two in turn, as two sets of lanes."""
    order = [i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)]
    return _PAIR(_COMPLEX, _COMPLEX), lambda context, builder, _, args: _deal(builder, args, order)


@intrinsic
def unzipped(typer: Any, first: Any, second: Any) -> Any:
    """The inverse of `zipped`."""
    order = [2 * (i % WIDTH) + i // WIDTH for i in range(2 * WIDTH)]
    return _PAIR(_COMPLEX, _COMPLEX), lambda context, builder, _, args: _deal(builder, args, order)


@intrinsic
def planar(typer: Any, first: Any, second: Any) -> Any:
    """The real parts of two sets of complex lanes, taken in turn, and their imaginary parts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [i - i % 2 + i % 2 * 2 * WIDTH for i in range(2 * WIDTH)]
        parts = (_shuffle(builder, args[0], args[1], (i + part for i in order)) for part in (0, 1))
        return cgutils.pack_array(builder, list(parts))

    return types.UniTuple(_Lanes(types.float32), 2)(_COMPLEX, _COMPLEX), emit


@intrinsic
def woven(typer: Any, even: Any, odd: Any) -> Any:
    """The values of two sets of real lanes in turn, as two such sets."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [i // 2 + i % 2 * 2 * WIDTH for i in range(2 * WIDTH)]
        halves = (
            _shuffle(builder, args[0], args[1], (i + half for i in order)) for half in (0, WIDTH)
        )
        return cgutils.pack_array(builder, list(halves))

    return types.UniTuple(even, 2)(even, even), emit


@intrinsic
def unwoven(typer: Any, first: Any, second: Any) -> Any:
    """The inverse of `woven`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = (_shuffle(builder, args[0], args[1], range(i, 4 * WIDTH, 2)) for i in (0, 1))
        return cgutils.pack_array(builder, list(parts))

    return types.UniTuple(first, 2)(first, first), emit


@intrinsic
def larger(typer: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return first(first, first), emit


@intrinsic
def flipped(typer: Any, rows: Any) -> Any:
    """The transpose of a tuple of eight sets of complex lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.bitcast(row, _DOUBLES) for row in cgutils.unpack_tuple(builder, args[0])]
        return cgutils.pack_array(
            builder, [builder.bitcast(row, _FLOATS) for row in _transposed(builder, values)]
        )

    return rows(rows), emit


@intrinsic
def scale(typer: Any, value: Any, factor: Any) -> Any:
    """Complex lanes times one real number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], _everywhere(builder, args[1]), flags=_FUSE)

    return _COMPLEX(_COMPLEX, types.float32), emit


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
    """Of complex lanes, or of their parts as sixteen float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pick(builder, _conjugate(builder, args[0]), 1, 0)

    return value(value), emit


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
        result = args[0]
        for part in (0, 1):
            every = _everywhere(builder, builder.extract_value(args[1], part))
            term = builder.fmul(every, args[2 + part], flags=_FUSE)
            result = builder.fadd(result, term, flags=_FUSE)
        return result

    return total(total, factor, total, total), emit


@helper
def to_lanes(rows: Array, first: int, work: Array) -> None:
    """Give each of eight complex64 rows a lane of `work`. They have eight columns or more."""
    length = rows.shape[1]
    for group in range(0, length, WIDTH):
        n = min(group, length - WIDTH)  # the last group overlaps the one before
        scatter(work, n * WIDTH, WIDTH, flipped(gather(rows, first * length + n, length)))


@helper
def from_lanes(work: Array, rows: Array, first: int) -> None:
    """The inverse of `to_lanes`."""
    length = rows.shape[1]
    for group in range(0, length, WIDTH):
        n = min(group, length - WIDTH)
        scatter(rows, first * length + n, length, flipped(gather(work, n * WIDTH, WIDTH)))


def _define(symbol: Callable[[Any, Any], Any], emit: Callable[..., Any]) -> None:
    """An `overload` would compile a function for each operator, and a call for each use."""

    def result(left: Any, right: Any) -> Any:
        return left if isinstance(left, _Lanes) and left == right else None

    type_callable(symbol)(lambda context: result)
    lower_builtin(symbol, _Lanes, _Lanes)(
        lambda context, builder, signature, args: emit(signature.return_type, builder, *args)
    )


_define(operator.add, lambda lanes, builder, *pair: builder.fadd(*pair, flags=_FUSE))
_define(operator.sub, lambda lanes, builder, *pair: builder.fsub(*pair, flags=_FUSE))
_define(operator.mul, _product)
_define(operator.truediv, lambda lanes, builder, *pair: builder.fdiv(*pair))  # real lanes only
