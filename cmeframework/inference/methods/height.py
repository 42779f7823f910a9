"""The function that climbs and chains follow, with its gradient in the free variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.inference.likelihood.slopes import Slopes, slopes_of
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import LogFunction

if TYPE_CHECKING:
    from cmeframework.spaces import ParameterSpace

PASS_COST = 4  # a value with its backward pass, in likelihoods
# A curvature takes 2 d gradients or d² + d values, and a climb by values measures one at every step. Below
# this many parameters that costs less all the same, since its points fill whole batches.
_LEAST_PARAMETERS = 6
_PRIOR_STEP, _LIKELIHOOD_STEP = 1e-5, 1e-3  # of differences: a prior is exact, and a likelihood is not


class Height:
    """The log density of the free variables; or without `volume` that of the parameters; or the likelihood.

    Attributes
    ----------
    cost : int
        That of one point of the latest gradients, in likelihoods.
    """

    def __init__(
        self, space: ParameterSpace, log_likelihood: LogFunction, prior: bool = True, volume: bool = True
    ) -> None:
        self._space, self._log_likelihood, self._variables = space, log_likelihood, FreeVariables(space)
        self._has_prior, self._has_volume, self.cost = prior, volume, PASS_COST

    def __call__(self, free: np.ndarray) -> np.ndarray:
        """-inf also where the solver cannot afford a point."""
        logs = self._log_weights(free)
        if (possible := logs > -np.inf).any():
            logs[possible] += self._log_likelihood(self._variables.inverse(free[possible]))
        return np.fmax(logs, -np.inf)

    def with_gradients(self, free: np.ndarray, level: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Heights, and points × variables. They are accurate near the top, and also down to `level`."""
        logs, slopes = _differenced(self._log_weights, free, _PRIOR_STEP)
        if not (possible := logs > -np.inf).any():
            return logs, slopes
        free = free[possible]
        if found := slopes_of(self._log_likelihood, self._variables.inverse(free), level):
            found = found._replace(gradients=found.gradients * np.exp(self._variables.log_slopes(free)))
        else:
            pair = _differenced(
                lambda w: self._log_likelihood(self._variables.inverse(w)), free, _LIKELIHOOD_STEP
            )
            found = Slopes(*pair, differenced=free.shape[1])
        self.cost = (1 if found.differenced == free.shape[1] else PASS_COST) + 2 * found.differenced
        logs[possible] += found.values
        slopes[possible] += found.gradients
        return np.fmax(logs, -np.inf), slopes

    def prefers_gradients(self, free: np.ndarray) -> bool:
        """Whether climbs from about this point are cheaper with gradients."""
        if len(free) < _LEAST_PARAMETERS:
            return False
        found = slopes_of(self._log_likelihood, self._variables.inverse(free[None]), np.inf)
        return found is not None and 3 * found.differenced < len(free) and np.isfinite(found.gradients).all()

    def _log_weights(self, free: np.ndarray) -> np.ndarray:
        logs = (
            self._space.log_prior(self._variables.inverse(free)) if self._has_prior else np.zeros(len(free))
        )
        return logs + self._variables.log_slopes(free).sum(axis=1) if self._has_volume else logs


def _differenced(function: LogFunction, points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    size = points.shape[1]
    shifts = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    values = function((points[:, None] + shifts).reshape(-1, size)).reshape(len(points), -1)
    with np.errstate(invalid="ignore"):
        return values[:, 0].copy(), np.subtract(*np.split(values[:, 1:], 2, axis=1)) / (2 * step)
