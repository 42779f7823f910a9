"""The posterior as a tensor train, from likelihoods at few chosen points.

Around each peak, rounds of likelihoods teach a surrogate, which in turn shows where to evaluate next.
Once it predicts a new round well, cross approximation turns prior × surrogate into a tensor train.
Its error is that of the train against the surrogate, plus that of the surrogate against fresh likelihoods.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from cmeframework.arguments import checked_count
from cmeframework.errors import SolverError
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.gaussian_process import Scales
from cmeframework.inference.methods.importance import (
    discrepancy,
    flattened,
    follow,
    log_proposal,
    moment_difference,
    propose,
)
from cmeframework.inference.methods.interface import Fit, LogFunction, PosteriorError, PosteriorProblem
from cmeframework.inference.methods.peaks import Peak, find_peaks, log_shares
from cmeframework.inference.methods.surrogate import Surrogate, loose_column
from cmeframework.inference.methods.tabulation import tabulate
from cmeframework.inference.posterior.map_fitting import fit_map
from cmeframework.inference.posterior.mapped_density import Component, MappedDensity
from cmeframework.inference.posterior.weighted_sample import WeightedSample, even_levels

# Errors, as multiples of the accuracy aimed at.
_WORTH_TABULATING = 1.5  # before the surrogate has learnt from the round that showed it
_GOOD_ENOUGH = 0.7  # leaves room for the errors of the tails and the quadrature
_USELESS = 15.0  # means are then off by half a standard deviation

_GROWTH = 0.6  # each round adds this share of the points so far
_VENTURE_SHARE, _VENTURE_WIDENING = 0.25, 1.25  # points that would show a surrogate to be too narrow


def fit_cross(problem: PosteriorProblem, rng: np.random.Generator, *, max_evaluations: int = 3000) -> Fit:
    """Compute the posterior with at most about `max_evaluations` likelihoods around each peak."""
    checked_count("max_evaluations", max_evaluations)
    with problem.with_progress(expected=150 * (len(problem.space) + 1)) as problem:
        peaks = find_peaks(problem, rng)
        results = []
        for k in range(len(peaks)):
            region = _Region(problem, peaks, k, rng)
            component, error = region.resolve(max_evaluations)
            results.append((component, error + region.tail_error() + _quadrature_error(component)))
    density = MappedDensity(problem.space, [component for component, _ in results])
    error = _combined_error(density.shares, [error for _, error in results])
    _require_useful(error)
    trains = [component.spline.train for component in density.components]
    stats = {
        "peaks": len(peaks),
        "max_rank": max(max(train.ranks) for train in trains),
        "nbytes": sum(train.nbytes for train in trains),
    }
    return Fit(density, density.log_mass, error, stats)


def _require_useful(error: PosteriorError) -> None:
    if not error.bulk_excess < _USELESS:
        raise SolverError(
            f"Cross approximation found no faithful posterior. On fresh points its errors are: {error}. "
            "Raise max_evaluations, or use method='mcmc'."
        )


def _quadrature_error(component: Component) -> PosteriorError:
    """The first half of a Sobol sequence is a rule of its own, so its moments show the error of the whole."""
    whole = component.weighted_sample
    points, weights = (np.split(x, 2)[0] for x in (whole.points, whole.weights))
    return moment_difference(WeightedSample(points, weights / weights.sum(), whole.resolution / 2), whole)


def _combined_error(shares: np.ndarray, errors: Sequence[PosteriorError]) -> PosteriorError:
    """An error in one peak's mass also shifts weight between the peaks, and with it the moments."""
    table = np.array([astuple(error) for error in errors])
    shift = float(np.sqrt(shares * (1 - shares)) @ table[:, 2])
    return PosteriorError(*map(float, shares @ table)) + PosteriorError(shift, shift / 2, 0.0)


