"""Propagation through switches, timed events and rates that vary with time."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.model.formula import evaluate
from cmeframework.solve.sparse import magnus
from cmeframework.solve.sparse.atlas import Atlas
from cmeframework.solve.sparse.index import merged
from cmeframework.solve.sparse.jumps import Rates
from cmeframework.solve.sparse.route import Relocation
from cmeframework.solve.sparse.stepper import Cloud, Ledger, Stepper

_FINEST_TIME_ERROR = 1e-13
_DEEPEST_TIME_BUDGET = 1e-30
_CALL_WORK = 1e6  # what the Python around one Magnus step costs, in jumps followed


def propagate(
    atlas: Atlas, cloud: Cloud, start: float, end: float, budget: float, tol: float
) -> tuple[Cloud, Ledger]:
    """Carry a cloud through (start, end]. `budget` and `tol` are those of `Stepper`."""
    network, ledger = atlas.jumps.network, Ledger()
    parts = list(magnus.intervals(network, start, end))
    for low, high in parts:
        share = ((high - low) / (end - start) + 1 / len(parts)) / 2
        rates = Rates(network, tuple(network.propensities_between(low, high)), ((low + high) / 2,))
        if rates.varying:
            cloud = _varying(atlas, cloud, rates, low, high, budget * share, tol * share, ledger)
        else:
            cloud = _constant(atlas, cloud, rates, high - low, budget * share, tol * share, ledger)
        for reset in network.resets:
            if reset.time == high:
                ledger.route.append(Relocation(cloud.states, reset))
                states, probabilities = merged(
                    reset.apply(cloud.states, network.parameters), cloud.probabilities
                )
                outside = atlas.jumps.outside(states)
                ledger.absorb(Ledger(lost=probabilities[outside].sum(), boxed=probabilities[outside].sum()))
                cloud = Cloud(states[~outside], probabilities[~outside])
    return cloud, ledger


def _constant(
    atlas: Atlas, cloud: Cloud, rates: Rates, duration: float, budget: float, tol: float, ledger: Ledger
) -> Cloud:
    atlas.use(rates)
    stepper = Stepper(atlas, cloud, duration, budget, tol)
    cloud = stepper.run()
    ledger.absorb(stepper.ledger)
    return cloud


def _magnus(
    atlas: Atlas, cloud: Cloud, rates: Rates, knots: np.ndarray, budget: float, tol: float
) -> tuple[Cloud, Ledger]:
    ledger, halves = Ledger(), 2 * (len(knots) - 1)
    for low, high in pairwise(knots):
        times = tuple(low + (high - low) * magnus.NODES)
        for mixture in magnus.MIXTURES:
            half = replace(rates, times=times, weights=tuple(mixture))
            cloud = _constant(atlas, cloud, half, (high - low) / 2, budget / halves, tol / halves, ledger)
    return cloud, ledger


def _varying(
    atlas: Atlas,
    cloud: Cloud,
    rates: Rates,
    start: float,
    end: float,
    budget: float,
    tol: float,
    ledger: Ledger,
) -> Cloud:
    """Magnus steps, each checked against two of half the length."""
    knots = magnus.resolving_knots(lambda times: _curves(atlas, cloud, rates, times), start, end)
    time, length, count = start, end - start, 20
    while time < end and len(cloud.states):
        knot = knots[np.searchsorted(knots, time, side="right")]
        stop = knot if time + 1.2 * length >= knot else time + length
        share = ((stop - time) / (end - start) + 20 / (count * (count + 1))) / 2
        coarse, trial = _magnus(
            atlas, cloud, rates, np.array([time, stop]), budget * share / 2, tol * share / 4
        )
        fine, steps = _magnus(
            atlas, cloud, rates, np.linspace(time, stop, 3), budget * share / 2, tol * share / 4
        )
        relative, absolute = max(tol * share, _FINEST_TIME_ERROR), max(budget, _DEEPEST_TIME_BUDGET) * share
        errors, sizes = _time_errors(atlas, coarse, fine)
        ratio = _error_ratio(errors, relative * sizes, absolute)
        ledger.work += trial.work + _CALL_WORK
        if ratio <= 1:
            excess = np.maximum(errors - relative * sizes, 0).sum()
            steps.absolute_error += excess
            steps.relative_error += (errors.sum() - excess) / max(sizes.sum(), 1e-300)
            ledger.absorb(steps)
            ledger.check_pace(
                atlas, (trial.work + steps.work + _CALL_WORK) * (end - stop) / max(length, stop - time)
            )
        elif stop - time < 1e-13 * end:
            raise SolverError(
                f"The rates change too abruptly near time {time:.6g}. Write a jump as a piecewise law or an event."
            )
        proposal = (stop - time) * np.clip(0.85 * max(ratio, 1e-9) ** (-1 / magnus.ORDER), 0.2, 3.0)
        length = max(proposal, length) if ratio <= 1 and stop == knot else proposal
        if ratio <= 1:
            cloud, time, count = fine, stop, count + 1
    return cloud


def _time_errors(atlas: Atlas, coarse: Cloud, fine: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """Each state's estimated error in `fine`, and its probability, both weighted by the guide."""
    numbers = [atlas.add(cloud.states) for cloud in (coarse, fine)]
    rough, good = (
        np.bincount(where, cloud.probabilities, len(atlas)) * atlas.weight[: len(atlas)]
        for where, cloud in zip(numbers, (coarse, fine), strict=True)
    )
    return np.abs(good - rough) / 4, good  # in the limit of short steps, the divisor would be 15


def _error_ratio(errors: np.ndarray, free: np.ndarray, allowance: float) -> float:
    """Roughly, the least factor on `free` and `allowance` with which they cover the errors."""
    factors = 2.0 ** np.arange(-8, 13, 0.5)
    low, high = 0, len(factors) - 1
    while low < high:
        middle = (low + high) // 2
        if np.maximum(errors - factors[middle] * free, 0).sum() <= factors[middle] * allowance:
            high = middle
        else:
            low = middle + 1
    return float(factors[low])


def _curves(atlas: Atlas, cloud: Cloud, rates: Rates, times: np.ndarray) -> np.ndarray:
    """The varying propensities over time, at a few states in and near the cloud."""
    network = atlas.jumps.network
    some = cloud.states[:: len(cloud.states) // 3 + 1]
    states = np.concatenate([some, some + 1, some + 4]).astype(float)
    values = {**network.parameters, **{name: states[:, k, None] for k, name in enumerate(network.species)}}
    shape = len(states), len(times)
    return np.concatenate(
        [np.broadcast_to(evaluate(rates.laws[r], values, times), shape) for r in rates.varying]
    )
