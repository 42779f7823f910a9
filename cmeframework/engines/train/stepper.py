"""Steps forwards through an interval in which no rate switches."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.train.budget import LONGEST_SHORT_TRAIN, ToleranceShares
from cmeframework.engines.train.coarse_solution import CoarseSolution
from cmeframework.engines.train.guide import Guide
from cmeframework.engines.train.norms import equilibrated, interaction_factors, interaction_weights
from cmeframework.engines.train.scaled_train import Logs, ScaledTrain, Sums, balancing_logs, moved_logs
from cmeframework.engines.train.spacetime import Evolution, StepProblem, evolve
from cmeframework.engines.train.step_control import RetryError, StepController
from cmeframework.engines.train.windows import (
    BoundaryFlux,
    Margins,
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

_FIRST_STEP_JUMPS = 4.0  # half the first margin of the window
_DRAFT_SLACK = 30.0  # a draft's flows are this uncertain, so only a gross overflow stops it
_MARGIN_SAFETY = 30.0  # windows are sized for so much less outflow than is allowed, to spare retries
_BACKWARD_FLOOR = 0.01  # a message is also read in the tails of the distribution
_SUM_OVER_NORM = 4.0  # of a rounding error, which spreads wider than the distribution


class LostInRoundingError(SolverError):
    """Where the guide points there is nothing but noise."""


@dataclass(frozen=True, eq=False)
class Front:
    """How far a propagation has come. `focus` is where `train` is accurate, if not everywhere."""

    time: float
    train: ScaledTrain
    focus: Logs | None = None
    error: ErrorEstimate = ErrorEstimate()  # noqa: RUF009 (it is immutable)


@dataclass(frozen=True, eq=False)
class StepRecord:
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
class _Trial:
    """A step about to be tried. The window is `support` plus `margins`, and `train` is cut to it."""

    train: ScaledTrain
    focus: Logs | None
    generator: Generator
    duration: float
    budget: ToleranceShares
    support: np.ndarray
    margins: np.ndarray
    log_total: float  # of the focused train, before the cut

    @cached_property
    def sums(self) -> Sums:
        return self.focused(self.train)

    def focused(self, train: ScaledTrain) -> Sums:
        return train.weighted(self.focus).sums

    def unfocused(self, logs: Logs) -> list[np.ndarray]:
        return list(logs) if self.focus is None else [a - b for a, b in zip(logs, self.focus, strict=True)]

    def weighted_start(self, factors: np.ndarray) -> ScaledTrain:
        """The train, balanced for marginals that are about to spread into the margins."""
        marginals = self.sums.marginals
        if self.train.window.layout.space.quantize:  # a weight would raise the ranks between the digits
            return self.train.rebased(self.unfocused([np.zeros_like(marginal) for marginal in marginals]))
        spread = []
        for marginal, reach in zip(marginals, np.minimum(self.margins.max(axis=0), 500), strict=True):
            kernel = np.exp(-6 * np.abs(np.arange(-reach, reach + 1)) / max(reach, 1))
            smeared = np.convolve(marginal, kernel / kernel.sum())[reach:][: len(marginal)]
            spread.append((marginal + smeared) / 2)
        train, layout = (
            self.train.weighted(self.focus).rebased(balancing_logs(spread)),
            self.train.window.layout,
        )
        if len(layout.modes) - len(layout.nodes) > LONGEST_SHORT_TRAIN:
            train = equilibrated(train, factors)
        return replace(train, logs=self.unfocused(train.logs))


class TrainStepper:
    """Remembers the controller and the margins from one step and one interval to the next."""

    def __init__(self, settings: Settings, start: Front) -> None:
        self._settings = settings
        window, sums = start.train.window, start.train.weighted(start.focus).sums
        self._margins = Margins(window.layout)
        self._noise = 0.0
        rate = jump_rates(Generator.on(window, start.time, start.time), sums).max()
        self._controller = StepController(settings, _FIRST_STEP_JUMPS / max(rate, 1e-300))

    def step(
        self,
        front: Front,
        end: float,
        budget: ToleranceShares,
        guide: Guide | None,
        coarse: CoarseSolution | None,
    ) -> tuple[Front, StepRecord]:
        """One step towards `end`, as long as it can be."""
        while True:
            stop = self._controller.next_stop(front.time, end, budget.longest_step)
            try:
                after, step = self._attempt(front, stop, budget, guide, coarse)
            except (RetryError, StepTooLongError) as error:
                self._controller.fail(error, front.time, stop - front.time, front.train)
            else:
                if stop < end and self._controller.length < budget.longest_step:
                    self._controller.check_progress(stop - front.time, stop, end)
                return after, step

    def _attempt(
        self,
        front: Front,
        stop: float,
        budget: ToleranceShares,
        guide: Guide | None,
        coarse: CoarseSolution | None,
    ) -> tuple[Front, StepRecord]:
        plan, controller = self._plan(front, stop, budget, guide), self._controller
        generator, duration = plan.generator, plan.duration
        limits = budget.limits(duration, len(plan.train.cores), self._settings)
        if len(profiles := generator.profiles()) > 1:
            controller.check_profiles(profiles, duration * jump_rates(generator, plan.sums).sum(), limits.tol)
        is_loose = budget.is_loose(len(plan.train.cores))
        factors = interaction_factors(generator.window.layout) if is_loose else np.ones(len(plan.train.cores))
        start = plan.weighted_start(factors)
        dampings = interaction_weights(start, factors) if is_loose else None
        problem = StepProblem(
            start, generator.operators(), profiles, duration, controller.scheme, limits, dampings
        )
        evolution = evolve(
            problem, controller.history, self._settings, partial(self._inspect, plan, _DRAFT_SLACK)
        )
        average, outflow = self._inspect(plan, 1.0, evolution)
        check_propensities(generator, average, 30 * evolution.accuracy)
        controller.succeed(evolution, duration)

        end, lost = _with_loss(plan, evolution, outflow)
        if coarse is not None:
            coarse.follow(problem, evolution, end)
        error = front.error + ErrorEstimate(truncation=lost, time=2 * evolution.time_error)
        error = replace(error, rounding=math.hypot(error.rounding, _SUM_OVER_NORM * evolution.accuracy))
        weights = balancing_logs(average.marginals, None if plan.focus is None else _BACKWARD_FLOOR)
        step = StepRecord(
            front.time, stop, end.window, [-logs for logs in plan.unfocused(weights)], limits,
            evolution.scheme.size, evolution.sweeps, evolution.change, max(end.ranks),
        )  # fmt: skip
        return Front(stop, end, plan.focus, error), step

    def _plan(self, front: Front, stop: float, budget: ToleranceShares, guide: Guide | None) -> _Trial:
        duration, layout = stop - front.time, front.train.window.layout
        margins = self._margins.for_step(duration)
        train, focus = (front.train, None) if guide is None else _focused(front, stop, margins, guide)
        sums = train.weighted(focus).sums
        if sums.log_total == -np.inf and focus is not None:
            raise LostInRoundingError(
                f"At time {front.time:g} the states that the next reading needs are lost in rounding."
            )
        if sums.log_total == -np.inf:
            raise SolverError(f"By time {front.time:g} all probability has left the state space. Enlarge it.")
        allowance = max(budget.per_face(duration, len(layout.modes)), self._noise)
        corners = support(train.window, sums, allowance / _MARGIN_SAFETY)
        check_spread(layout, corners, self._settings.max_memory)
        window = checked_window(layout, corners[0] - margins[0], corners[1] + margins[1])
        focus = None if focus is None else moved_logs(focus, train.window, window)
        generator = Generator.on(window, front.time, stop)
        return _Trial(
            train.moved(window), focus, generator, duration, budget, corners, margins, sums.log_total
        )

    def _inspect(self, plan: _Trial, slack: float, evolution: Evolution) -> tuple[Sums, float]:
        """Ask for a retry if the window or the basis in time is too small. Else, the average and outflow."""
        average, guided = plan.focused(evolution.average), plan.focus is not None
        if average.log_total == -np.inf:
            raise StepTooLongError("The solution lost its sign.")
        # Under a focus, what counts is the loss relative to what is left at the end.
        reference = plan.focused(evolution.end) if guided else plan.sums
        exposure = plan.duration * math.exp(min(average.log_total - reference.log_total, 20))
        self._noise = plan.budget.noise_in_flows(evolution.accuracy, guided)
        allowed = slack * max(plan.budget.per_face(plan.duration, len(plan.train.cores)), self._noise)
        flux = BoundaryFlux.measure(plan.generator, average, exposure, plan.focus, allowed / _MARGIN_SAFETY)
        needed = np.maximum([plan.support[0] - flux.reach[0], flux.reach[1] - plan.support[1]], 0)
        if flux.worst_face > 4 * allowed:
            self._margins.learn(needed, plan.margins, plan.duration)
            raise RetryError("The window keeps overflowing.")
        if slack == 1:
            # After a reading the distribution is narrow again, and needs the wide margins back.
            self._margins.learn(needed, 0.7 * guided * plan.margins, plan.duration)
        self._controller.check_time_error(evolution, plan.duration, slack**0.5)
        return average, flux.outflow


def _focused(front: Front, stop: float, margins: np.ndarray, guide: Guide) -> tuple[ScaledTrain, Logs]:
    """The train, on a window that reaches to the guide's reading, and the focus of the next step."""
    old = front.train.window
    lower, upper = old.lower.copy(), old.upper
    for mode, target in guide.targets.items():
        lower[mode], upper[mode] = min(lower[mode], target), max(upper[mode], target)
    window = checked_window(old.layout, lower - margins[0], upper + margins[1])
    train = front.train.moved(window)
    earlier = None if front.focus is None else moved_logs(front.focus, old, window)
    generator = Generator.on(window, front.time, guide.reading.time)
    return train, guide.focus(generator, train.weighted(earlier).sums, front.time, stop)


def _with_loss(plan: _Trial, evolution: Evolution, outflow: float) -> tuple[ScaledTrain, float]:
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
