"""Uniformization on a fixed list of states, for eight parameter points at once."""

from __future__ import annotations

import math

import numpy as np

from cmeframework.solve.sparse.lanes import LANES, larger, load, plus, splat, store, times
from cmeframework.tt.compiled import kernel

MOST_TICKS = 400.0  # expected in one call
_MOST_TERMS = 2000  # of the Poisson series: enough for MOST_TICKS and a cutoff of 1e-300


@kernel
def advance(
    starts: np.ndarray,
    columns: np.ndarray,
    channels: np.ndarray,
    shapes: np.ndarray,
    owners: np.ndarray,
    tables: np.ndarray,
    left: np.ndarray,
    cutoff: float,
    vectors: np.ndarray,
    sums: np.ndarray,
    powers: bool,
) -> bool:
    """Multiply `vectors` by exp(tM) in place. Returns true if time is left, since t was limited to MOST_TICKS.

    Each lane's t is taken off `left`. Off its diagonal, M has compressed rows with the entries
    shapes × tables[channels]; each entry is also taken off the diagonal at its `owners`.

    The series Σ w_k Pᵏ v is summed by Horner's rule, from its end. `sums`, unless empty, collects those
    partial sums in blocks of k; with `powers`, it collects the terms Pᵏ v instead.
    """
    size, rows, unfinished = vectors.shape[1], len(starts) - 1, False
    raw = np.zeros((4 * size + tables.shape[1] + 2) * LANES)
    aligned = raw[(-np.int64(raw.ctypes.data) % 64) // 8 :]  # so that no row straddles two cache lines
    stay, source, speeds = aligned[: size * LANES], aligned[size * LANES :], aligned[4 * size * LANES :]
    now, later, table = source[size * LANES :], source[2 * size * LANES :], speeds[LANES:]
    weights = np.empty((_MOST_TERMS, LANES))
    for chunk in range(len(vectors)):
        rates, vector, fastest = tables[chunk], vectors[chunk], splat(1e-300)
        for i in range(size):
            store(stay, i, splat(0.0))
        for edge in range(len(shapes)):
            rate = times(splat(shapes[edge]), load(rates, channels[edge]))
            store(stay, owners[edge], plus(load(stay, owners[edge]), rate))
        for i in range(size):
            fastest = larger(load(stay, i), fastest)
        store(speeds, 0, fastest)
        terms = _poisson_weights(speeds, left[chunk], cutoff, weights)
        for lane in range(LANES):
            speeds[lane] = (1 - 1e-15) / speeds[lane] if weights[0, lane] < 1 else 0.0
            unfinished |= left[chunk, lane] > 0
        tick = load(speeds, 0)
        for channel in range(len(rates)):
            store(table, channel, times(load(rates, channel), tick))
        for i in range(size):
            store(stay, i, plus(splat(1.0), times(load(stay, i), times(tick, splat(-1.0)))))
            store(source, i, load(vector, i))
            store(now, i, splat(0.0))

        for step in range(terms):
            k = step if powers else terms - 1 - step
            weight = splat(1.0 if k == 0 else 0.0) if powers else load(weights, k)
            first = starts[0]
            for i in range(rows):
                value, last = (
                    plus(times(weight, load(source, i)), times(load(stay, i), load(now, i))),
                    starts[i + 1],
                )
                for edge in range(first, last):
                    rate = times(splat(shapes[edge]), load(table, channels[edge]))
                    value = plus(value, times(rate, load(now, columns[edge])))
                store(later, i, value)
                first = last
            now, later = later, now
            if len(sums):
                block, share = sums[k * len(sums) // terms], splat(math.sqrt(min(len(sums) / terms, 1.0)))
                for i in range(rows):
                    store(block, i, plus(load(block, i), times(share, load(now, i))))
        for i in range(size):
            store(vector, i, load(now, i))
    return unfinished


@kernel
def _poisson_weights(speeds: np.ndarray, left: np.ndarray, cutoff: float, weights: np.ndarray) -> int:
    """Take a step off `left`, fill in its weights and return their number. No lane depends on another."""
    terms = 1
    for lane in range(LANES):
        ticks = min(speeds[lane] * left[lane], 1e300)
        steps = max(np.ceil(ticks / MOST_TICKS), 1.0)
        left[lane] -= left[lane] / steps
        mean, k = ticks / steps, 0
        weight = math.exp(-mean)
        while k < _MOST_TERMS and (k <= mean or weight * (k + 1) > cutoff * (k + 1 - mean)):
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
    """Move weighted rows to new places, scale each lane to sum to 1, and add the sum's logarithm to `logs`."""
    moved, scales = np.zeros((len(vectors), size, LANES)), np.empty(LANES)
    for chunk in range(len(vectors)):
        old, new, total = vectors[chunk], moved[chunk], splat(0.0)
        for pair in range(len(sources)):
            value = times(splat(weights[pair]), load(old, sources[pair]))
            store(new, targets[pair], plus(load(new, targets[pair]), value))
            total = plus(total, value)
        store(scales, 0, total)
        for lane in range(LANES):
            alive = scales[lane] > 1e-305
            logs[chunk, lane] += math.log(scales[lane]) if alive else -np.inf
            scales[lane] = 1 / scales[lane] if alive else 0.0
        for i in range(size):
            store(new, i, times(load(new, i), load(scales, 0)))
    return moved


@kernel
def counting_order(keys: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The stable order that sorts `keys`, given where each key's run starts."""
    order, free = np.empty(len(keys), dtype=np.int64), starts.copy()
    for position in range(len(keys)):
        order[free[keys[position]]] = position
        free[keys[position]] += 1
    return order
