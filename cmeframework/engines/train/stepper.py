"""Steps forwards through an interval in which no rate switches."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.train.budget import LONGEST_SHORT_TRAIN, Budget
from cmeframework.engines.train.field import Field, Logs, Sums, balancing_logs, moved_logs
from cmeframework.engines.train.guide import Guide
from cmeframework.engines.train.norms import equilibrated, fade_factors, fadings_of
from cmeframework.engines.train.pace import Pace, RetryError
from cmeframework.engines.train.shadow import Shadow
from cmeframework.engines.train.spacetime import Evolution, StepProblem, evolve
from cmeframework.engines.train.windows import (
    Margins,
    Traffic,
    check_propensities,
    check_spread,
    checked_window,
    jump_rates,
    support,
)
from cmeframework.errors import SolverError
from cmeframework.spaces.tensor.generator import Generator
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt.evolution import Limits
from cmeframework.tt.local_solvers import StepTooLongError

_FIRST_STEP_JUMPS = 4.0
_DRAFT_SLACK = 30.0
_MARGIN_SAFETY = 30.0  # windows are sized for so much less outflow than is allowed, to spare retries
_BACKWARD_FLOOR = 0.01
_SUM_OVER_NORM = 4.0  # of a rounding error, which spreads wider than the distribution


class DrownedError(SolverError):
    """Where the guide points there is nothing but noise."""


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


@dataclass(frozen=True, eq=False)
class _Plan:
    """A step about to be tried. The window is `support` plus `margins`, and `field` is cut to it."""

    field: Field
    focus: Logs | None
    generator: Generator
    duration: float
    budget: Budget
    support: np.ndarray
    margins: np.ndarray
    log_total: float  # of the focused field, before the cut

    @cached_property
    def sums(self) -> Sums:
        return self.focused(self.field)

    def focused(self, field: Field) -> Sums:
        return field.weighted(self.focus).sums

    def unfocused(self, logs: Logs) -> list[np.ndarray]:
        return list(logs) if self.focus is None else [a - b for a, b in zip(logs, self.focus, strict=True)]

    def weighted_start(self, factors: np.ndarray) -> Field:
        """The field, balanced for marginals that are about to spread into the margins."""
        marginals = self.sums.marginals
        if self.field.window.layout.space.quantize:  # a weight would raise the ranks between the digits
            return self.field.rebased(self.unfocused([np.zeros_like(marginal) for marginal in marginals]))
        spread = []
        for marginal, reach in zip(marginals, np.minimum(self.margins.max(axis=0), 500), strict=True):
            kernel = np.exp(-6 * np.abs(np.arange(-reach, reach + 1)) / max(reach, 1))
            smeared = np.convolve(marginal, kernel / kernel.sum())[reach:][: len(marginal)]
            spread.append((marginal + smeared) / 2)
        field, layout = (
            self.field.weighted(self.focus).rebased(balancing_logs(spread)),
            self.field.window.layout,
        )
        if len(layout.modes) - len(layout.nodes) > LONGEST_SHORT_TRAIN:
            field = equilibrated(field, factors)
        return replace(field, logs=self.unfocused(field.logs))


class Stepper:
    """Remembers the pace and the margins from one step and one interval to the next."""

    def __init__(self, settings: Settings, start: Front) -> None:
        self._settings = settings
        window, sums = start.field.window, start.field.weighted(start.focus).sums
        self._margins = Margins(window.layout)
        self._noise = 0.0
        rate = jump_rates(Generator.on(window, start.time, start.time), sums).max()
        self._pace = Pace(settings, _FIRST_STEP_JUMPS / max(rate, 1e-300))

    def step(
        self, front: Front, end: float, budget: Budget, guide: Guide | None, shadow: Shadow | None
    ) -> tuple[Front, Step]:
        """One step towards `end`, as long as it can be."""
        while True:
            stop = self._pace.next_stop(front.time, end, budget.longest_step)
            try:
                after, step = self._attempt(front, stop, budget, guide, shadow)
            except (RetryError, StepTooLongError) as error:
                self._pace.fail(error, front.time, stop - front.time, front.field)
            else:
                if stop < end and self._pace.length < budget.longest_step:
                    self._pace.check_progress(stop - front.time, stop, end)
                return after, step

    def _attempt(
        self, front: Front, stop: float, budget: Budget, guide: Guide | None, shadow: Shadow | None
    ) -> tuple[Front, Step]:
        plan, pace = self._plan(front, stop, budget, guide), self._pace
        generator, duration = plan.generator, plan.duration
        limits = budget.limits(duration, len(plan.field.cores), self._settings)
        if len(profiles := generator.profiles()) > 1:
            pace.check_profiles(profiles, duration * jump_rates(generator, plan.sums).sum(), limits.tol)
        is_loose = budget.is_loose(len(plan.field.cores))
        factors = fade_factors(generator.window.layout) if is_loose else np.ones(len(plan.field.cores))
        start = plan.weighted_start(factors)
        fadings = fadings_of(start, factors) if is_loose else None
        problem = StepProblem(start, generator.operators(), profiles, duration, pace.scheme, limits, fadings)
        evolution = evolve(
            problem, pace.experience, self._settings, partial(self._inspect, plan, _DRAFT_SLACK)
        )
        average, outflow = self._inspect(plan, 1.0, evolution)
        check_propensities(generator, average, 30 * evolution.accuracy)
        pace.succeed(evolution, duration)

        end, lost = _with_loss(plan, evolution, outflow)
        if shadow is not None:
            shadow.follow(problem, evolution, end)
        error = front.error + ErrorEstimate(truncation=lost, time=2 * evolution.time_error)
        error = replace(error, rounding=math.hypot(error.rounding, _SUM_OVER_NORM * evolution.accuracy))
        weights = balancing_logs(average.marginals, None if plan.focus is None else _BACKWARD_FLOOR)
        step = Step(
            front.time, stop, end.window, [-logs for logs in plan.unfocused(weights)], limits,
            evolution.scheme.size, evolution.sweeps, evolution.change, max(end.ranks),
        )  # fmt: skip
        return Front(stop, end, plan.focus, error), step

    def _plan(self, front: Front, stop: float, budget: Budget, guide: Guide | None) -> _Plan:
        duration, layout = stop - front.time, front.field.window.layout
        margins = self._margins.for_step(duration)
        field, focus = (front.field, None) if guide is None else _focused(front, stop, margins, guide)
        sums = field.weighted(focus).sums
        if sums.log_total == -np.inf and focus is not None:
            raise DrownedError(
                f"At time {front.time:g} the states that the next reading needs are lost in rounding."
            )
        if sums.log_total == -np.inf:
            raise SolverError(f"By time {front.time:g} all probability has left the state space. Enlarge it.")
        allowance = max(budget.per_face(duration, len(layout.modes)), self._noise)
        corners = support(field.window, sums, allowance / _MARGIN_SAFETY)
        check_spread(layout, corners, self._settings.max_memory)
        window = checked_window(layout, corners[0] - margins[0], corners[1] + margins[1])
        focus = None if focus is None else moved_logs(focus, field.window, window)
        generator = Generator.on(window, front.time, stop)
        return _Plan(
            field.moved(window), focus, generator, duration, budget, corners, margins, sums.log_total
        )

    def _inspect(self, plan: _Plan, slack: float, evolution: Evolution) -> tuple[Sums, float]:
        """Ask for a retry if the window or the basis in time is too small. Else, the average and outflow."""
        average, guided = plan.focused(evolution.average), plan.focus is not None
        if average.log_total == -np.inf:
            raise StepTooLongError("The solution lost its sign.")
        # Under a focus, what counts is the loss relative to what is left at the end.
        reference = plan.focused(evolution.end) if guided else plan.sums
        exposure = plan.duration * math.exp(min(average.log_total - reference.log_total, 20))
        self._noise = plan.budget.noise_in_flows(evolution.accuracy, guided)
        allowed = slack * max(plan.budget.per_face(plan.duration, len(plan.field.cores)), self._noise)
        traffic = Traffic.measure(plan.generator, average, exposure, plan.focus, allowed / _MARGIN_SAFETY)
        needed = np.maximum([plan.support[0] - traffic.reach[0], traffic.reach[1] - plan.support[1]], 0)
        if traffic.worst_face > 4 * allowed:
            self._margins.learn(needed, plan.margins, plan.duration)
            raise RetryError("The window keeps overflowing.")
        if slack == 1:
            # After a reading the distribution is narrow again, and needs the wide margins back.
            self._margins.learn(needed, 0.7 * guided * plan.margins, plan.duration)
        self._pace.check_time_error(evolution, plan.duration, slack**0.5)
        return average, traffic.outflow


def _focused(front: Front, stop: float, margins: np.ndarray, guide: Guide) -> tuple[Field, Logs]:
    """The field, on a window that reaches to the guide's reading, and the focus of the next step."""
    old = front.field.window
    lower, upper = old.lower.copy(), old.upper
    for mode, target in guide.targets.items():
        lower[mode], upper[mode] = min(lower[mode], target), max(upper[mode], target)
    window = checked_window(old.layout, lower - margins[0], upper + margins[1])
    field = front.field.moved(window)
    earlier = None if front.focus is None else moved_logs(front.focus, old, window)
    generator = Generator.on(window, front.time, guide.reading.time)
    return field, guide.focus(generator, field.weighted(earlier).sums, front.time, stop)


def _with_loss(plan: _Plan, evolution: Evolution, outflow: float) -> tuple[Field, float]:
    """The end of a step, and the probability lost on the way; under a focus, the share lost.

    Rounding moves the total by more than the loss, so the total is set from the flows.
    """
    end = evolution.end
    lost = max(-math.expm1(plan.sums.log_total - plan.log_total), 0.0) + outflow
    lost = min(lost + min(lost / 10, evolution.accuracy), 1.0)  # the flows are no more accurate than that
    if plan.focus is not None:
        return end, lost
    if lost < 0.5 and end.sums.log_total > -np.inf:
        end = end.scaled(plan.log_total + math.log1p(-lost) - end.sums.log_total)
    return end, lost * math.exp(min(plan.log_total, 0))
