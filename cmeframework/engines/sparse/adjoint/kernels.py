"""Uniformization and its exact derivative, for one chunk of points.

A step is Σ w_k Pᵏ p. With x_k = Pᵏ p, and m_k = Pᵀ m_{k+1} + w_k m from the end of the series, its
derivative seen from m is Σ m_{k+1}ᵀ dP x_k. The x_k of one step at a time are computed again and kept.
"""

from __future__ import annotations

import numpy as np

from cmeframework.engines.sparse.batched.kernels import MOST_TERMS, poisson_weights
from cmeframework.engines.sparse.batched.lanes import LANES, larger, load, plus, splat, store, times
from cmeframework.tt.compiled import kernel

# Edges in rows: where each row starts, and each edge's other end, channel and shape.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def aligned(rows: int) -> np.ndarray:
    """Rows of lanes, none of which straddles two cache lines. They are not cleared."""
    raw = np.empty((rows + 1) * LANES)
    first = (-np.int64(raw.ctypes.data) % 64) // 8
    return raw[first : first + rows * LANES].reshape(rows, LANES)


@kernel
def step_counts(outgoing: Rows, exposures: np.ndarray, most_ticks: float) -> np.ndarray:
    """How many steps each piece takes. `exposures` (piece, channel, lane) are scales times durations."""
    counts, ticks = np.empty(len(exposures), dtype=np.int64), np.empty(LANES)
    stay = aligned(len(outgoing[0]) - 1)
    for piece in range(len(exposures)):
        _exits(outgoing, exposures[piece], stay, ticks)
        counts[piece] = int(min(ticks.max() / most_ticks, 1e15)) + 1
    return counts


@kernel
def forward_steps(
    outgoing: Rows,
    incoming: Rows,
    exposures: np.ndarray,
    counts: np.ndarray,
    cutoff: float,
    vector: np.ndarray,
) -> np.ndarray:
    """Carry `vector` (state, lane) over the pieces in place. Returns it at the start of every step."""
    size, step = len(outgoing[0]) - 1, 0
    starts = np.empty((counts.sum(), size, LANES))
    stay, now, later, total = aligned(size), aligned(size), aligned(size), aligned(size)
    table, weights, ticks = aligned(exposures.shape[1]), aligned(MOST_TERMS), np.empty(LANES)
    for piece in range(len(exposures)):
        terms = _uniformized(outgoing, exposures[piece], counts[piece], cutoff, stay, table, weights, ticks)
        for _ in range(counts[piece]):
            for i in range(size):
                store(starts[step], i, load(vector, i))
                store(now, i, load(vector, i))
                store(total, i, times(load(weights, 0), load(vector, i)))
            for k in range(1, terms):
                _tick(incoming, table, stay, now, later, total, weights[k], True)
                now, later = later, now
            for i in range(size):
                store(vector, i, load(total, i))
            step += 1
    return starts


@kernel
def backward_steps(
    outgoing: Rows,
    incoming: Rows,
    exposures: np.ndarray,
    counts: np.ndarray,
    cutoff: float,
    starts: np.ndarray,
    message: np.ndarray,
) -> np.ndarray:
    """Carry `message` back in place. Returns the derivatives of message · vector in the exposures."""
    size, step, channels = len(outgoing[0]) - 1, len(starts), exposures.shape[1]
    slopes, sums, powers = np.zeros(exposures.shape), aligned(channels), aligned(0)
    stay, now, later = aligned(size), aligned(size + 1), aligned(size + 1)
    table, weights, ticks = aligned(channels), aligned(MOST_TERMS), np.empty(LANES)
    store(now, size, splat(0.0))  # what leaves the list is lost
    store(later, size, splat(0.0))
    for piece in range(len(exposures) - 1, -1, -1):
        terms = _uniformized(outgoing, exposures[piece], counts[piece], cutoff, stay, table, weights, ticks)
        if len(powers) < terms * size:
            powers = aligned(terms * size)
        for channel in range(channels):
            store(sums, channel, splat(0.0))
        for _ in range(counts[piece]):
            step -= 1
            for i in range(size):
                store(powers, i, load(starts[step], i))
                store(now, i, times(load(weights, terms - 1), load(message, i)))
            for k in range(terms - 2):
                _tick(incoming, table, stay, powers[k * size :], powers[(k + 1) * size :], now, ticks, False)
            for k in range(terms - 2, -1, -1):
                _tick_back(outgoing, table, now, later, message, weights[k], powers[k * size :], sums)
                now, later = later, now
            for i in range(size):
                store(message, i, load(now, i))
        for channel in range(channels):
            store(slopes[piece], channel, times(load(sums, channel), load(ticks, 0)))
    return slopes


