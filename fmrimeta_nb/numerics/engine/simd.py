"""Vectors of `LANES` single-precision numbers, and rows of `ROW` doubles, for compiled code.

One such vector holds a block of 2 × 4 × 4 voxels. The compiler's own vectoriser spends longer on its checks and
remainders than on such a block, so the null loops spell the vectors out. LLVM maps them to whatever the CPU has.

Arrays must be one-dimensional and contiguous. **No index is checked**: callers pad their arrays.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 32
SHORT = 8
ROW = 16
_IR = ir.VectorType(ir.FloatType(), LANES)
_FLOATS = types.Array(types.float32, 1, "C")


class _Vector(types.Type):
    def __init__(self, name: str, form: ir.VectorType) -> None:
        super().__init__(name=name)
        self.form = form


_VECTOR = _Vector(f"float32x{LANES}", _IR)
_ROW = _Vector(f"float64x{ROW}", ir.VectorType(ir.DoubleType(), ROW))
_DOUBLES = types.Array(types.float64, 1, "C")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, front_end_type.form)


def _address(context: Any, builder: Any, array: Any, index: Any) -> Any:
    data = context.make_array(_FLOATS)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _IR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """``array[index : index + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, *args), align=4, typ=_IR)

    return _VECTOR(_FLOATS, types.intp), emit


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """``array[index : index + LANES] = vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.none(_FLOATS, types.intp, _VECTOR), emit


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_IR(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _VECTOR(types.float32), emit


def _shuffle(builder: Any, a: Any, b: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(list(picks)))


def pattern(count: int, picks: Sequence[int]) -> Any:
    """A function of an array (of float32 or whole numbers) and an index, which gives ``array[index + picks]``.

    It reads `count` entries.
    """

    def typed(typing_context: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            form = ir.VectorType(context.get_data_type(array.dtype), count)
            at = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
            few = builder.load(builder.bitcast(at, form.as_pointer()), align=1, typ=form)
            if isinstance(array.dtype, types.Integer):
                few = builder.sitofp(few, ir.VectorType(ir.FloatType(), count))
            return _shuffle(builder, few, few, picks)

        return _VECTOR(array, types.intp), emit

    return intrinsic(typed)


@intrinsic
def fourfold(typing_context: Any, vector: Any) -> Any:
    """Each of the first quarter of the lanes, four times. The compiler then computes no more than that quarter."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], [lane // 4 for lane in range(LANES)])

    return _VECTOR(_VECTOR), emit


@intrinsic
def at_most(typing_context: Any, a: Any, b: Any) -> Any:
    """``a <= b`` as the bits of a number, the first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_VECTOR, _VECTOR), emit


@intrinsic
def within(typing_context: Any, values: Any, low: Any, places: Any, high: Any) -> Any:
    """The `values` where ``low <= places < high``, and zero elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, low, places, high = args
        inside = builder.and_(builder.fcmp_ordered("<=", low, places), builder.fcmp_ordered("<", places, high))
        return builder.select(inside, values, _IR(None))

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR, _VECTOR), emit


