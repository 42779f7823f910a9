"""Propagation through switches, timed events and rates that vary with time."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.model.formula import evaluate
from cmeframework.progress import progress
from cmeframework.solve.sparse import magnus
from cmeframework.solve.sparse.atlas import Atlas
from cmeframework.solve.sparse.index import merged
from cmeframework.solve.sparse.jumps import Rates
from cmeframework.solve.sparse.ledger import Allowance, Cloud, Ledger, step_share
from cmeframework.solve.sparse.route import Relocation
from cmeframework.solve.sparse.stepper import Stepper

if TYPE_CHECKING:
    from cmeframework.model.events import Reset

_FINEST_TIME_ERROR = 1e-12  # of one step
_DEEPEST_TIME_LOSS = 1e-30
_CALL_WORK = 2e6  # what the Python around one Magnus step costs, in jumps followed


def propagate(
    atlas: Atlas, cloud: Cloud, start: float, end: float, allowance: Allowance
) -> tuple[Cloud, Ledger]:
    """Carry a cloud through (start, end]."""
    network, ledger = atlas.jumps.network, Ledger()
    parts = list(magnus.intervals(network, start, end))
    resets = {reset.time: reset for reset in network.resets}
    with progress("Solving", end - start) as advance:
        for low, high in parts:
            share = allowance * (((high - low) / (end - start) + 1 / len(parts)) / 2)
            rates = Rates(network, tuple(network.propensities_between(low, high)), ((low + high) / 2,))
            if rates.varying:
                cloud, spent = _MagnusStepper(atlas, rates, low, high, share).run(cloud, advance)
            else:
                atlas.use(rates)
                cloud, spent = Stepper(atlas, cloud, high - low, share).run(advance)
            ledger.absorb(spent)
            if high in resets:
                cloud = _relocated(atlas, cloud, resets[high], ledger)
    return cloud, ledger


def _relocated(atlas: Atlas, cloud: Cloud, reset: Reset, ledger: Ledger) -> Cloud:
    states, probabilities = merged(reset.apply(cloud.states), cloud.probabilities)
    outside = atlas.jumps.outside(states)
    lost = probabilities[outside].sum()
    ledger.absorb(Ledger(lost=lost, boxed=lost, route=[Relocation(cloud.states, reset)]))
    return Cloud(states[~outside], probabilities[~outside])


class _MagnusStepper:
    """Magnus steps through an interval, each checked against two of half the length."""

    def __init__(self, atlas: Atlas, rates: Rates, start: float, end: float, allowance: Allowance) -> None:
        self._atlas, self._rates, self._start, self._end, self._allowance = (
            atlas,
            rates,
            start,
            end,
            allowance,
        )

    def run(self, cloud: Cloud, advance: Callable[[float], object]) -> tuple[Cloud, Ledger]:
        knots = magnus.resolving_knots(lambda times: self._curves(cloud, times), self._start, self._end)
        ledger, time, length, count = Ledger(), self._start, self._end - self._start, 0
        while time < self._end and len(cloud.states):
            knot = knots[np.searchsorted(knots, time, side="right")]
            stop = knot if time + 1.1 * length >= knot else time + length
            share = step_share((stop - time) / (self._end - self._start), count)
            result, spent, ratio = self._attempt(cloud, time, stop, share)
            proposal = (stop - time) * np.clip(0.85 * ratio ** (-1 / magnus.ORDER), 0.2, 3.0)
            length = max(proposal, length) if ratio <= 1 and stop == knot else proposal
            if ratio <= 1:
                advance(stop - time)
                ledger.absorb(spent)
                ledger.check_pace(self._atlas, spent.work * (self._end - stop) / length)
                cloud, time, count = result, stop, count + 1
            elif stop - time < 1e-13 * self._end:
                raise SolverError(
                    f"The rates change too abruptly near time {time:.6g}. "
                    "Write a jump as a piecewise law or an event."
                )
        return cloud, ledger

    def _attempt(self, cloud: Cloud, time: float, stop: float, share: float) -> tuple[Cloud, Ledger, float]:
        """The result of two half steps, and its error over the error allowed."""
        allowance = self._allowance * share
        coarse, trial = self._steps(cloud, np.array([time, stop]), allowance * 0.5)
        fine, spent = self._steps(cloud, np.linspace(time, stop, 3), allowance * 0.5)
        errors, sizes = self._errors(coarse, fine)
        free = max(allowance.relative, _FINEST_TIME_ERROR) * sizes
        excess = np.maximum(errors - free, 0).sum()
        spent.absolute_error += excess
        spent.relative_error += (errors.sum() - excess) / max(sizes.sum(), 1e-300)
        spent.work += trial.work + _CALL_WORK
        return fine, spent, _error_ratio(errors, free, max(allowance.loss, _DEEPEST_TIME_LOSS * share))

    def _steps(self, cloud: Cloud, knots: np.ndarray, allowance: Allowance) -> tuple[Cloud, Ledger]:
        ledger, share = Ledger(), allowance * (1 / (2 * len(knots) - 2))
        for low, high in pairwise(knots):
            times = tuple(low + (high - low) * magnus.NODES)
            for mixture in magnus.MIXTURES:
                self._atlas.use(replace(self._rates, times=times, weights=tuple(mixture)))
                cloud, spent = Stepper(self._atlas, cloud, (high - low) / 2, share).run()
                ledger.absorb(spent)
        return cloud, ledger

    def _errors(self, coarse: Cloud, fine: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """Each state's estimated error in `fine`, and its probability, both weighted by the guide."""
        atlas = self._atlas
        numbers = [atlas.add(cloud.states) for cloud in (coarse, fine)]
        rough, good = (
            np.bincount(where, cloud.probabilities, len(atlas)) * atlas.weight[: len(atlas)]
            for where, cloud in zip(numbers, (coarse, fine), strict=True)
        )
        return np.abs(good - rough) / 4, good  # in the limit of short steps, the divisor would be 15

    def _curves(self, cloud: Cloud, times: np.ndarray) -> np.ndarray:
        """The varying propensities over time, at a few states in and near the cloud."""
        network, rates = self._rates.network, self._rates
        some = cloud.states[:: len(cloud.states) // 3 + 1]
        states = np.concatenate([some, some + 1, some + 4]).astype(float)
        values = {**network.parameters, **{name: states[:, [k]] for k, name in enumerate(network.species)}}
        curves = (evaluate(rates.laws[reaction], values, times) for reaction in rates.varying)
        return np.concatenate([np.broadcast_to(curve, (len(states), len(times))) for curve in curves])


def _error_ratio(errors: np.ndarray, free: np.ndarray, loss: float) -> float:
    """Roughly, the least factor on the `free` errors and the `loss` with which they cover the errors."""
    factors = 2.0 ** np.arange(-8, 13, 0.25)
    enough = bisect_left(factors, True, key=lambda x: np.maximum(errors - x * free, 0).sum() <= x * loss)
    return float(factors[min(enough, len(factors) - 1)])
