"""Trains carried through switches and events, up to a reading and accurate once it is weighed in."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace

import numpy as np

from cmeframework.engines.joint import RoundedAwayError
from cmeframework.engines.protocol import ErrorEstimate, Reading, Settings
from cmeframework.engines.train.budget import FINEST_TOL, ToleranceShares, is_read_loosely, tol_with_readings
from cmeframework.engines.train.coarse_solution import CoarseSolution
from cmeframework.engines.train.guide import Guide
from cmeframework.engines.train.resets import Transfer
from cmeframework.engines.train.scaled_train import ScaledTrain, located_factors, marginal_distance
from cmeframework.engines.train.stepper import Front, LostInRoundingError, StepRecord, TrainStepper
from cmeframework.errors import TooLargeError
from cmeframework.progress import progress

_SURPRISING = math.log(1e4)  # rounding gains the root of it, which uses up the 100 × tol allowed
_AGREEMENT_RANGE = (3e-10, 3e-3)  # what rounding can reach, and what a likelihood needs at any tol
_ZEROS_TO_BELIEVE = 3  # rounding may flip the sign of a tiny total once or twice
_HOPELESS = 0.05  # two efforts that differ by more have not resolved the reading
_NOISE = math.log(1e-14)  # a sum this far below the norm is round-off


class UnresolvedReadingError(RoundedAwayError, TooLargeError):
    """Either the reading is impossible, or another engine must take over: a train cannot tell which."""


@dataclass(frozen=True)
class _Effort:
    tol_factor: float
    guide_power: float
    guide_stages: int
    fewest_steps: int


# Ever tighter, with the guide's power varied, so that two efforts do not share a mistake.
_USUAL_EFFORT = _Effort(1.0, 0.5, 16, 1)
_GREATER_EFFORTS = (
    _Effort(3e-2, 0.75, 64, 3),
    _Effort(1e-3, 1.0, 256, 8),
    _Effort(1e-4, 0.75, 1024, 16),
    _Effort(1e-5, 1.0, 1024, 32),
    _Effort(1e-6, 0.5, 1024, 48),
)


@dataclass(frozen=True, eq=False)
class Propagation:
    """The end of a propagation, with the error made on the way, and the steps that led there."""

    front: Front
    tape: Sequence[StepRecord | Transfer]
    marginal_error: float | None = None  # of a long train, whose marginals are better than its joint law


class Propagator:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stepper: TrainStepper | None = None
        self._coarse: CoarseSolution | None = None

    def propagate(self, start: Front, until: float, reading: Reading | None) -> Propagation:
        """A surprising reading promotes the tails. Then it is all redone with more care, until two agree."""
        if until == start.time:
            return Propagation(start, ())
        if reading is None:
            return self._run(start, until, None, _USUAL_EFFORT)
        propagations = self._attempts(start, until, reading)
        propagation = next(propagations, None)
        if propagation is None:
            raise _unresolved(reading)
        if reading.time > until:
            return propagation
        weighed = self.weigh(propagation.front, reading)
        if (surprise := _log_surprise(start, propagation.front, weighed, reading)) <= _SURPRISING:
            gain = math.exp(max(surprise, 0) / 2)  # the guide has taken the other half
            return _with_error(
                propagation, ErrorEstimate(*(gain * part for part in astuple(propagation.front.error)))
            )

        best, least, zeros = propagation, math.inf, int(weighed.sums.log_total == -np.inf)
        for propagation in propagations:
            previous, weighed = weighed, self.weigh(propagation.front, reading)
            zeros = zeros + 1 if weighed.sums.log_total == -np.inf else 0
            if zeros == _ZEROS_TO_BELIEVE:
                return propagation
            if (distance := _distance(previous, weighed)) < least:
                best, least = propagation, distance
            if least <= np.clip(
                30 * tol_with_readings(self._settings.tol, start.train.window.layout), *_AGREEMENT_RANGE
            ):
                break
        if least > _HOPELESS:
            raise _unresolved(reading)
        return _with_error(best, best.front.error + ErrorEstimate(rounding=least))

    def _attempts(self, start: Front, until: float, reading: Reading) -> Iterator[Propagation]:
        """The same interval with ever more care."""
        for effort in (_USUAL_EFFORT, *_GREATER_EFFORTS):
            with suppress(LostInRoundingError):
                yield self._run(start, until, reading, effort)
            self._stepper = None  # what it has learnt of noise and steps does not hold for the next effort

    def weigh(self, front: Front, reading: Reading) -> ScaledTrain:
        """The product with the reading's likelihood. One that is nothing but noise comes out as zero."""
        weighed = front.train.times_factors(reading.factors, max(self._settings.tol, FINEST_TOL))
        if weighed.sums.log_total < weighed.unweighted().normalized().log_scale + _NOISE:
            return weighed.scaled(-np.inf)
        return weighed

    def _run(self, front: Front, until: float, reading: Reading | None, effort: _Effort) -> Propagation:
        network, duration = self._settings.space.network, until - front.time
        budget = ToleranceShares(
            self._settings.tol * effort.tol_factor,
            duration,
            duration / effort.fewest_steps,
            reading is None or is_read_loosely(front.train.window.layout),
        )
        last = until if reading is None else reading.time
        switches = network.switches_between(front.time, math.nextafter(last, math.inf))
        stepper = self._stepper = self._stepper or TrainStepper(self._settings, front)
        front = replace(front, error=ErrorEstimate())
        tape: list[StepRecord | Transfer] = []
        coarse = self._coarse_of(front.train) if budget.is_loose(len(front.train.cores)) else None
        with progress("Solving", duration) as advance:
            for end in [*switches[: bisect_left(switches, until)], until]:
                guide = None
                resets = [reset for reset in network.resets if reset.time == end]
                # The guide knows nothing of switches and events.
                if reading is not None and not (
                    bisect_left(switches, end) < bisect_left(switches, last)
                    or any(reset.time == last for reset in network.resets)
                ):
                    guide = Guide(reading, front.train.window, effort.guide_power, effort.guide_stages)
                while front.time < end:
                    front, step = stepper.step(front, end, budget, guide, coarse)
                    tape.append(step)
                    advance(step.end - step.start)
                for reset in resets:
                    transfer = Transfer.of(reset, front.train, budget.rounding(0))
                    tape.append(transfer)
                    front = replace(front, train=transfer.forward(front.train, damps=coarse is not None))
                    if coarse is not None:
                        coarse.jump(transfer, front.train)
        if coarse is None:
            return Propagation(front, tape)
        error = replace(front.error, rounding=coarse.new_error())
        return Propagation(replace(front, error=error), tape, coarse.marginal_error)

    def _coarse_of(self, train: ScaledTrain) -> CoarseSolution:
        """The coarse solution goes on from the last interval, if this one does."""
        if self._coarse is None or self._coarse.followed.cores is not train.cores:
            self._coarse = CoarseSolution(train, self._settings)
        return self._coarse


