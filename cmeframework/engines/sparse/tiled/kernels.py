"""The compiled loops over tiles.

`links[tile, direction]` holds two offsets: of the four neighbours in a vector, and of the four rates between
them and the tile in `table`. A rate is 0 where its neighbour is absent. The table has four parts, whose
length is a power of two: for the neighbours lying in none, the first, the second or both of the two tiles
that they straddle. Setting two bits of an offset thus gives all four rates, and flipping them those that
leak.

Each loop covers tiles `first` to `last`, so that threads can share the work. Tile t starts at 4 (t + 1).
`max(first, 0)` tells the compiler that no index is negative.
"""

from __future__ import annotations

import numpy as np

from cmeframework.engines.sparse.tiled.simd import WIDTH, load, packed, store, unpacked
from cmeframework.tt.compiled import kernel

PARTS = 4  # of the table


@kernel
def link(
    keys: np.ndarray,
    shifts: np.ndarray,
    patterns: np.ndarray,
    groups: np.ndarray,
    starts: np.ndarray,
    part: int,
    links: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Find the neighbours at `shifts`. Direction d has the rates `starts[d] + patterns[groups[d]]`."""
    size, places = len(keys), np.searchsorted(keys, (keys[first] + shifts) & -WIDTH)
    for t in range(max(first, 0), last):
        for d in range(len(shifts)):
            lane, place = shifts[d] & (WIDTH - 1), places[d]
            wanted = keys[t] + shifts[d] - lane
            while place < size and keys[place] < wanted:
                place += 1
            places[d] = place
            has_first = place < size and keys[place] == wanted
            second = place + has_first
            has_second = second < size and keys[second] == wanted + WIDTH if lane else has_first
            found = has_first + 2 * has_second
            links[t, d, 0] = WIDTH * (place + has_first) + lane if found else WIDTH * (t + 1)
            links[t, d, 1] = WIDTH * (starts[d] + patterns[groups[d], t]) + part * found


@kernel
def sum_rates(
    links: np.ndarray, table: np.ndarray, exits: np.ndarray, leaks: np.ndarray, first: int, last: int
) -> None:
    """The rate of all jumps from each state, and of those to absent states."""
    both = np.uint32(len(table) - len(table) // PARTS)
    for t in range(max(first, 0), last):
        total = lost = load(table, 0)
        for d in range(links.shape[1]):
            total = total + load(table, links[t, d, 1] | both)
            lost = lost + load(table, links[t, d, 1] ^ both)
        store(exits, WIDTH * (t + 1), total)
        store(leaks, WIDTH * (t + 1), lost)


@kernel
def shifted_product(
    links: np.ndarray,
    table: np.ndarray,
    exits: np.ndarray,
    shift: float,
    x: np.ndarray,
    y: np.ndarray,
    first: int,
    last: int,
) -> None:
    """y = (shift I - A) x."""
    for t in range(max(first, 0), last):
        here, inflow = WIDTH * (t + 1), load(table, 0)
        for d in range(links.shape[1]):
            inflow = inflow + load(table, links[t, d, 1]) * load(x, links[t, d, 0])
        store(y, here, (load(exits, here) + shift) * load(x, here) - inflow)


@kernel
def tick(
    links: np.ndarray,
    table: np.ndarray,
    exits: np.ndarray,
    leaks: np.ndarray,
    speed: float,
    weight: float,
    now: np.ndarray,
    later: np.ndarray,
    total: np.ndarray,
    first: int,
    last: int,
) -> float:
    """later = (I + A / speed) now, and total += weight now. Returns the probability that leaks."""
    lost, length = load(table, 0), 1 / speed
    for t in range(max(first, 0), last):
        here = WIDTH * (t + 1)
        mass = load(now, here)
        flow = (speed - load(exits, here)) * mass
        for d in range(links.shape[1]):
            flow = flow + load(table, links[t, d, 1]) * load(now, links[t, d, 0])
        store(later, here, flow * length)
        store(total, here, load(total, here) + mass * weight)
        lost = lost + load(leaks, here) * mass
    a, b, c, e = unpacked(lost)
    return (a + b + c + e) * length


@kernel
def rim_flows(
    outgoing: np.ndarray,
    incoming: np.ndarray,
    table: np.ndarray,
    leaks: np.ndarray,
    p: np.ndarray,
    longest: float,
    least: float,
    totals: np.ndarray,
    first: int,
    last: int,
) -> np.ndarray:
    """Sum each tile's flows to absent states into `totals`, and list those above `least`.

    A row of the list holds the tile, the direction, the flow over `least`, and the ratio of all outflow to
    inflow in that direction. If `longest` is not 0, a flow is summed over all further steps as it falls by
    that ratio, to at most so many times itself.
    """
    found, count, both = np.empty((1024, 4)), 0, np.uint32(len(table) - len(table) // PARTS)
    for t in range(max(first, 0), last):
        mass = load(p, WIDTH * (t + 1))
        a, b, c, e = unpacked(load(leaks, WIDTH * (t + 1)) * mass)
        if a + b + c + e == 0:
            continue
        if count + outgoing.shape[1] > len(found):
            found = np.concatenate((found, found))
        for d in range(outgoing.shape[1]):
            a, b, c, e = unpacked(load(table, outgoing[t, d, 1] ^ both) * mass)
            lost, ratio = a + b + c + e, 0.0
            if lost > (0 if longest else least):
                a, b, c, e = unpacked(load(table, outgoing[t, d, 1] | both) * mass)
                w, x, y, z = unpacked(load(table, incoming[t, d, 1]) * load(p, incoming[t, d, 0]))
                if w + x + y + z > 0:
                    ratio = (a + b + c + e) / (w + x + y + z)
                    lost *= min(ratio / max(1 - ratio, 1e-9), longest) if longest else 1.0
            totals[t] += lost
            if lost > least:
                found[count, 0], found[count, 1], found[count, 2], found[count, 3] = t, d, lost / least, ratio
                count += 1
    return found[:count]


@kernel
def factorise(
    outgoing: np.ndarray,
    table: np.ndarray,
    exits: np.ndarray,
    shift: float,
    up: int,
    down: int,
    pivots: np.ndarray,
    onward: np.ndarray,
    first: int,
    last: int,
) -> None:
    """The reciprocal pivots of the incomplete factorisation. `onward` is scratch, and must come as zeros.

    Directions before `up` raise the key by a tile or more, and those after `down` lower it so. `up` and
    `down` themselves are the steps along the axis.
    """
    start = WIDTH * (first + 1) if first else 0
    passed = 0.0  # the share of what enters the state before that goes on to higher keys
    for t in range(max(first, 0), last):
        here = WIDTH * (t + 1)
        rising, pivot = load(table, 0), load(exits, here) + shift
        for d in range(up + 1):
            rising = rising + load(table, outgoing[t, d, 1])
        for d in range(down + 1, outgoing.shape[1]):
            there = outgoing[t, d, 0]
            if there >= start:
                pivot = pivot - load(table, outgoing[t, d, 1]) * load(onward, there)
        store(pivots, here, pivot)
        store(onward, here, rising)
        falls = outgoing[t, down, 1]
        for lane in range(WIDTH):
            # In exact arithmetic a pivot is at least this, which keeps cancellation from changing its sign.
            inverse = 1 / max(pivots[here + lane] - table[falls + lane] * passed, onward[here + lane] + shift)
            passed = onward[here + lane] * inverse
            pivots[here + lane], onward[here + lane] = inverse, passed


@kernel(fastmath={"contract"})
def sweeps(
    links: np.ndarray,
    table: np.ndarray,
    pivots: np.ndarray,
    up: int,
    down: int,
    b: np.ndarray,
    x: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Solve (D - L) D⁻¹ (D - U) x = b within a block of tiles."""
    start, end = WIDTH * (first + 1) if first else 0, WIDTH * last if last < len(links) else len(x)
    x3 = 0.0
    for t in range(max(first, 0), last):
        here = WIDTH * (t + 1)
        flow, inverse = load(b, here), load(pivots, here)
        for d in range(up):
            there = links[t, d, 0]
            if there >= start:
                flow = flow + load(table, links[t, d, 1]) * load(x, there)
        a0, a1, a2, a3 = unpacked(flow * inverse)
        c0, c1, c2, c3 = unpacked(load(table, links[t, up, 1]) * inverse)
        x0 = a0 + c0 * x3
        x1 = a1 + c1 * x0
        x2 = a2 + c2 * x1
        x3 = a3 + c3 * x2
        store(x, here, packed(x0, x1, x2, x3))
    x0 = 0.0
    for t in range(last - 1, max(first, 0) - 1, -1):
        here = WIDTH * (t + 1)
        flow, inverse = load(table, 0), load(pivots, here)
        for d in range(down + 1, links.shape[1]):
            there = links[t, d, 0]
            if there <= end:
                flow = flow + load(table, links[t, d, 1]) * load(x, there)
        a0, a1, a2, a3 = unpacked(load(x, here) + flow * inverse)
        c0, c1, c2, c3 = unpacked(load(table, links[t, down, 1]) * inverse)
        x3 = a3 + c3 * x0
        x2 = a2 + c2 * x3
        x1 = a1 + c1 * x2
        x0 = a0 + c0 * x1
        store(x, here, packed(x0, x1, x2, x3))


@kernel
def ray_tiles(origins: np.ndarray, shifts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The tiles that those at `origins` reach in up to `lengths` steps of `shifts`, with repeats."""
    keys, count = np.empty(2 * lengths.sum(), dtype=np.int64), 0
    for ray in range(len(origins)):
        for step in range(1, lengths[ray] + 1):
            for lane in (0, WIDTH - 1):
                key = (origins[ray] + lane + step * shifts[ray]) & -WIDTH
                if count < 2 or (key != keys[count - 1] and key != keys[count - 2]):
                    keys[count] = key
                    count += 1
    return keys[:count]


@kernel
def copy_tiles(source: np.ndarray, tiles: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    for k in range(len(tiles)):
        store(target, WIDTH * (places[k] + 1), load(source, WIDTH * (tiles[k] + 1)))


@kernel
def mark_busy(
    links: np.ndarray,
    table: np.ndarray,
    exits: np.ndarray,
    rest: float,
    p: np.ndarray,
    least: float,
    is_busy: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Whether more than `least` flows into each tile, or out of it at its rates plus `rest`."""
    for t in range(max(first, 0), last):
        a, b, c, e = unpacked((load(exits, WIDTH * (t + 1)) + rest) * load(p, WIDTH * (t + 1)))
        if a + b + c + e <= least:
            inflow = load(table, 0)
            for d in range(links.shape[1]):
                inflow = inflow + load(table, links[t, d, 1]) * load(p, links[t, d, 0])
            a, b, c, e = unpacked(inflow)
        is_busy[t] = a + b + c + e > least
