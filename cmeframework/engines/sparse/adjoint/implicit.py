"""Implicit steps on a banded generator and their exact derivative, for one block of points.

The scheme is the L-stable SDIRK method of order 4 (Hairer and Wanner, Solving Ordinary Differential Equations
II, table IV.6.5). Stage i solves (I - γ h A_i) Y_i = p + Σ_j a_ij k_j, with k_i = h A_i Y_i, and the last Y
is the new law. The backward pass takes the same steps, and solves the transposed systems in the opposite
order. Each stage then gives λ_iᵀ dA_i Y_i. Only the law before each step is kept, and its stages are solved
again.

A step ends where a rate meets a constant, as in max(0, f) or after a delay, since its derivative has a jump
or a kink there.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.engines.sparse.adjoint.elimination import (
    Factors,
    add_gains,
    factorise,
    new_factors,
    overflow,
    rows_of_lanes,
    solve,
    solve_transposed,
)
from cmeframework.engines.sparse.banded.structure import Band, Scales
from cmeframework.engines.sparse.sdirk import GAMMA, NODES, SLOPE_ERROR_WEIGHTS, STAGES, TABLEAU
from cmeframework.simulation.lane_machine import result_of
from cmeframework.simulation.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    at_most,
    equal,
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

_HAZE = 1e-120  # added to every state in a step: subnormal numbers are a hundred times slower
_TAIL_PER_TOL = 300.0  # the relative error allowed in a step, where the probability is under 1e-5
_INSIDE = 1e-13  # a rate is taken this far inside a step, on the right side of any switch at its ends
_BISECTIONS = 36  # place a kink to 1e-11 of a step
_SLIVER = 1e-6  # of a step: a kink nearer to its start is the one at which the last step ended
# A rate is constant at one end of a step if it keeps all its digits over this share of it, although it
# changes
# by the second share of itself in all. One that merely levels off does not pass both tests.
_PROBE, _CHANGE = 1e-3, 1e-4


class StepTape(NamedTuple):
    """The steps of one span of time. A lane that was refused, or has arrived, has a step of 0."""

    laws: np.ndarray  # (step, state, lane), before each
    steps: np.ndarray  # (step, lane)
    times: np.ndarray  # (step, stage, lane)


class Walk(NamedTuple):
    """The lanes on their way. A step may err by `tols` × √p in a probability p above `floors`."""

    registers: np.ndarray
    law: np.ndarray
    clocks: np.ndarray  # rows: the time, the step wanted, and the expected jumps past the top or NaN if lost
    tols: np.ndarray
    floors: np.ndarray


class Work(NamedTuple):
    factors: Factors  # one set for each stage
    owners: np.ndarray  # the set that serves each stage: neighbours with the same rates share one
    scales: np.ndarray  # (stage, term, lane)
    values: np.ndarray  # (stage, state, lane): Y
    slopes: np.ndarray  # (stage, state, lane): k forward, and its message backward
    spare: np.ndarray


@kernel
def new_work(band: Band, terms: int) -> Work:
    size = len(band.starts) - 1
    return Work(
        new_factors(band, STAGES),
        np.zeros(STAGES, dtype=np.int64),
        rows_of_lanes(STAGES * terms).reshape(STAGES, terms, WIDTH),
        rows_of_lanes(STAGES * size).reshape(STAGES, size, WIDTH),
        rows_of_lanes(STAGES * size).reshape(STAGES, size, WIDTH),
        rows_of_lanes(size),
    )


@kernel
def forward_steps(band: Band, scales: Scales, walk: Walk, work: Work, stop: float, tape: StepTape) -> int:
    """Step toward `stop` until all lanes are there, or the tape is full. Returns the steps on the tape."""
    size, taken, law = len(walk.law), 0, walk.law
    while taken < len(tape.steps):
        now, wanted = get(walk.clocks, 0), get(walk.clocks, 1)
        live = less(now, stop) * less(get(walk.clocks, 2), math.inf)
        if not anywhere(live):
            break
        arrives = at_most(stop - now, 1.1 * wanted)
        whole = where(live, where(arrives, stop - now, wanted), 1.0)
        step = _until_kink(scales, walk.registers, now, whole, live)
        is_whole = equal(step, whole)
        for i in range(STAGES):
            put(tape.times[taken], i, (now + NODES[i] * step) * (1 - _INSIDE))
        valid = _stages(band, scales, walk.registers, work, law, tape.times[taken], step, False)
        error = _error(band, work, law, step, get(walk.tols, 0), get(walk.floors, 0))
        accepted = live * valid * at_most(error, 1.0)
        proposed = step * smaller(larger(0.85 / root(root(error)), 0.1), 4.0)
        was_cut = accepted * larger(arrives, 1.0 - is_whole)
        put(walk.clocks, 1, where(was_cut, larger(proposed, smaller(wanted, 4.0 * whole)), proposed))
        put(walk.clocks, 0, where(accepted, where(arrives * is_whole, stop, now + step), now))
        passed = step * overflow(band, work.scales[STAGES - 1], work.values[STAGES - 1])
        is_sound = valid * less(error, math.inf) * less(now, now + 1e-2 * get(walk.clocks, 1))
        is_lost = live - live * larger(is_sound, accepted * arrives)
        put(walk.clocks, 2, where(is_lost, math.nan, get(walk.clocks, 2) + where(accepted, passed, 0.0)))
        if anywhere(accepted):
            before, after = tape.laws[taken], work.values[STAGES - 1]
            for j in range(size):
                put(before, j, get(law, j))
                put(law, j, where(accepted, get(after, j), get(law, j)))
            put(tape.steps, taken, where(accepted, step, 0.0))
            taken += 1
    return taken


@kernel
def backward_steps(
    band: Band, scales: Scales, registers: np.ndarray, work: Work, tape: StepTape, message: np.ndarray
) -> np.ndarray:
    """Carry the message back in place. Returns the derivatives in the scales (step, stage, term, lane)."""
    size, own = len(message), work.spare
    gains = np.zeros((len(tape.steps), STAGES, len(scales.is_timed), WIDTH))
    for taken in range(len(tape.steps) - 1, -1, -1):
        moves = less(0.0, get(tape.steps, taken))
        step = where(moves, get(tape.steps, taken), 1.0)
        _stages(band, scales, registers, work, tape.laws[taken], tape.times[taken], step, True)
        for i in range(STAGES - 1, -1, -1):
            # k_i = (Y_i - known_i) / γ passes its message on to both.
            for j in range(size):
                total = get(message, j) if i == STAGES - 1 else splat(0.0)
                for later in range(i + 1, STAGES):
                    total += (TABLEAU[later, i] / GAMMA) * get(work.slopes, later * size + j)
                put(own, j, total)
                put(work.slopes, i * size + j, splat(0.0) if i == STAGES - 1 else total)
            solve_transposed(band, work.factors, work.owners[i], own)
            add_gains(band, work.values[i], own, gains[taken, i])
            leak = 1.0 / (GAMMA * step)
            for j in range(size):
                put(work.slopes, i * size + j, leak * get(own, j) - get(work.slopes, i * size + j))
            for term in range(len(scales.is_timed)):
                put(gains[taken, i], term, where(moves, get(gains[taken, i], term), 0.0))
        for j in range(size):
            total = get(work.slopes, j)
            for i in range(1, STAGES):
                total += get(work.slopes, i * size + j)
            put(message, j, where(moves, total, get(message, j)))
    return gains


@inner_kernel
def scales_at(scales: Scales, registers: np.ndarray, time: Lanes, values: np.ndarray) -> Lanes:
    """Fill in `values` (term, lane). Returns where all are valid."""
    put(registers, scales.now, time)
    valid = splat(1.0)
    for term in range(len(scales.is_timed)):
        scale = result_of(scales.code, scales.routines[term, 0], registers)
        valid *= at_most(0.0, scale) * less(scale, math.inf)
        put(values, term, scale)
    return valid


@inner_kernel
def _stages(
    band: Band,
    scales: Scales,
    registers: np.ndarray,
    work: Work,
    law: np.ndarray,
    times: np.ndarray,
    step: Lanes,
    keeps_factors: bool,
) -> Lanes:
    """Fill in the work for one step. Returns where the rates are valid."""
    size, leak, valid = len(law), 1.0 / (GAMMA * step), splat(1.0)
    for i in range(STAGES):
        valid *= scales_at(scales, registers, get(times, i), work.scales[i])
        has_changed = i == 0
        for term in range(len(scales.is_timed) if i else 0):
            has_changed |= anywhere(get(work.scales[i], term) - get(work.scales[i - 1], term))
        if has_changed:
            work.owners[i] = i if keeps_factors else 0
            factorise(band, work.scales[i], leak, work.factors, work.owners[i])
        else:
            work.owners[i] = work.owners[i - 1]
        value = work.values[i]
        for j in range(size):
            known = get(law, j) + _HAZE
            for k in range(i):
                known += TABLEAU[i, k] * get(work.slopes, k * size + j)
            put(value, j, leak * known)
            put(work.slopes, i * size + j, known)
        solve(band, work.factors, work.owners[i], value)
        for j in range(size):
            put(work.slopes, i * size + j, (get(value, j) - get(work.slopes, i * size + j)) * (1 / GAMMA))
    return valid


@inner_kernel
def _error(band: Band, work: Work, law: np.ndarray, step: Lanes, tol: Lanes, floor: Lanes) -> Lanes:
    """Of the last step, over what is allowed. One more solve damps the stiff part of the estimate."""
    size, errors, leak = len(law), work.spare, 1.0 / (GAMMA * step)
    for j in range(size):
        error = splat(0.0)
        for k in range(STAGES):
            error += SLOPE_ERROR_WEIGHTS[k] * get(work.slopes, k * size + j)
        put(errors, j, leak * error)
    solve(band, work.factors, work.owners[STAGES - 1], errors)
    worst, relative, after = splat(0.0), _TAIL_PER_TOL * tol, work.values[STAGES - 1]
    for j in range(size):
        p = larger(larger(get(law, j), get(after, j)), 0.0) + floor
        ratio = get(errors, j) / smaller(tol * root(p), relative * p)
        worst = larger(worst, larger(ratio, 0.0 - ratio))
    return worst


@inner_kernel
def _until_kink(scales: Scales, registers: np.ndarray, now: Lanes, step: Lanes, live: Lanes) -> Lanes:
    """The step, cut just before the time at which a rate becomes constant or ceases to be."""
    for term in range(len(scales.is_timed)):
        if not scales.is_timed[term]:
            continue
        low, high = smaller(_SLIVER * larger(step, 1e-4 * now), 0.5 * step), step
        first = _scale(scales, registers, term, now + low)
        last = _scale(scales, registers, term, (now + high) * (1 - _INSIDE))
        starts_flat = equal(first, _scale(scales, registers, term, now + low + _PROBE * step))
        ends_flat = equal(last, _scale(scales, registers, term, now + (1 - _PROBE) * step))
        starts_flat, ends_flat = larger(starts_flat, equal(first, 0.0)), larger(ends_flat, equal(last, 0.0))
        differ = less(smaller(first, last), (1 - _CHANGE) * larger(first, last))
        changes = live * larger(starts_flat, ends_flat) * differ
        for _ in range(_BISECTIONS if anywhere(changes) else 0):
            middle = 0.5 * (low + high)
            scale = _scale(scales, registers, term, now + middle)
            is_before = where(starts_flat, equal(scale, first), 1.0 - equal(scale, last))
            low, high = where(is_before, middle, low), where(is_before, high, middle)
        step = where(changes, low, step)
    return step


@inner_kernel
def _scale(scales: Scales, registers: np.ndarray, term: int, time: Lanes) -> Lanes:
    put(registers, scales.now, time)
    return result_of(scales.code, scales.routines[term, 0], registers)


@kernel
def stationary_law(band: Band, scales: Scales, registers: np.ndarray, work: Work, law: np.ndarray) -> None:
    """Fill in the law at rest under the rates of time 0. It is NaN where those are not valid."""
    valid = _factorise_at_rest(band, scales, registers, work)
    law[:] = 0.0
    put(law, 0, 1.0)
    # Twice: the first solve leaves a trace of its start in the far tail.
    for _ in range(2):
        solve(band, work.factors, 0, law)
        total = splat(0.0)
        for j in range(len(law)):
            total += get(law, j)
        for j in range(len(law)):
            put(law, j, where(valid, get(law, j) / total, math.nan))


@kernel
def stationary_gains(
    band: Band, scales: Scales, registers: np.ndarray, work: Work, law: np.ndarray, message: np.ndarray
) -> np.ndarray:
    """The derivatives of message · law in the scales (term, lane), by Poisson's equation."""
    _factorise_at_rest(band, scales, registers, work)
    mean, gains = splat(0.0), np.zeros((len(scales.is_timed), WIDTH))
    for j in range(len(law)):
        mean += get(law, j) * get(message, j)
    for j in range(len(law)):
        put(work.spare, j, get(message, j) - mean)
    solve_transposed(band, work.factors, 0, work.spare)
    add_gains(band, law, work.spare, gains)
    return gains


@inner_kernel
def _factorise_at_rest(band: Band, scales: Scales, registers: np.ndarray, work: Work) -> Lanes:
    """With a leak, far below every rate, that keeps the solves finite however rare the first state is."""
    valid, slowest = scales_at(scales, registers, splat(0.0), work.scales[0]), splat(1e100)
    for term in range(len(scales.is_timed)):
        scale = get(work.scales[0], term)
        slowest = where(scale, smaller(scale, slowest), slowest)
    factorise(band, work.scales[0], 1e-16 * slowest, work.factors, 0)
    return valid
