"""What LLVM does not do by itself, each for use in a @kernel. None checks its indices.

Its vectoriser leaves sums this short scalar. They pay: `dot` makes the resampler 4 times as fast, `pair_sums` the
detector 1.2 times on noise, and `prefetch` the tracker's kernels 1.1 times.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 32  # floats


def _load(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> Any:
    place = builder.gep(context.make_array(kind)(context, builder, array).data, [first])
    return builder.load(builder.bitcast(place, ir.VectorType(ir.FloatType(), WIDTH).as_pointer()), align=4)


def _lanes(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _fold(builder: Any, vector: Any) -> list[Any]:
    """Return the sums of the even and of the odd lanes."""
    lanes = list(range(WIDTH))
    while len(lanes) > 2:
        lanes, upper = lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]
        vector = builder.fadd(_lanes(builder, vector, lanes), _lanes(builder, vector, upper))
    return [builder.extract_element(vector, ir.Constant(ir.IntType(32), lane)) for lane in lanes]


@intrinsic
def dot(typing_context: Any, a: Any, a_first: Any, b: Any, b_first: Any) -> Any:
    """Return Σ a[a_first + j]·b[b_first + j] over WIDTH values of two contiguous float32 arrays."""
    if not all(array.dtype == types.float32 and array.layout == "C" for array in (a, b)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(_load(context, builder, a, *values[:2]), _load(context, builder, b, *values[2:]))
        return builder.fadd(*_fold(builder, product))

    return types.float32(a, types.intp, b, types.intp), generate


@intrinsic
def pair_sums(typing_context: Any, x: Any, a_first: Any, b_first: Any) -> Any:
    """Return Σa*b, Σa, Σb (each as two reals), Σ|a|² and Σ|b|² over two runs of WIDTH / 2 complex64 samples of `x`."""
    if x.dtype != types.complex64 or x.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_load(context, builder, x, values[0], first) for first in values[1:])
        real, a_power, b_power = (
            builder.fadd(*_fold(builder, builder.fmul(*pair))) for pair in ((a, b), (a, a), (b, b))
        )
        imag = builder.fsub(*_fold(builder, builder.fmul(a, _lanes(builder, b, [lane ^ 1 for lane in range(WIDTH)]))))
        sums = [real, imag, *_fold(builder, a), *_fold(builder, b), a_power, b_power]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 8)(x, types.intp, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for an element's cache line, without waiting for it. An index outside the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        place = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        to_read, into_all_caches, as_data = flag(0), flag(3), flag(1)
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], shape)
        builder.call(function, [builder.bitcast(place, byte), to_read, into_all_caches, as_data])

    return types.none(array, types.intp), generate
