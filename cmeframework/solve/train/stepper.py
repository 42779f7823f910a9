"""Steps through an interval in which no rate switches, forwards and backwards."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.solve.protocol import ErrorEstimate, Settings
from cmeframework.solve.train.field import Field, Logs, Sums, balancing_logs, moved_logs
from cmeframework.solve.train.guide import Guide
from cmeframework.solve.train.pace import Pace, RetryError
from cmeframework.solve.train.spacetime import Evolution, evolve
from cmeframework.solve.train.windows import (
    Traffic,
    check_propensities,
    checked_window,
    directions,
    mean_rate,
    support,
)
from cmeframework.spaces.generator import Generator
from cmeframework.spaces.window import Window
from cmeframework.tt.evolution import Limits
from cmeframework.tt.local_solvers import StepTooLongError

FINEST_TOL = 1e-13
_FIRST_MARGIN = 8
_FIRST_STEP_JUMPS = 4.0
_DRAFT_SLACK = 30.0
_BACKWARD_FLOOR = 0.01
_LOOSE_SHARE = 0.5
_EXPONENT_BY_MODES = ((5, 12), (1.0, 0.55))
_MARGIN_SAFETY = 30.0
_COUNTED = 10

_LOOSEST = 4e-4
_SUM_OVER_NORM = 4.0  # of a rounding error, which spreads wider than the distribution


@dataclass(frozen=True, eq=False)
class Front:
    """How far a propagation has come. `focus` is where `field` is accurate, if not everywhere."""

    time: float
    field: Field
    focus: Logs | None = None
    error: ErrorEstimate = ErrorEstimate()  # noqa: RUF009 (it is immutable)


@dataclass(frozen=True, eq=False)
class Step:
    """What the way back needs of a step, and its statistics."""

    start: float
    end: float
    window: Window
    backward_logs: Logs
    limits: Limits
    basis_size: int
    sweeps: int
    change: float
    rank: int


@dataclass(frozen=True)
class Budget:
    """A leg's tolerance, shared out among its steps."""

    tol: float
    duration: float
    longest_step: float = math.inf
    favours_marginals: bool = False

    def rounding(self, duration: float) -> float:
        """Rounding errors of different steps are nearly independent, so their squares add."""
        return max(self.tol * math.sqrt(max(duration / self.duration, 1e-3)), FINEST_TOL)

    def limits(self, duration: float, modes: int, settings: Settings) -> Limits:
        """On a long train the marginals feel rounding only at second order, so costly bonds may shed more."""
        exponent = float(np.interp(modes, *_EXPONENT_BY_MODES)) if self.favours_marginals else 1.0
        loose = max(min(_LOOSE_SHARE * self.tol**exponent, _LOOSEST), _LOOSE_SHARE * self.tol)
        return Limits(self.rounding(duration), loose, settings.max_rank, settings.max_memory)

    def per_face(self, duration: float, modes: int) -> float:
        return max(self.tol * max(duration / self.duration, 1e-4) / (8 * modes), FINEST_TOL / 100)


