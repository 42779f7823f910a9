"""Where a search begins."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.inference.methods.interface import NoPossibleStart, PosteriorProblem
from cmeframework.inference.methods.scouts import scouts_around
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.spaces.prior import Prior

# A prior whose central 68% span less than this ratio knows a value better than a rough guess does.
_INFORMATIVE = 3.0
_RETREATS = np.array([[30.0], [1000.0]])  # by which the rates are divided, if the start is too dear
_FEW_RATES = 4  # with more, lowering one alone seldom helps
_REACHES = (5.0, 10.0)  # of the scouts, in turn, where the data are impossible at the start
_TOO_DEAR = (
    "The solver cannot afford the likelihood at the model's parameter values, at lower ones, or in the "
    "middle of the prior. estimator.log_likelihood(data, {}) says why."
)


def first_guess(space: ParameterSpace, values: Mapping[str, float]) -> np.ndarray:
    """The given values, unless the prior all but excludes them: they may be mere placeholders."""
    return np.array([_guess(prior, values.get(prior.name, np.nan)) for prior in space.priors])


@lru_cache(maxsize=1024)  # quantiles are slow, and thousands of genes ask the same
def _guess(prior: Prior, value: float) -> float:
    lowest, low, below, median, above, high = prior.quantile([1e-9, 1e-3, 0.16, 0.5, 0.84, 1 - 1e-3])
    if prior.lower >= 0 and above > _INFORMATIVE * below:
        # Nearly all of a flat prior lies in its last decades, where likelihoods are dearest.
        if high > 100 * low and (median > 1 or high > 1e12 * low):
            median = np.clip(1.0, lowest, high)
        low = lowest
    elif prior.lower < 0:
        median = np.clip(0, below, above) if above - below > 100 else median
    value = np.clip(value, low, high) if prior.lower < value < prior.upper else median
    if prior.log_density(value) > -np.inf:
        return float(value)
    others = prior.quantile(np.linspace(0.01, 0.99, 40))  # the value lies in a gap
    return float(others[np.abs(others - value).argmin()])


def possible_start(problem: PosteriorProblem) -> np.ndarray:
    """`problem.start`, or another point if the data are impossible there or the solver cannot afford it."""
    space, start = problem.space, problem.start
    rates = np.array([prior.lower >= 0 for prior in space.priors])
    failure, tried = None, 0
    # A stationary law is as far out under a decay that is too slow as under births that are too fast.
    is_at_rest = problem.settings is not None and isinstance(problem.settings.initial, str)
    factors = np.vstack([_RETREATS, 1 / _RETREATS]) if is_at_rest else _RETREATS

    def best_of(points: np.ndarray) -> np.ndarray | None:
        nonlocal failure, tried
        tried += len(points)
        try:
            values = problem.log_likelihood(points)
        except SolverError as error:
            failure = failure or error
            return None
        if np.isnan(values).any():
            failure = failure or SolverError(_TOO_DEAR)
        heights = np.fmax(values + space.log_prior(points), -np.inf)
        return points[heights.argmax()] if heights.max() > -np.inf else None

    def slower(which: np.ndarray) -> list[np.ndarray]:
        points = np.where(which, start / factors, start)
        return [first_guess(space, dict(zip(space.names, x, strict=True))) for x in points]

    # Nothing guides a solve for snapshots, so a rate that is far too high is dear. Beside a better point
    # it can be dismissed.
    singly = np.diag(rates)[rates] if problem.courses is None and len(space) <= _FEW_RATES else ()
    if (found := best_of(np.array([start, *(x for which in singly for x in slower(which))]))) is not None:
        return found
    guess = first_guess(space, {})
    if (found := best_of(np.array([*slower(rates), guess]))) is not None:
        return found
    if failure:
        raise failure
    rng = np.random.default_rng(0)
    for reach in _REACHES:
        scouts = [scouts_around(space, centre, reach, 16 + 6 * len(space), rng) for centre in (start, guess)]
        if (found := best_of(np.vstack(scouts))) is not None:
            return found
    raise NoPossibleStart(
        f"The data are impossible at the model's parameter values and at {tried - 1} others from the "
        "prior. Check the initial counts and the observation model, or start from other values."
    )
