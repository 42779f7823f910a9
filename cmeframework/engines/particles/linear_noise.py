"""The linear noise approximation over one interval, as a chain of Gaussian steps.

About a point z, the counts follow dx = (f + J (x - z)) dt + √D dW. A step of that equation is solved by
scaling and squaring, so fast reactions need no short steps. It only guides particles, and never answers.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.simulation.assembler import NOW
from cmeframework.simulation.lane_machine import result_of
from cmeframework.simulation.lane_program import LaneProgram
from cmeframework.simulation.lanes import WIDTH, put
from cmeframework.simulation.machine import inner_kernel

_NUDGE = 0.01  # of a count, for the slopes: wide, since a propensity may have steps
_LARGEST_COUNT = 1e15  # keeps an explosive mean finite
_MOST_SQUARINGS = 60  # ends the loop for a norm that is not finite


class Steps(NamedTuple):
    """x[k + 1] = maps[k] @ x[k] + shifts[k], plus noise of the covariance noises[k]."""

    times: np.ndarray
    path: np.ndarray  # (steps + 1, species), about which they are linear
    maps: np.ndarray
    shifts: np.ndarray
    noises: np.ndarray
    firings: np.ndarray  # (steps, reactions), expected on the path
    work: np.ndarray  # (4, species, species)
    slopes: np.ndarray  # (species + 1, reactions): the rates, and then their slopes


def new_steps(most: int, species: int, reactions: int) -> Steps:
    squares = (most, species, species)
    shapes = (most + 1,), (most + 1, species), squares, (most, species), squares, (most, reactions)
    return Steps(*map(np.zeros, (*shapes, (4, species, species), (species + 1, reactions))))


@inner_kernel
def linearise(
    program: LaneProgram, registers: np.ndarray, jumps: np.ndarray, steps: Steps, count: int, follow: bool
) -> None:
    """Fill in so many steps. With `follow` the path is the mean from its first row on; else it is given.

    `jumps` holds each reaction's mean change, and then the variance that its burst adds to each species.
    """
    species, reactions = program.species, len(program.rates)
    path, slopes, jacobian = steps.path, steps.slopes, steps.work[0]
    for k in range(count):
        span, about = steps.times[k + 1] - steps.times[k], steps.work[3, 0]
        for i in range(species):
            about[i] = path[k, i] if follow else (path[k, i] + path[k + 1, i]) / 2
        _rates_and_slopes(program, registers, about, steps.times[k] + span / 2, slopes)
        shift, noise = steps.shifts[k], steps.noises[k]
        for i in range(species):
            shift[i] = 0.0
            for j in range(species):
                jacobian[i, j] = noise[i, j] = 0.0
        for r in range(reactions):
            steps.firings[k, r] = slopes[0, r] * span
            for i in range(species):
                noise[i, i] += slopes[0, r] * jumps[1, r, i]
                change = jumps[0, r, i]
                if change:
                    shift[i] += change * slopes[0, r]
                    for j in range(species):
                        shift[i] -= change * slopes[j + 1, r] * about[j]
                        jacobian[i, j] += change * slopes[j + 1, r]
                        noise[i, j] += change * slopes[0, r] * jumps[0, r, j]
        _solve_step(steps.work, span, steps.maps[k], shift, noise)
        for i in range(species if follow else 0):
            mean = shift[i]
            for j in range(species):
                mean += steps.maps[k, i, j] * path[k, j]
            path[k + 1, i] = min(max(mean, 0.0), _LARGEST_COUNT)
            shift[i] += path[k + 1, i] - mean


@inner_kernel
def _rates_and_slopes(
    program: LaneProgram, registers: np.ndarray, about: np.ndarray, time: float, slopes: np.ndarray
) -> None:
    """Each lane but the first nudges one count."""
    put(registers, program.species + NOW, time)
    for first in range(0, program.species, WIDTH - 1):
        nudged = min(WIDTH - 1, program.species - first)
        for i in range(program.species):
            put(registers, i, about[i])
        for lane in range(nudged):
            registers[first + lane, lane + 1] += _NUDGE * (about[first + lane] + 1)
        for r in range(len(program.rates)):
            result_of(program.code, program.routines[r, 0], registers)
            rates = registers[program.routines[r, 0]["result"]]
            slopes[0, r] = rates[0] if 0 < rates[0] < math.inf else 0.0
            for lane in range(nudged):
                rate = rates[lane + 1] if 0 < rates[lane + 1] < math.inf else 0.0
                slopes[first + lane + 1, r] = (rate - slopes[0, r]) / (_NUDGE * (about[first + lane] + 1))


@inner_kernel
def _solve_step(
    work: np.ndarray, span: float, flow: np.ndarray, shift: np.ndarray, noise: np.ndarray
) -> None:
    """From J in work[0] and the rates `shift` and `noise`, to exp(J span) and their sums over the span."""
    jacobian, series, product, size, norm = work[0], work[1], work[2], len(shift), 0.0
    for i in range(size):
        for j in range(size):
            norm += jacobian[i, j] ** 2
    squarings = 0
    while norm * span**2 > 0.25 and squarings < _MOST_SQUARINGS:  # a cubic then errs by under 0.3%
        span, squarings = span / 2, squarings + 1
    multiply(jacobian, jacobian, series)
    for i in range(size):
        for j in range(size):
            series[i, j] = span * ((i == j) + span * (jacobian[i, j] / 2 + span * series[i, j] / 6))
    multiply(jacobian, series, flow)
    _transform(series, shift, noise, 1 / span, 0.0, work[2], work[3, 0])
    for i in range(size):
        flow[i, i] += 1.0
    for _ in range(squarings):
        _transform(flow, shift, noise, 1.0, 1.0, work[2], work[3, 0])
        multiply(flow, flow, product)
        for i in range(size):
            for j in range(size):
                flow[i, j] = product[i, j]


@inner_kernel
def _transform(
    matrix: np.ndarray,
    shift: np.ndarray,
    noise: np.ndarray,
    scale: float,
    kept: float,
    product: np.ndarray,
    moved: np.ndarray,
) -> None:
    """shift ← kept × shift + M shift, and noise ← kept × noise + scale × M noise Mᵀ."""
    multiply(matrix, noise, product)
    for i in range(len(shift)):
        moved[i] = kept * shift[i]
        for j in range(len(shift)):
            moved[i] += matrix[i, j] * shift[j]
            noise[i, j] = kept * noise[i, j] + scale * dot(product[i], matrix[j])
    for i in range(len(shift)):
        shift[i] = moved[i]


@inner_kernel(forceinline=True)
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner_kernel
def multiply(a: np.ndarray, b: np.ndarray, product: np.ndarray) -> None:
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            product[i, j] = total
