"""The engine protocol on tensor trains."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.initial import initial_factors
from cmeframework.engines.protocol import Engine, ErrorEstimate, Interval, Message, Reading, Settings
from cmeframework.engines.train import counters
from cmeframework.engines.train.backward import step_backward
from cmeframework.engines.train.budget import FINEST_TOL, is_read_loosely, tol_with_readings
from cmeframework.engines.train.distribution import TrainDistribution
from cmeframework.engines.train.layouts import chosen_layout
from cmeframework.engines.train.norms import damped_product
from cmeframework.engines.train.parametric import TrainJointFilter
from cmeframework.engines.train.propagation import Propagator
from cmeframework.engines.train.scaled_train import ScaledTrain, balancing_logs
from cmeframework.engines.train.start import adopted_train, independent_train, spanning_states
from cmeframework.engines.train.stationary import stationary_train
from cmeframework.engines.train.stepper import Front, StepRecord
from cmeframework.tt import ttpy
from cmeframework.tt.threads import one_blas_thread


class TrainEngine(Engine):
    """Distributions and messages as tensor trains, on windows that follow the probability."""

    name = "tt"
    takes_bursts = True
    distribution_class = TrainDistribution
    finest_tol = 10 * FINEST_TOL  # rounding is relative to the bulk, and its steps need room below this
    error_growth = 0.5
    joint_filter = TrainJointFilter

    def __init__(self, settings: Settings) -> None:
        if settings.backend == "ttpy":
            ttpy.require_ttpy()
        super().__init__(settings)
        self._tol = max(settings.tol, FINEST_TOL)
        self._propagator = Propagator(settings)

    def start(self) -> Distribution:
        initial = self.settings.initial
        if isinstance(initial, Distribution):
            return self._distribution(
                0.0, adopted_train(self.settings.space, initial, self._tol / 10), initial.error
            )
        if isinstance(initial, str):
            return self.stationary()
        train = self._independent_start(self.settings)
        return self._distribution(0.0, train, ErrorEstimate(truncation=_lost_mass(train)))

    @one_blas_thread
    def stationary(self) -> Distribution:
        settings = self.settings.without_counters()
        train, error = stationary_train(self._independent_start(replace(settings, initial=None)), settings)
        if self.settings.space.network.counters:
            train = counters.with_idle_counters(train, self.settings.space)
        return self._distribution(0.0, train, error)

    @one_blas_thread
    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Interval:
        propagation = self._propagator.propagate(self._front(start), until, ahead)
        front = propagation.front
        steps = [step for step in propagation.tape if isinstance(step, StepRecord)]
        stats = {
            "steps": len(steps),
            "sweeps": sum(step.sweeps for step in steps),
            "max_rank": max((step.rank for step in steps), default=max(front.train.ranks)),
            "max_residual": max((step.change for step in steps), default=0.0),
            "max_basis_size": max((step.basis_size for step in steps), default=0),
        }
        error = start.error + front.error
        if propagation.marginal_error is not None:
            # A damped train is at its ranks already, and would not bear rounding in the plain norm.
            stats["max_marginal_error"] = propagation.marginal_error
            train, error = front.train, replace(error, rounding=max(error.rounding, 0.0))
        else:
            train = front.train.rounded(self._tol / 10)
        if front.focus is None:
            end = self._distribution(until, train, error)
        else:
            end = TrainDistribution(
                self.settings.space.network, until, start.lost_mass, error, train, front.focus
            )
        return Interval(start, end, propagation.tape, stats)

    @one_blas_thread
    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        weighed = self._propagator.weigh(self._front(distribution), reading)
        if weighed.sums.log_total == -np.inf:
            return distribution, -np.inf
        return self._normalized(distribution, weighed), float(weighed.sums.log_total)

    @one_blas_thread
    def backward(
        self, interval: Interval, message: Message | None, reading: Reading | None = None
    ) -> Message:
        window = self._front(interval.end).train.window
        train = ScaledTrain.ones(window) if message is None else _train_of(message).moved(window)
        if reading is not None:
            train = train.times_factors(reading.factors, self._tol)
        for step in reversed(interval.tape):
            train = (
                step_backward(train, step, self.settings)
                if isinstance(step, StepRecord)
                else step.backward(train)
            )
        return (
            train.rounded(self._tol / 10)
            if interval.tape and isinstance(interval.tape[0], StepRecord)
            else train
        )

    @one_blas_thread
    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        front = self._front(distribution)
        layout, train = front.train.window.layout, _train_of(message).moved(front.train.window)
        if is_read_loosely(layout):
            product = damped_product(front.train, train, front.focus, tol_with_readings(self._tol, layout))
        else:
            weights = balancing_logs(front.train.weighted(front.focus).sums.marginals)
            product = front.train.times(train, weights, self._tol / 10)
        return self._normalized(distribution, product)

    @one_blas_thread
    def restart(self, distribution: Distribution) -> Distribution:
        train = counters.restarted(self._front(distribution).train).rounded(self._tol / 10)
        return self._distribution(distribution.time, train, distribution.error)

    def before_restart(self, message: Message, distribution: Distribution) -> Message:
        return counters.before_restart(_train_of(message), self._front(distribution).train.window)

    def attainable(self, tol: float, distribution: Distribution) -> float:
        return tol_with_readings(tol, self._front(distribution).train.window.layout)

    def _independent_start(self, settings: Settings) -> ScaledTrain:
        marginals = initial_factors(settings)
        return independent_train(chosen_layout(settings.space, spanning_states(marginals)), marginals)

    def _front(self, distribution: Distribution) -> Front:
        space = self.settings.space
        if isinstance(distribution, TrainDistribution) and distribution.train.window.layout.space is space:
            return Front(distribution.time, distribution.train, distribution.focus)
        return Front(distribution.time, adopted_train(space, distribution, self._tol / 10))

    def _distribution(self, time: float, train: ScaledTrain, error: ErrorEstimate) -> TrainDistribution:
        return TrainDistribution(self.settings.space.network, time, _lost_mass(train), error, replace(train))

    def _normalized(self, source: Distribution, train: ScaledTrain) -> TrainDistribution:
        train = train.balanced()
        train = train if is_read_loosely(train.window.layout) else train.rounded(self._tol / 10)
        train = train.scaled(-train.sums.log_total)
        return TrainDistribution(self.settings.space.network, source.time, 0.0, source.error, train)


def _lost_mass(train: ScaledTrain) -> float:
    return max(-math.expm1(train.sums.log_total), 0.0)


def _train_of(message: Message) -> ScaledTrain:
    assert isinstance(message, ScaledTrain), "a message goes back to the engine that made it"
    return message
