"""exp(tA) v as a sum of resolvents, for a triangular A and eight parameter points at once.

With n = Λt ticks and P = I + A / Λ, the trapezoid rule for Cauchy's integral on a circle around P's spectrum
gives exp(tA) v ≈ Σ_k w_k (s_k - tA)⁻¹ v, with s_k = (n + a) exp(2πik / M) - n and w_k = (s_k + n) exp(s_k) /
M. That is the Poisson series of uniformization, with its weights repeated every M terms and damped by
(1 + a / n)^-M. Only some 2 √n nodes have a weight that counts, where the series has over n terms, and each
takes one substitution. Ho, Crawford and Suchard (2018) invert the same transform for epidemics.

The weight of the real node is raised by more than round-off and the omitted nodes can take away. So every
error is positive, and grows with `excess`.
"""

from __future__ import annotations

import math

import numpy as np

from cmeframework.engines.sparse.batched.lanes import (
    LANES,
    larger,
    load,
    minus,
    over,
    plus,
    splat,
    store,
    times,
)
from cmeframework.tt.compiled import kernel

# Rows of a matrix: where each starts, and each entry's column, channel and shape; then the bandwidth.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]
Edges = tuple[np.ndarray, np.ndarray, np.ndarray]  # sources in increasing order, channels and shapes

_ROUND_OFF = 3e-14  # of a substitution along a path of some hundred states, and of the weights' phases
_MARGIN = 13.0  # a. A wider circle takes fewer nodes, but multiplies the round-off by exp(a)
_ALIASING = 1e-9  # about _ROUND_OFF × exp(_MARGIN) / _MARGIN, which is what the round-off amounts to
_GROUP = 4  # nodes in a sweep: they share the loads of a row, and their band still fits the cache


@kernel
def in_rows(
    rows: np.ndarray, columns: np.ndarray, channels: np.ndarray, shapes: np.ndarray, size: int
) -> Rows:
    starts, width = np.zeros(size + 2, dtype=np.int64), 0
    for row in rows:
        starts[row + 2] += 1
    starts, order = np.cumsum(starts), np.empty(len(rows), dtype=np.int64)
    for edge in range(len(rows)):
        order[starts[rows[edge] + 1]] = edge
        starts[rows[edge] + 1] += 1
        width = max(width, abs(rows[edge] - columns[edge]))
    return starts.astype(np.uint32), columns[order].astype(np.uint32), channels[order], shapes[order], width


@kernel
def fastest_exits(edges: Edges, tables: np.ndarray) -> np.ndarray:
    """Λ for each chunk and lane."""
    sources, channels, shapes = edges
    speeds = np.empty((len(tables), LANES))
    for chunk in range(len(tables)):
        table, fastest, rate = tables[chunk], splat(0.0), splat(0.0)
        for edge in range(len(shapes)):
            if edge and sources[edge] != sources[edge - 1]:
                rate = splat(0.0)
            rate = plus(rate, times(splat(shapes[edge]), load(table, channels[edge])))
            fastest = larger(rate, fastest)
        store(speeds, chunk, fastest)
    return speeds


