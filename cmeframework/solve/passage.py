"""First-passage times: the law of the first time at which a condition on the counts holds.

The network is stopped wherever the condition holds, so that P(passage by t) = P(condition at t).
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from cmeframework.engines.registry import EngineChoice
from cmeframework.errors import CMEWarning, ModelError, SolverError, TooLargeError
from cmeframework.model import formula
from cmeframework.progress import progress
from cmeframework.solve.choice import engine_choices, first_that_fits
from cmeframework.solve.solution import warn_of_loss
from cmeframework.views import html_view

if TYPE_CHECKING:
    from cmeframework.engines.distribution import Distribution
    from cmeframework.engines.protocol import Engine, Settings

_NODES = chebyshev.chebpts2(9)  # a polynomial of degree 8 in each span
_GROWTH = 1.5  # of the time or the spread within a span, which that polynomial follows easily
_MOST_SPANS = 400  # growing so, they would cover any time scale
_LEG_SHARE_OF_TOL = 1e-3  # the losses of hundreds of legs add up


@dataclass(frozen=True, eq=False, repr=False)
class FirstPassage:
    """The law of the first time T at which `condition` holds. T is 0 if it holds at the start.

    Attributes
    ----------
    condition : str
    times : ndarray
    cdf : Series
        P(T <= t) at each of `times`.
    engine : str
        The engine that ran.
    """

    condition: str
    times: np.ndarray
    cdf: pd.Series
    _choice: EngineChoice

    @property
    def engine(self) -> str:
        return self._choice.name

    def probability(self) -> float:
        """The probability that the condition ever holds. The first call solves on until it settles."""
        return self._long_run.probability

    def mean(self, given_passage: bool = False) -> float:
        """The mean of T. It is infinite if the passage may never happen, unless `given_passage` is set."""
        if given_passage or self._long_run.probability == 1:
            return self._long_run.mean
        return np.inf

    def plot(self, **options: Any) -> Any:
        """Draw P(T <= t), and return the matplotlib axes."""
        from cmeframework import plots

        return plots.first_passage(self, **options)

    def __repr__(self) -> str:
        return (
            f"<FirstPassage to {self.condition}: probability {self.cdf.max():.4g} "
            f"by time {self.times.max():g}, engine {self.engine!r}>"
        )

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.cdf.to_frame())

    @cached_property
    def _long_run(self) -> _LongRun:
        with progress("Following the passage to its end"):
            return _long_run(self._choice, self.condition)


class _LongRun(NamedTuple):
    probability: float
    mean: float  # given that the passage happens


class _Span(NamedTuple):
    """A stretch of time, with P(T <= t) at its start, middle and end."""

    length: float
    passed: np.ndarray
    moment: float  # E[T; T <= the end]
    end: Distribution


def first_passage(engine: str, settings: Settings, condition: str, times: np.ndarray) -> FirstPassage:
    """Solve the stopped network up to the last of `times`."""
    network = settings.space.network
    network.warn_of_unknown_switches()
    tree = network.formula(condition)
    if formula.names(tree).isdisjoint(network.species) or formula.has_time(tree):
        raise ModelError(
            f"A first passage needs a condition on the counts and not on time, unlike {condition!r}."
        )
    if settings.initial == "stationary":  # of the network that runs on, not of the stopped one
        choices = engine_choices(engine, settings, np.inf)
        settings = replace(settings, initial=first_that_fits(choices, lambda c: c.build().start()))
    settings = replace(settings, space=settings.space.with_network(network.stopped_at(condition)))
    distinct, rows = np.unique(times, return_inverse=True)

    def solve(choice: EngineChoice) -> FirstPassage:
        solver = choice.build(len(distinct))
        passed, end = _passed_by(solver, solver.start(), distinct, condition)
        warn_of_loss(end.lost_mass, end.time, settings)
        cdf = np.maximum.accumulate(passed).clip(0, 1)[rows]
        return FirstPassage(
            condition, times, pd.Series(cdf, pd.Index(times, name="time"), name="cdf"), choice
        )

    return first_that_fits(engine_choices(engine, settings, distinct[-1]), solve)


def _passed_by(
    engine: Engine, current: Distribution, times: np.ndarray, condition: str
) -> tuple[np.ndarray, Distribution]:
    passed = []
    for time in current.network.aligned(times).tolist():
        if time > current.time:
            current = engine.forward(current, time).end
        passed.append(current.probability(condition))
    return np.array(passed), current


def _long_run(choice: EngineChoice, condition: str) -> _LongRun:
    """March on until the extrapolated probability and mean stop changing."""
    settings = choice.settings
    tol, last_switch = settings.tol, max(settings.space.network.switch_times, default=0.0)
    estimates: list[_LongRun | None] = [None, None]
    before, reason = None, f"It had not settled after {_MOST_SPANS} steps."
    try:
        for span in _spans(choice.build(tightening=1 / _LEG_SHARE_OF_TOL), condition):
            estimates.append(_extrapolate(span, before, tol) if span.end.time > last_switch else None)
            before = span
            latest, others = estimates[-1], estimates[-3:-1]
            if latest and all(_agree(latest, other, tol, span.end.time) for other in others):
                warn_of_loss(span.end.lost_mass, span.end.time, settings)
                return latest
    except TooLargeError as error:
        reason = str(error)
    if before is None or (latest := estimates[-1]) is None:
        reached = (
            f" By time {before.end.time:g} its probability is {before.passed[-1]:.6g}." if before else ""
        )
        raise SolverError(f"The passage to {condition} could not be followed to its end.{reached} {reason}")
    message = f"The passage to {condition} is extrapolated from time {before.end.time:g}. {reason}"
    warnings.warn(message, CMEWarning, stacklevel=5)
    return latest


def _spans(engine: Engine, condition: str) -> Iterator[_Span]:
    """Ever longer spans, each short enough for a polynomial to follow P(T <= t)."""
    network, tol = engine.settings.space.network, engine.settings.tol / _LEG_SHARE_OF_TOL
    current, moment = engine.start(), 0.0
    exit_rate = network.propensity_values(current.draw_states(16, np.random.default_rng(0))).sum(axis=1).max()
    length = 1 / exit_rate if exit_rate > 0 else 1.0
    for _ in range(_MOST_SPANS):
        end = min([current.time + length, *(time for time in network.switch_times if time > current.time)])
        times = current.time + (end - current.time) * (_NODES + 1) / 2
        times[-1] = end
        # An event at the very end belongs to the next span, or it would break the polynomial.
        just_before = np.append(times[:-1], np.nextafter(end, 0) if end in network.switch_times else end)
        passed, reached = _passed_by(engine, current, just_before, condition)
        series, half = (
            chebyshev.chebfit(_NODES, passed - passed[0], len(_NODES) - 1),
            (end - current.time) / 2,
        )
        roughness = np.abs(series[-2:]).max() * half / end
        if roughness > 10 * tol:
            length = half
            continue
        spread = _spread(current)
        current = engine.forward(reached, end).end if reached.time < end else reached
        integral = half * chebyshev.chebval(1.0, chebyshev.chebint(series, lbnd=-1))
        moment += end * (current.probability(condition) - passed[0]) - integral
        yield _Span(2 * half, passed[[0, len(_NODES) // 2, -1]], moment, current)
        length = min(2 * length, max(length, (_GROWTH - 1) * end))
        if (growth := _spread(current) / spread) > 1:  # a growing population makes every further span dearer
            length = min(length, 2 * half * np.log(_GROWTH) / np.log(growth))


def _spread(distribution: Distribution) -> float:
    return 10 + float(np.sqrt(distribution.species_moments()[1].max()))


def _extrapolate(span: _Span, before: _Span | None, tol: float) -> _LongRun | None:
    """The long run, if from here on P(T <= t) nears its limit exponentially. None if it does not yet."""
    time, lost, passed = span.end.time, span.end.lost_mass, span.passed[-1]
    first, second = np.diff(span.passed)
    waiting = 1 - lost - passed
    if waiting < tol * _LEG_SHARE_OF_TOL * 10 or (waiting < tol and second <= 0):
        remaining, rate = 0.0, np.inf
    elif second > 0 and abs(np.log1p(first / (waiting + second)) / np.log1p(second / waiting) - 1) < tol:
        remaining, rate = waiting, np.log1p(second / waiting) / (span.length / 2)  # a constant hazard
    elif 0 < second < first:
        remaining = min(second**2 / (first - second), waiting)
        rate = np.log(first / second) / (span.length / 2)
    elif abs(second) <= tol * _LEG_SHARE_OF_TOL * passed and (passed > tol or _at_rest(before, span, tol)):
        remaining, rate = 0.0, np.inf
    else:
        return None
    probability = passed + remaining
    mean = (span.moment + remaining * (time + 1 / rate)) / probability if probability > 0 else np.nan
    certain = waiting - remaining < 10 * tol and lost < 100 * tol
    return _LongRun(1.0 if certain else float(probability), float(np.maximum(mean, 0.0)))


def _at_rest(before: _Span | None, span: _Span, tol: float) -> bool:
    return before is not None and np.allclose(
        before.end.species_moments(), span.end.species_moments(), tol, tol
    )


def _agree(first: _LongRun, second: _LongRun | None, tol: float, time: float) -> bool:
    round_off = [0.0, 1e-12 * time]
    return second is not None and np.allclose(first, second, 10 * tol, round_off, equal_nan=True)
