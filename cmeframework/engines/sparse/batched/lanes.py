"""Eight parameter points side by side: the layout of their arrays, and SIMD operations for kernels.

Arrays over points have the axes (chunk, row, lane). The operations are written as LLVM vectors,
because the compiler does not reliably vectorise so short a loop. LLVM maps them to any processor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cmeframework.parallel import Result, on_workers, thread_count, worker_count

LANES = 8
_BLOCK_ROWS = 1 << 14  # keeps a block's vectors in the cache
_BLOCK_WORK = 1e7  # keeps a thread's task short
_LEAST_SHARED_WORK = 3e5  # below this, threads cost more than they save


def to_lanes(values: np.ndarray) -> np.ndarray:
    """(..., row, point) -> (..., chunk, row, lane)."""
    split = values.reshape(*values.shape[:-1], values.shape[-1] // LANES, LANES)
    return np.array(np.swapaxes(split, -2, -3), order="C")


def from_lanes(values: np.ndarray) -> np.ndarray:
    """(chunk, row, lane) -> (row, point)."""
    return np.swapaxes(values, 0, 1).reshape(values.shape[1], len(values) * LANES)


def in_blocks(
    task: Callable[[np.ndarray], Result], points: np.ndarray, rows: int, work: float, threads: int | None
) -> list[Result]:
    """Run `task` on blocks of points. A chunk's vectors have `rows` rows, and it follows `work` edges."""
    chunks = -(-len(points) // LANES)
    threads = worker_count() or (thread_count(threads) if work * chunks > _LEAST_SHARED_WORK else 1)
    most = max(min(_BLOCK_ROWS // (rows + 1), int(_BLOCK_WORK / (work + 1))), 1)
    blocks = min(-(-chunks // (most * threads)) * threads, chunks)
    return on_workers(task, np.split(points, LANES * (np.arange(1, blocks) * chunks // blocks)), threads)


_operation: Any = intrinsic  # its type would make callers pass the typing context


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_VECTOR, _LLVM_VECTOR = _VectorType(), ir.VectorType(ir.DoubleType(), LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), _LLVM_VECTOR.as_pointer())


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_LLVM_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@_operation
def load(typing: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array whose last axis is the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=8)

    return _VECTOR(array, row), generate


@_operation
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=8)

    return types.void(array, row, vector), generate


@_operation
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, arguments[0])

    return _VECTOR(types.float64), generate


@_operation
def times(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments, flags=["contract"])

    return _VECTOR(left, right), generate


@_operation
def plus(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return _VECTOR(left, right), generate


@_operation
def minus(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fsub(*arguments, flags=["contract"])

    return _VECTOR(left, right), generate


@_operation
def over(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments)

    return _VECTOR(left, right), generate


@_operation
def larger(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _VECTOR(left, right), generate


@_operation
def entry(typing: Any, offsets: Any, values: Any, place: Any, table: Any, vector: Any) -> Any:
    """values[place] × `vector` at offsets[2 place] × `table` at offsets[2 place + 1]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offsets, values, table, vector = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1, 3, 4)
        )
        place = arguments[2]
        product = _splat(builder, builder.load(builder.gep(values, [place])))
        for data, k in ((table, 1), (vector, 0)):
            offset = builder.load(
                builder.gep(offsets, [builder.add(builder.add(place, place), place.type(k))])
            )
            pointer = builder.gep(data, [builder.zext(offset, place.type)])
            lanes = builder.load(builder.bitcast(pointer, _LLVM_VECTOR.as_pointer()), align=8)
            product = builder.fmul(product, lanes, flags=["contract"])
        return product

    return _VECTOR(offsets, values, types.intp, table, vector), generate
