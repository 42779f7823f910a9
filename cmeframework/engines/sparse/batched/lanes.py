"""Eight parameter points side by side: the layout of their arrays, and SIMD operations for kernels.

Arrays over points have the axes (chunk, row, lane).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from cmeframework.parallel import Result, on_workers, thread_count, worker_count
from cmeframework.simd import Vectors, operation

LANES = 8  # a row of doubles is then one cache line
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


_VECTORS = Vectors(LANES)
load, store, splat, larger = _VECTORS.load, _VECTORS.store, _VECTORS.splat, _VECTORS.larger
plus, minus, times, over = _VECTORS.plus, _VECTORS.minus, _VECTORS.times, _VECTORS.over


@operation
def entry(typing: Any, offsets: Any, values: Any, place: Any, table: Any, vector: Any) -> Any:
    """values[place] × `vector` at offsets[2 place] × `table` at offsets[2 place + 1]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offsets, values, table, vector = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1, 3, 4)
        )
        place = arguments[2]
        product = _VECTORS.spread(context, builder, builder.load(builder.gep(values, [place])), types.float64)
        for data, k in ((table, 1), (vector, 0)):
            offset = builder.load(
                builder.gep(offsets, [builder.add(builder.add(place, place), place.type(k))])
            )
            pointer = builder.gep(data, [builder.zext(offset, place.type)])
            lanes = builder.load(builder.bitcast(pointer, _VECTORS.llvm_type.as_pointer()), align=8)
            product = builder.fmul(product, lanes, flags=["contract"])
        return product

    return _VECTORS.type(offsets, values, types.intp, table, vector), generate
