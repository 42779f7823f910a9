"""Fields carried through switches and events, up to a reading and accurate once it is weighed in."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Reading, Settings
from cmeframework.engines.train.budget import FINEST_TOL, Budget
from cmeframework.engines.train.field import Field, marginal_distance
from cmeframework.engines.train.guide import Guide
from cmeframework.engines.train.resets import Transfer
from cmeframework.engines.train.shadow import Shadow
from cmeframework.engines.train.stepper import DrownedError, Front, Step, Stepper
from cmeframework.errors import DataError, TooLargeError
from cmeframework.progress import progress

_SURPRISING = math.log(1e4)
_AGREEMENT_RANGE = (3e-10, 3e-3)
_ZEROS_TO_BELIEVE = 3
_HOPELESS = 0.05
_NOISE = math.log(1e-14)


class UnresolvedReadingError(DataError, TooLargeError):
    """Either the reading is impossible, or another engine must take over: a train cannot tell which."""


@dataclass(frozen=True)
class _Effort:
    tol_factor: float
    guide_power: float
    guide_stages: int
    fewest_steps: int


_USUAL_EFFORT = _Effort(1.0, 0.5, 16, 1)
_GREATER_EFFORTS = (
    _Effort(3e-2, 0.75, 64, 3),
    _Effort(1e-3, 1.0, 256, 8),
    _Effort(1e-4, 0.75, 1024, 16),
    _Effort(1e-5, 1.0, 1024, 32),
    _Effort(1e-6, 0.5, 1024, 48),
)


@dataclass(frozen=True, eq=False)
class Passage:
    """The end of a propagation, with the error made on the way, and the route to it."""

    front: Front
    route: Sequence[Step | Transfer]
    marginal_error: float | None = None  # of a long train, whose marginals are better than its joint law


class Propagator:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stepper: Stepper | None = None
        self._shadow: Shadow | None = None

    def propagate(self, start: Front, until: float, reading: Reading | None) -> Passage:
        """A surprising reading promotes the tails. Then it is all redone with more care, until two agree."""
        if until == start.time:
            return Passage(start, ())
        if reading is None:
            return self._run(start, until, None, _USUAL_EFFORT)
        passages = self._attempts(start, until, reading)
        passage = next(passages, None)
        if passage is None:
            raise _unresolved(reading)
        if reading.time > until:
            return passage
        weighed = self.weigh(passage.front, reading)
        if (surprise := _log_surprise(start, passage.front, weighed, reading)) <= _SURPRISING:
            gain = math.exp(max(surprise, 0) / 2)  # the guide has taken the other half
            return _with_error(
                passage, ErrorEstimate(*(gain * part for part in astuple(passage.front.error)))
            )

        best, least, zeros = passage, math.inf, int(weighed.sums.log_total == -np.inf)
        for passage in passages:
            previous, weighed = weighed, self.weigh(passage.front, reading)
            zeros = zeros + 1 if weighed.sums.log_total == -np.inf else 0
            if zeros == _ZEROS_TO_BELIEVE:
                return passage
            if (distance := _distance(previous, weighed)) < least:
                best, least = passage, distance
            if least <= np.clip(30 * self._settings.tol, *_AGREEMENT_RANGE):
                break
        if least > _HOPELESS:
            raise _unresolved(reading)
        return _with_error(best, best.front.error + ErrorEstimate(rounding=least))

    def _attempts(self, start: Front, until: float, reading: Reading) -> Iterator[Passage]:
        """The same interval with ever more care."""
        for effort in (_USUAL_EFFORT, *_GREATER_EFFORTS):
            with suppress(DrownedError):
                yield self._run(start, until, reading, effort)
            self._stepper = None  # what it has learnt of noise and pace does not hold for the next effort

    def weigh(self, front: Front, reading: Reading) -> Field:
        """The product with the reading's likelihood. One that is nothing but noise comes out as zero."""
        weighed = front.field.times_factors(reading.factors, max(self._settings.tol, FINEST_TOL))
        if weighed.sums.log_total < weighed.unweighted().normalized().log_scale + _NOISE:
            return weighed.scaled(-np.inf)
        return weighed

    def _run(self, front: Front, until: float, reading: Reading | None, effort: _Effort) -> Passage:
        network, duration = self._settings.space.network, until - front.time
        budget = Budget(
            self._settings.tol * effort.tol_factor, duration, duration / effort.fewest_steps, reading is None
        )
        last = until if reading is None else reading.time
        switches = network.switches_between(front.time, math.nextafter(last, math.inf))
        stepper = self._stepper = self._stepper or Stepper(self._settings, front)
        front = replace(front, error=ErrorEstimate())
        route: list[Step | Transfer] = []
        shadow = self._shadow_of(front.field) if budget.is_loose(len(front.field.cores)) else None
        with progress("Solving", duration) as advance:
            for end in [*switches[: bisect_left(switches, until)], until]:
                guide = None
                resets = [reset for reset in network.resets if reset.time == end]
                # The guide knows nothing of switches and events.
                if reading is not None and not (
                    bisect_left(switches, end) < bisect_left(switches, last)
                    or any(reset.time == last for reset in network.resets)
                ):
                    guide = Guide(reading, front.field.window, effort.guide_power, effort.guide_stages)
                while front.time < end:
                    front, step = stepper.step(front, end, budget, guide, shadow)
                    route.append(step)
                    advance(step.end - step.start)
                for reset in resets:
                    transfer = Transfer.of(reset, front.field, budget.rounding(0))
                    route.append(transfer)
                    front = replace(front, field=transfer.forward(front.field, fades=shadow is not None))
                    if shadow is not None:
                        shadow.jump(transfer, front.field)
        if shadow is None:
            return Passage(front, route)
        error = replace(front.error, rounding=shadow.new_error())
        return Passage(replace(front, error=error), route, shadow.marginal_error)

    def _shadow_of(self, field: Field) -> Shadow:
        """The shadow goes on from the last interval, if this one does."""
        if self._shadow is None or self._shadow.followed.cores is not field.cores:
            self._shadow = Shadow(field, self._settings)
        return self._shadow