@kernel
def _exits(outgoing: Rows, table: np.ndarray, exits: np.ndarray, fastest: np.ndarray) -> None:
    firsts, _, channels, shapes = outgoing
    # At least a little, so that even a rate that changes nothing yet gets a term of the series.
    most = splat(1e-3)
    for i in range(len(firsts) - 1):
        total = splat(0.0)
        for edge in range(firsts[i], firsts[i + 1]):
            total = plus(total, times(splat(shapes[edge]), load(table, channels[edge])))
        store(exits, i, total)
        most = larger(total, most)
    store(fastest, 0, most)


@kernel
def _uniformized(
    outgoing: Rows,
    exposure: np.ndarray,
    steps: int,
    cutoff: float,
    stay: np.ndarray,
    table: np.ndarray,
    weights: np.ndarray,
    ticks: np.ndarray,
) -> int:
    """Fill in P, the weights of one step, and in `ticks` the factor from exposures to P. Counts terms."""
    _exits(outgoing, exposure, stay, ticks)
    terms = poisson_weights(ticks, np.full(LANES, 1 / steps), cutoff, weights)
    for lane in range(LANES):
        ticks[lane] = (1 - 1e-15) / ticks[lane]
    for channel in range(len(exposure)):
        store(table, channel, times(load(exposure, channel), load(ticks, 0)))
    for i in range(len(stay)):
        store(stay, i, plus(splat(1.0), times(load(stay, i), times(load(ticks, 0), splat(-1.0)))))
    return terms


@kernel
def _tick(
    incoming: Rows,
    table: np.ndarray,
    stay: np.ndarray,
    now: np.ndarray,
    later: np.ndarray,
    total: np.ndarray,
    weights: np.ndarray,
    is_summed: bool,
) -> None:
    """later = P now. If `is_summed`, weights × later is added to `total`."""
    firsts, sources, channels, shapes = incoming
    weight, edge = load(weights, 0), firsts[0]
    for i in range(len(firsts) - 1):
        value, end = times(load(stay, i), load(now, i)), firsts[i + 1]
        while edge != end:
            rate = times(splat(shapes[edge]), load(table, channels[edge]))
            value = plus(value, times(rate, load(now, sources[edge])))
            edge += np.uint64(1)
        store(later, i, value)
        if is_summed:
            store(total, i, plus(load(total, i), times(weight, value)))


@kernel
def _tick_back(
    outgoing: Rows,
    table: np.ndarray,
    now: np.ndarray,
    later: np.ndarray,
    message: np.ndarray,
    weights: np.ndarray,
    power: np.ndarray,
    sums: np.ndarray,
) -> None:
    """later = Pᵀ now + weights × message. Each channel's part of nowᵀ dP power is added to `sums`."""
    firsts, targets, channels, shapes = outgoing
    weight, edge = load(weights, 0), firsts[0]
    for i in range(len(firsts) - 1):
        here, present, end = times(load(now, i), splat(-1.0)), load(power, i), firsts[i + 1]
        value = plus(load(now, i), times(weight, load(message, i)))
        while edge != end:
            channel = channels[edge]
            gain = times(splat(shapes[edge]), plus(load(now, targets[edge]), here))
            value = plus(value, times(gain, load(table, channel)))
            store(sums, channel, plus(load(sums, channel), times(gain, present)))
            edge += np.uint64(1)
        store(later, i, value)
