"""The compiled loop of the simulator.

A propensity that depends on time takes part with a bound over a window of time, and fires with the ratio
of its value to that bound (thinning). The window widens when it is outlived, and narrows at a rejection.

No decision looks at the output times, so they cannot change a path. Nor can the pauses, which come after
a fixed number of a path's own steps.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.simulation.machine import inner_kernel
from cmeframework.simulation.program import Program
from cmeframework.simulation.propensities import (
    INVALID,
    choose,
    fire,
    largest_value,
    narrowest_window,
    refresh,
    shortcut,
)
from cmeframework.simulation.streams import Stream, burst_size, exponential, load, uniform
from cmeframework.tt.compiled import kernel

FINISHED, PAUSED, BAD_PROPENSITY, BAD_EVENT, OVERFLOW, _NO_SHORTCUT = range(6)

_STEPS_PER_CALL = 1 << 20  # some hundredths of a second, after which Python sees a Ctrl-C


class Walkers(NamedTuple):
    """Where each of some paths stands, and its counts at the output times so far."""

    counts: np.ndarray  # (paths, species)
    clocks: np.ndarray
    streams: np.ndarray  # (paths, 4)
    firings: np.ndarray
    recorded: np.ndarray  # (paths, times, species)


@kernel(_nrt=False)
def advance(
    program: Program,
    registers: np.ndarray,
    sums: np.ndarray,
    walkers: Walkers,
    path: int,
    until: float,
    times: np.ndarray,
    output: int,
) -> tuple[int, int]:
    """Take the paths from `path` on to `until`, but stop after a fixed amount of work.

    `times[output:]` are the output times on the way, and then infinity. Returns the first path that is
    not finished, and why.
    """
    work = 0
    while path < len(walkers.clocks) and work < _STEPS_PER_CALL:
        for k in range(program.species):
            registers[k] = walkers.counts[path, k]
        status, steps = _NO_SHORTCUT, 0
        if program.is_plain:
            status, steps = _sprint(program, registers, sums, walkers, path, until, times, output)
        if status == _NO_SHORTCUT:
            status, more = _walk(program, registers, sums, walkers, path, until, times, output)
            steps += more
        for k in range(program.species):
            walkers.counts[path, k] = registers[k]
        if status != FINISHED:
            return path, status
        work += steps + len(times) - output + len(program.shortcuts)
        path += 1
    return path, FINISHED


@inner_kernel
def _sprint(
    program: Program,
    registers: np.ndarray,
    sums: np.ndarray,
    walkers: Walkers,
    path: int,
    until: float,
    times: np.ndarray,
    output: int,
) -> tuple[int, int]:
    """`_walk` for a small, plain network, as far as the shortcuts hold.

    It recomputes every propensity and every count at each step. That leaves no branch to mispredict.
    """
    stream, now = load(walkers.streams[path]), walkers.clocks[path]
    output = _skip_to(now, times, output)
    reactions = len(program.shortcuts)
    status, firings = PAUSED, 0
    while firings < _STEPS_PER_CALL:
        total = 0.0
        for k in range(reactions):
            value = shortcut(program.shortcuts[k], program.table, registers)
            total += value
            sums[k] = total
            if not value >= 0:
                total = math.inf
                break
        if total == math.inf:
            status = _NO_SHORTCUT
            break
        stream, waiting = exponential(stream)
        now += waiting / total
        output = _record(now, times, output, registers, walkers.recorded[path])
        if now > until:
            status = FINISHED
            break
        stream, level = uniform(stream)
        reaction = 0
        for k in range(reactions - 1):
            reaction += sums[k] <= level * total
        for k in range(program.species):
            registers[k] += program.dense_changes[np.uint64(reaction), k]
        firings += 1
    for k in range(reactions):
        sums[k] = 0  # as `_walk` expects the unused part of its tree
    _save(walkers, path, stream, now, firings)
    return status, firings


@inner_kernel
def _walk(
    program: Program,
    registers: np.ndarray,
    sums: np.ndarray,
    walkers: Walkers,
    path: int,
    until: float,
    times: np.ndarray,
    output: int,
) -> tuple[int, int]:
    """Take one path on, with its counts in the registers. Returns why it stopped, and the steps made."""
    stream, now = load(walkers.streams[path]), walkers.clocks[path]
    output = _skip_to(now, times, output)
    timed_row, every_row = len(program.shortcuts), len(program.shortcuts) + 1
    is_timed = program.stale_starts[timed_row] < program.stale_starts[every_row]
    width = 1.0 if is_timed else math.inf
    window_end = now + width

    status, stale, steps, firings = PAUSED, every_row, 0, 0
    while steps < _STEPS_PER_CALL:
        steps += 1
        total = refresh(program, registers, sums, stale, now, window_end)
        if total == INVALID:
            status = BAD_PROPENSITY
        elif total == math.inf and not (is_timed and width > narrowest_window(now)) and status == PAUSED:
            status = OVERFLOW
        if status != PAUSED:
            break

        if total < math.inf:
            stream, waiting = exponential(stream)
            now = min(now + waiting / total, window_end)
            output = _record(now, times, output, registers, walkers.recorded[path])
            if now > until:  # one last look, for a rate that has turned negative in the meantime
                status, stale, now, window_end = FINISHED, timed_row, until, until
                continue
            if now == window_end:
                width *= 4  # and halved below
            else:
                stream, level = uniform(stream)
                reaction = choose(sums, level * total)
                bound = sums[np.uint64(len(sums) // 2 + reaction)]
                fires = bound > 0  # only round-off leads to a propensity of zero
                if is_timed and fires and program.is_timed[reaction]:
                    stream, level = uniform(stream)
                    fires = level * bound < largest_value(program, registers, reaction, now, now)
                if fires:
                    firings += 1
                    if len(program.bursts) and program.bursts[reaction]["mean"] > 0:
                        burst = program.bursts[reaction]
                        stream, size = burst_size(stream, burst["mean"], burst["is_geometric"] != 0)
                        registers[burst["species"]] += size
                    stale = fire(program, registers, reaction)
                    if stale == INVALID:
                        status = BAD_EVENT
                        break
                    continue
        width = max(width / 2, narrowest_window(now))
        stale, window_end = timed_row, now + width

    _save(walkers, path, stream, now, firings)
    return status, steps


@inner_kernel
def _skip_to(now: float, times: np.ndarray, output: int) -> int:
    while times[output] < now:
        output += 1
    return output


@inner_kernel(forceinline=True)
def _record(now: float, times: np.ndarray, output: int, registers: np.ndarray, recorded: np.ndarray) -> int:
    """Write the counts down for the output times before `now`, and return the position of the next one."""
    while times[np.uint64(output)] < now:
        for k in range(recorded.shape[1]):
            recorded[output, k] = registers[k]
        output += 1
    return output


@inner_kernel
def _save(walkers: Walkers, path: int, stream: Stream, now: float, firings: int) -> None:
    words = walkers.streams[path]
    words[0], words[1], words[2], words[3] = stream
    walkers.clocks[path] = now
    walkers.firings[path] += firings
