"""The posterior from likelihoods that are unbiased random estimates, as a particle filter gives them.

Importance sampling stays exact when each weight has such an estimate in place of the likelihood (Tran,
Scharth, Pitt and Kohn, 2013). Noise of variance s² in the logarithms adds (exp(s²) - 1) / N to the variance
of a mean, at a cost of N / s², so the filters get just enough particles for an s² below 1.

Slopes are lost in the noise, so no search climbs to a peak. The proposal starts as wide as the prior and
contracts on the points with the highest weights, with cheap filters at first. Once it fits, each further
round counts toward the answer, weighted by the proposal that drew it. That then aims at the posterior times
the size of the integrands, since a long tail holds most of the error of a standard deviation.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmeframework.arguments import checked_count
from cmeframework.engines.evaluation import Effort
from cmeframework.errors import SolverError, TooLargeError
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.importance import flattened
from cmeframework.inference.methods.interface import NOISY_ACCURACY, Fit, NoPossibleStart, PosteriorProblem
from cmeframework.inference.methods.rounds import Round, log_emphasis
from cmeframework.inference.methods.start import first_guess
from cmeframework.inference.posterior.cubature_density import CubatureDensity
from cmeframework.inference.posterior.denoising import denoised
from cmeframework.inference.posterior.student_mixture import StudentMixture
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.progress import Advance, progress

_FIRST_SAMPLES = 32  # the fewest among which resampling has a choice
# Of the logarithms. The cost of a given error is least, and flat, from 0.2 to 0.8.
_VARIANCE, _SCOUTING_VARIANCE = 0.6, 2.0
_PAIRS = 32  # of replicates, which give a variance to within a quarter
_LARGEST_GAP = 6.0  # between two replicates; an estimate of zero counts as this
# A guided firing costs half as much again, and the weights have longer tails than their logarithms show.
_GUIDE_HANDICAP = 2.5
_UNEVEN = 0.08  # an effective share of the points that only such tails explain
_ELITE = 0.15  # the effective share of a round that the proposal contracts on
_MOST_SCOUTING_ROUNDS, _MOST_EMPTY_ROUNDS = 40, 3  # the second tries 64 times the particles
_WIDEST_START = 2.0  # in the free variables: two such deviations span a factor of 3000 in a rate
_WIDENING, _DEFENSIVE = 1.15, 0.08  # of the fitted components; the share of one that spans them all
_LEAST_ROUNDS = 4  # fewer cannot show their own error
_MARGIN = 0.8  # of the aim: a run that stops as soon as it looks good enough stops on its luck
_USUAL_POINTS = 5000  # 2.5 standard errors of 0.04 take 3,900 effective ones
_MOST_WORK = 2e12  # of a whole fit: about an hour


def fit_noisy_cubature(
    problem: PosteriorProblem, rng: np.random.Generator, *, max_evaluations: int = 100_000
) -> Fit:
    """Integrate until `NOISY_ACCURACY` is reached, or about `max_evaluations` likelihoods are spent."""
    checked_count("max_evaluations", max_evaluations)
    sampler = _Sampler(problem, rng)
    with progress("Searching for the posterior with particle filters") as advance:
        sampler.scout(advance)
    final = sampler.integrate(max_evaluations)
    smooth = denoised(final.mixture, final.free, final.log_likelihoods, final.log_weights)
    density = CubatureDensity(problem.space, final.mixture, final.points, smooth, final.log_weights)
    stats = {
        "particles": sampler.effort.samples,
        "guided": sampler.effort.is_guided,
        "log_likelihood_std": float(np.sqrt(sampler.variance)),
        "points": len(final.points),
        "effective_points": final.sample.resolution,
    }
    return Fit(density, final.sample.log_mean_weight, final.error, stats, aim=NOISY_ACCURACY)


class _Sampler:
    def __init__(self, problem: PosteriorProblem, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._variables = problem, rng, FreeVariables(problem.space, straight=True)
        self._dimension = len(problem.space)
        self._size = 128 * min(max(self._dimension, 2), 8)
        self._mixture, self._spent = self._first_mixture(), 0
        self.effort, self.variance = Effort(_FIRST_SAMPLES), np.inf

    def scout(self, advance: Advance) -> None:
        """Contract the proposal on the posterior, and settle the effort."""
        self._problem.set_effort(self.effort)
        at_start = np.nan
        with suppress(SolverError):  # any exact parts of the likelihood learn here which points are hopeless
            at_start = self._problem.log_likelihood(self._problem.start[None])[0]
        empty_rounds, last_top = 0, -np.inf
        for _ in range(_MOST_SCOUTING_ROUNDS):
            latest = self._round()
            advance(1)
            # A poor guess can cost a thousand times what good points do, so it must earn its say on the cost.
            if self.effort.reference is None and at_start > np.fmax.reduce(latest.log_likelihoods):
                self.effort = replace(self.effort, reference=self._problem.start)
                if np.isnan(latest.log_likelihoods).mean() > 0.5:
                    continue
            if (found := int((latest.heights > -np.inf).sum())) <= 2 * self._dimension:
                if (empty_rounds := empty_rounds + 1) > _MOST_EMPTY_ROUNDS:
                    raise NoPossibleStart(
                        f"No particle has reached the readings at {self._spent - found} parameter values. "
                        "Check the initial counts and the observation model, or start from other values."
                    )
                self._raise_effort(4.0)
                continue
            resolution = min(_ELITE * len(latest.points), found / 2)
            elite = flattened(latest.free, latest.log_weights, resolution)
            self.effort = replace(self.effort, reference=latest.points[latest.heights.argmax()])
            self._refit(elite)
            top = elite.weights @ np.where(elite.weights > 0, latest.heights, 0)
            # While the weights differ by more than noise, cheap filters tell good points from bad.
            if latest.sample.resolution > resolution / 2 or top < last_top + 1:
                typical = self._variables.inverse(elite.thinned(_PAIRS))
                self._measure(typical)
                if self.variance < 2 * _SCOUTING_VARIANCE and latest.sample.resolution > resolution / 3:
                    return self._settle(typical)
                self._raise_effort(np.clip(self.variance / _SCOUTING_VARIANCE, 1, 4))
            last_top = top
        raise SolverError(
            f"The search with particle filters found no settled posterior in {_MOST_SCOUTING_ROUNDS} rounds. "
            "Check that the model can fit the data, narrow the priors, or use engine='sparse'."
        )

    def integrate(self, budget: int) -> Round:
        """All rounds from here on, as one."""
        with progress(f"Fitting with filters of {self.effort.samples:,} particles", total=1.0) as advance:
            pooled, rounds, shown = self._round(), 1, 0.0
            while self._spent < budget:
                excess = pooled.error.excess_over(NOISY_ACCURACY) / _MARGIN if rounds > 1 else np.inf
                if rounds >= _LEAST_ROUNDS and excess <= 1:
                    break
                done = min(excess**-2, rounds / _LEAST_ROUNDS) if rounds > 1 else self._size / _USUAL_POINTS
                advance(max(done - shown, 0))
                shown = max(done, shown)
                if rounds & (rounds - 1) == 0:  # each time that the points have doubled
                    aim = pooled.log_weights + log_emphasis(pooled.points, pooled.sample, pooled.space)
                    self._refit(flattened(pooled.free, aim, _ELITE * len(pooled.free)))
                    if rounds >= 2 * _LEAST_ROUNDS and pooled.sample.resolution < _UNEVEN * len(pooled.free):
                        try:
                            self._raise_effort(2.0)
                        except TooLargeError:  # what there is comes with its error
                            break
                        self._measure(pooled.sample.thinned(_PAIRS))
                        pooled, rounds = self._round(), 1
                pooled, rounds = pooled.extended(self._round()), rounds + 1
        if pooled.heights.max() == -np.inf:
            raise SolverError("The particle filters give zero wherever the search had found the posterior.")
        return replace(pooled, mixture=self._mixture)

    def _first_mixture(self) -> StudentMixture:
        """About the model's values, and over the prior."""
        space = self._problem.space
        ends = self._variables(space.quantiles(np.repeat([[0.16], [0.84]], self._dimension, axis=1)))
        widths = np.minimum((ends[1] - ends[0]) / 2, _WIDEST_START)
        centres = self._variables(np.array([self._problem.start, first_guess(space, {})]))
        return StudentMixture(np.full(2, 0.5), centres, np.array([np.diag(widths**2 / k) for k in (4, 1)]))

    def _round(self) -> Round:
        self._problem.set_effort(self.effort)
        latest = Round.drawn(self._problem, self._variables, *self._mixture.in_counts(self._size), self._rng)
        self._spent += len(latest.points)
        return latest

    def _refit(self, target: WeightedSample) -> None:
        """As many components as the points can determine, and a wide one that bounds the weights."""
        count = int(np.clip(target.resolution / (8 * self._dimension**1.5), 1, 2 * self._dimension))
        fitted = StudentMixture.fitted(target.points, target.weights, count, self._rng)
        spread = target.covariance + 1e-3 * np.diag(self._mixture.scales.min(axis=0).diagonal())
        wide = StudentMixture(np.ones(1), target.mean[None], 2 * spread[None])
        self._mixture = fitted.widened(_WIDENING).joined(wide, _DEFENSIVE)

    def _measure(self, points: np.ndarray) -> None:
        """Find the variance at these points, with the guide if that pays."""
        plain, guided = (self._variance(points, replace(self.effort, is_guided=x)) for x in (False, True))
        is_lost = plain > _LARGEST_GAP**2 / 4  # then the guide will recover first, if it is lost too
        self.effort = replace(self.effort, is_guided=is_lost or _GUIDE_HANDICAP * guided < plain)
        self.variance = guided if self.effort.is_guided else plain

    def _variance(self, points: np.ndarray, effort: Effort) -> float:
        # A filter's random numbers derive from its point, so replicates differ in their last digits.
        nudges = 1 + 1e-14 * np.arange(2 * len(points))[:, None]
        self._problem.set_effort(effort)
        first, second = self._problem.log_likelihood(np.tile(points, (2, 1)) / nudges).reshape(2, -1)
        self._spent += 2 * len(points)
        with np.errstate(invalid="ignore"):
            return float(np.mean(np.fmin(np.abs(first - second), _LARGEST_GAP) ** 2) / 2)

    def _settle(self, points: np.ndarray) -> None:
        """Large variances do not yet fall as one over the particles, so they are measured again."""
        while self.variance > 1.5 * _VARIANCE:
            self._raise_effort(min(self.variance / _VARIANCE, 3.0))
            self.variance = self._variance(points, self.effort)

    def _raise_effort(self, factor: float) -> None:
        samples = int(np.ceil(factor * self.effort.samples))
        shortfall = max(factor, self.variance / _VARIANCE if self.variance < np.inf else 1.0)
        if (work := self._problem.work() * shortfall * _USUAL_POINTS) > _MOST_WORK:
            raise TooLargeError(
                f"A posterior would take about {work / _MOST_WORK:.2g} hours or more: each of thousands of "
                f"likelihoods needs at least {shortfall * self.effort.samples:,.0f} simulated paths. Check "
                "that the model and its noise can fit the data, or count in larger units."
            )
        self.effort = replace(self.effort, samples=samples)
