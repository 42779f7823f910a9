"""The generating function of `switched` at many z, by implicit steps of order 4.

Values are taken about a real point, the tilt: z = exp(tilt + offset). Each step divides by the growth that
the tilt causes, so that steps need follow only what the offsets add, and nothing overflows.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from cmeframework.engines.sparse.generating.switched import Mesh
from cmeframework.engines.sparse.sdirk import GAMMA, KNOWN_WEIGHTS, STAGES
from cmeframework.parallel import on_workers
from cmeframework.simulation.lanes import WIDTH, Lanes, get, put, splat
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_POINTS_PER_TASK = 2**13  # some hundredths of a second, after which Python sees a Ctrl-C


def tilted_values(
    mesh: Mesh, tilt: np.ndarray, offsets: np.ndarray, threads: int = 1
) -> tuple[np.ndarray, float]:
    """G at the complex `offsets` (2, points) over a scale, and that scale's logarithm."""
    middle = np.tensordot(mesh.matrices.mean(axis=1), [1, *np.expm1(tilt)], (1, 0))
    growths = np.linalg.eigvals(middle).real.max(axis=1, initial=-np.inf)
    scaled, identity = (
        mesh.matrices * -(GAMMA * mesh.lengths)[:, None, None, None, None],
        np.eye(len(mesh.start)),
    )
    scaled[:, :, 0] += (1 + GAMMA * mesh.lengths * growths)[:, None, None, None] * identity
    changes = np.expm1(tilt[:, None] + np.pad(offsets + 0j, [(0, 0), (0, -offsets.shape[1] % WIDTH)]))
    parts = np.array([changes[0].real, changes[0].imag, changes[1].real, changes[1].imag])
    blocks = np.ascontiguousarray(parts.reshape(4, -1, WIDTH).swapaxes(0, 1))
    tasks = np.array_split(blocks, blocks.size // (4 * _POINTS_PER_TASK) + 1)
    sums = np.concatenate(on_workers(partial(_sums, scaled, mesh.start), tasks, threads))
    return (sums[:, 0] + 1j * sums[:, 1]).ravel()[: offsets.shape[1]], float(mesh.lengths @ growths)


@kernel
def _sums(scaled: np.ndarray, start: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """A stage's matrix is its `scaled` times (1, z₁ - 1, z₂ - 1). Complex numbers take two rows."""
    size, sums = len(start), np.empty((len(blocks), 2, WIDTH))
    law, stage = np.empty((2 * size, WIDTH)), np.empty((2 * size, WIDTH))
    matrix, gaps = np.empty((2 * size * size, WIDTH)), np.empty((STAGES * 2 * size, WIDTH))
    for block in range(len(blocks)):
        a, b = _complex(blocks, 2 * block), _complex(blocks, 2 * block + 1)
        for g in range(size):
            _store(law, g, (splat(start[g]), splat(0.0)))
        for step in range(len(scaled)):
            for i in range(STAGES):
                for row in range(2 * size):
                    known = get(law, row)
                    for j in range(i):
                        known += KNOWN_WEIGHTS[i, j] * get(gaps, j * 2 * size + row)
                    put(stage, row, known)
                for g in range(size):
                    for h in range(size):
                        first, second = scaled[step, i, 1, g, h], scaled[step, i, 2, g, h]
                        real = scaled[step, i, 0, g, h] + first * a[0] + second * b[0]
                        _store(matrix, g * size + h, (real, first * a[1] + second * b[1]))
                _solve(matrix, stage, size)
                for row in range(2 * size):
                    put(gaps, i * 2 * size + row, get(stage, row) - get(law, row))
            for row in range(2 * size):
                put(law, row, get(stage, row))
        total = splat(0.0), splat(0.0)
        for g in range(size):
            total = total[0] + get(law, 2 * g), total[1] + get(law, 2 * g + 1)
        _store(sums, block, total)
    return sums


@inner_kernel(forceinline=True)
def _solve(matrix: np.ndarray, vector: np.ndarray, size: int) -> None:
    """In place. The diagonal dominates, so there is no pivoting."""
    for k in range(size):
        real, imaginary = _complex(matrix, k * size + k)
        share = 1.0 / (real * real + imaginary * imaginary)
        inverse = real * share, 0.0 - imaginary * share
        _store(matrix, k * size + k, inverse)
        for i in range(k + 1, size):
            factor = _product(_complex(matrix, i * size + k), inverse)
            for j in range(k + 1, size):
                _subtract(matrix, i * size + j, _product(factor, _complex(matrix, k * size + j)))
            _subtract(vector, i, _product(factor, _complex(vector, k)))
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            _subtract(vector, k, _product(_complex(matrix, k * size + j), _complex(vector, j)))
        _store(vector, k, _product(_complex(vector, k), _complex(matrix, k * size + k)))


@inner_kernel(forceinline=True)
def _complex(rows: np.ndarray, k: int) -> tuple[Lanes, Lanes]:
    return get(rows, 2 * k), get(rows, 2 * k + 1)


@inner_kernel(forceinline=True)
def _store(rows: np.ndarray, k: int, value: tuple[Lanes, Lanes]) -> None:
    put(rows, 2 * k, value[0])
    put(rows, 2 * k + 1, value[1])


@inner_kernel(forceinline=True)
def _subtract(rows: np.ndarray, k: int, value: tuple[Lanes, Lanes]) -> None:
    _store(rows, k, (get(rows, 2 * k) - value[0], get(rows, 2 * k + 1) - value[1]))


@inner_kernel(forceinline=True)
def _product(a: tuple[Lanes, Lanes], b: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
