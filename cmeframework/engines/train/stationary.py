"""The stationary law, by inverse iteration: implicit Euler steps that grow ever longer."""

from __future__ import annotations

import math

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.sparse import check_stationary_exists, stationary_stand_in
from cmeframework.engines.train.budget import FINEST_TOL
from cmeframework.engines.train.scaled_train import ScaledTrain, marginal_distance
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
from cmeframework.tt.evolution import Limits, SweepHistory
from cmeframework.tt.local_solvers import StepTooLongError

_MOST_ITERATIONS = 400  # only ends the loop: steps grow fourfold, so a few dozen span any time scale
_MOST_JUMPS_PER_STEP = 1e9  # the step's condition number, which leaves seven digits


def stationary_train(start: ScaledTrain, settings: Settings) -> tuple[ScaledTrain, ErrorEstimate]:
    """The law that `start` settles to at the rates of time 0, checked by its residual."""
    check_stationary_exists(
        stationary_stand_in(settings)[0] if settings.space.network.bursts else settings.space
    )
    tol = max(settings.tol / 10, FINEST_TOL)
    limits = Limits(tol, tol, settings.max_rank, settings.max_memory)
    scheme, window = time_scheme("implicit_euler", 2), start.window
    margins = FIRST_MARGIN * directions(window.layout)
    train = start.moved(checked_window(window.layout, window.lower - margins[0], window.upper + margins[1]))
    length, longest, change = 0.0, math.inf, math.inf
    for _ in range(_MOST_ITERATIONS):
        generator = Generator.on(train.window, 0.0, 0.0, closed=True)
        rate = max(jump_rates(generator, ScaledTrain.ones(train.window).sums).max(), 1e-300)
        length = min(max(4 * length, 1 / rate), longest, _MOST_JUMPS_PER_STEP / rate)
        problem = StepProblem(
            train.balanced(), generator.operators(), generator.profiles(), length, scheme, limits
        )
        try:
            end = evolve(problem, SweepHistory(), settings).end
            if end.sums.log_total == -np.inf:
                raise StepTooLongError
        except StepTooLongError:
            longest = length / 3
            continue
        previous, change = change, marginal_distance(train, end)
        train = end.scaled(-end.sums.log_total)
        check_propensities(generator, train.sums, 30 * tol)
        wider = _widened(train, tol / 100)
        if (wider.sizes > train.window.sizes).any():
            train, change, length = train.moved(wider), math.inf, length / 2
        elif length >= min(longest, _MOST_JUMPS_PER_STEP / rate):
            # The changes shrink geometrically, and their sum is the distance left.
            distance = change / max(1 - change / max(previous, 1e-300), 0.1)
            if distance <= 5 * tol and (residual := _residual(generator, train, rate)) <= 100 * tol:
                return train.rounded(tol), ErrorEstimate(tol / 10, 5 * tol + residual, distance)
    raise SolverError(
        f"The stationary distribution did not converge: the last iteration changed it by {change:.2g}, "
        f"at ranks {train.ranks}. Check that the network has one, or try engine='sparse'."
    )


def _widened(train: ScaledTrain, allowance: float) -> Window:
    """The window, grown by half at each face that holds more than `allowance`."""
    window = train.window
    steps = directions(window.layout)
    margins = np.zeros_like(steps)
    for mode in window.layout.adaptive_modes:
        for side, tail in enumerate([train.sums.marginals[mode], train.sums.marginals[mode][::-1]]):
            if tail[: steps[:, mode].max()].sum() > allowance:
                margins[side, mode] = max(window.sizes[mode] // 2, 4 * steps[side, mode])
    try:
        return checked_window(window.layout, window.lower - margins[0], window.upper + margins[1])
    except TooLargeError as error:
        raise ModelError(f"The network seems to have no stationary distribution. {error}") from error


def _residual(generator: Generator, train: ScaledTrain, rate: float) -> float:
    """The norm of A p, relative to that of p and to the rate of jumps."""
    train = train.balanced().normalized()
    operator = generator.operators()[0].tilted([-logs for logs in train.logs]).to_operator()
    return (operator @ TensorTrain(train.cores)).norm() / rate