@intrinsic
def add_scaled(typing_context: Any, target: Any, i: Any, source: Any, j: Any, factor: Any) -> Any:
    """``target[i : i + SHORT] += source[j : j + SHORT] * factor``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        form = ir.VectorType(ir.FloatType(), SHORT)
        to, of = (builder.bitcast(_address(context, builder, *args[k : k + 2]), form.as_pointer()) for k in (0, 2))
        first = builder.insert_element(form(ir.Undefined), args[4], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), SHORT)(None))
        scaled = builder.fmul(builder.load(of, align=4, typ=form), factors)
        builder.store(builder.fadd(builder.load(to, align=4, typ=form), scaled), to, align=4)
        return context.get_dummy_value()

    return types.none(_FLOATS, types.intp, _FLOATS, types.intp, types.float32), emit


@intrinsic
def count_once(typing_context: Any, seen: Any, counts: Any, i: Any, length: Any, tag: Any) -> Any:
    """In the first `length` of `ROW` entries from `i`: add one to `counts` unless `seen` is `tag`, and make it so."""
    array = types.Array(types.int16, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        form = ir.VectorType(ir.IntType(16), ROW)
        seen, counts = (
            builder.bitcast(
                builder.gep(context.make_array(array)(context, builder, own).data, [args[2]]), form.as_pointer()
            )
            for own in args[:2]
        )
        firsts = (builder.insert_element(form(ir.Undefined), value, ir.IntType(32)(0)) for value in args[3:])
        length, tag = (
            builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), ROW)(None)) for first in firsts
        )
        before = builder.load(seen, align=2, typ=form)
        after = builder.select(builder.icmp_signed("<", form(list(range(ROW))), length), tag, before)
        builder.store(after, seen, align=2)
        is_new = builder.zext(builder.icmp_signed("!=", before, after), form)
        builder.store(builder.add(builder.load(counts, align=2, typ=form), is_new), counts, align=2)
        return context.get_dummy_value()

    return types.none(array, array, types.intp, types.int16, types.int16), emit


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


def _lane_by_lane(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(typing_context: Any, a: Any, b: Any) -> Any:
        return _VECTOR(_VECTOR, _VECTOR), lambda context, builder, signature, args: operation(builder, *args)

    return intrinsic(typed)


def _as_integers(name: str) -> Callable[[Any, Any, Any], Any]:
    """Floats that are not negative sort like their bits. A float comparison would become a slow masked store."""
    bits = ir.VectorType(ir.IntType(32), LANES)

    def operation(builder: Any, a: Any, b: Any) -> Any:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(bits, [bits, bits]), f"llvm.{name}.v{LANES}i32"
        )
        return builder.bitcast(builder.call(function, [builder.bitcast(a, bits), builder.bitcast(b, bits)]), _IR)

    return operation


add = _lane_by_lane(lambda builder, a, b: builder.fadd(a, b))
halves = _lane_by_lane(  # the first half of one, and the second half of the other
    lambda builder, a, b: _shuffle(builder, a, b, [*range(LANES // 2), *range(LANES * 3 // 2, LANES * 2)])
)
subtract = _lane_by_lane(lambda builder, a, b: builder.fsub(a, b))
multiply = _lane_by_lane(lambda builder, a, b: builder.fmul(a, b))
maximum = _lane_by_lane(_as_integers("smax"))  # right unless both are negative


# Rows of doubles, which take +, −, * and / among themselves.


def _row_address(context: Any, builder: Any, array: Any) -> Any:
    return builder.bitcast(context.make_array(_DOUBLES)(context, builder, array).data, _ROW.form.as_pointer())


@intrinsic
def get(typing_context: Any, array: Any) -> Any:
    """``array[:ROW]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_address(context, builder, args[0]), align=8, typ=_ROW.form)

    return _ROW(_DOUBLES), emit


@intrinsic
def put(typing_context: Any, array: Any, row: Any) -> Any:
    """``array[:ROW] = row``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], _row_address(context, builder, args[0]), align=8)
        return context.get_dummy_value()

    return types.none(_DOUBLES, _ROW), emit


@intrinsic
def full(typing_context: Any, value: Any) -> Any:
    """A row of one number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_ROW.form(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), ROW)(None))

    return _ROW(types.float64), emit


@intrinsic
def fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, in one instruction if the CPU has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_ROW.form, [_ROW.form] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{ROW}f64"), args)

    return _ROW(_ROW, _ROW, _ROW), emit


@intrinsic
def root(typing_context: Any, a: Any) -> Any:
    """The square root."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_ROW.form, [_ROW.form])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{ROW}f64"), args)

    return _ROW(_ROW), emit


@intrinsic
def below(typing_context: Any, a: Any, b: Any) -> Any:
    """``a < b`` as the bits of a number, the first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(ROW)), ir.IntType(64))

    return types.int64(_ROW, _ROW), emit


@intrinsic
def if_below(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(a < b, then, otherwise)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return _ROW(_ROW, _ROW, _ROW, _ROW), emit


def _teach_rows(symbols: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        return _ROW(_ROW, _ROW), lambda context, builder, signature, args: getattr(builder, instruction)(*args)

    def typed(a: Any, b: Any) -> Any:
        def operation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return operation if a == b == _ROW else None

    for symbol in symbols:
        overload(symbol)(typed)


_teach_rows((operator.add, operator.iadd), "fadd")
_teach_rows((operator.sub,), "fsub")
_teach_rows((operator.mul,), "fmul")
_teach_rows((operator.truediv,), "fdiv")
