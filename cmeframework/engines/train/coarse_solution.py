"""The rounding error of a long train, as its distance from a rougher solution that takes the same steps.

A sum of what each step discards would miss two things: the network forgets old errors, and a damped norm
hides errors in the joint law.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cmeframework.engines.protocol import Settings
from cmeframework.engines.train.resets import Transfer
from cmeframework.engines.train.scaled_train import ScaledTrain, marginal_distance
from cmeframework.engines.train.spacetime import Evolution, StepProblem, evolve
from cmeframework.errors import TooLargeError
from cmeframework.tt import TensorTrain
from cmeframework.tt.evolution import SweepHistory
from cmeframework.tt.local_solvers import StepTooLongError

_ROUGHER = 6.0  # the distance is then mostly the rough one's error, and so exceeds the fine one's
_SAMPLES = 1000  # they give the distance to a few per cent


class CoarseSolution:
    """The rougher solution. `followed` is the train that it stands beside."""

    def __init__(self, start: ScaledTrain, settings: Settings) -> None:
        self.followed = self._train = start
        self._settings = settings
        self._history = SweepHistory()
        self._settled = self._settled_in_marginals = 0.0  # the errors up to its last fresh start
        self._last_step = 0.0
        self._reported = 0.0

    def follow(self, problem: StepProblem, evolution: Evolution, end: ScaledTrain) -> None:
        """Take the step that led to `end`."""
        tol = _ROUGHER * evolution.accuracy
        rougher = replace(
            problem,
            start=self._train.moved(end.window).rebased(problem.start.logs),
            limits=replace(problem.limits, tol=tol, loose_tol=0.0),
        )
        try:
            train = evolve(rougher, self._history, self._settings).end
        except (StepTooLongError, TooLargeError):
            train = None
        if train is None or train.sums.log_total == -np.inf:
            self._settled += _distance(self.followed, self._train) + tol
            self._settled_in_marginals = self.marginal_error + tol
            train, self._history = end, SweepHistory()
        self.followed, self._train = end, train.scaled(end.sums.log_total - train.sums.log_total)
        self._last_step = evolution.accuracy

    def jump(self, transfer: Transfer, end: ScaledTrain) -> None:
        """Pass the event that led to `end`."""
        self.followed, self._train = end, transfer.forward(self._train, damps=True)

    @property
    def marginal_error(self) -> float:
        """The error of the worst law of a single species."""
        return self._settled_in_marginals + marginal_distance(self._train, self.followed)

    def new_error(self) -> float:
        """How much the error has changed since the last call. It may have fallen."""
        error = self._settled + _distance(self.followed, self._train) + self._last_step
        change, self._reported = error - self._reported, error
        return change


def _distance(fine: ScaledTrain, rough: ScaledTrain) -> float:
    """The difference summed over all states: twice the share of `fine` that `rough` lacks."""
    if rough is fine or fine.sums.log_total == -np.inf:
        return 0.0
    indices = TensorTrain(fine.sums.cores).sample(_SAMPLES, np.random.default_rng(0))
    states = fine.window.states(indices)
    exact, approximate = fine.log_values(states), rough.log_values(states)
    known = np.isfinite(exact)
    lacking = -np.expm1(np.minimum(approximate[known] - exact[known], 0)).sum() + (~known).sum()
    return max(2 * float(lacking) / _SAMPLES, marginal_distance(rough, fine)) * math.exp(fine.sums.log_total)