class Stepper:
    """Remembers the pace and the margins around the support from one step and one leg to the next."""

    def __init__(self, settings: Settings, start: Front) -> None:
        self._settings = settings
        window = start.field.window
        self._directions = directions(window.layout)
        self._margins = _FIRST_MARGIN * self._directions.astype(float)
        self._margins_duration = math.inf
        self._noise = 0.0
        rate = jump_rates(
            Generator.on(window, start.time, start.time), start.field.weighted(start.focus).sums
        )
        self._pace = Pace(settings, _FIRST_STEP_JUMPS / max(rate.max(), 1e-300))

    def step(self, front: Front, end: float, budget: Budget, guide: Guide | None) -> tuple[Front, Step]:
        """One step towards `end`, as long as it can be."""
        while True:
            stop = self._pace.next_stop(front.time, end, budget.longest_step)
            try:
                return self._attempt(front, stop, budget, guide)
            except (RetryError, StepTooLongError) as error:
                self._pace.fail(error, front.time, stop - front.time, front.field)

    def _attempt(self, front: Front, stop: float, budget: Budget, guide: Guide | None) -> tuple[Front, Step]:
        duration, layout = stop - front.time, front.field.window.layout
        limits = budget.limits(duration, len(layout.modes), self._settings)
        allowance = budget.per_face(duration, len(layout.modes))
        margins = self._margins_for(duration)
        field, focus = self._focused(front, stop, margins, guide)
        before = field.weighted(focus).sums
        if before.log_total == -np.inf:
            raise SolverError(f"By time {front.time:g} all probability has left the state space. Enlarge it.")
        corners = support(field.window, before, max(allowance, self._noise) / _MARGIN_SAFETY)
        window = checked_window(layout, corners[0] - margins[0], corners[1] + margins[1])
        focus = None if focus is None else moved_logs(focus, field.window, window)
        field = field.moved(window)
        kept = field.weighted(focus).sums
        generator = Generator.on(window, front.time, stop)
        profiles = generator.profiles()
        if len(profiles) > 1:
            self._pace.check_profiles(profiles, duration * jump_rates(generator, kept).sum(), limits.tol)

        def inspect(evolution: Evolution, slack: float = _DRAFT_SLACK) -> tuple[Sums, Traffic]:
            average = evolution.average.weighted(focus).sums
            if average.log_total == -np.inf:
                raise StepTooLongError
            # Under a focus, what counts is the loss relative to what is left at the end.
            reference = kept if focus is None else evolution.end.weighted(focus).sums
            exposure = duration * math.exp(min(average.log_total - reference.log_total, 20))
            # Flows below the rounding noise say nothing of the window.
            self._noise = evolution.accuracy**2 / 2 if guide is None else evolution.accuracy**1.5
            allowed = slack * max(allowance, self._noise)
            traffic = Traffic.measure(generator, average, exposure, focus, allowed / _MARGIN_SAFETY)
            overflows = traffic.worst_face > 4 * allowed
            if overflows or slack == 1:
                needed = np.maximum([corners[0] - traffic.reach[0], traffic.reach[1] - corners[1]], 0)
                # After a reading the distribution is narrow again, and needs the wide margins back.
                remembered = 1.0 if overflows else 0.0 if guide is None else 0.7
                self._learn_margins(needed, remembered * margins, duration)
            if overflows:
                raise RetryError("The window keeps overflowing.")
            self._pace.check_time_error(evolution, duration, slack**0.5)
            return average, traffic

        weights = self._weights(kept, margins)
        start = field.rebased(_minus(weights, focus))
        counted = None
        if limits.loose_tol > budget.tol:
            # Keeping a sum spreads the correction evenly, so the far tails are left out of it.
            counted = [np.abs(m) / (np.abs(m) + limits.loose_tol / _COUNTED) for m in kept.marginals]
        pace = self._pace
        evolution = evolve(
            start,
            generator.operators(),
            profiles,
            duration,
            pace.scheme,
            limits,
            pace.experience,
            self._settings,
            inspect,
            counted,
        )
        average, traffic = inspect(evolution, 1.0)
        check_propensities(generator, average, 30 * evolution.accuracy)
        pace.succeed(evolution, duration)

        end = evolution.end
        lost = max(-math.expm1(kept.log_total - before.log_total), 0.0) + traffic.outflow
        lost = min(
            lost + min(lost / 10, evolution.accuracy), 1.0
        )  # the flows are themselves only accurate to tol
        if focus is None and lost < 0.5 and end.sums.log_total > -np.inf:
            end = end.scaled(before.log_total + math.log1p(-lost) - end.sums.log_total)
        share = math.exp(min(before.log_total, 0)) if focus is None else 1.0
        error = front.error + ErrorEstimate(truncation=lost * share, time=2 * evolution.time_error)
        error = replace(error, rounding=math.hypot(error.rounding, _SUM_OVER_NORM * evolution.accuracy))
        backward_floor = None if focus is None else _BACKWARD_FLOOR
        backward_logs = [-logs for logs in _minus(balancing_logs(average.marginals, backward_floor), focus)]
        step = Step(
            front.time, stop, window, backward_logs, limits,
            evolution.scheme.size, evolution.sweeps, evolution.change, max(end.ranks),
        )  # fmt: skip
        return Front(stop, end, focus, error), step

    def _focused(
        self, front: Front, stop: float, margins: np.ndarray, guide: Guide | None
    ) -> tuple[Field, Logs | None]:
        """The field, on a window that reaches to the guide's reading, and the focus of the next step."""
        if guide is None:
            return front.field, None
        old = front.field.window
        lower, upper = old.lower.copy(), old.upper
        for mode, target in guide.targets.items():
            lower[mode], upper[mode] = min(lower[mode], target), max(upper[mode], target)
        window = checked_window(old.layout, lower - margins[0], upper + margins[1])
        field = front.field.moved(window)
        earlier = None if front.focus is None else moved_logs(front.focus, old, window)
        generator = Generator.on(window, front.time, guide.reading.time)
        return field, guide.focus(generator, field.weighted(earlier).sums, front.time, stop)

    def _weights(self, sums: Sums, margins: np.ndarray) -> list[np.ndarray]:
        """Balancing weights for marginals that are about to spread into the margins."""
        if self._settings.space.quantize:  # a weight would raise the ranks between the digits
            return [np.zeros_like(marginal) for marginal in sums.marginals]
        spread = []
        for marginal, reach in zip(sums.marginals, np.minimum(margins.max(axis=0), 500), strict=True):
            kernel = np.exp(-6 * np.abs(np.arange(-reach, reach + 1)) / max(reach, 1))
            spread.append(
                (marginal + np.convolve(marginal, kernel / kernel.sum())[reach:][: len(marginal)]) / 2
            )
        return balancing_logs(spread)

    def _margins_for(self, duration: float) -> np.ndarray:
        ratio = duration / self._margins_duration
        stretch = 1.0 if ratio == 0 else min(ratio, 8) ** 0.75 if ratio > 1 else math.sqrt(ratio)
        return np.ceil(self._margins * stretch).astype(np.int64)

    def _learn_margins(self, needed: np.ndarray, least: np.ndarray, duration: float) -> None:
        self._margins, self._margins_duration = np.maximum(1.1 * needed + self._directions, least), duration


