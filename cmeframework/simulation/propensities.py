"""Compiled upkeep of the propensities of one path: computing them, choosing by them, and firing.

`sums` is a binary tree whose leaves, in its second half, are the propensities. So a choice or an update
takes log(reactions) steps, and no sum drifts.
"""

import math

import numpy as np

from cmeframework.model.counts import RELATIVE_ROUNDING
from cmeframework.model.formula.tree import LARGEST_EXACT
from cmeframework.model.propensities import ROUND_OFF
from cmeframework.simulation.assembler import NOW, WINDOW_END
from cmeframework.simulation.machine import inner_kernel, run
from cmeframework.simulation.program import BOUND, MAGNITUDE, TABLE_SIZE, VALUE, Program

INVALID = -1


def new_sums(reactions: int) -> np.ndarray:
    return np.zeros(2 << max(reactions - 1, 0).bit_length())


@inner_kernel
def narrowest_window(now: float) -> float:
    return 1e-13 * now + 1e-300


@inner_kernel(forceinline=True)
def refresh(
    program: Program, registers: np.ndarray, sums: np.ndarray, row: int, now: float, window_end: float
) -> float:
    """Recompute one row of stale propensities. Returns the sum of all, or `INVALID`."""
    leaves = len(sums) // 2
    # Unsigned indices spare the test for a negative one.
    for entry in range(program.stale_starts[np.uint64(row)], program.stale_starts[np.uint64(row + 1)]):
        reaction = np.int64(program.stale[entry])
        value = shortcut(program.shortcuts[reaction], program.table, registers)
        if not 0 <= value < math.inf:
            value = largest_value(program, registers, reaction, now, window_end)
            if value == INVALID:
                return INVALID
        node = np.uint64(leaves + reaction)
        sums[node] = value
        while node > np.uint64(1):
            value += sums[node ^ np.uint64(1)]
            node >>= np.uint64(1)
            sums[node] = value
    return sums[1] + 0.0  # not -0, which would make the waiting time negative


@inner_kernel(forceinline=True)
def shortcut(form: np.void, table: np.ndarray, x: np.ndarray) -> float:
    """A propensity by its record of `SHORTCUT`. Only a finite value that is not negative can be trusted."""
    value = (
        form["scale"] * (x[form["first"]] + form["first_shift"]) * (x[form["second"]] + form["second_shift"])
    )
    if form["offset"]:
        value *= table[np.uint64(form["offset"] + min(np.int64(x[form["tabulated"]]), TABLE_SIZE))]
    return value


@inner_kernel
def largest_value(
    program: Program, registers: np.ndarray, reaction: int, now: float, window_end: float
) -> float:
    """A bound on a propensity from `now` to `window_end`, exact if they are equal, or else `INVALID`."""
    for entry in range(program.change_starts[reaction], program.change_starts[reaction + 1]):
        if registers[program.changes[entry]["species"]] + program.changes[entry]["step"] < 0:
            return 0.0
    registers[program.species + NOW], registers[program.species + WINDOW_END] = now, window_end
    value = run(program.code, program.routines[reaction, VALUE], registers)
    if not math.isfinite(value):
        return INVALID
    if value < 0 and -value > ROUND_OFF * run(program.code, program.routines[reaction, MAGNITUDE], registers):
        return INVALID
    if program.is_timed[reaction] and window_end > now:
        bound = run(program.code, program.routines[reaction, BOUND], registers)
        if bound < math.inf:
            return max(bound, 0.0)
        if window_end - now > 2 * narrowest_window(now):
            return math.inf
    return max(value, 0.0)


@inner_kernel(forceinline=True)
def choose(sums: np.ndarray, level: float) -> int:
    """The reaction at which the running sum of the propensities passes `level`."""
    node, leaves = 1, len(sums) // 2
    while node < leaves:
        left = sums[np.uint64(2 * node)]
        goes_right = level >= left
        level -= left * goes_right
        node = 2 * node + goes_right
    return node - leaves


@inner_kernel(forceinline=True)
def fire(program: Program, registers: np.ndarray, reaction: int) -> int:
    """Change the counts. Returns the row of stale propensities, or `INVALID` if an event gives no count."""
    for entry in range(program.change_starts[reaction], program.change_starts[reaction + 1]):
        registers[program.changes[entry]["species"]] += program.changes[entry]["step"]
    return _apply_events(program, registers, reaction) if len(program.event_species) else reaction


@inner_kernel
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
                return INVALID
            registers[pending + k] = count
    stale = reaction
    for k in range(assignments):
        if registers[pending + k] >= 0:
            registers[program.event_species[k]] = registers[pending + k]
            stale = len(program.shortcuts) + 1
    return stale
