"""The stationary law, by inverse iteration: implicit Euler steps that grow ever longer."""

from __future__ import annotations

import math

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.sparse import check_stationary_exists
from cmeframework.engines.train.budget import FINEST_TOL
from cmeframework.engines.train.field import Field, marginal_distance
from cmeframework.engines.train.schemes import time_scheme
from cmeframework.engines.train.spacetime import StepProblem, evolve
from cmeframework.engines.train.windows import (
    FIRST_MARGIN,
    check_propensities,
    checked_window,
    directions,
    jump_rates,
)
from cmeframework.errors import ModelError, SolverError, TooLargeError
from cmeframework.spaces.tensor.generator import Generator
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt import TensorTrain
from cmeframework.tt.evolution import Experience, Limits
from cmeframework.tt.local_solvers import StepTooLongError

_MOST_ITERATIONS = 400
_MOST_JUMPS_PER_STEP = 1e9


def stationary_field(start: Field, settings: Settings) -> tuple[Field, ErrorEstimate]:
    """The law that `start` settles to at the rates of time 0, checked by its residual."""
    check_stationary_exists(settings.space)
    tol = max(settings.tol / 10, FINEST_TOL)
    limits = Limits(tol, tol, settings.max_rank, settings.max_memory)
    scheme, window = time_scheme("implicit_euler", 2), start.window
    margins = FIRST_MARGIN * directions(window.layout)
    field = start.moved(checked_window(window.layout, window.lower - margins[0], window.upper + margins[1]))
    length, longest, change = 0.0, math.inf, math.inf
    for _ in range(_MOST_ITERATIONS):
        generator = Generator.on(field.window, 0.0, 0.0, closed=True)
        rate = max(jump_rates(generator, Field.ones(field.window).sums).max(), 1e-300)
        length = min(max(4 * length, 1 / rate), longest, _MOST_JUMPS_PER_STEP / rate)
        problem = StepProblem(
            field.balanced(), generator.operators(), generator.profiles(), length, scheme, limits
        )
        try:
            end = evolve(problem, Experience(), settings).end
            if end.sums.log_total == -np.inf:
                raise StepTooLongError
        except StepTooLongError:
            longest = length / 3
            continue
        previous, change = change, marginal_distance(field, end)
        field = end.scaled(-end.sums.log_total)
        check_propensities(generator, field.sums, 30 * tol)
        wider = _widened(field, tol / 100)
        if (wider.sizes > field.window.sizes).any():
            field, change, length = field.moved(wider), math.inf, length / 2
        elif length >= min(longest, _MOST_JUMPS_PER_STEP / rate):
            # The changes shrink geometrically, and their sum is the distance left.
            distance = change / max(1 - change / max(previous, 1e-300), 0.1)
            if distance <= 5 * tol and (residual := _residual(generator, field, rate)) <= 100 * tol:
                return field.rounded(tol), ErrorEstimate(tol / 10, 5 * tol + residual, distance)
    raise SolverError(
        f"The stationary distribution did not converge: the last iteration changed it by {change:.2g}, "
        f"at ranks {field.ranks}. Check that the network has one, or try engine='sparse'."
    )


def _widened(field: Field, allowance: float) -> Window:
    """The window, grown by half at each face that holds more than `allowance`."""
    window = field.window
    steps = directions(window.layout)
    margins = np.zeros_like(steps)
    for mode in window.layout.adaptive_modes:
        for side, tail in enumerate([field.sums.marginals[mode], field.sums.marginals[mode][::-1]]):
            if tail[: steps[:, mode].max()].sum() > allowance:
                margins[side, mode] = max(window.sizes[mode] // 2, 4 * steps[side, mode])
    try:
        return checked_window(window.layout, window.lower - margins[0], window.upper + margins[1])
    except TooLargeError as error:
        raise ModelError(f"The network seems to have no stationary distribution. {error}") from error


def _residual(generator: Generator, field: Field, rate: float) -> float:
    """The norm of A p, relative to that of p and to the rate of jumps."""
    field = field.balanced().normalized()
    operator = generator.operators()[0].tilted([-logs for logs in field.logs]).to_operator()
    return (operator @ TensorTrain(field.cores)).norm() / rate
