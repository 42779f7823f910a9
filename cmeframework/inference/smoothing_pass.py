"""The forward-backward pass, written once against the engine protocol.

An engine makes each leg right for the reading at its end, but later readings can promote what an
earlier leg dropped. `checked_pass` measures that amplification, and repeats the pass more finely.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import CMEWarning, DataError, SolverError, TooLargeError
from cmeframework.progress import progress
from cmeframework.solve.protocol import Engine, ErrorEstimate, Leg, Message, Reading

if TYPE_CHECKING:
    from cmeframework.solve.distribution import Distribution
    from cmeframework.solve.engines import EngineChoice

_ACCEPTED = 100  # times tol: the estimate of amplification is itself about this pessimistic
_DOUBTFUL = 1e-3
_LEAST_TIGHTENING, _MOST_TIGHTENING = 1e2, 1e15
_ORDINARY_GAIN = 2.0  # nats by which a factor narrows a prediction without contradicting it
_DRAWS = 16


@dataclass(frozen=True)
class Stop:
    """The forward pass at one time. The error of `filtered` is that made since the stop before."""

    leg: Leg | None  # None at time 0
    reading: Reading | None
    filtered: Distribution  # between readings it is right only where the next reading gives weight
    log_likelihood: float  # of the reading, given those before it

    @property
    def time(self) -> float:
        return self.filtered.time


@dataclass(frozen=True)
class Pass:
    """Both passes. `messages[i]` is the likelihood of the readings after `stops[i]`; None stands for 1."""

    engine: Engine
    stops: list[Stop]
    messages: list[Message | None]
    smoothed: list[Distribution]
    errors: list[ErrorEstimate]  # made on the way to each stop, as amplified by the later readings
    amplification: float
    attempts: int = 1

    @property
    def log_likelihood(self) -> float:
        return sum(stop.log_likelihood for stop in self.stops)

    @property
    def error(self) -> ErrorEstimate:
        return sum(self.errors, ErrorEstimate())


class ImpossibleReading(DataError):
    """A reading has probability zero, given those before it."""


def forward_pass(
    engine: Engine, readings: Sequence[Reading], times: Sequence[float] = (), lookahead: int = 1
) -> Iterator[Stop]:
    """Stop at time 0, at each reading and at `times`, guided by the next `lookahead` readings.

    Only a lookahead of 1 leaves the filtered distributions free of later readings.
    """
    current, passed = engine.start(), 0
    for time in sorted({0.0, *times, *(reading.time for reading in readings)}):
        leg, reading, log_likelihood = None, None, 0.0
        ahead = readings[passed : passed + lookahead]
        if time > 0:
            leg = engine.forward(replace(current, error=ErrorEstimate()), time, ahead)
            current = leg.end
        if ahead and ahead[0].time == time:
            reading, passed = ahead[0], passed + 1
            current, log_likelihood = engine.weigh(current, reading)
            if log_likelihood == -np.inf:
                raise ImpossibleReading(_impossible(reading, engine))
        yield Stop(leg, reading, current, log_likelihood)


def backward_pass(engine: Engine, stops: Sequence[Stop], last: Message | None = None) -> list[Message | None]:
    """The message at each stop, given the one at the last."""
    messages = [last]
    for stop in reversed(stops[1:]):
        assert stop.leg is not None
        informative = messages[-1] is not None or stop.reading is not None
        messages.append(engine.backward(stop.leg, messages[-1], stop.reading) if informative else None)
    return messages[::-1]


def checked_pass(
    choice: EngineChoice, readings: Sequence[Reading], times: Sequence[float] = (), lookahead: int = 1
) -> Pass:
    """A pass whose amplified errors are small, or that agrees with a far coarser one."""
    tol = choice.settings.tol
    leg_tol = tol / max(len({*times, *(reading.time for reading in readings)}), 1)
    try:
        best = _one_pass(choice.build(leg_tol), readings, times, lookahead)
    except ImpossibleReading as impossible:  # perhaps only because the states that lead to it were dropped
        try:
            best = _one_pass(choice.build(leg_tol / _MOST_TIGHTENING), readings, times, lookahead)
        except SolverError:
            raise impossible from None
    while best.error.total > _ACCEPTED * tol and best.engine.settings.tol > choice.finest_tol:
        used = best.engine.settings.tol
        tightening = np.clip(best.amplification * used / leg_tol, _LEAST_TIGHTENING, _MOST_TIGHTENING)
        try:
            finer = _one_pass(choice.build(used / tightening), readings, times, lookahead)
        except SolverError:
            break
        change = abs(finer.log_likelihood - best.log_likelihood)
        best = replace(finer, attempts=best.attempts + 1)
        if change <= _ACCEPTED * tol:
            best = best if choice.settings.space.sizes else _with_measured_error(best, change)
            break
    _warn_if_doubtful(best, tol)
    return best


def _one_pass(engine: Engine, readings: Sequence[Reading], times: Sequence[float], lookahead: int) -> Pass:
    end = max([0.0, *times, *(reading.time for reading in readings)])
    stops, memory = [], 0
    with progress("Filtering and smoothing", total=2 * end) as advance:
        for stop in forward_pass(engine, readings, times, lookahead):
            stops.append(stop)
            memory += 4 * stop.filtered.nbytes  # with its prediction, message and smoothed distribution
            if memory > engine.settings.max_memory:
                raise TooLargeError(
                    f"By time {stop.time:g} the smoother's distributions outgrow max_memory "
                    f"({engine.settings.max_memory:.2g} bytes). Raise it or tol, or ask for fewer times."
                )
            advance(stop.time - stop.leg.start.time if stop.leg else 0.0)
        messages: list[Message | None] = [None]
        for earlier, later in zip(stops[-2::-1], stops[:0:-1], strict=True):
            messages.append(backward_pass(engine, [earlier, later], messages[-1])[0])
            advance(later.time - earlier.time)
    messages.reverse()
    smoothed = [
        stop.filtered if message is None else engine.combine(stop.filtered, message)
        for stop, message in zip(stops, messages, strict=True)
    ]
    factors = _amplifications(stops, smoothed, engine.settings.tol)
    errors = [_scaled(stop.filtered.error, factor) for stop, factor in zip(stops, factors, strict=True)]
    errors[-1] += ErrorEstimate(rounding=_inconsistency(stops, messages[0], smoothed[0]))
    return Pass(engine, stops, messages, smoothed, errors, max(factors))


def _amplifications(stops: Sequence[Stop], smoothed: Sequence[Distribution], tol: float) -> list[float]:
    """For each stop, by how much the readings after its own may enlarge the error made on the way to it."""
    factors, factor, next_surprise = [], 1.0, 1.0
    for stop, posterior in zip(reversed(stops), reversed(smoothed), strict=True):
        if stop.reading is not None or stop.leg is None:
            promotion = 1.0 if posterior is stop.filtered else _promotion(stop.filtered, posterior, tol)
            factor, next_surprise = max(promotion, next_surprise), _surprise(stop)
        # Nothing guides the start, so that a reading at time 0 amplifies its error too.
        factors.append(max(factor, next_surprise) if stop.leg is None else factor)
    return factors[::-1]


def _promotion(filtered: Distribution, smoothed: Distribution, tol: float) -> float:
    """The most that later readings raise the probability of one species' count.

    What was dropped lies next to the rarest counts that were kept, and is promoted much as they are.
    """
    largest = 1.0
    for name in filtered.network.species:
        (counts, before), (later_counts, after) = filtered._table((name,)), smoothed._table((name,))
        _, kept, later_kept = np.intersect1d(counts, later_counts, assume_unique=True, return_indices=True)
        largest = max(largest, (after[later_kept] / np.maximum(before[kept], tol)).max(initial=1.0))
    return float(largest)


def _surprise(stop: Stop) -> float:
    """How far a reading promotes the states that explain it, beyond what any sharp reading does."""
    if stop.reading is None:
        return 1.0
    states = stop.filtered._draw(_DRAWS, np.random.default_rng(0))
    counts = dict(zip(stop.filtered.network.species, states.T, strict=True))
    fit = np.median(sum(factor.log(counts) for factor in stop.reading.factors))
    gain = fit - stop.log_likelihood - _ORDINARY_GAIN * len(stop.reading.factors)
    return float(np.exp(np.clip(gain, 0.0, 600.0)))


def _inconsistency(stops: Sequence[Stop], message: Message | None, smoothed: Distribution) -> float:
    """The gap between the log-likelihoods that the forward and the backward pass find."""
    if message is None:
        return 0.0
    states = smoothed._draw(_DRAWS, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        backward = message.log_values(states) + np.log(stops[0].filtered.pmf(states) / smoothed.pmf(states))
    gap = abs(np.median(backward) - sum(stop.log_likelihood for stop in stops[1:]))
    return float(np.fmin(gap, 1.0))


def _scaled(error: ErrorEstimate, factor: float) -> ErrorEstimate:
    return ErrorEstimate(*(min(amount * factor, 1.0) for amount in astuple(error)))


def _with_measured_error(done: Pass, change: float) -> Pass:
    """Bound a pessimistic estimate by the change from the coarser pass."""
    unamplified = sum(stop.filtered.error.total for stop in done.stops)
    share = (change + _ACCEPTED * unamplified) / done.error.total if done.error.total else 1.0
    return replace(done, errors=[_scaled(error, min(share, 1.0)) for error in done.errors])


def _warn_if_doubtful(done: Pass, tol: float) -> None:
    if done.error.total <= max(_DOUBTFUL, 10 * _ACCEPTED * tol):
        return
    worst = int(np.argmax([error.total for error in done.errors]))
    reading = next((stop.reading for stop in done.stops[worst:] if stop.reading), None)
    if done.engine.settings.space.sizes:
        remedy = "Probability leaves the fixed box: enlarge the StateSpace's sizes, or give none."
    else:
        remedy = "The data lie far in the model's tail: check them and the parameters"
        remedy += ", or use engine='sparse'." if done.engine.name == "tt" else "."
    place = f", most of it near {reading.label}" if reading else ""
    warnings.warn(
        f"The log-likelihood and the probabilities may be off by {done.error.total:.1g}{place}. {remedy}",
        CMEWarning,
        stacklevel=2,
    )


def _impossible(reading: Reading, engine: Engine) -> str:
    box = " that the StateSpace's sizes hold these counts," if engine.settings.space.sizes else ""
    return (
        f"The model cannot produce the reading in {reading.label}, given its start and the readings before. "
        f"Check the row, the initial counts,{box} and whether the observation model allows for noise."
    )
