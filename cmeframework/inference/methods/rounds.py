"""A round of importance sampling on quasi-random points, and its error.

Each component's points fall into four even quarters, and the scatter of their sums gives the error. That
overstates it, because the whole is more even than its quarters are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import PosteriorError, PosteriorProblem
from cmeframework.inference.posterior.student_mixture import StudentMixture
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces import ParameterSpace

_STANDARD_ERRORS = 2.5  # in a reported error
_PARTS = 4  # a power of two, as Sobol's sequence needs


@dataclass(frozen=True, eq=False)
class Round:
    """Points drawn from one mixture, in blocks of `counts`. `heights` is the log density of `free`."""

    mixture: StudentMixture
    counts: np.ndarray
    free: np.ndarray
    points: np.ndarray
    log_likelihoods: np.ndarray
    heights: np.ndarray
    log_weights: np.ndarray
    space: ParameterSpace

    @classmethod
    def drawn(
        cls,
        problem: PosteriorProblem,
        variables: FreeVariables,
        mixture: StudentMixture,
        counts: np.ndarray,
        rng: np.random.Generator,
        is_wanted: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> Round:
        """`is_wanted(free, points, log priors)` picks the points to evaluate. Others weigh nothing."""
        free = mixture.draw(counts, rng)
        points = variables.inverse(free)
        log_priors = problem.space.log_prior(points) + variables.log_slopes(free).sum(axis=1)
        asked = (log_priors > -np.inf) & (is_wanted(free, points, log_priors) if is_wanted else True)
        log_likelihoods = np.full(len(points), np.nan)
        if asked.any():
            log_likelihoods[asked] = np.fmax(problem.log_likelihood(points[asked]), -np.inf)
        heights = np.fmax(log_likelihoods + log_priors, -np.inf)
        log_weights = heights - mixture.log_density(free)
        return cls(mixture, counts, free, points, log_likelihoods, heights, log_weights, problem.space)

    @cached_property
    def sample(self) -> WeightedSample:
        return WeightedSample.weighted(self.points, self.log_weights)

    def extended(self, other: Round) -> Round:
        names = ("counts", "free", "points", "log_likelihoods", "heights", "log_weights")
        joined: dict[str, Any] = {x: np.concatenate([getattr(self, x), getattr(other, x)]) for x in names}
        return replace(self, **joined)

    @cached_property
    def error(self) -> PosteriorError:
        weights, scores = self.sample.weights[:, None], _scores(self.points, self.sample, self.space)
        terms = np.hstack([weights * scores, weights * (scores**2 - 1) / 2, weights])
        sizes = np.repeat(self.counts // _PARTS, _PARTS)
        sums = np.add.reduceat(terms, sizes.cumsum() - sizes).reshape(len(self.counts), _PARTS, -1)
        errors = _STANDARD_ERRORS * np.sqrt(_PARTS * sums.var(axis=1, ddof=1).sum(axis=0))
        mean, std = errors[:-1].reshape(2, -1).max(axis=1).tolist()
        return PosteriorError(mean, std, float(errors[-1]))


def log_emphasis(points: np.ndarray, sample: WeightedSample, space: ParameterSpace) -> np.ndarray:
    """The size of the integrands 1, z and (z² - 1) / 2, to which the best proposal is proportional."""
    return np.log1p((_scores(points, sample, space) ** 2).max(axis=1) / 2)


def _scores(points: np.ndarray, sample: WeightedSample, space: ParameterSpace) -> np.ndarray:
    """Of the parameters, and of the logarithms of those with a bound above 0, which is how they are read."""
    logged = [prior.lower > 0 for prior in space.priors]
    own, values = (np.hstack([x, np.log(x[:, logged])]) for x in (points, sample.points))
    mean = sample.weights @ values
    return ((own - mean) / np.sqrt(sample.weights @ (values - mean) ** 2 + 1e-300)).clip(-1e60, 1e60)