def _unresolved(reading: Reading) -> UnresolvedReadingError:
    return UnresolvedReadingError(
        f"The reading in {reading.label} is impossible under the model, or too unlikely for tensor trains "
        "to resolve. Check it and the noise model, or use engine='sparse'."
    )


def _with_error(passage: Passage, error: ErrorEstimate) -> Passage:
    return replace(passage, front=replace(passage.front, error=error))


def _log_surprise(start: Front, end: Front, weighed: Field, reading: Reading) -> float:
    """How much less likely the reading is than a typical one."""
    window = end.field.window
    if weighed.sums.log_total == -np.inf:
        return math.inf
    likelihoods = Guide(reading, window, 1.0, 1).log_likelihoods(window)
    marginals = end.field.weighted(end.focus).sums.marginals
    best = sum(
        np.log(np.sort(np.exp(logs)) @ np.sort(np.abs(marginals[mode]))) - 0.5
        for mode, logs in likelihoods.items()
    )
    modes_of = window.layout.modes_of
    located = [(modes_of(factor.names), factor) for factor in reading.factors]
    if not all(window.is_small(modes) for modes, _ in located):
        return math.inf
    peak = sum(window.table(modes, factor.log).max() for modes, factor in located)
    return float(best + peak + start.field.weighted(start.focus).sums.log_total - weighed.sums.log_total)


def _distance(first: Field, second: Field) -> float:
    """The difference in the logarithm of the total, plus the largest in a marginal."""
    if -np.inf in (first.sums.log_total, second.sums.log_total):
        return math.inf
    return abs(first.sums.log_total - second.sums.log_total) + marginal_distance(first, second)
