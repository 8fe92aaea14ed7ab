"""Arithmetic on eight neighbours in an array at once, for use in a @kernel.

    for i in eights(values):
        put(out, i, get(values, i) * get(weights, i) + 1)

Lanes keep the precision of their array, and a plain number is converted to it. They have +, − and *; real ones also
have /, `min`, `max`, `np.floor`, and `>`, which gives 1 or 0. No index is checked, and arrays need a `padded` length.

It pays: the tracker's kernels are 1.4 times as fast as with LLVM's own vectoriser, which spends most of a complex loop
on parting real from imaginary.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import unpack_tuple

from .jit import inlined, routine
from .lane_types import WIDTH, ComplexLanes, Lanes, RealLanes, fold, pack, parts_of, shuffle

# The elements' order in the lanes, for floats of 32 and of 64 bits. AVX then parts and joins them in one step each.
_ORDERS = {32: [0, 1, 4, 5, 2, 3, 6, 7], 64: [0, 2, 1, 3, 4, 6, 5, 7]}


@routine
def padded(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


@inlined
def eights(values: np.ndarray) -> range:
    """Return the indices that `get` and `put` take."""
    return range(len(values) // WIDTH)


def _lanes_of(array: Any) -> Lanes | None:
    if not (isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"):
        return None
    if isinstance(array.dtype, types.Complex):
        return ComplexLanes(array.dtype.underlying_float)
    return RealLanes(array.dtype) if isinstance(array.dtype, types.Float) else None


def _place(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Return a pointer to the floats of an array's eight with this index."""
    precision = getattr(kind.dtype, "underlying_float", kind.dtype)
    floats = ir.VectorType(context.get_value_type(precision), WIDTH * kind.dtype.bitwidth // precision.bitwidth)
    data = context.make_array(kind)(context, builder, array).data
    # An empty instruction keeps LLVM from unrolling the loop, which makes the tracker's kernels 1.1 times as fast.
    index = builder.asm(ir.FunctionType(index.type, [index.type]), "", "=r,0", [index], side_effect=False)
    index.attributes.add("readnone")
    return builder.gep(builder.bitcast(data, floats.as_pointer()), [index])


@extending.intrinsic
def get(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = _ORDERS[signature.return_type.precision.bitwidth]
        floats = builder.load(_place(context, builder, array, *values), align=4)
        parts = floats.type.count // WIDTH
        picks = [[parts * each + part for each in order] for part in range(parts)]
        return pack(builder, [shuffle(builder, floats, floats, each) for each in picks])

    kind = _lanes_of(array)
    return kind and (kind(array, types.intp), generate)


@extending.intrinsic
def put(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts, order = parts_of(context, builder, values[2], lanes, lanes.precision), _ORDERS[lanes.precision.bitwidth]
        picks = [part * WIDTH + order.index(element) for element in range(WIDTH) for part in range(len(parts))]
        floats = shuffle(builder, parts[0], parts[-1], picks)
        builder.store(floats, _place(context, builder, array, *values[:2]), align=4)

    return (types.none(array, types.intp, lanes), generate) if _lanes_of(array) == lanes else None


@extending.intrinsic
def in_turns(typing_context: Any, pair: Any, run: Any) -> Any:
    """Deal two eights anew: `run` values of the first, as many of the second, and so on. `run` is a constant."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        precision, both = pair[0].precision, unpack_tuple(builder, values[0])
        parts = list(zip(*(parts_of(context, builder, each, pair[0], precision) for each in both)))
        order = _ORDERS[precision.bitwidth]
        runs = np.argsort(order).reshape(-1, run.literal_value)
        dealt = np.hstack([runs, runs + WIDTH]).reshape(2, WIDTH)[:, order].tolist()
        results = [pack(builder, [shuffle(builder, a, b, picks) for a, b in parts]) for picks in dealt]
        return context.make_tuple(builder, pair, results)

    return (pair(pair, run), generate) if isinstance(run, types.IntegerLiteral) else None


@extending.intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """Return the sum of the lanes, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = parts_of(context, builder, values[0], lanes, lanes.precision)
        return pack(builder, [builder.fpext(fold(builder, part), ir.DoubleType()) for part in parts])

    result = types.complex128 if isinstance(lanes, ComplexLanes) else types.float64
    return (result(lanes), generate) if isinstance(lanes, Lanes) else None
