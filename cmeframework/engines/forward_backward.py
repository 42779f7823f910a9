"""The forward-backward pass, written once against the engine protocol.

An engine makes each interval right for the reading at its end, but later readings can promote what an
earlier interval dropped. `checked_pass` measures that amplification, and repeats the pass more finely.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from cmeframework.engines.protocol import Engine, ErrorEstimate, Interval, Message, Reading
from cmeframework.engines.reachability import first_impossible
from cmeframework.errors import CMEWarning, DataError, SolverError, TooLargeError
from cmeframework.progress import Advance, progress, progress_part

if TYPE_CHECKING:
    from cmeframework.engines.distribution import Distribution
    from cmeframework.engines.registry import EngineChoice

Result = TypeVar("Result")

_ACCEPTED = 100  # times tol: the estimate of amplification is itself about this pessimistic
_DOUBTFUL = 1e-3  # a smaller error in probabilities shows in no table or plot
# A repeat must be worth its cost; doubles have no more digits.
_LEAST_TIGHTENING, _MOST_TIGHTENING = 1e2, 1e15
_ORDINARY_GAIN = 2.0  # nats by which a factor narrows a prediction without contradicting it
_RARE = 1e-3  # above this probability, a state is one that every engine resolves
_MEMORY = 0.85  # slow hidden species carry an error past several readings, to a surprising one
_LINEAR_CHANGE = 0.1  # below this, a pass's error falls steadily with its tolerance
_GAP_MARGIN = 10  # the gap is seen at a few states, and may be larger at others
_BACKWARD_COST = 0.5  # beside the forward pass, which has the states to find
_DRAWS = 16  # enough to meet any region that holds a fifth of the probability


@dataclass(frozen=True)
class Stop:
    """The forward pass at one time. The error of `filtered` is that made since the stop before."""

    interval: Interval | None  # None at time 0
    reading: Reading | None
    filtered: Distribution  # between readings it is right only where the next reading gives weight
    log_likelihood: float  # of the reading, given those before it
    restarted: Distribution | None = None  # `filtered` with its counters back at 0, if they restart here

    @property
    def time(self) -> float:
        return self.filtered.time

    @property
    def onward(self) -> Distribution:
        """Where the next interval starts."""
        return self.restarted or self.filtered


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
    def log_likelihoods(self) -> np.ndarray:
        """Of the readings up to each stop."""
        return np.cumsum([stop.log_likelihood for stop in self.stops])

    @property
    def error(self) -> ErrorEstimate:
        return sum(self.errors, ErrorEstimate())

    @property
    def doubt(self) -> float:
        """The error, but for the rounding that the engine chose to make."""
        return self.error.total - sum(stop.filtered.error.rounding for stop in self.stops)


class ImpossibleReading(DataError):
    """A reading is proven to have probability zero, given those before it."""


class UnresolvedReading(DataError, SolverError):
    """No probability was found for a reading, and no proof that it has none."""


class LostReading(SolverError):
    """An engine's numbers or states do not reach a reading. `past_lost_readings` finds out why."""

    def __init__(self, reading: Reading) -> None:
        super().__init__(f"The reading in {reading.label} is too unlikely to resolve.")
        self.reading = reading

    def __reduce__(self) -> tuple[type, tuple[Reading]]:
        return type(self), (self.reading,)


def forward_pass(
    engine: Engine,
    readings: Sequence[Reading],
    times: Sequence[float] = (),
    advance: Advance = lambda time: None,
) -> Iterator[Stop]:
    """Stop at time 0, at each reading and at `times`, guided by the next reading.

    A guide from readings beyond that would bias the filtered distributions.
    """
    current, passed, has_counters = engine.start(), 0, bool(engine.settings.space.network.counters)
    for time in sorted({0.0, *times, *(reading.time for reading in readings)}):
        interval, reading, log_likelihood = None, None, 0.0
        ahead = readings[passed] if passed < len(readings) else None
        if time > 0:
            with progress_part(advance, time - current.time):
                interval = engine.forward(replace(current, error=ErrorEstimate()), time, ahead)
            current = interval.end
        if ahead is not None and ahead.time == time:
            reading, passed = ahead, passed + 1
            current, log_likelihood = engine.weigh(current, reading) if reading.factors else (current, 0.0)
            if log_likelihood == -np.inf:
                raise LostReading(reading)
        restarted = engine.restart(current) if reading and has_counters else None
        yield (stop := Stop(interval, reading, current, log_likelihood, restarted))
        current = stop.onward


