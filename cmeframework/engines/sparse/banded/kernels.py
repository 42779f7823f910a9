"""Stationary laws and implicit steps on a banded generator, for a block of points at once.

Elimination runs from the top state down. Each pivot is the sum of the rates that leave its state, so nothing
is subtracted and the smallest probabilities keep their digits (Grassmann, Taksar and Heyman, 1985).

Time is stepped by the L-stable SDIRK method of order 4 (Hairer and Wanner, Solving Ordinary Differential
Equations II, table IV.6.5). Each lane has its own time and step, so no result depends on its block.

A jump past the top is switched off. The expected number of such jumps bounds the probability at fault.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.engines.sparse.banded.structure import Band, Scales
from cmeframework.simulation.lane_machine import result_of
from cmeframework.simulation.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    at_most,
    get,
    larger,
    less,
    put,
    root,
    smaller,
    splat,
    where,
)
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_GAMMA, _NODES = 0.25, np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1.0])
_TABLEAU = np.array(
    [
        [0, 0, 0, 0],
        [1 / 2, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12],
    ]
)
_ERROR_WEIGHTS = np.array([-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4])
_STAGES = len(_NODES)

_RESCALE_ABOVE = 1e100
_HAZE = 1e-120  # added to every state in a step: subnormal numbers are a hundred times slower
_RIM_SHARE = 8  # the top eighth of a stationary law stands for all that lies beyond it
_TAIL_PER_TOL = 300.0  # the relative error allowed in a step, where the probability is under 1e-5
_INSIDE = 1e-13  # a rate is taken this far inside a step, on the right side of any switch at its ends
_UNSEEN_SHARE = 0.25  # of a rate; interval bounds are about this loose at steps that are otherwise right


class Jobs(NamedTuple):
    """One solve for each row. A step may err by `tols` × √p in a probability p above `floors`."""

    registers: np.ndarray
    tols: np.ndarray
    floors: np.ndarray


class Schedule(NamedTuple):
    """What all jobs share. Without a `start` they begin in the stationary law."""

    start: np.ndarray
    stops: np.ndarray  # increasing, from 0
    outputs: np.ndarray  # each stop's place among the times asked for, or -1
    rows: np.ndarray  # of a law, to which each state adds
    most_steps: int


class Laws(NamedTuple):
    probabilities: np.ndarray  # (times, rows, jobs)
    missing: np.ndarray  # (times, jobs); NaN where a job has failed
    steps: np.ndarray


class _Work(NamedTuple):
    registers: np.ndarray
    matrix: np.ndarray  # row j × width + down + d: the rate from j to j + d; at d = 0, one over the pivot
    leaks: np.ndarray
    scales: np.ndarray  # a row for each stage and term
    law: np.ndarray  # this and the next have one more row, for the jumps past the top
    stage: np.ndarray
    slopes: np.ndarray  # a row for each state and stage
    largest_shapes: np.ndarray


@kernel
def solve(band: Band, scales: Scales, schedule: Schedule, jobs: Jobs, laws: Laws) -> None:
    """Fill in the laws, for a number of jobs that is a multiple of `WIDTH`."""
    size, terms, width = len(schedule.rows), len(scales.is_timed), band.down + band.up + 1
    work = _Work(
        np.empty((jobs.registers.shape[1], WIDTH)),
        np.empty((size * width, WIDTH)),
        np.empty((size, WIDTH)),
        np.empty((_STAGES * terms, WIDTH)),
        np.empty((size + 1, WIDTH)),
        np.empty((size + 1, WIDTH)),
        np.empty(((size + 1) * _STAGES, WIDTH)),
        np.zeros(terms),
    )
    for jump in range(band.starts[size]):
        work.largest_shapes[band.terms[jump]] = max(work.largest_shapes[band.terms[jump]], band.shapes[jump])
    next_stops, clocks = np.empty(WIDTH, dtype=np.int64), np.empty((2, WIDTH))
    for block in range(len(jobs.tols) // WIDTH):
        for register in range(len(work.registers)):
            for lane in range(WIDTH):
                work.registers[register, lane] = jobs.registers[block * WIDTH + lane, register]
        if len(schedule.start):
            for j in range(size + 1):
                put(work.law, j, schedule.start[j])
        else:
            _stationary(band, scales, work)
        _follow(band, scales, schedule, jobs, laws, work, block, next_stops, clocks)


@inner_kernel
def _evaluate_scales(scales: Scales, work: _Work, stage: int, time: Lanes) -> Lanes:
    """Returns where all are valid."""
    put(work.registers, scales.now, time)
    valid = splat(1.0)
    for term in range(len(scales.is_timed)):
        scale = result_of(scales.code, scales.routines[term, 0], work.registers)
        valid *= at_most(0.0, scale) * less(scale, math.inf)
        put(work.scales, stage * len(scales.is_timed) + term, scale)
    return valid


@inner_kernel
def _factorise(band: Band, work: _Work, first_scale: int, leak: Lanes) -> None:
    """Of leak × I - A."""
    matrix, size, width = work.matrix, len(work.leaks), band.down + band.up + 1
    for j in range(size):
        put(work.leaks, j, leak)
        for d in range(width):
            put(matrix, j * width + d, 0.0)
        for jump in range(band.starts[j], band.starts[j + 1]):
            if j + band.offsets[jump] < size:
                row = j * width + band.down + band.offsets[jump]
                put(
                    matrix,
                    row,
                    get(matrix, row) + band.shapes[jump] * get(work.scales, first_scale + band.terms[jump]),
                )
    for j in range(size - 1, -1, -1):
        centre, reach, own_leak = j * width + band.down, min(band.down, j), get(work.leaks, j)
        pivot = own_leak
        for d in range(1, reach + 1):
            pivot += get(matrix, centre - d)
        inverse = 1.0 / pivot
        put(matrix, centre, inverse)
        for u in range(1, min(band.up, j) + 1):
            into = centre - u * width + u  # the rate from j - u to j
            share = get(matrix, into) * inverse
            put(work.leaks, j - u, get(work.leaks, j - u) + share * own_leak)
            for d in range(1, reach + 1):
                put(matrix, into - d, get(matrix, into - d) + share * get(matrix, centre - d))


@inner_kernel(forceinline=True)
def _inflow(band: Band, work: _Work, vector: np.ndarray, j: int) -> Lanes:
    width, total = band.down + band.up + 1, splat(0.0)
    for u in range(min(band.up, j), 0, -1):
        total += get(work.matrix, (j - u) * width + band.down + u) * get(vector, j - u)
    return total


@inner_kernel
def _substitute(band: Band, work: _Work, vector: np.ndarray, factor: Lanes) -> None:
    """Solve in place, for `factor` times the vector."""
    size, width = len(work.leaks), band.down + band.up + 1
    for j in range(size - 1, 0, -1):
        centre = j * width + band.down
        passed = get(vector, j) * get(work.matrix, centre)
        for d in range(1, min(band.down, j) + 1):
            put(vector, j - d, get(vector, j - d) + passed * get(work.matrix, centre - d))
    for j in range(size):
        total = factor * get(vector, j) + _inflow(band, work, vector, j)
        put(vector, j, total * get(work.matrix, j * width + band.down))


@inner_kernel
def _stationary(band: Band, scales: Scales, work: _Work) -> None:
    """NaN unless every state leads to the first."""
    valid, law, factors = _evaluate_scales(scales, work, 0, splat(0.0)), work.law, work.stage
    size, width = len(work.leaks), band.down + band.up + 1
    _factorise(band, work, 0, splat(0.0))
    put(law, 0, where(valid, 1.0, math.nan))
    put(factors, 0, 1.0)
    # Only the states that the next ones draw on are scaled down at once; the others follow afterwards.
    for j in range(1, size):
        value = _inflow(band, work, law, j) * get(work.matrix, j * width + band.down)
        put(law, j, value)
        put(factors, j, 1.0)
        if anywhere(less(_RESCALE_ABOVE, value)):
            factor, first = where(less(_RESCALE_ABOVE, value), 1.0 / value, 1.0), max(j - band.up + 1, 0)
            for i in range(first, j + 1):
                put(law, i, get(law, i) * factor)
            put(factors, first, get(factors, first) * factor)
    factor, total, rim = splat(1.0), splat(0.0), splat(0.0)
    for j in range(size - 1, -1, -1):
        put(law, j, get(law, j) * factor)
        total += get(law, j)
        factor *= get(factors, j)
        if j >= size - max(size // _RIM_SHARE, band.up):
            rim = total
    put(law, size, rim)
    for j in range(size + 1):
        put(law, j, get(law, j) / total)


@inner_kernel
def _step(band: Band, scales: Scales, work: _Work, now: Lanes, step: Lanes) -> Lanes:
    """Leave the new law in `stage`, and the slopes. Returns where the rates are valid."""
    size, terms, leak = len(work.leaks), len(scales.is_timed), 1.0 / (_GAMMA * step)
    valid = splat(1.0)
    for i in range(_STAGES):
        valid *= _evaluate_scales(scales, work, i, (now + _NODES[i] * step) * (1 - _INSIDE))
        has_changed = i == 0
        for row in range(i * terms, (i + 1) * terms if i else 0):
            has_changed |= anywhere(get(work.scales, row) - get(work.scales, row - terms))
        if has_changed:
            _factorise(band, work, i * terms, leak)
        for j in range(size + 1):
            known = get(work.law, j) + _HAZE
            for k in range(i):
                known += _TABLEAU[i, k] * get(work.slopes, j * _STAGES + k)
            put(work.stage, j, known)
            put(work.slopes, j * _STAGES + i, known)
        _substitute(band, work, work.stage, leak)
        blocked = splat(0.0)
        for j in range(max(size - band.up, 0), size):
            for jump in range(band.starts[j], band.starts[j + 1]):
                if j + band.offsets[jump] >= size:
                    scale = get(work.scales, i * terms + band.terms[jump])
                    blocked += band.shapes[jump] * scale * get(work.stage, j)
        put(work.stage, size, get(work.stage, size) + blocked / leak)
        for j in range(size + 1):
            row = j * _STAGES + i
            put(work.slopes, row, (get(work.stage, j) - get(work.slopes, row)) * (1 / _GAMMA))
    return valid


@inner_kernel
def _error(band: Band, work: _Work, step: Lanes, tol: Lanes, floor: Lanes) -> Lanes:
    """Of the last step, over what is allowed. One more solve damps the stiff part of the estimate."""
    size, errors = len(work.leaks), work.leaks
    for j in range(size):
        error = splat(0.0)
        for k in range(_STAGES):
            error += _ERROR_WEIGHTS[k] * get(work.slopes, j * _STAGES + k)
        put(errors, j, error)
    _substitute(band, work, errors, 1.0 / (_GAMMA * step))
    worst, relative = splat(0.0), _TAIL_PER_TOL * tol
    for j in range(size):
        p = larger(larger(get(work.law, j), get(work.stage, j)), 0.0) + floor
        ratio = get(errors, j) / smaller(tol * root(p), relative * p)
        worst = larger(worst, larger(ratio, 0.0 - ratio))
    return worst


@inner_kernel
def _misses_a_change(scales: Scales, work: _Work, now: Lanes, step: Lanes, tol: Lanes) -> Lanes:
    """Where a rate may have a pulse between the stages, or a jump before the first."""
    terms, missed = len(scales.is_timed), splat(0.0)
    put(work.registers, scales.now, now * (1 + _INSIDE) + 1e-300)
    put(work.registers, scales.now + 1, (now + step) * (1 - _INSIDE))
    for term in range(terms):
        if not scales.is_timed[term]:
            continue
        low, high = splat(math.inf), splat(0.0)
        for i in range(_STAGES):
            low, high = (
                smaller(low, get(work.scales, i * terms + term)),
                larger(high, get(work.scales, i * terms + term)),
            )
        first = result_of(scales.code, scales.routines[term, 0], work.registers)
        spread = result_of(scales.code, scales.routines[term, 1], work.registers)
        spread += result_of(scales.code, scales.routines[term, 2], work.registers)
        quarter, half = get(work.scales, term), get(work.scales, 3 * terms + term)
        kink = first - 3.0 * (quarter - half) - get(work.scales, terms + term)
        unseen = larger(larger(kink, 0.0 - kink) - 0.5 * (high - low), 0.0)
        unseen = larger(
            where(less(spread, math.inf), spread - 4.0 * (high - low) - _UNSEEN_SHARE * high, 0.0), unseen
        )
        missed = larger(missed, less(tol, unseen * step * work.largest_shapes[term]))
    return missed * less(1e3 * _INSIDE * now, step)


@inner_kernel
def _follow(
    band: Band,
    scales: Scales,
    schedule: Schedule,
    jobs: Jobs,
    laws: Laws,
    work: _Work,
    block: int,
    next_stops: np.ndarray,
    clocks: np.ndarray,
) -> None:
    """Step each lane from stop to stop. `clocks` holds the lanes' times, and those of their next stops."""
    size, tol, floor = len(work.leaks), get(jobs.tols, block), get(jobs.floors, block)
    wanted = splat(schedule.stops[-1] * 1e-4)
    for lane in range(WIDTH):
        next_stops[lane], clocks[0, lane], clocks[1, lane] = 0, 0.0, 0.0
    for steps in range(schedule.most_steps):
        for lane in range(WIDTH):
            if clocks[0, lane] == clocks[1, lane] and next_stops[lane] < len(schedule.stops):
                _arrive(schedule, laws, work, block * WIDTH + lane, next_stops[lane])
                laws.steps[block * WIDTH + lane] = steps
                is_lost = not math.isfinite(work.law[size, lane])
                next_stops[lane] = len(schedule.stops) if is_lost else next_stops[lane] + 1
                if next_stops[lane] < len(schedule.stops):
                    clocks[1, lane] = schedule.stops[next_stops[lane]]
        now, stop = get(clocks, 0), get(clocks, 1)
        live = less(now, stop)
        if not anywhere(live):
            return
        arrives = at_most(stop - now, 1.1 * wanted)
        step = where(live, where(arrives, stop - now, wanted), 1.0)
        valid = _step(band, scales, work, now, step)
        error = _error(band, work, step, tol, floor)
        error = where(_misses_a_change(scales, work, now, step, tol), larger(error, 16.0), error)
        accepted = live * at_most(error, 1.0)
        for j in range(size + 1):
            put(work.law, j, where(accepted, get(work.stage, j), get(work.law, j)))
        failed = live - live * valid * less(error, math.inf)
        put(work.law, size, where(failed, math.nan, get(work.law, size)))
        put(clocks, 0, where(larger(failed, accepted * arrives), stop, where(accepted, now + step, now)))
        proposed = step * smaller(larger(0.85 / root(root(error)), 0.1), 4.0)
        wanted = where(accepted * arrives, larger(proposed, smaller(wanted, 4.0 * step)), proposed)


@inner_kernel
def _arrive(schedule: Schedule, laws: Laws, work: _Work, job: int, stop: int) -> None:
    time = schedule.outputs[stop]
    if time >= 0:
        for j in range(len(schedule.rows)):
            laws.probabilities[time, schedule.rows[j], job] += work.law[j, job % WIDTH]
        laws.missing[time, job] = abs(work.law[len(schedule.rows), job % WIDTH])
