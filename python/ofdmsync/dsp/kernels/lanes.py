# SPDX-License-Identifier: GPL-3.0-or-later
"""Vector (SIMD) arithmetic on eight neighbouring array elements at once, for use in a @kernel.

    for i in eights(values):
        put(out, i, get(values, i) * get(weights, i) + 1)

Eight values form a `Lanes`. They keep the precision of their array, and a plain number is converted to it. They have
+, − and *. Real ones also have /, `min`, `max`, `np.floor`, and `>`, which gives 1 or 0. No index is checked, and
arrays need a `padded` length.

Why not LLVM's own vectoriser: it spends most of a complex loop on separating real from imaginary parts, and leaves
short sums scalar. These types make the tracker 1.4 times as fast, `prefetch` adds a tenth, and `dot` makes the
resampler 4 times as fast.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.cgutils import unpack_tuple
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .jit import inlined, routine

WIDTH = 8
Eight = Any  # eight lanes, in an annotation. Only Numba knows their type
_FAST = ("reassoc", "contract", "arcp", "nsz")
Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None  # None refuses the arguments' types
Parts = list[ir.Value]  # an LLVM vector of the real parts and, for complex lanes, one of the imaginary parts


class Lanes(types.Type):
    def __init__(self, precision: types.Type) -> None:
        self.precision = precision
        super().__init__(f"{type(self).__name__}({precision})")

    def unify(self, typing_context: TypingContext, other: types.Type) -> "Lanes | None":
        """Let a sum begin as a plain 0."""
        return _common(self, other)


class RealLanes(Lanes):
    pass


class ComplexLanes(Lanes):
    pass


@extending.register_model(RealLanes)
class _RealModel(extending.models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.precision].get_value_type(), WIDTH))


@extending.register_model(ComplexLanes)
class _ComplexModel(extending.models.StructModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        super().__init__(manager, kind, [(name, RealLanes(kind.precision)) for name in ("real", "imag")])


extending.make_attribute_wrapper(ComplexLanes, "real", "real")
extending.make_attribute_wrapper(ComplexLanes, "imag", "imag")
extending.overload_method(ComplexLanes, "conjugate")(lambda z: lambda z: complex(z.real, -1 * z.imag))


def _common(*kinds: types.Type) -> Lanes | None:
    """Return the type of a sum of lanes and plain numbers, or None if these are something else."""
    precisions = [kind.precision for kind in kinds if isinstance(kind, Lanes)]
    if not precisions or not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
        return None
    is_complex = any(isinstance(kind, ComplexLanes | types.Complex) for kind in kinds)
    return (ComplexLanes if is_complex else RealLanes)(max(precisions))


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def fold(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Return the sum of a vector, as the sum of its halves."""
    while half := vector.type.count // 2:
        halves = (shuffle(builder, vector, vector, list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*halves, flags=_FAST)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _spread(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    one = builder.insert_element(ir.VectorType(number.type, 1)(None), number, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * WIDTH)


def parts_of(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, precision: types.Type
) -> Parts:
    """Return lanes, or a plain number in every lane, in this precision."""
    is_complex = isinstance(kind, ComplexLanes | types.Complex)
    parts = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
    if not isinstance(kind, Lanes):
        real = kind.underlying_float if is_complex else kind
        return [_spread(builder, context.cast(builder, part, real, precision)) for part in parts]
    convert = builder.fpext if kind.precision < precision else builder.fptrunc
    return [convert(part, context.get_value_type(RealLanes(precision))) for part in parts]


def pack(builder: ir.IRBuilder, parts: Parts) -> ir.Value:
    return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]


@extending.lower_cast(types.Number, Lanes)
@extending.lower_cast(Lanes, Lanes)
def _cast(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, wanted: Lanes, value: ir.Value) -> ir.Value:
    parts = parts_of(context, builder, value, kind, wanted.precision)
    return pack(builder, _padded(parts) if isinstance(wanted, ComplexLanes) else parts)


def _padded(parts: Parts) -> Parts:
    return [*parts, parts[0].type(None)][:2]


def _define(*functions: Callable, result: Callable[..., Lanes | None] = _common) -> Callable[..., None]:
    """Give functions of two values a meaning for lanes, from one that builds the result's parts out of theirs."""

    def register(build: Callable[[ir.IRBuilder, Parts, Parts], Parts]) -> None:
        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            precision = signature.return_type.precision
            a, b = (parts_of(context, builder, *pair, precision) for pair in zip(values, signature.args))
            return pack(builder, build(builder, a, b))

        for function in functions:
            extending.type_callable(function)(lambda context: lambda a, b: result(a, b))
            for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
                extending.lower_builtin(function, *kinds)(lower)

    return register


def _only_real(a: types.Type, b: types.Type) -> Lanes | None:
    return kind if isinstance(kind := _common(a, b), RealLanes) else None


@_define(operator.add, operator.iadd)
def _add(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(*pair, flags=_FAST) for pair in zip(_padded(a), _padded(b))][: max(len(a), len(b))]


@_define(operator.sub, operator.isub)
def _subtract(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.fsub(*pair, flags=_FAST) for pair in zip(_padded(a), _padded(b))][: max(len(a), len(b))]


@_define(operator.mul, operator.imul)
def _multiply(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    products = [builder.fmul(x, y, flags=_FAST) for x in a for y in b]
    if len(products) < 4:
        return products
    real_real, real_imag, imag_real, imag_imag = products
    return [builder.fsub(real_real, imag_imag, flags=_FAST), builder.fadd(real_imag, imag_real, flags=_FAST)]


@_define(operator.truediv, result=_only_real)
def _divide(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.fdiv(*a, *b)]


@_define(operator.gt, result=_only_real)
def _exceeds(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(">", *a, *b), a[0].type([1] * WIDTH), a[0].type(None))]


@_define(min, result=_only_real)
def _lesser(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered("<", *a, *b), *a, *b)]