def _unresolved(reading: Reading) -> UnresolvedReadingError:
    return UnresolvedReadingError(
        f"The reading in {reading.label} is impossible under the model, or too unlikely for tensor trains "
        "to resolve. Check it and the noise model, or use engine='sparse'."
    )


def _with_error(propagation: Propagation, error: ErrorEstimate) -> Propagation:
    return replace(propagation, front=replace(propagation.front, error=error))


def _log_surprise(start: Front, end: Front, weighed: ScaledTrain, reading: Reading) -> float:
    """How much less likely the reading is than a typical one."""
    window = end.train.window
    if weighed.sums.log_total == -np.inf:
        return math.inf
    likelihoods = Guide(reading, window, 1.0, 1).log_likelihoods(window)
    marginals = end.train.weighted(end.focus).sums.marginals
    best = sum(
        np.log(np.sort(np.exp(logs)) @ np.sort(np.abs(marginals[mode]))) - 0.5
        for mode, logs in likelihoods.items()
    )
    located = located_factors(window.layout, reading.factors)
    if not all(window.is_small(modes) for modes, _ in located):
        return math.inf
    peak = sum(window.table(modes, factor.log).max() for modes, factor in located)
    return float(best + peak + start.train.weighted(start.focus).sums.log_total - weighed.sums.log_total)


def _distance(first: ScaledTrain, second: ScaledTrain) -> float:
    """The difference in the logarithm of the total, plus the largest in a marginal."""
    if -np.inf in (first.sums.log_total, second.sums.log_total):
        return math.inf
    return abs(first.sums.log_total - second.sums.log_total) + marginal_distance(first, second)
