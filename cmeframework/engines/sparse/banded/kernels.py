"""Stationary laws and implicit steps on a banded generator, for a block of points at once.

Time is stepped by the L-stable SDIRK method of order 4 (Hairer and Wanner, Solving Ordinary Differential
Equations II, table IV.6.5). Each lane has its own time and step, so no result depends on its block.

A jump past the top is switched off. The expected number of such jumps bounds the probability at fault.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.engines.sparse.banded.blocks import BLOCK, load, store, zero_rows
from cmeframework.engines.sparse.banded.elimination import (
    balance_in_logs,
    balanced,
    factorise,
    margin,
    scale_of,
    stride,
    substitute,
)
from cmeframework.engines.sparse.banded.structure import Band, Scales
from cmeframework.engines.sparse.sdirk import ERROR_WEIGHTS, GAMMA, KNOWN_WEIGHTS, NODES, STAGES
from cmeframework.simulation.lane_machine import result_of
from cmeframework.simulation.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    at_most,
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

_RESCALE_ABOVE = 1e100
_HAZE = 1e-120  # added to every state in a step: subnormal numbers are a hundred times slower
_RIM_SHARE = 8
_TAIL_PER_TOL = 300.0  # the relative error allowed in a step, where the probability is under 1e-5
_INSIDE = 1e-13  # a rate is taken this far inside a step, on the right side of any switch at its ends
_UNSEEN_SHARE = 0.25  # of a rate; interval bounds are about this loose at steps that are otherwise right


class Jobs(NamedTuple):
    """One solve for each row. A step may err by `tols` × √p in a probability p above `floors`."""

    registers: np.ndarray
    own_scales: np.ndarray
    tols: np.ndarray
    floors: np.ndarray


class Schedule(NamedTuple):
    """What all jobs share. Without a `start` they begin in the stationary law."""

    start: np.ndarray
    stops: np.ndarray  # increasing, from 0
    outputs: np.ndarray  # each stop's place among the times asked for, or -1
    rows: np.ndarray  # of a law, to which each state adds; negative for none
    most_steps: int


class Laws(NamedTuple):
    probabilities: np.ndarray  # (times, rows, jobs)
    missing: np.ndarray  # (times, jobs); NaN where a job has failed
    steps: np.ndarray


class _Work(NamedTuple):
    registers: np.ndarray
    matrix: np.ndarray
    scales: np.ndarray  # a row for each stage and term, and the jumps' own
    vectors: np.ndarray  # the law and then the stages, each with its margins
    blocked: np.ndarray  # for each of those, the jumps past the top
    largest_shapes: np.ndarray


@kernel
def solve(band: Band, scales: Scales, schedule: Schedule, jobs: Jobs, laws: Laws) -> None:
    """Fill in the laws, for a number of jobs that is a multiple of `BLOCK`."""
    size, work = len(schedule.rows), _new_work(band, scales, jobs, len(schedule.stops) > 1)
    for jump in range(band.starts[size]):
        term = band.terms[jump]
        if term >= 0:
            work.largest_shapes[term] = max(work.largest_shapes[term], band.shapes[jump])
    next_stops, clocks = np.empty(BLOCK, dtype=np.int64), np.empty((3, BLOCK))
    for block in range(len(jobs.tols) // BLOCK):
        _take_block(jobs, block, work)
        if len(schedule.start):
            for j in range(size):
                store(work.vectors, _first(band, 0) + j, schedule.start[j])
            store(work.blocked, 0, schedule.start[size])
        else:
            _stationary(band, scales, work)
        _follow(band, scales, schedule, jobs, laws, work, block, next_stops, clocks)


@kernel
def log_stationary(band: Band, scales: Scales, jobs: Jobs) -> np.ndarray:
    """The logarithms (jobs, states) of stationary laws but for a constant each: slower, and of any depth."""
    work, logs = _new_work(band, scales, jobs, False), np.empty((len(jobs.tols), len(band.starts) - 1))
    for block in range(len(logs) // BLOCK):
        _take_block(jobs, block, work)
        _evaluate_scales(scales, work, 0, splat(0.0))
        factorise(band, work.scales, 0, splat(0.0), work.matrix)
        for lane in range(BLOCK):
            balance_in_logs(band, work.matrix, lane, logs[block * BLOCK + lane])
    return logs


@kernel
def rim_states(band: Band) -> int:
    """So many top states of a stationary law stand for all beyond it. No other has a blocked jump."""
    size = len(band.starts) - 1
    least = max(size // _RIM_SHARE, 1)
    for j in range(max(size - band.up, 0), size - least):
        for jump in range(band.starts[j], band.starts[j + 1]):
            if j + band.offsets[jump] >= size:
                return size - j
    return least


@kernel
def _new_work(band: Band, scales: Scales, jobs: Jobs, is_over_time: bool) -> _Work:
    terms = len(scales.is_timed)
    return _Work(
        np.empty((jobs.registers.shape[1], WIDTH)),
        zero_rows((len(band.starts) - 1 + 2 * margin(band)) * stride(band)),
        zero_rows(STAGES * terms + jobs.own_scales.shape[1]),
        zero_rows(_first(band, STAGES + 1 if is_over_time else 2)),
        zero_rows(STAGES + 1),
        np.zeros(terms),
    )


@inner_kernel
def _take_block(jobs: Jobs, block: int, work: _Work) -> None:
    for register in range(len(work.registers)):
        for lane in range(WIDTH):
            work.registers[register, lane] = jobs.registers[block * BLOCK + lane % BLOCK, register]
    for lane in range(BLOCK):
        for k in range(jobs.own_scales.shape[1]):
            work.scales[len(work.scales) - 1 - k, lane] = jobs.own_scales[block * BLOCK + lane, k]


@inner_kernel(forceinline=True)
def _first(band: Band, vector: int) -> int:
    """The row of its first state."""
    return margin(band) + vector * (len(band.starts) - 1 + margin(band))


@inner_kernel
def _evaluate_scales(scales: Scales, work: _Work, stage: int, time: Lanes) -> Lanes:
    """Returns where all are valid."""
    put(work.registers, scales.now, time)
    valid = splat(1.0)
    for term in range(len(scales.is_timed)):
        scale = result_of(scales.code, scales.routines[term, 0], work.registers)
        valid *= at_most(0.0, scale) * less(scale, math.inf)
        store(work.scales, stage * len(scales.is_timed) + term, scale)
    return valid


@inner_kernel
def _stationary(band: Band, scales: Scales, work: _Work) -> None:
    """NaN unless every state leads to the first."""
    valid, vectors, size = _evaluate_scales(scales, work, 0, splat(0.0)), work.vectors, len(band.starts) - 1
    law, factors = _first(band, 0), _first(band, 1)
    factorise(band, work.scales, 0, splat(0.0), work.matrix)
    store(vectors, law, where(valid, 1.0, math.nan))
    store(vectors, factors, 1.0)
    # Only the states that the next ones draw on are scaled down at once; the others follow afterwards.
    for j in range(1, size):
        value = balanced(band, work.matrix, vectors, law, j)
        store(vectors, law + j, value)
        store(vectors, factors + j, 1.0)
        if anywhere(less(_RESCALE_ABOVE, value)):
            factor, first = where(less(_RESCALE_ABOVE, value), 1.0 / value, 1.0), max(j - band.up + 1, 0)
            for i in range(first, j + 1):
                store(vectors, law + i, load(vectors, law + i) * factor)
            store(vectors, factors + first, load(vectors, factors + first) * factor)
    factor, total, rim, edge = splat(1.0), splat(0.0), splat(0.0), size - rim_states(band)
    for j in range(size - 1, -1, -1):
        store(vectors, law + j, load(vectors, law + j) * factor)
        total += load(vectors, law + j)
        factor *= load(vectors, factors + j)
        if j == edge:
            rim = total
    store(work.blocked, 0, rim / total)
    factor = 1.0 / total
    for j in range(size):
        store(vectors, law + j, load(vectors, law + j) * factor)


@inner_kernel(forceinline=True)
def _combined(vectors: np.ndarray, row: int, spacing: int, weights: np.ndarray, stages: int) -> Lanes:
    """The weighted differences of the first stages from the law in `row`."""
    law, total = load(vectors, row), splat(0.0)
    for k in range(stages):
        total += weights[np.uint64(k)] * (load(vectors, row + (k + 1) * spacing) - law)
    return total


@inner_kernel
def _step(band: Band, scales: Scales, work: _Work, now: Lanes, step: Lanes) -> Lanes:
    """The last stage is the new law. Returns where the rates are valid."""
    size, terms, leak = len(band.starts) - 1, len(scales.is_timed), 1.0 / (GAMMA * step)
    valid, vectors, law = splat(1.0), work.vectors, _first(band, 0)
    spacing = _first(band, 1) - law
    for i in range(STAGES):
        valid *= _evaluate_scales(scales, work, i, (now + NODES[i] * step) * (1 - _INSIDE))
        has_changed, stage, weights = i == 0, _first(band, i + 1), KNOWN_WEIGHTS[i]
        for row in range(i * terms, (i + 1) * terms if i else 0):
            has_changed |= anywhere(load(work.scales, row) - load(work.scales, row - terms))
        if has_changed:
            factorise(band, work.scales, i * terms, leak, work.matrix)
        for j in range(size):
            known = _combined(vectors, law + j, spacing, weights, i)
            store(vectors, stage + j, load(vectors, law + j) + _HAZE + known)
        substitute(band, work.matrix, vectors, stage, leak)
        flux = splat(0.0)
        for j in range(max(size - band.up, 0), size):
            for jump in range(band.starts[j], band.starts[j + 1]):
                if j + band.offsets[jump] >= size:
                    scale = scale_of(work.scales, i * terms, band.terms[jump])
                    flux += band.shapes[jump] * scale * load(vectors, stage + j)
        known = load(work.blocked, 0) + _combined(work.blocked, 0, 1, weights, i)
        store(work.blocked, i + 1, known + flux / leak)
    return valid


@inner_kernel
def _error(band: Band, work: _Work, step: Lanes, tol: Lanes, floor: Lanes) -> Lanes:
    """Of the last step, over what is allowed. One more solve damps the stiff part of the estimate."""
    size, vectors = len(band.starts) - 1, work.vectors
    law, errors, new = _first(band, 0), _first(band, 1), _first(band, STAGES)
    for j in range(size):
        store(vectors, errors + j, _combined(vectors, law + j, errors - law, ERROR_WEIGHTS, STAGES))
    substitute(band, work.matrix, vectors, errors, 1.0 / (GAMMA * step))
    worst, relative = splat(0.0), _TAIL_PER_TOL**2
    for j in range(size):
        p = larger(larger(load(vectors, law + j), load(vectors, new + j)), 0.0) + floor
        error = load(vectors, errors + j)
        worst = larger(worst, error * error / (p * smaller(relative * p, 1.0)))
    return root(worst) / tol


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
        for i in range(STAGES):
            low, high = (
                smaller(low, load(work.scales, i * terms + term)),
                larger(high, load(work.scales, i * terms + term)),
            )
        first = result_of(scales.code, scales.routines[term, 0], work.registers)
        spread = result_of(scales.code, scales.routines[term, 1], work.registers)
        spread += result_of(scales.code, scales.routines[term, 2], work.registers)
        quarter, half = load(work.scales, term), load(work.scales, 3 * terms + term)
        kink = first - 3.0 * (quarter - half) - load(work.scales, terms + term)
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
    """Step each lane from stop to stop. `clocks` holds the lanes' times, their next stops, and a mask."""
    size, tol, floor = len(schedule.rows), load(jobs.tols, block), load(jobs.floors, block)
    wanted, law, new = splat(schedule.stops[-1] * 1e-4), _first(band, 0), _first(band, STAGES)
    for lane in range(BLOCK):
        next_stops[lane], clocks[0, lane], clocks[1, lane] = 0, 0.0, 0.0
    for steps in range(schedule.most_steps):
        for lane in range(BLOCK):
            if clocks[0, lane] == clocks[1, lane] and next_stops[lane] < len(schedule.stops):
                _arrive(band, schedule, laws, work, block, next_stops, clocks, next_stops[lane], steps)
        now, stop = load(clocks, 0), load(clocks, 1)
        live = less(now, stop)
        if not anywhere(live):
            return
        arrives = at_most(stop - now, 1.1 * wanted)
        step = where(live, where(arrives, stop - now, wanted), 1.0)
        valid = _step(band, scales, work, now, step)
        error = _error(band, work, step, tol, floor)
        error = where(_misses_a_change(scales, work, now, step, tol), larger(error, 16.0), error)
        accepted = live * at_most(error, 1.0)
        for j in range(size):
            kept = where(accepted, load(work.vectors, new + j), load(work.vectors, law + j))
            store(work.vectors, law + j, kept)
        failed = live - live * valid * less(error, math.inf)
        blocked = where(accepted, load(work.blocked, STAGES), load(work.blocked, 0))
        store(work.blocked, 0, where(failed, math.nan, blocked))
        store(clocks, 0, where(larger(failed, accepted * arrives), stop, where(accepted, now + step, now)))
        proposed = step * smaller(larger(0.85 / root(root(error)), 0.1), 4.0)
        wanted = where(accepted * arrives, larger(proposed, smaller(wanted, 4.0 * step)), proposed)