def backward_pass(engine: Engine, stops: Sequence[Stop], last: Message | None = None) -> list[Message | None]:
    """The message at each stop, given the one at the last."""
    messages = [last]
    for earlier, stop in zip(stops[-2::-1], stops[:0:-1], strict=True):
        assert stop.interval is not None
        message = messages[-1]
        if message is not None or (stop.reading and stop.reading.factors):
            message = engine.backward(stop.interval, message, stop.reading)
            message = engine.before_restart(message, earlier.filtered) if earlier.restarted else message
        messages.append(message)
    return messages[::-1]


def past_lost_readings(
    choice: EngineChoice, intervals: int, readings: Sequence[Reading], task: Callable[[Engine], Result]
) -> Result:
    """Run a pass, and if it loses a reading, prove that impossible or run it again with more care."""
    engine = choice.build(intervals)
    try:
        return task(engine)
    except LostReading as lost:
        reading = lost.reading
    if impossible := first_impossible(engine.settings, readings):
        raise ImpossibleReading(impossible_text(impossible, engine))
    try:
        return task(engine.for_rare_readings(readings) or choice.build(intervals, _MOST_TIGHTENING))
    except SolverError as error:
        raise unresolved(reading, engine.name) from error


def unresolved(reading: Reading, engine: str) -> UnresolvedReading:
    return UnresolvedReading(
        f"The reading in {reading.label} is too unlikely for engine {engine!r} to resolve, or impossible. "
        "Check the row, the initial counts, the rates, and whether the observation model allows for noise."
    )


def checked_pass(choice: EngineChoice, readings: Sequence[Reading], times: Sequence[float] = ()) -> Pass:
    """A pass whose amplified errors are small, or that agrees with a far coarser one."""
    if own := choice.engine.own_pass(choice, readings, times):
        return own
    tol, intervals = choice.settings.tol, len({*times, *(reading.time for reading in readings)})
    run, first_tol = partial(_one_pass, readings=readings, times=times), choice.build(intervals).settings.tol
    best = past_lost_readings(choice, intervals, readings, run)
    accepted = _ACCEPTED * best.engine.attainable(tol, best.stops[0].filtered)
    # An engine for rare readings has settled its own accuracy, and the usual one would lose them again.
    while best.doubt > accepted and type(best.engine) is choice.engine:
        tightening = first_tol / best.engine.settings.tol
        tightening *= np.clip(best.amplification / tightening, _LEAST_TIGHTENING, _MOST_TIGHTENING)
        try:
            is_finest = best.engine.settings.tol <= choice.finest_tol
            finer = (
                best.engine.for_rare_readings(readings) if is_finest else choice.build(intervals, tightening)
            )
            if finer is None:
                break
            coarse, best = best, replace(run(finer), attempts=best.attempts + 1)
        except SolverError:
            break
        change = np.abs(best.log_likelihoods - coarse.log_likelihoods).max()
        if change < _LINEAR_CHANGE and not choice.settings.space.sizes:
            best = _with_error_at_most(
                best, change * np.sqrt(best.engine.settings.tol / coarse.engine.settings.tol)
            )
        elif change > coarse.error.total > 0:  # the estimate fell short by that factor, and may do so again
            best = replace(
                best, errors=[_scaled(error, change / coarse.error.total) for error in best.errors]
            )
        if change <= accepted:
            break
    _warn_if_doubtful(best, max(_DOUBTFUL, 10 * _ACCEPTED * tol, accepted))
    return best


def _one_pass(engine: Engine, readings: Sequence[Reading], times: Sequence[float]) -> Pass:
    end = max([0.0, *times, *(reading.time for reading in readings)])
    stops, memory = [], 0
    with progress("Filtering and smoothing", total=(1 + _BACKWARD_COST) * end) as advance:
        for stop in forward_pass(engine, readings, times, advance):
            stops.append(stop)
            memory += 4 * stop.filtered.nbytes  # with its prediction, message and smoothed distribution
            if memory > engine.settings.max_memory:
                raise TooLargeError(
                    f"By time {stop.time:g} the smoother's distributions outgrow max_memory "
                    f"({engine.settings.max_memory:.2g} bytes). Raise it or tol, or ask for fewer times."
                )
        messages: list[Message | None] = [None]
        for earlier, later in zip(stops[-2::-1], stops[:0:-1], strict=True):
            messages.append(backward_pass(engine, [earlier, later], messages[-1])[0])
            advance(_BACKWARD_COST * (later.time - earlier.time))
    messages.reverse()
    smoothed = [
        stop.filtered if message is None else engine.combine(stop.filtered, message)
        for stop, message in zip(stops, messages, strict=True)
    ]
    factors = _amplifications(stops, smoothed, engine.settings.tol)
    errors = _amplified_errors(stops, factors, _inconsistency(stops, messages[0], smoothed[0]))
    return Pass(engine, stops, messages, smoothed, errors, max(factors))


