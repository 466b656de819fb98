"""This module holds SIMD vectors for Numba functions, as wide as the processor's registers.

Numba's own vectoriser keeps no tile in registers and makes no bit masks. A vector holds floats of one array's type. It
adds, subtracts, multiplies and divides lane by lane, and comparing two gives an integer with a bit for each lane.
Arrays are C-contiguous and are indexed as if flat, with no check of bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

# The width follows what Numba compiles for, by which its cache is keyed. For a generic processor that is no features.
_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = get_host_cpu_features()
BYTES = 64 if "+avx512f" in _FEATURES else 32
# Of float32.
LANES = BYTES // 4

# Callers do not pass an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.lanes = 8 * BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic, whose name holds its first vector's type in place of {}."""
    vector = next(each for each in (result, *(each.type for each in arguments)) if isinstance(each, ir.VectorType))
    name = "llvm." + name.replace("{}", f"v{vector.count}{vector.element.intrinsic_name}")
    signature = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _repeated(builder: Any, number: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, lanes)(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes)(None))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    pointer = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(pointer, context.get_value_type(_VectorType(kind.dtype)).as_pointer())


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    numbers = ir.VectorType(_INDEX, lanes)(list(range(lanes)))
    return builder.icmp_signed("<", numbers, _repeated(builder, builder.trunc(count, _INDEX), lanes))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return the number in every lane."""
    kind = _VectorType(number)
    return kind(number), lambda context, builder, signature, given: _repeated(builder, given[0], kind.lanes)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=4)

    return _VectorType(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, *given[:2]), align=4)

    return types.void(array, types.intp, _VectorType(array.dtype)), generate


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any, others: Any) -> Any:
    """Load at most `count` lanes. The rest come from the vector `others`."""
    kind = _VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address = _address(context, builder, array, *given[:2])
        mask = _first_lanes(builder, given[2], kind.lanes)
        return _call(builder, "masked.load.{}.p0{}", given[3].type, address, _INDEX(4), mask, given[3])

    return kind(array, types.intp, types.intp, kind), generate


@intrinsic
def store_some(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    kind = _VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        address = _address(context, builder, array, *given[:2])
        mask = _first_lanes(builder, given[2], kind.lanes)
        _call(builder, "masked.store.{}.p0{}", ir.VoidType(), given[3], address, _INDEX(4), mask)

    return types.void(array, types.intp, types.intp, kind), generate


@intrinsic
def gather(_: Any, array: Any, index: Any, stride: Any, count: Any) -> Any:
    """Load numbers that lie `stride` apart. The lanes beyond `count` repeat the last."""
    kind = _VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        _, place, stride, count = given
        vector = context.get_value_type(kind)(None)
        for lane in range(kind.lanes):
            vector = builder.insert_element(vector, builder.load(builder.gep(data, [place])), _INDEX(lane))
            place = builder.select(
                builder.icmp_signed(">", count, count.type(lane + 1)), builder.add(place, stride), place
            )
        return vector

    return kind(array, types.intp, types.intp, types.intp), generate


@intrinsic
def fma(_: Any, left: Any, right: Any, added: Any) -> Any:
    """Return left * right + added."""
    return left(left, left, left), lambda _, builder, __, given: _call(builder, "fmuladd.{}", given[0].type, *given)


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return vector(vector), lambda _, builder, __, given: _call(builder, "sqrt.{}", given[0].type, *given)


@intrinsic
def where_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where left > right, which is false of NaN."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *given[:2]), *given[2:])

    return left(left, left, left, left), generate


def _reduction(combine: Callable[..., Any]) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            [value] = given
            half = vector.lanes
            while half := half // 2:
                parts = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
                value = combine(builder, *[builder.shuffle_vector(value, value, part) for part in parts])
            return builder.extract_element(value, _INDEX(0))

        return vector.dtype(vector), generate

    return intrinsic(typed)


lane_sum = _reduction(lambda builder, left, right: builder.fadd(left, right))
lane_max = _reduction(lambda builder, left, right: builder.select(builder.fcmp_ordered(">", left, right), left, right))


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set, or 64."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.false_bit)


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, given: builder.ctpop(given[0])


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def compare(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            bits = builder.bitcast(builder.fcmp_ordered(instruction, *given), ir.IntType(left.lanes))
            return builder.zext(bits, ir.IntType(64))

        if instruction.isalpha():
            return left(left, left), lambda _, builder, __, given: getattr(builder, instruction)(*given)
        return types.int64(left, left), compare

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures, annotations and all.
        if isinstance(left, _VectorType):
            return lambda left, right: apply(left, right)
        return None


for _name, _instruction in {
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "truediv": "fdiv",
    "ge": ">=",
    "gt": ">",
}.items():
    _define(getattr(operator, _name), _instruction)
