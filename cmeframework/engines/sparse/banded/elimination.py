"""Solves with leak × I - A for a banded generator A, for a block of points at once.

Elimination runs from the top state down. Each pivot is the sum of the rates that leave its state, so nothing
is subtracted and the smallest probabilities keep their digits (Grassmann, Taksar and Heyman, 1985).

A state has `stride` rows of the matrix. The one at d from its centre holds the rate to the state d above, or
for d < 0 that rate's share of the pivot. The centre holds one over the pivot, and the first row the share
that leaks. Matrices and vectors have `margin` empty states at each end, so that no loop tests.
"""

import math

import numpy as np

from cmeframework.engines.sparse.banded.blocks import load, store
from cmeframework.engines.sparse.banded.structure import Band
from cmeframework.simulation.lanes import Lanes, splat
from cmeframework.simulation.machine import inner_kernel


@inner_kernel(forceinline=True)
def margin(band: Band) -> int:
    return max(band.down, band.up)


@inner_kernel(forceinline=True)
def stride(band: Band) -> int:
    return band.down + band.up + 2


@inner_kernel(forceinline=True)
def scale_of(scales: np.ndarray, first_scale: int, term: int) -> Lanes:
    """Scales of single jumps count back from the last row."""
    return load(scales, term + (first_scale if term >= 0 else len(scales)))


@inner_kernel
def factorise(band: Band, scales: np.ndarray, first_scale: int, leak: Lanes, matrix: np.ndarray) -> None:
    # Known widths let the compiler unroll the loops, and keep a state's rows in registers.
    if band.down == band.up == 2:
        _factorise(band, 2, 2, scales, first_scale, leak, matrix)
    elif band.down == band.up == 3:
        _factorise(band, 3, 3, scales, first_scale, leak, matrix)
    elif band.down == band.up == 4:
        _factorise(band, 4, 4, scales, first_scale, leak, matrix)
    else:
        _factorise(band, band.down, band.up, scales, first_scale, leak, matrix)


@inner_kernel(forceinline=True)
def _factorise(
    band: Band, down: int, up: int, scales: np.ndarray, first_scale: int, leak: Lanes, matrix: np.ndarray
) -> None:
    size, rows = len(band.starts) - 1, down + up + 2
    for j in range(size - 1, -1, -1):
        centre = (j + max(down, up)) * rows + down + 1
        for d in range(-down, up + 1):
            store(matrix, centre + d, 0.0)
        for jump in range(np.uint64(band.starts[np.uint64(j)]), np.uint64(band.starts[np.uint64(j + 1)])):
            if j + band.offsets[jump] < size:
                row, scale = centre + band.offsets[jump], scale_of(scales, first_scale, band.terms[jump])
                store(matrix, row, load(matrix, row) + band.shapes[jump] * scale)
        lost = leak
        for k in range(up):  # a jump up is passed on to where that state leads
            u = up - k
            rate, above = load(matrix, centre + u), centre + u * rows
            lost += rate * load(matrix, above - down - 1)
            for d in range(1, down + 1):
                if d != u:
                    row = centre + u - d
                    store(matrix, row, load(matrix, row) + rate * load(matrix, above - d))
        pivot = lost
        for d in range(-down, 0):
            pivot += load(matrix, centre + d)
        inverse = 1.0 / pivot
        store(matrix, centre, inverse)
        store(matrix, centre - down - 1, lost * inverse)
        for d in range(-down, 0):
            store(matrix, centre + d, load(matrix, centre + d) * inverse)


@inner_kernel
def substitute(band: Band, matrix: np.ndarray, vector: np.ndarray, first: int, factor: Lanes) -> None:
    """Solve in place, for `factor` times the vector whose first state is in row `first`."""
    size = len(band.starts) - 1
    if band.down == band.up == 2:
        _substitute(size, 2, 2, matrix, vector, first, factor)
    elif band.down == band.up == 3:
        _substitute(size, 3, 3, matrix, vector, first, factor)
    elif band.down == band.up == 4:
        _substitute(size, 4, 4, matrix, vector, first, factor)
    else:
        _substitute(size, band.down, band.up, matrix, vector, first, factor)


@inner_kernel(forceinline=True)
def _substitute(
    size: int, down: int, up: int, matrix: np.ndarray, vector: np.ndarray, first: int, factor: Lanes
) -> None:
    # Each sum ends with the neighbour, the one term that it has to wait for.
    rows, last = down + up + 2, splat(0.0)
    for j in range(size - 1, -1, -1):
        centre, total = (j + max(down, up)) * rows + down + 1, factor * load(vector, first + j)
        for d in range(2, down + 1):
            total += load(matrix, centre + d * rows - d) * load(vector, first + j + d)
        last = total + load(matrix, centre + rows - 1) * last if down else total
        store(vector, first + j, last)
    last = splat(0.0)
    for j in range(size):
        centre, total = (j + max(down, up)) * rows + down + 1, load(vector, first + j)
        for k in range(up - 1):
            u = up - k
            total += load(matrix, centre - u * rows + u) * load(vector, first + j - u)
        last = (total + load(matrix, centre - rows + 1) * last if up else total) * load(matrix, centre)
        store(vector, first + j, last)


@inner_kernel(forceinline=True)
def balanced(band: Band, matrix: np.ndarray, vector: np.ndarray, first: int, j: int) -> Lanes:
    """Without a leak, the probability of state j that balances those below it."""
    centre, total = (j + margin(band)) * stride(band) + band.down + 1, splat(0.0)
    for u in range(band.up, 0, -1):
        total += load(matrix, centre - u * stride(band) + u) * load(vector, first + j - u)
    return total * load(matrix, centre)


@inner_kernel
def balance_in_logs(band: Band, matrix: np.ndarray, lane: int, logs: np.ndarray) -> None:
    """As `balanced`, for all states of one lane."""
    logs[0] = 0.0
    for j in range(1, len(logs)):
        centre, highest, total = (j + margin(band)) * stride(band) + band.down + 1, -math.inf, 0.0
        for u in range(1, min(band.up, j) + 1):
            if matrix[centre - u * stride(band) + u, lane] > 0:
                highest = max(highest, logs[j - u])
        for u in range(1, min(band.up, j) + 1 if highest > -math.inf else 0):
            total += matrix[centre - u * stride(band) + u, lane] * math.exp(min(logs[j - u] - highest, 0.0))
        logs[j] = highest + np.log(total * matrix[centre, lane])
