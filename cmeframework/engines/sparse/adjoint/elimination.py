"""Solves with leak × I - A and with its transpose, for a banded generator A and one block of points.

Elimination runs from the top state down. Each pivot is the sum of the rates that leave its state, so nothing
is subtracted (Grassmann, Taksar and Heyman, 1985). A jump past the top is switched off.
"""

from typing import NamedTuple

import numpy as np

from cmeframework.engines.sparse.banded.structure import Band
from cmeframework.simulation.lanes import WIDTH, Lanes, get, put, splat
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel


class Factors(NamedTuple):
    """In each set, row j × width + down + d has the rate from j to j + d; at d = 0, one over the pivot."""

    sets: np.ndarray
    leaks: np.ndarray


@kernel
def rows_of_lanes(rows: int) -> np.ndarray:
    """They start on a cache line, and are not cleared."""
    raw = np.empty((rows + 1) * WIDTH)
    first = (-np.int64(raw.ctypes.data) % 64) // 8
    return raw[first : first + rows * WIDTH].reshape(rows, WIDTH)


@kernel
def new_factors(band: Band, sets: int) -> Factors:
    size, width = len(band.starts) - 1, band.down + band.up + 1
    return Factors(rows_of_lanes(sets * size * width).reshape(sets, size * width, WIDTH), rows_of_lanes(size))


@inner_kernel
def factorise(band: Band, scales: np.ndarray, leak: Lanes, factors: Factors, place: int) -> None:
    matrix, leaks, size, width = (
        factors.sets[place],
        factors.leaks,
        len(factors.leaks),
        band.down + band.up + 1,
    )
    for j in range(size):
        put(leaks, j, leak)
        for d in range(width):
            put(matrix, j * width + d, 0.0)
        for jump in range(band.starts[j], band.starts[j + 1]):
            if j + band.offsets[jump] < size:
                row = j * width + band.down + band.offsets[jump]
                put(matrix, row, get(matrix, row) + band.shapes[jump] * get(scales, band.terms[jump]))
    for j in range(size - 1, -1, -1):
        centre, reach, own_leak = j * width + band.down, min(band.down, j), get(leaks, j)
        pivot = own_leak
        for d in range(1, reach + 1):
            pivot += get(matrix, centre - d)
        inverse = 1.0 / pivot
        put(matrix, centre, inverse)
        for u in range(1, min(band.up, j) + 1):
            into = centre - u * width + u  # the rate from j - u to j
            share = get(matrix, into) * inverse
            put(leaks, j - u, get(leaks, j - u) + share * own_leak)
            for d in range(1, reach + 1):
                put(matrix, into - d, get(matrix, into - d) + share * get(matrix, centre - d))


@inner_kernel
def solve(band: Band, factors: Factors, place: int, vector: np.ndarray) -> None:
    """In place."""
    matrix, size, width = factors.sets[place], len(vector), band.down + band.up + 1
    for j in range(size - 1, 0, -1):
        centre = j * width + band.down
        passed = get(vector, j) * get(matrix, centre)
        for d in range(1, min(band.down, j) + 1):
            put(vector, j - d, get(vector, j - d) + passed * get(matrix, centre - d))
    for j in range(size):
        centre, total = j * width + band.down, get(vector, j)
        for u in range(min(band.up, j), 0, -1):
            total += get(matrix, centre - u * width + u) * get(vector, j - u)
        put(vector, j, total * get(matrix, centre))


@inner_kernel
def solve_transposed(band: Band, factors: Factors, place: int, vector: np.ndarray) -> None:
    """In place."""
    matrix, size, width = factors.sets[place], len(vector), band.down + band.up + 1
    for j in range(size - 1, 0, -1):
        centre = j * width + band.down
        passed = get(vector, j) * get(matrix, centre)
        for u in range(1, min(band.up, j) + 1):
            put(vector, j - u, get(vector, j - u) + passed * get(matrix, centre - u * width + u))
    for j in range(size):
        centre, total = j * width + band.down, get(vector, j)
        for d in range(min(band.down, j), 0, -1):
            total += get(matrix, centre - d) * get(vector, j - d)
        put(vector, j, total * get(matrix, centre))


@inner_kernel
def add_gains(band: Band, law: np.ndarray, message: np.ndarray, gains: np.ndarray) -> None:
    """Add to each term's row of `gains` the derivative of messageᵀ A law in its scale."""
    size = len(law)
    for j in range(size):
        here, present = get(message, j), get(law, j)
        for jump in range(band.starts[j], band.starts[j + 1]):
            target = j + band.offsets[jump]
            if target < size:
                gain = band.shapes[jump] * present * (get(message, target) - here)
                put(gains, band.terms[jump], get(gains, band.terms[jump]) + gain)


@inner_kernel
def overflow(band: Band, scales: np.ndarray, law: np.ndarray) -> Lanes:
    """The rate of the jumps that are switched off."""
    size, total = len(law), splat(0.0)
    for j in range(max(size - band.up, 0), size):
        for jump in range(band.starts[j], band.starts[j + 1]):
            if j + band.offsets[jump] >= size:
                total += band.shapes[jump] * get(scales, band.terms[jump]) * get(law, j)
    return total
