"""Teach Numba two types, eight real and eight complex numbers, and their arithmetic. `lanes` says how to use them."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 8
_FAST = ("reassoc", "contract", "arcp", "nsz")
Parts = list[Any]  # an LLVM vector of the real parts and, for complex lanes, one of the imaginary parts


class Lanes(types.Type):
    def __init__(self, precision: Any) -> None:
        self.precision = precision
        super().__init__(f"{type(self).__name__}({precision})")

    def unify(self, typing_context: Any, other: Any) -> Any:
        """Let a sum begin as a plain 0."""
        return _common(self, other)


class RealLanes(Lanes):
    pass


class ComplexLanes(Lanes):
    pass


@extending.register_model(RealLanes)
class _RealModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.precision].get_value_type(), WIDTH))


@extending.register_model(ComplexLanes)
class _ComplexModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, [(name, RealLanes(kind.precision)) for name in ("real", "imag")])


extending.make_attribute_wrapper(ComplexLanes, "real", "real")
extending.make_attribute_wrapper(ComplexLanes, "imag", "imag")
extending.overload_method(ComplexLanes, "conjugate")(lambda z: lambda z: complex(z.real, -1 * z.imag))


def _common(*kinds: Any) -> Lanes | None:
    """Return the type of a sum of lanes and plain numbers, or None if these are something else."""
    precisions = [kind.precision for kind in kinds if isinstance(kind, Lanes)]
    if not precisions or not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
        return None
    is_complex = any(isinstance(kind, ComplexLanes | types.Complex) for kind in kinds)
    return (ComplexLanes if is_complex else RealLanes)(max(precisions))


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def fold(builder: Any, vector: Any) -> Any:
    """Return the sum of a vector, as the sum of its halves."""
    while half := vector.type.count // 2:
        halves = (shuffle(builder, vector, vector, list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*halves, flags=_FAST)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _spread(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.VectorType(number.type, 1)(None), number, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * WIDTH)


def parts_of(context: Any, builder: Any, value: Any, kind: Any, precision: Any) -> Parts:
    """Return lanes, or a plain number in every lane, in this precision."""
    is_complex = isinstance(kind, ComplexLanes | types.Complex)
    parts = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
    if not isinstance(kind, Lanes):
        real = kind.underlying_float if is_complex else kind
        return [_spread(builder, context.cast(builder, part, real, precision)) for part in parts]
    convert = builder.fpext if kind.precision < precision else builder.fptrunc
    return [convert(part, context.get_value_type(RealLanes(precision))) for part in parts]


def pack(builder: Any, parts: Parts) -> Any:
    return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]


@extending.lower_cast(types.Number, Lanes)
@extending.lower_cast(Lanes, Lanes)
def _cast(context: Any, builder: Any, kind: Any, wanted: Lanes, value: Any) -> Any:
    parts = parts_of(context, builder, value, kind, wanted.precision)
    return pack(builder, _padded(parts) if isinstance(wanted, ComplexLanes) else parts)


def _padded(parts: Parts) -> Parts:
    return [*parts, parts[0].type(None)][:2]


def _define(*functions: Any, result: Callable[..., Any] = _common) -> Callable[..., None]:
    """Give functions of two values a meaning for lanes, from one that builds the result's parts out of theirs."""

    def register(build: Callable[[Any, Parts, Parts], Parts]) -> None:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            precision = signature.return_type.precision
            a, b = (parts_of(context, builder, *each, precision) for each in zip(values, signature.args))
            return pack(builder, build(builder, a, b))

        for function in functions:
            extending.type_callable(function)(lambda context: lambda a, b: result(a, b))
            for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
                extending.lower_builtin(function, *kinds)(lower)

    return register


def _only_real(a: Any, b: Any) -> Lanes | None:
    return kind if isinstance(kind := _common(a, b), RealLanes) else None


@_define(operator.add, operator.iadd)
def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(*pair, flags=_FAST) for pair in zip(_padded(a), _padded(b))][: max(len(a), len(b))]


@_define(operator.sub, operator.isub)
def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fsub(*pair, flags=_FAST) for pair in zip(_padded(a), _padded(b))][: max(len(a), len(b))]


@_define(operator.mul, operator.imul)
def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    products = [builder.fmul(x, y, flags=_FAST) for x in a for y in b]
    if len(products) < 4:
        return products
    real_real, real_imag, imag_real, imag_imag = products
    return [builder.fsub(real_real, imag_imag, flags=_FAST), builder.fadd(real_imag, imag_real, flags=_FAST)]


@_define(operator.truediv, result=_only_real)
def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fdiv(*a, *b)]


@_define(operator.gt, result=_only_real)
def _exceeds(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(">", *a, *b), a[0].type([1] * WIDTH), a[0].type(None))]


@_define(min, result=_only_real)
def _lesser(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered("<", *a, *b), *a, *b)]


@_define(max, result=_only_real)
def _greater(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(">", *a, *b), *a, *b)]


@_define(complex, result=lambda a, b: _only_real(a, b) and _common(a, b, types.complex64))
def _join(builder: Any, a: Parts, b: Parts) -> Parts:
    return a + b


extending.type_callable(np.floor)(lambda context: lambda a: _only_real(a, a))


@extending.lower_builtin(np.floor, RealLanes)
def _floor(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    name, vector = f"llvm.floor.v{WIDTH}f{signature.return_type.precision.bitwidth}", values[0].type
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), values)
