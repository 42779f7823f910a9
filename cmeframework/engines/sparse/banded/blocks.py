"""Rows of `BLOCK` numbers as lanes, which is half of the simulator's.

A band of that many points stays in the cache, and one point alone wastes fewer lanes. A row is read into
both halves of the lanes and written from the first, so the compiler drops the arithmetic on the second.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from cmeframework.simd import Vectors, operation, row_pointer
from cmeframework.simulation.lanes import WIDTH
from cmeframework.tt.compiled import kernel

BLOCK = 8  # a row is then one cache line

_ROW = ir.VectorType(ir.DoubleType(), BLOCK)
_LINE = 64  # bytes; a row that straddles two cache lines costs twice as much

_WIDE = Vectors(WIDTH)


def _repeated(builder: Any, vector: Any, length: int) -> Any:
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), length), [k % BLOCK for k in range(length)])
    return builder.shuffle_vector(vector, vector, lanes)


@operation
def load(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.load(row_pointer(context, builder, signature, values, _ROW), align=8, typ=_ROW)
        return _repeated(builder, found, WIDTH)

    return _WIDE.type(array, row), generate


@operation
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = _repeated(builder, _WIDE.spread(context, builder, values[2], signature.args[2]), BLOCK)
        builder.store(value, row_pointer(context, builder, signature, values, _ROW), align=8)
        return context.get_dummy_value()

    return types.none(array, row, lanes), generate


@kernel
def zero_rows(count: int) -> np.ndarray:
    """An array (count, BLOCK) that begins on a cache line."""
    spare = np.zeros(count * BLOCK + _LINE // 8)
    first = (_LINE - np.int64(spare.ctypes.data) % _LINE) % _LINE // 8
    return spare[first : first + count * BLOCK].reshape(count, BLOCK)
