"""Gillespie's direct method for a block of paths at once, with rates that may be tilted towards a target.

A tilted reaction fires at f × a in place of a, where f is set after each step from the path's counts and
time. The likelihood ratio of the path is then exp(∫ (Σ f a - Σ a) dt) over the product of f at its firings.

A propensity that depends on time is thinned from a bound over a window, as in `gillespie`. The tilt then
acts on the bound, so that the integral is known.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.simulation.assembler import NOW, WINDOW_END
from cmeframework.simulation.lane_machine import (
    add_burst,
    apply_events,
    execute,
    guarded,
    invalid_rates,
    passes,
    result_of,
)
from cmeframework.simulation.lane_program import LaneProgram
from cmeframework.simulation.lanes import (
    Lanes,
    anywhere,
    at_most,
    get,
    larger,
    less,
    logarithm,
    put,
    smaller,
    splat,
    uniforms,
    where,
)
from cmeframework.simulation.machine import inner_kernel

FINISHED, OUT_OF_WORK, BAD_PROPENSITY, BAD_EVENT = range(4)
LOG_WEIGHT, CULPRIT, _SPARE = range(3)  # rows of `Block.rows`

_LARGEST_TILT = 1e9  # so that a product of _FOLD of them is a double
_FOLD = 15  # a product of one more tilts than this stays within the range of doubles
# A path that has fired this many times as often as its first rates suggest may be exploding. Each time that
# its firings double, it goes on with the chance _SURVIVAL, which keeps the expected work finite.
_PATIENCE, _SURVIVAL = 100.0, 0.4


class Tilt(NamedTuple):
    """f = max(1 + gains @ residuals, floors), residuals = offsets + drifts (t - origin) - weights @ x."""

    origin: float
    offsets: np.ndarray  # empty for no tilt
    drifts: np.ndarray
    weights: np.ndarray  # (residuals, species)
    gains: np.ndarray  # (reactions, residuals)
    floors: np.ndarray


class Block(NamedTuple):
    """The working memory of a walk. Each array has rows of lanes."""

    registers: np.ndarray  # they start with the counts
    rows: np.ndarray  # three, and one more for each assignment of a state event
    sums: np.ndarray  # a row for each reaction
    factors: np.ndarray  # likewise
    residuals: np.ndarray


@inner_kernel
def walk(
    program: LaneProgram,
    block: Block,
    tilt: Tilt,
    streams: np.ndarray,
    start: float,
    until: float,
    patience: float,
    most_steps: float,
) -> tuple[int, int]:
    """Take the counts from `start` to `until`, and add to their log weights. Returns a status and the steps.

    No path is suspected of exploding before `patience` steps. After a fault, the row `CULPRIT` marks a lane.
    """
    registers, log_weight = block.registers, get(block.rows, LOG_WEIGHT)
    is_timed, is_tilted = False, len(tilt.offsets) > 0
    for reaction in range(len(program.rates)):
        is_timed |= program.is_timed[reaction]
    now = where(less(-math.inf, log_weight), start, until)
    width, tilts, allowance = splat(until - start), splat(1.0), splat(patience)
    status, steps, next_check = FINISHED, 0, patience
    while True:
        live = less(now, until)
        if not anywhere(live):
            break
        if steps >= most_steps:
            status = OUT_OF_WORK
            break
        end = splat(until)
        if is_timed:
            end = smaller(now + width, until)
            put(registers, program.species + NOW, now)
            put(registers, program.species + WINDOW_END, end)
        total, plain, lowest = _rates(program, block, tilt, now)
        moving = live * less(total, math.inf)
        if anywhere(live - moving * at_most(0.0, lowest)):
            put(block.rows, CULPRIT, live * invalid_rates(program, registers))
            if anywhere(get(block.rows, CULPRIT)):
                status = BAD_PROPENSITY
                break
            if is_timed:  # without a bound, wait for a narrower window; the narrowest is stepped over
                end = where(larger(moving, at_most(width, _narrowest(now))), end, now)
            else:  # the sum of the rates overflows, so the path has exploded
                log_weight = where(live - moving, -math.inf, log_weight)
        total, plain = where(moving, total, 0.0), where(moving, plain, 0.0)
        if steps == 0:
            allowance = larger(_PATIENCE * (until - start) * total, patience)

        waiting, level = uniforms(streams, 0)
        arrival = now + (0.0 - logarithm(waiting)) / total
        proposes, later = less(arrival, end), smaller(arrival, end)
        log_weight += (total - plain) * (later - now)
        outlived, now = less(now, later) - proposes, later
        if is_timed:
            put(registers, program.species + NOW, now)
        fired, factor = _fire(program, block, where(proposes, level * total, math.inf), is_tilted, streams)
        steps += 1
        if is_tilted:
            tilts *= where(proposes, factor, 1.0)
            if steps & _FOLD == 0:
                log_weight, tilts = log_weight - logarithm(tilts), splat(1.0)
        if is_timed:
            width = larger(width * where(fired, 1.0, where(outlived, 2.0, 0.5)), _narrowest(now))
        if len(program.event_species):
            put(block.rows, CULPRIT, apply_events(program, registers, fired, block.rows[_SPARE + 1 :]))
            if anywhere(get(block.rows, CULPRIT)):
                status = BAD_EVENT
                break
        for entry in range(len(program.walls)):
            inside = passes(program.walls[entry], registers)
            log_weight, now = where(inside, log_weight, -math.inf), where(inside, now, until)
        if steps >= next_check:
            suspect, next_check = less(now, until) * at_most(allowance, steps), 2.0 * steps
            ends = suspect * less(_SURVIVAL, uniforms(streams, 0)[0])
            log_weight = where(ends, -math.inf, log_weight - suspect * math.log(_SURVIVAL))
            now = where(ends, until, now)
    put(block.rows, LOG_WEIGHT, log_weight - logarithm(tilts))
    return status, steps


@inner_kernel(forceinline=True)
def _narrowest(now: Lanes) -> Lanes:
    return 1e-13 * now + 1e-300  # a few hundred steps of a double


@inner_kernel(forceinline=True)
def _rates(program: LaneProgram, block: Block, tilt: Tilt, now: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in the running sums of the tilted rates. Returns their total, the plain one and the least rate."""
    registers = block.registers
    execute(program.code, 0, program.leading, registers)
    for k in range(len(tilt.offsets)):
        residual = tilt.offsets[k] + tilt.drifts[k] * (now - tilt.origin)
        for species in range(program.species):
            residual -= tilt.weights[k, species] * get(registers, species)
        put(block.residuals, k, residual)
    total, excess, lowest = splat(0.0), splat(0.0), splat(0.0)
    for reaction in range(len(program.rates)):
        rate = guarded(program, reaction, get(registers, program.rates[reaction]), registers)
        lowest, rate = smaller(rate, lowest), larger(0.0, rate)
        if len(tilt.offsets):
            factor = splat(1.0)
            for k in range(len(tilt.offsets)):
                factor += tilt.gains[reaction, k] * get(block.residuals, k)
            factor = smaller(larger(factor, tilt.floors[reaction]), _LARGEST_TILT)
            put(block.factors, reaction, factor)
            excess += rate * (factor - 1.0)
            rate *= factor
        total += rate
        put(block.sums, reaction, total)
    return total, total - excess, lowest