class _Region:
    """One peak's share of the posterior, and the likelihoods that are known there."""

    def __init__(
        self, problem: PosteriorProblem, peaks: Sequence[Peak], index: int, rng: np.random.Generator
    ) -> None:
        self._problem, self._peaks, self._index, self._rng = problem, peaks, index, rng
        self._variables = FreeVariables(problem.space)
        self._dimension = dimension = len(problem.space)
        # Points are chosen from the posterior to this power, which is wider, so that the tails are seen.
        self._power = 1 / (1 + 1.5 / np.sqrt(dimension))
        self._least_round = 32 + 8 * dimension

        peak = peaks[index]
        outline = self._variables.inverse(peak.spread(1024, self._power**-0.5, rng))
        self._loose, self._bulk = loose_column(outline), np.quantile(outline, [0.5, 0.84], axis=0)
        self._wider = fit_map(problem.space, WeightedSample.weighted(outline, np.zeros(len(outline))))
        first_round = outline[: (dimension + 1) * (dimension + 2) + 24]
        self._points = np.vstack([self._variables.inverse(peak.maximum.point), first_round])
        self._values = np.fmax(problem.log_likelihood(self._points), -np.inf)
        self._scales: dict[str, Scales] = {}
        self._learn()

    def resolve(self, budget: int) -> tuple[Component, PosteriorError]:
        """Refine until the tensor train passes on fresh points, or the budget is spent."""
        growth = _GROWTH
        while True:
            size = min(int(growth * len(self._points)), budget - len(self._points))
            error = self._explore(max(size, self._least_round))
            # A long tail is followed a step further in each round, however few points that has.
            growth = _GROWTH if error.bulk_excess > _WORTH_TABULATING else _GROWTH / 3
            allowed = max(_GOOD_ENOUGH / 2, error.excess / 5)
            if len(self._points) + 2 * self._least_round > budget:
                _require_useful(error)
                return self._conclude(allowed)
            if error.excess < _WORTH_TABULATING:
                with suppress(SolverError):  # a better surrogate may have lower ranks
                    component, error = self._conclude(allowed)
                    if error.excess < _GOOD_ENOUGH:
                        return component, error
                    self._learn()

    def tail_error(self) -> PosteriorError:
        """What a normal law holds where no likelihood has tested the surrogate.

        A region that n points have all missed has a chance below 3 / n under their law, at 95% confidence.
        """
        squared_radius = chdtri(self._dimension, 3 / len(self._points)) / self._power
        mass, variance = chdtrc(self._dimension + np.array([0, 2]), squared_radius).tolist()
        return PosteriorError(mean=(mass * variance) ** 0.5, std=variance / 2, log_evidence=mass)

    def _explore(self, size: int) -> PosteriorError:
        """Evaluate a round where the surrogate expects weight, and learn. Returns the earlier error."""
        self._wider, sample = follow(self._log_widened, self._wider, self._rng, self._loose)
        ventures = self._ventures(int(_VENTURE_SHARE * size))
        points = np.vstack([np.unique(sample.thinned(size - len(ventures)), axis=0), ventures])
        log_drawn = np.logaddexp(
            np.log1p(-_VENTURE_SHARE) + self._log_widened(points) - sample.log_mean_weight,
            np.log(_VENTURE_SHARE) + log_proposal(self._wider, points, _VENTURE_WIDENING),
        )
        log_true = self._log_weight(points) + self._evaluate(points)
        error = discrepancy(points, log_drawn, log_true, self._log_approximate(points))
        self._learn()
        return error

    def _ventures(self, size: int) -> np.ndarray:
        """Points further out, whatever the surrogate says of them, unless the prior rules them out."""
        points = propose(self._wider, size, self._rng, _VENTURE_WIDENING)[0]
        at_best = self._log_weight(points) + self._variables.log_volume(points) + self._surrogate.ceiling
        return points[at_best > self._top - 12 - self._dimension / 2]

    def _conclude(self, allowed: float) -> tuple[Component, PosteriorError]:
        """Build the tensor train, and measure its error against the surrogate and fresh likelihoods."""
        self._wider, sample = follow(self._log_widened, self._wider, self._rng, self._loose)
        with np.errstate(invalid="ignore"):  # both are zero in a gap of the prior
            narrowing = self._log_approximate(sample.points) - self._log_widened(sample.points)
        log_weights = np.fmax(np.log(sample.weights + 1e-300) + narrowing, -np.inf)
        mapping = fit_map(self._problem.space, flattened(sample.points, log_weights, 100), self._loose)
        examined = self._examined_density()
        component, tabulation_error = tabulate(examined, mapping, self._wider, allowed, self._rng)

        size = max(self._least_round, len(self._points) // 4)
        scores = ndtri(even_levels(size, self._dimension, self._rng))
        widened = (scores / np.sqrt((1 + self._power) / 2)).clip(-4.5, 4.5)
        points = component.transport(ndtr(widened))
        log_train = component.log_values(points).clip(min=-1e300)
        log_drawn = log_train + (widened**2 - scores**2).sum(axis=1) / 2
        log_true = self._log_weight(points) + self._evaluate(points)
        # The train's ripples average out, which thousands of cheap points have shown and these few cannot.
        return component, tabulation_error + discrepancy(points, log_drawn, log_true, examined(points))

    def _examined_density(self) -> LogFunction:
        """The approximate posterior, held down where rounds have no chance to test it.

        A surrogate may rise again far from its points. Cross approximation would find that false mass.
        """
        points, log_drawn = propose(self._wider, 4096, self._rng)
        margin = (self._log_widened(points) - log_drawn).max() + 1

        def log_density(points: np.ndarray) -> np.ndarray:
            widened = margin + log_proposal(self._wider, points)
            ceiling = (widened + (1 - self._power) * self._variables.log_volume(points)) / self._power
            return np.minimum(self._log_approximate(points), ceiling)

        return log_density

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        values = np.fmax(self._problem.log_likelihood(points), -np.inf)
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, values)
        return values

    def _learn(self) -> None:
        heights = self._values + self._log_weight(self._points) + self._variables.log_volume(self._points)
        self._top = heights.max()
        self._surrogate = Surrogate(
            self._wider, self._points, self._values, self._top - heights, self._scales
        )
        self._scales = self._surrogate.scales

    def _log_weight(self, points: np.ndarray) -> np.ndarray:
        """All that multiplies the likelihood: the prior, and this peak's share."""
        log_prior = self._problem.space.log_prior(points)
        if len(self._peaks) == 1:
            return log_prior
        return log_prior + log_shares(self._peaks, self._variables(points))[self._index]

    def _log_approximate(self, points: np.ndarray) -> np.ndarray:
        return self._log_weight(points) + self._surrogate(points)

    def _log_widened(self, points: np.ndarray) -> np.ndarray:
        log_volume = self._variables.log_volume(points)
        widened = self._power * (self._log_approximate(points) + log_volume) - log_volume
        if self._loose is None:
            return widened
        # A loose rate's upper tail holds much of its variance.
        middle, high = self._bulk[:, self._loose]
        return widened + np.log1p(
            ((points[:, self._loose] - middle).clip(0, 1e100) / (high - middle)) ** 2 / 2
        )