def _amplified_errors(stops: Sequence[Stop], factors: Sequence[float], gap: float) -> list[ErrorEstimate]:
    """Both passes drop the same states, but they round differently: `gap` measures the amplified rounding."""
    made = [stop.filtered.error for stop in stops]
    errors = [_scaled(error, factor) for error, factor in zip(made, factors, strict=True)]
    estimated = sum(error.rounding + error.time for error in errors)
    measured = sum(error.rounding + error.time for error in made) + _GAP_MARGIN * gap
    if measured < estimated:
        errors = [replace(_scaled(e, measured / estimated), truncation=e.truncation) for e in errors]
    return [*errors[:-1], errors[-1] + ErrorEstimate(rounding=gap)]


def _amplifications(stops: Sequence[Stop], smoothed: Sequence[Distribution], tol: float) -> list[float]:
    """For each stop, by how much the readings after its own may enlarge the error made on the way to it."""
    factors, factor, next_surprise = [], 1.0, 1.0
    for stop, posterior in zip(reversed(stops), reversed(smoothed), strict=True):
        if stop.reading is not None or stop.interval is None:
            promotion = 1.0 if posterior is stop.filtered else _promotion(stop.filtered, posterior, tol)
            factor = max(promotion, next_surprise)
            next_surprise = max(_surprise(stop, tol), _MEMORY * next_surprise)
        # Nothing guides the start, so that a reading at time 0 amplifies its error too.
        factors.append(max(factor, next_surprise) if stop.interval is None else factor)
    return factors[::-1]


def _promotion(prior: Distribution, posterior: Distribution, tol: float) -> float:
    """The most that readings raise the probability of a rare count of one species.

    What was dropped lies next to the rarest counts that were kept, and is promoted much as they are.
    """
    largest = 1.0
    for name in prior.network.species:
        (counts, before), (later_counts, after) = prior.joint_table((name,)), posterior.joint_table((name,))
        _, kept, later_kept = np.intersect1d(counts, later_counts, assume_unique=True, return_indices=True)
        ratios = after[later_kept] / np.maximum(before[kept], tol)
        largest = np.fmax.reduce(ratios, initial=largest, where=before[kept] < _RARE)
    return float(largest)


def _surprise(stop: Stop, tol: float) -> float:
    """How far a reading promotes the states that explain it, beyond what any sharp reading does."""
    if not (stop.reading and stop.reading.factors):
        return 1.0
    states = stop.filtered.draw_states(_DRAWS, np.random.default_rng(0))
    counts = dict(zip(stop.filtered.network.species, states.T, strict=True))
    fit = np.median(sum(factor.log(counts) for factor in stop.reading.factors))
    gain = fit - stop.log_likelihood - _ORDINARY_GAIN * len(stop.reading.factors)
    promotion = _promotion(stop.interval.end, stop.filtered, tol) if stop.interval else 1.0
    return max(promotion, float(np.exp(min(gain, 600.0))))


def _inconsistency(stops: Sequence[Stop], message: Message | None, smoothed: Distribution) -> float:
    """The gap between the log-likelihoods that the forward and the backward pass find."""
    if message is None:
        return 0.0
    states = smoothed.draw_states(_DRAWS, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        backward = message.log_values(states) + np.log(stops[0].filtered.pmf(states) / smoothed.pmf(states))
    gap = abs(np.median(backward) - sum(stop.log_likelihood for stop in stops[1:]))
    return float(np.fmin(gap, 1.0))


def _scaled(error: ErrorEstimate, factor: float) -> ErrorEstimate:
    return ErrorEstimate(*(min(float(amount * factor), 1.0) for amount in astuple(error)))


def _with_error_at_most(done: Pass, amplified: float) -> Pass:
    """Bound a pessimistic estimate by what the change from a coarser pass shows of the amplified errors."""
    bound = amplified + sum(stop.filtered.error.total for stop in done.stops)
    if done.error.total <= bound:
        return done
    return replace(done, errors=[_scaled(error, bound / done.error.total) for error in done.errors])


def _warn_if_doubtful(done: Pass, allowed: float) -> None:
    if done.doubt <= allowed:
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


def impossible_text(reading: Reading, engine: Engine) -> str:
    box = " that the StateSpace's sizes hold these counts," if engine.settings.space.sizes else ""
    return (
        f"The model cannot produce the reading in {reading.label}, given its start and the readings before. "
        f"Check the row, the initial counts,{box} and whether the observation model allows for noise."
    )
