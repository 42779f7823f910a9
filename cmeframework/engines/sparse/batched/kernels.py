"""Uniformization on a fixed list of states, for eight parameter points at once."""

from __future__ import annotations

import math

import numpy as np

from cmeframework.engines.sparse.batched.lanes import LANES, entry, larger, load, plus, splat, store, times
from cmeframework.tt.compiled import kernel

MOST_TICKS = 400.0  # expected in one call
MOST_TERMS = 2000  # of the Poisson series: enough for MOST_TICKS and a cutoff of 1e-300
_RAREST_SUM = 1e-270  # below this, the terms that underflowed may be a visible part of a sum
_SLICE = 4  # rows summed together, which hides the latency of each sum


@kernel
def sliced(
    rows: np.ndarray, columns: np.ndarray, channels: np.ndarray, shapes: np.ndarray, size: int, wanted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first `wanted` rows of a matrix of `size` rows, in slices that are padded to their longest row.

    Returns where each slice starts, the offsets of each entry's column and channel, and its shape.
    """
    slices = (size + _SLICE - 1) // _SLICE
    lengths, starts = np.zeros(slices * _SLICE, dtype=np.int64), np.zeros(slices + 1, dtype=np.int64)
    for row in rows:
        if row < wanted:
            lengths[row] += 1
    for part in range(slices):
        longest = 0
        for row in range(part * _SLICE, (part + 1) * _SLICE):
            longest, lengths[row] = max(longest, lengths[row]), starts[part] + row % _SLICE
        starts[part + 1] = starts[part] + longest * _SLICE
    offsets, values = np.zeros(2 * starts[-1], dtype=np.uint32), np.zeros(starts[-1])
    for edge in range(len(rows)):
        if rows[edge] < wanted:
            place = lengths[rows[edge]]
            offsets[2 * place], offsets[2 * place + 1] = columns[edge] * LANES, channels[edge] * LANES
            values[place] = shapes[edge]
            lengths[rows[edge]] += _SLICE
    return starts, offsets, values


@kernel
def advance(
    starts: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    sources: np.ndarray,
    channels: np.ndarray,
    shapes: np.ndarray,
    tables: np.ndarray,
    left: np.ndarray,
    cutoff: float,
    vectors: np.ndarray,
    sums: np.ndarray,
    powers: bool,
) -> bool:
    """Multiply `vectors` by exp(tM) in place. Returns true if time is left, since t is limited to MOST_TICKS.

    Each lane's t is taken off `left`. Off its diagonal, M is given by the first three arrays, from
    `sliced`. On it, each edge's rate shapes × tables[channels] is taken off at its source.

    The series Σ w_k Pᵏ v is summed by Horner's rule, from its end. `sums`, unless empty, collects those
    partial sums in blocks of k; with `powers`, it collects the terms Pᵏ v instead.
    """
    size, length, unfinished = vectors.shape[1], (len(starts) - 1) * _SLICE * LANES + 3 * LANES, False
    raw = np.zeros(4 * length + (tables.shape[1] + 3) * LANES)
    stay = raw[(-np.int64(raw.ctypes.data) % 64) // 8 :]  # so that no row straddles two cache lines
    first, now, later, speeds = stay[length:], stay[2 * length :], stay[3 * length :], stay[4 * length :]
    table, weights = speeds[LANES:], np.empty((MOST_TERMS, LANES))
    for chunk in range(len(vectors)):
        rates, vector, fastest = tables[chunk], vectors[chunk], splat(1e-300)
        for i in range(size):
            store(stay, i, splat(0.0))
        for edge in range(len(shapes)):
            rate = times(splat(shapes[edge]), load(rates, channels[edge]))
            store(stay, sources[edge], plus(load(stay, sources[edge]), rate))
        for i in range(size):
            fastest = larger(load(stay, i), fastest)
        store(speeds, 0, fastest)
        terms = poisson_weights(speeds, left[chunk], cutoff, weights)
        for lane in range(LANES):
            speeds[lane] = (1 - 1e-15) / speeds[lane]
            unfinished |= left[chunk, lane] > 0
        tick = load(speeds, 0)
        for channel in range(len(rates)):
            store(table, channel, times(load(rates, channel), tick))
        for i in range(size):
            store(stay, i, plus(splat(1.0), times(load(stay, i), times(tick, splat(-1.0)))))
            store(first, i, load(vector, i))
            store(now, i, times(load(vector, i), splat(1.0) if powers else load(weights, terms - 1)))

        for step in range(terms):
            k = step if powers else terms - 1 - step
            if step:
                _multiply(starts, offsets, values, table, stay, first, weights[k], not powers, now, later)
                now, later = later, now
            if len(sums):
                block, share = sums[k * len(sums) // terms], splat(math.sqrt(min(len(sums) / terms, 1.0)))
                for i in range(size):
                    store(block, i, plus(load(block, i), times(share, load(now, i))))
        for i in range(size):
            store(vector, i, load(now, i))
    return unfinished


@kernel
def _multiply(
    starts: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    stay: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    weighted: bool,
    now: np.ndarray,
    later: np.ndarray,
) -> None:
    """later = P now, plus weights × first if `weighted`."""
    weight = load(weights, 0) if weighted else splat(0.0)
    for part in range(len(starts) - 1):
        i = part * _SLICE
        a = plus(times(weight, load(first, i)), times(load(stay, i), load(now, i)))
        b = plus(times(weight, load(first, i + 1)), times(load(stay, i + 1), load(now, i + 1)))
        c = plus(times(weight, load(first, i + 2)), times(load(stay, i + 2), load(now, i + 2)))
        d = plus(times(weight, load(first, i + 3)), times(load(stay, i + 3), load(now, i + 3)))
        place, end = starts[part], starts[part + 1]
        while place != end:
            a = plus(a, entry(offsets, values, place, table, now))
            b = plus(b, entry(offsets, values, place + 1, table, now))
            c = plus(c, entry(offsets, values, place + 2, table, now))
            d = plus(d, entry(offsets, values, place + 3, table, now))
            place += _SLICE
        store(later, i, a)
        store(later, i + 1, b)
        store(later, i + 2, c)
        store(later, i + 3, d)


@kernel
def poisson_weights(speeds: np.ndarray, left: np.ndarray, cutoff: float, weights: np.ndarray) -> int:
    """Take a step off `left`, fill in its weights and return their number. No lane depends on another."""
    terms = 1
    for lane in range(LANES):
        ticks = min(speeds[lane] * left[lane], 1e300)
        steps = max(np.ceil(ticks / MOST_TICKS), 1.0)
        left[lane] -= left[lane] / steps
        mean, k = ticks / steps, 0
        weight = math.exp(-mean)
        while k < MOST_TERMS and (k <= mean or weight * (k + 1) > cutoff * (k + 1 - mean)):
            if k == terms:
                store(weights, k, splat(0.0))
                terms += 1
            weights[k, lane] = weight
            k += 1
            weight *= mean / k
        for rest in range(k, terms):
            weights[rest, lane] = 0.0
    return terms


@kernel
def carry(
    vectors: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    size: int,
    logs: np.ndarray,
) -> np.ndarray:
    """Move weighted rows to new places, scale each lane to sum to 1, and add the log sum to `logs`."""
    moved, scales = np.zeros((len(vectors), size, LANES)), np.empty(LANES)
    for chunk in range(len(vectors)):
        old, new, total = vectors[chunk], moved[chunk], splat(0.0)
        for pair in range(len(sources)):
            value = times(splat(weights[pair]), load(old, sources[pair]))
            store(new, targets[pair], plus(load(new, targets[pair]), value))
            total = plus(total, value)
        store(scales, 0, total)
        for lane in range(LANES):
            alive = scales[lane] > _RAREST_SUM
            logs[chunk, lane] += math.log(scales[lane]) if alive else -np.inf
            scales[lane] = 1 / scales[lane] if alive else 0.0
        for i in range(size):
            store(new, i, times(load(new, i), load(scales, 0)))
    return moved
