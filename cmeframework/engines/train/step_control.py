"""The length of steps and the size of their basis in time."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev

from cmeframework.engines.protocol import Settings
from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.schemes import TimeScheme, time_scheme
from cmeframework.engines.train.spacetime import Evolution
from cmeframework.errors import SolverError, TooLargeError
from cmeframework.tt.evolution import RankSurgeError, SweepHistory
from cmeframework.tt.local_solvers import StepTooLongError

_USUAL_BASIS = 8  # the paper's
_BASIS_RANGE = (6, 24)  # with fewer, steps are too short; with more, they converge too slowly
_MOST_FAILURES = 40  # by then the step has shrunk a millionfold
# Steps settle at about five sweeps. This and the next two steer the cost, and not the error.
_GROWTH_BY_SWEEPS = (3.0, 2.0, 1.4, 1.2, 1.1, 1.0, 0.8)
_COMFORTABLE_PRODUCTS = 50  # half of the most that a Krylov space may hold
_CEILING_GROWTH = 1.04  # a length at which ranks surged is tried again after nine steps
_STEPS_TO_JUDGE, _MOST_STEPS = 200, 1e5  # a transient has passed by the first; the second takes hours


class RetryError(Exception):
    """The step must be taken again with what has just been learnt."""


class StepController:
    """Adapts whichever of the two the settings leave open."""

    def __init__(self, settings: Settings, length: float) -> None:
        self._settings = settings
        self.length = settings.step or length
        self.basis_size = settings.basis_size or _USUAL_BASIS
        self._adapts_basis = settings.basis_size is None and settings.scheme == "chebyshev"
        self._failures = 0
        self._ceiling = math.inf
        self._recent: deque[float] = deque(maxlen=_STEPS_TO_JUDGE)
        self.history = SweepHistory()

    @property
    def scheme(self) -> TimeScheme:
        return time_scheme(self._settings.scheme, self.basis_size)

    def next_stop(self, time: float, end: float, longest: float = math.inf) -> float:
        """The end of the next step. What is left is divided evenly."""
        slack = 1e-9 if self._settings.step else 0.2
        steps = math.ceil((end - time) / min(self.length, longest) - slack)
        return end if steps <= 1 else time + (end - time) / steps

    def check_profiles(self, profiles: Sequence[Chebyshev], jumps_expected: float, tol: float) -> None:
        """Refuse a step over which rates vary too fast for their samples."""
        for profile in profiles[1:]:
            sizes = np.abs(profile.coef)
            if (
                not self._settings.step
                and sizes[-4:].max() * min(jumps_expected, 1) > max(tol, 1e-13) * sizes.max()
            ):
                raise StepTooLongError

    def check_time_error(self, evolution: Evolution, duration: float, slack: float = 1.0) -> None:
        tol = slack * evolution.accuracy / 2
        if evolution.time_error <= tol:
            return
        if self._adapts_basis and self.basis_size < _BASIS_RANGE[1]:
            self.basis_size = min(
                self.basis_size + 4 + 4 * (evolution.time_error > 100 * tol), _BASIS_RANGE[1]
            )
        elif self._settings.step:
            return
        else:
            self.length = duration * float(np.clip(self._step_ratio(evolution, tol), 0.1, 0.7))
        raise RetryError

    def fail(self, error: Exception, time: float, duration: float, train: ScaledTrain) -> None:
        """Note a refused attempt, and give up if there is nothing left to try."""
        self._failures += 1
        too_long = isinstance(error, StepTooLongError)
        if isinstance(error, RankSurgeError):
            self.length = self._ceiling = 0.7 * duration
        elif too_long:
            self.length = 0.35 * duration
        if (
            (too_long and self._settings.step)
            or self._failures > _MOST_FAILURES
            or time + self.length == time
        ):
            remedy = "a shorter step" if self._settings.step else "a larger tol"
            raise SolverError(
                f"The step of length {duration:.3g} from time {time:g} did not converge, at ranks "
                f"{train.ranks}. {error} Try {remedy}, or engine='sparse'."
            ) from error

    def succeed(self, evolution: Evolution, duration: float) -> None:
        tol = evolution.accuracy / 2
        if self._adapts_basis and evolution.time_error > tol / 10:
            self.basis_size = min(self.basis_size + 2, _BASIS_RANGE[1])
        elif self._adapts_basis and evolution.time_error < tol / 3000:
            self.basis_size = max(self.basis_size - 2, _BASIS_RANGE[0])
        if not self._settings.step:
            growth = _GROWTH_BY_SWEEPS[min(evolution.sweeps, len(_GROWTH_BY_SWEEPS) - 1)]
            if self._settings.backend == "ttpy" or self._settings.space.quantize:
                growth = 2.0
            growth = min(growth, max(_COMFORTABLE_PRODUCTS / max(evolution.products, 1), 0.8))
            if not self._adapts_basis or self.basis_size == _BASIS_RANGE[1]:
                growth = min(growth, self._step_ratio(evolution, tol))
            growth = min(growth, 1.0) if self._failures > 1 else growth
            # A step that was cut short by the end of an interval says little about longer ones.
            self.length = growth * duration if growth < 1 else max(growth * duration, self.length)
            self._ceiling *= _CEILING_GROWTH
            self.length = min(self.length, self._ceiling)
        self._failures = 0

    def check_progress(self, duration: float, time: float, end: float) -> None:
        """Give up early if steps have stopped growing and would never reach the end."""
        self._recent.append(duration)
        if self._settings.step or len(self._recent) < _STEPS_TO_JUDGE:
            return
        earlier, later = np.reshape(self._recent, (2, -1)).mean(axis=1)
        if later < 1.5 * earlier and (steps := (end - time) / later) > _MOST_STEPS:
            raise TooLargeError(
                f"At time {time:g}, fast reactions hold the steps of a tensor train to {later:.2g}, and "
                f"{steps:.2g} more would be needed. Try engine='sparse', which takes long implicit steps, "
                "a shorter time, or simulate()."
            )

    @staticmethod
    def _step_ratio(evolution: Evolution, tol: float) -> float:
        """The paper's rule: the tolerance over the indicator, to the power of one over its order."""
        return 0.9 * (tol / max(evolution.time_error, 1e-300)) ** (1 / evolution.scheme.refinement.order)