@inner_kernel
def _arrive(
    band: Band,
    schedule: Schedule,
    laws: Laws,
    work: _Work,
    block: int,
    next_stops: np.ndarray,
    clocks: np.ndarray,
    stop: int,
    steps: int,
) -> None:
    """Give out the laws of all lanes that are at this stop, and send them on."""
    time, (_, rows, jobs) = schedule.outputs[stop], laws.probabilities.shape
    for lane in range(BLOCK):
        clocks[2, lane] = clocks[0, lane] == clocks[1, lane] and next_stops[lane] == stop
        if clocks[2, lane]:
            laws.steps[block * BLOCK + lane] = steps
            if time >= 0:
                laws.missing[time, block * BLOCK + lane] = abs(work.blocked[0, lane])
            next_stops[lane] = stop + 1 if math.isfinite(work.blocked[0, lane]) else len(schedule.stops)
            if next_stops[lane] < len(schedule.stops):
                clocks[1, lane] = schedule.stops[stop + 1]
    is_there = load(clocks, 2) * less(load(work.blocked, 0), math.inf)
    for j in range(len(schedule.rows) if time >= 0 else 0):
        if schedule.rows[j] >= 0:
            row = (time * rows + schedule.rows[j]) * (jobs // BLOCK) + block
            added = where(is_there, load(work.vectors, _first(band, 0) + j), 0.0)
            store(laws.probabilities, row, load(laws.probabilities, row) + added)