@_define(max, result=_only_real)
def _greater(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(">", *a, *b), *a, *b)]


@_define(complex, result=lambda a, b: _only_real(a, b) and _common(a, b, types.complex64))
def _join(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return a + b


extending.type_callable(np.floor)(lambda context: lambda a: _only_real(a, a))


@extending.lower_builtin(np.floor, RealLanes)
def _floor(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    name = f"llvm.floor.v{WIDTH}f{signature.return_type.precision.bitwidth}"
    vector = values[0].type
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), values)


# The elements' order in the lanes, for floats of 32 and of 64 bits. AVX then parts and joins them in one step each.
_ORDERS = {32: [0, 1, 4, 5, 2, 3, 6, 7], 64: [0, 2, 1, 3, 4, 6, 5, 7]}


@routine
def padded(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


@inlined
def eights(values: np.ndarray) -> range:
    """Return the indices that `get` and `put` take."""
    return range(len(values) // WIDTH)


def _lanes_of(array: types.Type) -> Lanes | None:
    if not (isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"):
        return None
    if isinstance(array.dtype, types.Complex):
        return ComplexLanes(array.dtype.underlying_float)
    return RealLanes(array.dtype) if isinstance(array.dtype, types.Float) else None


def _place(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, index: ir.Value) -> ir.Value:
    """Return a pointer to the floats of an array's eight with this index."""
    precision = getattr(kind.dtype, "underlying_float", kind.dtype)
    floats = ir.VectorType(context.get_value_type(precision), WIDTH * kind.dtype.bitwidth // precision.bitwidth)
    data = context.make_array(kind)(context, builder, array).data
    # An empty instruction keeps LLVM from unrolling the loop, which makes the tracker's kernels 1.1 times as fast.
    index = builder.asm(ir.FunctionType(index.type, [index.type]), "", "=r,0", [index], side_effect=False)
    index.attributes.add("readnone")
    return builder.gep(builder.bitcast(data, floats.as_pointer()), [index])


@extending.intrinsic
def get(typing_context: TypingContext, array: types.Type, index: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        order = _ORDERS[signature.return_type.precision.bitwidth]
        floats = builder.load(_place(context, builder, array, *values), align=4)
        parts = floats.type.count // WIDTH
        picks = [[parts * element + part for element in order] for part in range(parts)]
        return pack(builder, [shuffle(builder, floats, floats, pick) for pick in picks])

    kind = _lanes_of(array)
    return kind and (kind(array, types.intp), generate)


@extending.intrinsic
def put(typing_context: TypingContext, array: types.Type, index: types.Type, lanes: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        parts = parts_of(context, builder, values[2], lanes, lanes.precision)
        order = _ORDERS[lanes.precision.bitwidth]
        picks = [part * WIDTH + order.index(element) for element in range(WIDTH) for part in range(len(parts))]
        floats = shuffle(builder, parts[0], parts[-1], picks)
        builder.store(floats, _place(context, builder, array, *values[:2]), align=4)

    return (types.none(array, types.intp, lanes), generate) if _lanes_of(array) == lanes else None


@extending.intrinsic
def in_turns(typing_context: TypingContext, pair: types.Type, run: types.Type) -> Intrinsic:
    """Deal two eights anew: `run` values of the first, as many of the second, and so on. `run` is a constant."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        precision = pair[0].precision
        both = unpack_tuple(builder, values[0])
        parts = list(zip(*(parts_of(context, builder, lanes, pair[0], precision) for lanes in both)))
        order = _ORDERS[precision.bitwidth]
        runs = np.argsort(order).reshape(-1, run.literal_value)
        dealt = np.hstack([runs, runs + WIDTH]).reshape(2, WIDTH)[:, order].tolist()
        results = [pack(builder, [shuffle(builder, a, b, picks) for a, b in parts]) for picks in dealt]
        return context.make_tuple(builder, pair, results)

    return (pair(pair, run), generate) if isinstance(run, types.IntegerLiteral) else None


@extending.intrinsic
def total(typing_context: TypingContext, lanes: types.Type) -> Intrinsic:
    """Return the sum of the lanes, in double precision."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        parts = parts_of(context, builder, values[0], lanes, lanes.precision)
        return pack(builder, [builder.fpext(fold(builder, part), ir.DoubleType()) for part in parts])

    result = types.complex128 if isinstance(lanes, ComplexLanes) else types.float64
    return (result(lanes), generate) if isinstance(lanes, Lanes) else None


DOT_WIDTH = 32  # floats that `dot` sums at once


def _load(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, first: ir.Value) -> ir.Value:
    place = builder.gep(context.make_array(kind)(context, builder, array).data, [first])
    return builder.load(builder.bitcast(place, ir.VectorType(ir.FloatType(), DOT_WIDTH).as_pointer()), align=4)


@intrinsic
def dot(
    typing_context: TypingContext, a: types.Type, a_first: types.Type, b: types.Type, b_first: types.Type
) -> Intrinsic:
    """Return Σ a[a_first + j]·b[b_first + j] over DOT_WIDTH values of two contiguous float32 arrays."""
    if not all(array.dtype == types.float32 and array.layout == "C" for array in (a, b)):
        return None

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        product = builder.fmul(_load(context, builder, a, *values[:2]), _load(context, builder, b, *values[2:]))
        return fold(builder, product)

    return types.float32(a, types.intp, b, types.intp), generate


@intrinsic
def prefetch(typing_context: TypingContext, array: types.Type, index: types.Type) -> Intrinsic:
    """Ask for an element's cache line, without waiting for it. An index outside the array does no harm."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        byte = ir.IntType(8).as_pointer()
        flag = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        place = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        to_read = flag(0)
        into_all_caches = flag(3)
        as_data = flag(1)
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], shape)
        builder.call(function, [builder.bitcast(place, byte), to_read, into_all_caches, as_data])

    return types.none(array, types.intp), generate
