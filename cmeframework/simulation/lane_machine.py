"""The register machine on lanes: each register holds a value for each path of a block."""

import math

import numpy as np

from cmeframework.model.counts import RELATIVE_ROUNDING
from cmeframework.model.formula.tree import LARGEST_EXACT
from cmeframework.model.propensities import ROUND_OFF
from cmeframework.simulation.lane_program import GEOMETRIC, LaneProgram
from cmeframework.simulation.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    at_most,
    equal,
    floor,
    get,
    larger,
    less,
    logarithm,
    put,
    splat,
    uniforms,
    where,
)
from cmeframework.simulation.machine import Op, inner_kernel, operate


@inner_kernel(forceinline=True)
def execute(code: np.ndarray, start: int, stop: int, registers: np.ndarray) -> None:
    for line in range(start, stop):
        step = code[np.uint64(line)]
        if step["op"] == Op.MUL:
            put(registers, step["target"], get(registers, step["a"]) * get(registers, step["b"]))
        elif step["op"] == Op.ADD:
            put(registers, step["target"], get(registers, step["a"]) + get(registers, step["b"]))
        else:
            _rarer(step, registers)


@inner_kernel
def _rarer(step: np.void, registers: np.ndarray) -> None:
    op, target, a, b = step["op"], step["target"], get(registers, step["a"]), get(registers, step["b"])
    if op == Op.DIV:
        put(registers, target, a / b)
    elif op == Op.SUB:
        put(registers, target, a - b)
    elif op == Op.POW and not anywhere(b - 2.0):
        put(registers, target, a * a)
    elif op == Op.MIN:
        put(registers, target, where(larger(at_most(a, b), 1.0 - equal(a, a)), a, b))
    elif op == Op.MAX:
        put(registers, target, where(larger(at_most(b, a), 1.0 - equal(a, a)), a, b))
    elif op == Op.LT:
        put(registers, target, less(a, b))
    elif op == Op.LE:
        put(registers, target, at_most(a, b))
    elif op == Op.SELECT:
        put(registers, target, where(a, b, get(registers, step["c"])))
    else:
        for lane in range(WIDTH):
            x, y, z = registers[step["a"], lane], registers[step["b"], lane], registers[step["c"], lane]
            registers[target, lane] = operate(op, x, y, z)


@inner_kernel
def result_of(code: np.ndarray, routine: np.void, registers: np.ndarray) -> Lanes:
    execute(code, routine["start"], routine["stop"], registers)
    return get(registers, routine["result"])


@inner_kernel(forceinline=True)
def passes(guard: np.void, registers: np.ndarray) -> Lanes:
    return at_most(guard["least"], guard["sign"] * get(registers, guard["species"]))


@inner_kernel(forceinline=True)
def guarded(program: LaneProgram, reaction: int, rate: Lanes, registers: np.ndarray) -> Lanes:
    """The rate where the reaction can fire, and 0 elsewhere."""
    for entry in range(
        program.guard_starts[np.uint64(reaction)], program.guard_starts[np.uint64(reaction + 1)]
    ):
        rate = where(passes(program.guards[entry], registers), rate, 0.0)
    return rate


@inner_kernel
def invalid_rates(program: LaneProgram, registers: np.ndarray) -> Lanes:
    """Where a propensity is not finite, or is negative by more than its round-off."""
    valid = splat(1.0)
    for reaction in range(len(program.rates)):
        rate = result_of(program.code, program.routines[reaction, 0], registers)
        rate = guarded(program, reaction, rate, registers)
        slack = larger(ROUND_OFF * result_of(program.code, program.routines[reaction, 1], registers), 0.0)
        valid *= less(rate, math.inf) * at_most(0.0, rate + slack)
    return 1.0 - valid


@inner_kernel
def apply_events(program: LaneProgram, registers: np.ndarray, fired: Lanes, pending: np.ndarray) -> Lanes:
    """Let the state events act where a reaction has fired. Returns where one gives no count."""
    invalid = splat(0.0)
    for k in range(len(program.event_species)):  # all new counts are worked out before any is assigned
        holds = where(result_of(program.code, program.event_routines[k, 0], registers), fired, 0.0)
        put(pending, k, -1.0)
        if anywhere(holds):
            value = result_of(program.code, program.event_routines[k, 1], registers)
            count = floor(value + 0.5)
            whole = at_most(larger(value - count, count - value), RELATIVE_ROUNDING * larger(count, 1.0))
            invalid += holds * (1.0 - whole * at_most(0.0, count) * at_most(count, LARGEST_EXACT))
            put(pending, k, where(holds, count, -1.0))
    if not anywhere(invalid):
        for k in range(len(program.event_species)):
            species, count = program.event_species[k], get(pending, k)
            put(registers, species, where(less(count, 0.0), get(registers, species), count))
    return invalid


@inner_kernel
def add_burst(
    burst: np.void, registers: np.ndarray, fired: Lanes, streams: np.ndarray, spare: np.ndarray
) -> None:
    """Draw the size of a burst by inversion."""
    level, mean = uniforms(streams, 0)[0], registers[burst["mean"], 0]
    if mean <= 0:
        return
    if burst["law"] == GEOMETRIC:
        size = floor(logarithm(level) / -math.log1p(1 / mean))
    else:
        put(spare, 0, level * fired)
        for lane in range(WIDTH):
            if spare[0, lane]:
                spare[0, lane] = _poisson(spare[0, lane], mean)
        size = get(spare, 0)
    put(registers, burst["species"], get(registers, burst["species"]) + fired * size)


@inner_kernel
def _poisson(level: float, mean: float) -> float:
    """The sizes take their shares of the unit interval from the mode outwards, in turns."""
    low = high = np.floor(mean)
    below = above = math.exp(low * math.log(mean) - mean - math.lgamma(low + 1))
    level -= above
    while level > 0 and above > 0:
        below, low = below * low / mean, low - 1
        if level <= below:
            return low
        above, high = above * mean / (high + 1), high + 1
        level -= below + above
    return high
