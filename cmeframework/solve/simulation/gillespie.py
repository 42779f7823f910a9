"""The compiled loop of the simulator.

The propensities are the leaves of a binary tree of sums, so that choosing a reaction and updating one
both take log(reactions) steps, and no sum drifts. A propensity that depends on time has a bound over a
window of time as its leaf, and fires with the ratio of its value to that bound (thinning).

No decision looks at the output times, so they cannot change a path.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.model.counts import RELATIVE_ROUNDING
from cmeframework.model.propensities import _ROUND_OFF as ROUND_OFF
from cmeframework.model.tree import LARGEST_EXACT
from cmeframework.solve.simulation.assembler import NOW, WINDOW_END
from cmeframework.solve.simulation.machine import run
from cmeframework.solve.simulation.program import BOUND, MAGNITUDE, TABLE_SIZE, VALUE, Program
from cmeframework.tt.compiled import kernel

FINISHED, PAUSED, BAD_PROPENSITY, BAD_EVENT, OVERFLOW = range(5)

_STEPS_PER_CALL = 1 << 20
_NARROWEST_WINDOW = 1e-13  # relative to the time


class Walkers(NamedTuple):
    """Where each of some paths stands."""

    counts: np.ndarray  # (paths, species)
    clocks: np.ndarray
    streams: np.ndarray  # (paths, 4): the state of each path's own random numbers
    firings: np.ndarray


@kernel
def advance(
    program: Program,
    registers: np.ndarray,
    tree: np.ndarray,
    walkers: Walkers,
    path: int,
    until: float,
    times: np.ndarray,
    recorded: np.ndarray,
    column: int,
) -> tuple[int, int]:
    """Take the paths from `path` on to `until`, and stop early after a fixed amount of work.

    The counts at `times`, which end with infinity, go to `recorded[:, column:]`. Returns the first path
    that is not finished, and why.
    """
    work = 0
    while path < len(walkers.clocks) and work < _STEPS_PER_CALL:
        status, steps = _walk(program, registers, tree, walkers, path, until, times, recorded, column)
        if status != FINISHED:
            return path, status
        work += steps + len(times) + len(program.shortcuts)
        path += 1
    return path, FINISHED


@kernel(inline="always")
def _walk(
    program: Program,
    registers: np.ndarray,
    tree: np.ndarray,
    walkers: Walkers,
    path: int,
    until: float,
    times: np.ndarray,
    recorded: np.ndarray,
    column: int,
) -> tuple[int, int]:
    species, reactions, leaves = walkers.counts.shape[1], len(program.shortcuts), len(tree) // 2
    timed_row, every_row = reactions, reactions + 1
    for k in range(species):
        registers[k] = walkers.counts[path, k]
    stream = (
        walkers.streams[path, 0],
        walkers.streams[path, 1],
        walkers.streams[path, 2],
        walkers.streams[path, 3],
    )
    now = walkers.clocks[path]
    output = 0
    while times[output] < now:
        output += 1

    is_timed = program.stale_starts[timed_row] < program.stale_starts[every_row]
    width = 1.0 if is_timed else math.inf
    window_end = now + width
    status, stale, steps, firings = PAUSED, every_row, 0, 0
    while steps < _STEPS_PER_CALL:
        steps += 1
        if not _refresh(program, registers, tree, stale, species, now, window_end):
            status = BAD_PROPENSITY
            break
        if status == FINISHED:
            break
        if tree[1] < math.inf:
            stream, waiting = _uniform(stream)
            stream, choice = _uniform(stream)
            candidate = now - math.log(waiting) / tree[1]
            now = min(candidate, window_end)
            while times[output] < now:
                for k in range(species):
                    recorded[path, column + output, k] = registers[k]
                output += 1
            if now > until:  # one last look, for a rate that has turned negative in the meantime
                status, stale, now, window_end = FINISHED, timed_row, until, until
                continue
            if candidate >= window_end:
                width *= 4  # and halved below
            else:
                reaction = _choose(tree, choice)
                fires = tree[leaves + reaction] > 0  # only round-off leads to an empty leaf
                if is_timed and fires and program.is_timed[reaction]:
                    stream, choice = _uniform(stream)
                    value = propensity(program, registers, reaction, species, now, now)
                    fires = choice * tree[leaves + reaction] < value
                if fires:
                    firings += 1
                    stale = _fire(program, registers, reaction)
                    if stale < 0:
                        status = BAD_EVENT
                        break
                    continue
        elif width <= _narrowest(now) or not is_timed:
            status = OVERFLOW
            break
        width = max(width / 2, _narrowest(now))
        stale, window_end = timed_row, now + width

    for k in range(species):
        walkers.counts[path, k] = registers[k]
    for k in range(4):
        walkers.streams[path, k] = stream[k]
    walkers.clocks[path] = now
    walkers.firings[path] += firings
    return status, steps


@kernel(inline="always")
def _narrowest(now: float) -> float:
    return _NARROWEST_WINDOW * now + 1e-300


@kernel(inline="always")
def _uniform(stream: tuple) -> tuple[tuple, float]:
    """The next state of xoshiro256+ (Blackman and Vigna, 2021), and a number strictly between 0 and 1."""
    a, b, c, d = stream
    bits = np.int64((a + d) >> np.uint64(12))
    c, d = c ^ a, d ^ b
    following = (a ^ d, b ^ c, c ^ (b << np.uint64(17)), (d << np.uint64(45)) | (d >> np.uint64(19)))
    return following, (bits + 0.5) * 2.0**-52


@kernel(inline="always")
def _choose(tree: np.ndarray, uniform: float) -> int:
    leaves = len(tree) // 2
    rest, node = uniform * tree[1], 1
    while node < leaves:
        left = tree[np.uint64(2 * node)]
        goes_right = rest >= left
        rest -= left * goes_right
        node = 2 * node + goes_right
    return node - leaves


@kernel(inline="always")
def _refresh(
    program: Program, x: np.ndarray, tree: np.ndarray, row: int, species: int, now: float, window_end: float
) -> bool:
    """Recompute one list of stale propensities, and the sums above them. False if one is not valid."""
    for entry in range(program.stale_starts[np.uint64(row)], program.stale_starts[np.uint64(row + 1)]):
        reaction = program.stale[entry]
        form = program.shortcuts[reaction]
        value = (
            form["scale"]
            * (x[form["first"]] + form["first_shift"])
            * (x[form["second"]] + form["second_shift"])
        )
        value *= program.table[np.uint64(form["offset"] + min(np.int64(x[form["tabulated"]]), TABLE_SIZE))]
        if not 0 <= value < math.inf:
            value = propensity(program, x, np.int64(reaction), species, now, window_end)
            if value < 0:
                return False
        node = np.uint64(len(tree) // 2 + reaction)
        tree[node] = value
        while node > np.uint64(1):
            value += tree[node ^ np.uint64(1)]
            node >>= np.uint64(1)
            tree[node] = value
    return True


@kernel
def propensity(
    program: Program, registers: np.ndarray, reaction: int, species: int, now: float, window_end: float
) -> float:
    """The largest that a propensity can be from `now` to `window_end`, or -1 if it is not valid now."""
    for entry in range(program.change_starts[reaction], program.change_starts[reaction + 1]):
        if registers[program.changes[entry]["species"]] + program.changes[entry]["step"] < 0:
            return 0.0
    registers[species + NOW], registers[species + WINDOW_END] = now, window_end
    value = run(program.code, program.routines[reaction, VALUE], registers)
    if not math.isfinite(value):
        return -1.0
    if value < 0 and -value > ROUND_OFF * run(program.code, program.routines[reaction, MAGNITUDE], registers):
        return -1.0
    if program.is_timed[reaction] and window_end > now:
        bound = run(program.code, program.routines[reaction, BOUND], registers)
        if bound < math.inf:
            return max(bound, 0.0)
        if window_end - now > 2 * _narrowest(now):
            return math.inf
    return max(value, 0.0)


@kernel(inline="always")
def _fire(program: Program, registers: np.ndarray, reaction: int) -> int:
    """Change the counts, and return the row of the stale propensities; -1 if an event gives no count."""
    for entry in range(
        program.change_starts[np.uint64(reaction)], program.change_starts[np.uint64(reaction + 1)]
    ):
        registers[program.changes[entry]["species"]] += program.changes[entry]["step"]
    return _apply_events(program, registers, reaction) if len(program.event_species) else reaction


@kernel
def _apply_events(program: Program, registers: np.ndarray, reaction: int) -> int:
    assignments = len(program.event_species)
    pending = len(registers) - assignments  # all new counts are worked out before any is assigned
    for k in range(assignments):
        registers[pending + k] = -1.0
        if run(program.code, program.event_routines[k, 0], registers) != 0:
            value = run(program.code, program.event_routines[k, 1], registers)
            count = np.floor(value + 0.5)
            if not (
                0 <= count <= LARGEST_EXACT and abs(value - count) <= RELATIVE_ROUNDING * max(count, 1.0)
            ):
                return -1
            registers[pending + k] = count
    stale = reaction
    for k in range(assignments):
        if registers[pending + k] >= 0:
            registers[program.event_species[k]] = registers[pending + k]
            stale = len(program.shortcuts) + 1
    return stale