@kernel
def circle(ticks: float, excess: float) -> tuple[int, int]:
    """M, and the number of nodes on the upper half of the circle that count."""
    radius, depth = ticks + _MARGIN, _MARGIN - math.log(_ALIASING)
    beyond_series = radius + math.sqrt(2 * radius * depth) + 2 * depth / 3  # Bernstein's inequality
    period = int(max(beyond_series, -math.log(_ALIASING * excess) / math.log1p(_MARGIN / ticks))) | 1
    angle = math.acos(max(1 + math.log(_ROUND_OFF) / radius, -1.0))
    return period, min(int(angle * period / (2 * math.pi)) + 1, period // 2) + 1


@kernel
def invert(
    order: np.ndarray,
    edges: Edges,
    forward: Rows,
    backward: Rows,
    exposures: np.ndarray,
    ticks: np.ndarray,
    excess: float,
    vector: np.ndarray,
    message: np.ndarray,
    occupancy: np.ndarray,
) -> None:
    """Multiply one chunk's `vector` by exp(tA) in place, in the lanes that have `ticks`.

    `exposures` are the channels' scales times t, and `order` lists the states so that all jumps lead onward.
    If there is a `message`, that is multiplied by exp(tAᵀ) instead, and `occupancy` gets the integral of the
    product of the two over the share of t that has passed.
    """
    size, nodes, is_both = len(order), _nodes(ticks, excess), len(message) > 0
    sources, channels, shapes = edges
    by_state = np.zeros((size, LANES))
    for edge in range(len(shapes)):
        rate = times(splat(shapes[edge]), load(exposures, channels[edge]))
        store(by_state, sources[edge], plus(load(by_state, sources[edge]), rate))
    # Of each state in order: its exit rate, the right-hand side, the weighted sum, and the occupancy.
    ahead, behind = np.zeros((size, 4, LANES)), np.zeros((size * is_both, 4, LANES))
    for i in range(size):
        store(ahead, 4 * i, load(by_state, order[i]))
        store(ahead, 4 * i + 1, load(vector, order[i]))
        if is_both:
            store(behind, 4 * i, load(by_state, order[i]))
            store(behind, 4 * i + 1, load(message, order[i]))

    band = 1
    while band <= forward[4]:
        band *= 2
    recent, everything = np.empty((band, _GROUP, 2, LANES)), np.empty((size * is_both, _GROUP, 2, LANES))
    for first in range(0, len(nodes), _GROUP):
        some = nodes[first : first + _GROUP]
        if is_both:
            _sweep(forward, exposures, some, ahead, everything, -1, everything[:0])
            _sweep(backward, exposures, some, behind, recent, band - 1, everything)
        else:
            _sweep(forward, exposures, some, ahead, recent, band - 1, everything)

    sums, result = (behind, message) if is_both else (ahead, vector)
    for i in range(size):
        for lane in range(LANES):
            if ticks[lane] > 0:
                result[order[i], lane] = max(sums[i, 2, lane], 0.0)
                if is_both:
                    occupancy[order[i], lane] = max(sums[i, 3, lane], 0.0)


@kernel
def _nodes(ticks: np.ndarray, excess: float) -> np.ndarray:
    """(node, part, lane): the real and imaginary parts of s, then of w. A lane ends with weights of 0."""
    count = 0
    for mean in ticks:
        count = max(count, circle(mean, excess)[1] if mean > 0 else 0)
    nodes = np.zeros((count, 4, LANES))
    nodes[:, 0] = _MARGIN
    for lane, mean in enumerate(ticks):
        period, count = circle(mean, excess) if mean > 0 else (1, 0)
        for k in range(count):
            angle, radius = 2 * math.pi * k / period, mean + _MARGIN
            real, imaginary = _MARGIN - 2 * radius * math.sin(angle / 2) ** 2, radius * math.sin(angle)
            size = math.exp(real) / period * (2 if k else 1 + _ROUND_OFF * excess)  # 2 for its conjugate
            weight = (
                size * complex(real + mean, imaginary) * complex(math.cos(imaginary), math.sin(imaginary))
            )
            nodes[k, 0, lane], nodes[k, 1, lane] = real, imaginary
            nodes[k, 2, lane], nodes[k, 3, lane] = weight.real, weight.imag
    return nodes


@kernel
def _sweep(
    rows: Rows,
    exposures: np.ndarray,
    nodes: np.ndarray,
    sums: np.ndarray,
    solutions: np.ndarray,
    mask: int,
    partners: np.ndarray,
) -> None:
    """Solve by substitution at a few nodes; backward, if there are forward solutions as `partners`.

    State i's solutions are kept in the row i & `mask`.
    """
    starts, columns, channels, shapes, _ = rows
    size, is_backward = len(sums), len(partners) > 0
    for step in range(size):
        i = size - 1 - step if is_backward else step
        here, first, last = (i & mask) * 2 * _GROUP, np.uint64(starts[i]), np.uint64(starts[i + 1])
        total = load(sums, 4 * i + 2)
        for k in range(len(nodes)):
            real, imaginary, edge = load(sums, 4 * i + 1), splat(0.0), first
            while edge != last:
                rate = times(splat(shapes[edge]), load(exposures, channels[edge]))
                there = (np.int64(columns[edge]) & mask) * 2 * _GROUP + 2 * k
                real = plus(real, times(rate, load(solutions, there)))
                imaginary = plus(imaginary, times(rate, load(solutions, there + 1)))
                edge += np.uint64(1)
            x, y = plus(load(nodes, 4 * k), load(sums, 4 * i)), load(nodes, 4 * k + 1)
            scale = over(splat(1.0), plus(times(x, x), times(y, y)))
            real, imaginary = (
                times(plus(times(real, x), times(imaginary, y)), scale),
                times(minus(times(imaginary, x), times(real, y)), scale),
            )
            store(solutions, here + 2 * k, real)
            store(solutions, here + 2 * k + 1, imaginary)
            x, y = load(nodes, 4 * k + 2), load(nodes, 4 * k + 3)
            total = minus(plus(total, times(x, real)), times(y, imaginary))
            if is_backward:
                u, v = load(partners, 2 * (i * _GROUP + k)), load(partners, 2 * (i * _GROUP + k) + 1)
                product = minus(
                    times(u, minus(times(x, real), times(y, imaginary))),
                    times(v, plus(times(x, imaginary), times(y, real))),
                )
                store(sums, 4 * i + 3, plus(load(sums, 4 * i + 3), product))
        store(sums, 4 * i + 2, total)