def step_backward(message: Field, step: Step, settings: Settings) -> Field:
    """Carry a message from the end of a step to its start, on the window that the step had."""
    pace = Pace(settings, step.end - step.start)
    pace.basis_size = step.basis_size
    message = message.moved(step.window).rebased(step.backward_logs).rounded(step.limits.tol / 2)
    if message.log_scale == -np.inf:
        return message

    time = -step.end
    while time < -step.start:
        stop = pace.next_stop(time, -step.start)
        generator = Generator.on(step.window, -stop, -time)
        operators = [operator.transposed() for operator in generator.operators()]
        profiles = [type(profile)(profile.coef, domain=[1, 0]) for profile in generator.profiles()]
        try:
            evolution = evolve(
                message, operators, profiles, stop - time, pace.scheme, step.limits, pace.experience, settings
            )
            pace.check_time_error(evolution, stop - time)
        except (RetryError, StepTooLongError) as error:
            pace.fail(error, -time, stop - time, message)
        else:
            pace.succeed(evolution, stop - time)
            message, time = evolution.end, stop
    return message


def _minus(logs: Logs, focus: Logs | None) -> list[np.ndarray]:
    return list(logs) if focus is None else [a - b for a, b in zip(logs, focus, strict=True)]


def jump_rates(generator: Generator, sums: Sums) -> np.ndarray:
    """How often each mode changes, on average."""
    rates = np.zeros(len(sums.cores))
    for jump in generator.jumps:
        coefficient, factors = mean_rate(jump)
        rates[list(jump.targets)] += coefficient * sums.profile(factors, min(factors, default=0)).sum()
    return np.abs(rates)
