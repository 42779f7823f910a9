"""The four numbers of a tile as one SIMD value, for kernels.

Unlike a row of lanes, a tile may begin at any offset. The Python functions say what each operation means.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import is_jitted, overload

from cmeframework.simd import Vectors, operation
from cmeframework.tt.compiled import kernel

WIDTH = 4  # one register of AVX2; wider tiles would be half empty where the states lie in thin sheets

_VECTORS = Vectors(WIDTH)
_TILE, _LLVM_TILE, _LANE = _VECTORS.type, _VECTORS.llvm_type, ir.IntType(32)


def load(array: np.ndarray, offset: Any) -> Any:
    """Four numbers of a contiguous array, from any offset."""
    return array.ravel()[offset : offset + WIDTH].copy()


def store(array: np.ndarray, offset: Any, tile: Any) -> None:
    array.ravel()[offset : offset + WIDTH] = tile


def packed(a: float, b: float, c: float, d: float) -> Any:
    return np.array([a, b, c, d])


def unpacked(tile: Any) -> tuple[float, float, float, float]:
    return tuple(tile)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _LLVM_TILE.as_pointer())


def _from_numbers(builder: Any, numbers: Any) -> Any:
    tile = _LLVM_TILE(None)
    for lane, number in enumerate(numbers):
        tile = builder.insert_element(tile, number, _LANE(lane))
    return tile


@operation
def _load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=8)

    return _TILE(array, offset), generate


@operation
def _store(typing: Any, array: Any, offset: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values), align=8)

    return types.void(array, offset, tile), generate


@operation
def _packed(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _TILE(*[types.float64] * WIDTH), lambda _, builder, __, values: _from_numbers(builder, values)


@operation
def _unpacked(typing: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = [builder.extract_element(values[0], _LANE(lane)) for lane in range(WIDTH)]
        return context.make_tuple(builder, signature.return_type, numbers)

    return types.UniTuple(types.float64, WIDTH)(tile), generate


_INLINE: Any = {"forceinline": True, "_nrt": False}
overload(load, jit_options=_INLINE)(lambda array, offset: lambda array, offset: _load(array, offset))
overload(store, jit_options=_INLINE)(
    lambda array, offset, tile: lambda array, offset, tile: _store(array, offset, tile)
)
overload(packed, jit_options=_INLINE)(lambda a, b, c, d: lambda a, b, c, d: _packed(a, b, c, d))
overload(unpacked, jit_options=_INLINE)(lambda tile: lambda tile: _unpacked(tile))
_VECTORS.define_operators(_INLINE)


def passes_trial() -> bool:
    """Whether every operation is compiled, and gives what it should."""
    numbers = np.arange(2.0 * WIDTH)
    return is_jitted(_trial) and _trial(numbers) == (1, 2, 3, 4) and numbers[:WIDTH].tolist() == [2, 4, 8, 14]


@kernel
def _trial(numbers: np.ndarray) -> tuple[float, float, float, float]:
    tile = load(numbers, 1)
    store(numbers, 0, tile * tile - packed(1.0, 2.0, 3.0, 4.0) + 2.0)
    return unpacked(tile)