@inner_kernel(forceinline=True)
def _fire(
    program: LaneProgram, block: Block, level: Lanes, is_tilted: bool, streams: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Fire the reaction at which the running sum passes `level`. Returns where one did, and its tilt."""
    registers, factor, earlier, lower = block.registers, splat(0.0), splat(0.0), splat(0.0)
    rejected = splat(0.0)
    for reaction in range(len(program.rates)):  # all are chosen before the counts change
        upper = get(block.sums, reaction)
        reached = less(level, upper)
        chosen, earlier = reached - earlier, reached
        own = get(block.factors, reaction) if is_tilted else splat(1.0)
        factor += chosen * own
        if program.is_timed[reaction] and anywhere(chosen):
            value = result_of(program.code, program.routines[reaction, 0], registers)
            accepted = chosen * less(level - lower, value * own)
            rejected, chosen = rejected + chosen - accepted, accepted
        put(block.sums, reaction, chosen)
        lower = upper
    for reaction in range(len(program.rates)):
        chosen = get(block.sums, reaction)
        for entry in range(program.change_starts[reaction], program.change_starts[np.uint64(reaction + 1)]):
            change = program.changes[entry]
            put(registers, change["species"], get(registers, change["species"]) + change["step"] * chosen)
        if program.bursts[reaction]["law"] and anywhere(chosen):
            add_burst(program.bursts[reaction], registers, chosen, streams, block.rows[_SPARE:])
    return earlier - rejected, factor
