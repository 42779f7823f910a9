"""The posterior of a few parameters, from thousands of cheap likelihoods.

Importance sampling from a mixture q of Student's t laws, on quasi-random points: the integral of f p is the
mean of f p / q. Nothing is interpolated, so ridges, kinks, gaps and separate peaks need no care of their own.
The mixture starts on the peaks and outposts of the search. After each round it is fitted to all points so
far, weighted as in adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012), and gains
components where the weights are heaviest. It aims at p times the size of the integrands, so that it also
covers a long tail that holds little mass but much of the variance.

The answer comes from points that no fit has seen, since the others would bias it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmeframework.arguments import checked_count
from cmeframework.errors import SolverError
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.importance import flattened, moment_difference
from cmeframework.inference.methods.interface import Fit, PosteriorError, PosteriorProblem
from cmeframework.inference.methods.peaks import Landscape, explore
from cmeframework.inference.methods.rounds import Round, log_emphasis
from cmeframework.inference.posterior.cubature_density import CubatureDensity
from cmeframework.inference.posterior.student_mixture import StudentMixture
from cmeframework.inference.posterior.weighted_sample import WeightedSample

MOST_EVALUATIONS = 100_000  # a problem that needs more is better served by another method

_GOOD_FIT = 0.5  # the effective share of a round's points at which more components no longer pay
_POOR_FIT = 0.2  # below this, weights are too uneven to show their own error
_MOST_PILOTS = 12  # the mixture can double its extent in each
_WIDENING = 1.2  # of the fitted scale matrices: a proposal that is too narrow costs more than one too wide
_SLIGHT_WORK = 5e4  # of a likelihood: thousands of them, all over the prior, then take a tenth of a second
_WIDEST_REACH = 7.0  # of that look beyond the search's places: a factor of a thousand
_MOST_CONTRACTIONS = 8  # each takes about a fifth of the volume
_EM_STEPS = 5  # each fit starts from the last, so it need not converge
_DEPTH = 14.0  # below the top, a place adds less than a millionth to the variance, for each peak's width
_MARGIN = 1.5  # in the free variables, by which a round may pass the highest rate that has mattered so far


def usual_evaluations(dimension: int) -> int:
    """About how many likelihoods a fit takes."""
    return 8 * _pilot_size(dimension)


def fit_cubature(
    problem: PosteriorProblem, rng: np.random.Generator, *, max_evaluations: int = MOST_EVALUATIONS
) -> Fit:
    """Integrate until the accuracy aimed at is reached, or about `max_evaluations` likelihoods are spent."""
    checked_count("max_evaluations", max_evaluations)
    with problem.with_progress(expected=usual_evaluations(len(problem.space))) as problem:
        landscape = explore(problem, rng)
        cubature = _Cubature(problem, landscape, rng)
        # Far points of a time course need a set-up each; those of snapshots are dismissed together.
        if len(problem.space) > 1 and landscape.work < _SLIGHT_WORK * (10 if problem.courses is None else 1):
            cubature.contract_from_prior()
        final, error = cubature.run(max_evaluations)
    density = CubatureDensity(
        problem.space, final.mixture, final.points, final.log_likelihoods, final.log_weights
    )
    stats = {
        "peaks": len(landscape.peaks),
        "components": len(final.mixture.shares),
        "points": len(final.points),
        "effective_points": final.sample.resolution,
    }
    return Fit(density, final.sample.log_mean_weight, error, stats)


def _pilot_size(dimension: int) -> int:
    """Enough to fit a few dozen numbers for one parameter, and a few hundred for three."""
    return 128 * 2 ** min(dimension - 1, 4)


class _Cubature:
    def __init__(self, problem: PosteriorProblem, landscape: Landscape, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._variables = problem, rng, FreeVariables(problem.space, straight=True)
        self._dimension = len(problem.space)
        self._rates = np.array([prior.lower >= 0 for prior in problem.space.priors])
        places = landscape.peaks + landscape.outposts
        shares = np.array(
            [1 / len(landscape.peaks)] * len(landscape.peaks) + [0.5 / len(places)] * len(landscape.outposts)
        )
        searched = FreeVariables(problem.space)
        tops = np.array([place.maximum.point for place in places])
        centres = self._variables(searched.inverse(tops))
        ratios = np.exp(searched.log_slopes(tops) - self._variables.log_slopes(centres))
        axes = np.array([place.axes for place in places]) * ratios.clip(1e-8, 1)[:, :, None]
        self._mixture = StudentMixture(shares / shares.sum(), centres, _WIDENING * axes @ axes.mT)
        widths = np.linalg.norm(axes, axis=2)
        self._extent = (
            (self._mixture.centres - widths).min(axis=0),
            (self._mixture.centres + widths).max(axis=0),
        )
        self._rounds: list[Round] = []
        self._log_drawn = np.empty(0)  # of all rounds' mixtures, each times its number of points
        self._spent = 0

    def contract_from_prior(self) -> None:
        """Add components that have closed in on the posterior from outside, in small steps.

        They find the far arms of a bent ridge, which components grown from the peak may never reach.
        """
        size, space = 2 * _pilot_size(self._dimension), self._problem.space
        if (first := self._round(*self._mixture.in_counts(size // 4))[0]) is None:
            return
        ends = self._variables(space.quantiles(np.repeat([[0.01], [0.99]], self._dimension, axis=1)))
        lower, upper = ends.clip(self._extent[0] - _WIDEST_REACH, self._extent[1] + _WIDEST_REACH)
        self._extent = np.minimum(lower, self._extent[0]), np.maximum(upper, self._extent[1])
        mixture = StudentMixture(
            np.ones(1), (lower + upper)[None] / 2, np.diag((upper - lower) ** 2 / 16 + 1e-12)[None]
        )
        for _ in range(_MOST_CONTRACTIONS):
            if (latest := self._round(*mixture.in_counts(size))[0]) is None:
                return
            log_weights = latest.log_weights + self._log_emphasis(latest.points, first.sample)
            target = flattened(latest.free, log_weights, min(size / 5, np.isfinite(log_weights).sum() / 2))
            count = int(np.clip(target.resolution / (4 * self._dimension), 1, 5 * self._dimension))
            mixture = StudentMixture.fitted(target.points, target.weights, count, self._rng).widened(
                _WIDENING
            )
            if WeightedSample.weighted(latest.free, log_weights).resolution > size / 8:
                break
        self._mixture = self._mixture.joined(mixture, 0.8)

    def run(self, budget: int) -> tuple[Round, PosteriorError]:
        pilot = _pilot_size(self._dimension)
        size, efficiency, results = pilot, 0.0, []
        while True:
            latest, is_fenced = self._round(*self._mixture.in_counts(size))
            if latest is None:
                if self._spent > budget or len(self._rounds) > _MOST_PILOTS + _MOST_CONTRACTIONS:
                    raise SolverError(
                        "The posterior is zero at all points drawn about its peak. Try method='mcmc'."
                    )
                self._mixture = self._mixture.widened(1 / 16)
                continue
            # A near miss is cheaper to mend with more points than with another mixture.
            while size > pilot and not is_fenced and 1 < latest.error.excess < 1.6 and self._spent < budget:
                counts = latest.counts[: len(latest.mixture.shares)]
                more, is_fenced = self._round(latest.mixture, counts)
                latest = latest.extended(more) if more else latest
            pooled = self._pooled()
            before, efficiency = efficiency, self._efficiency(latest, pooled)
            error = _larger(latest.error, _difference(latest.sample, pooled))
            results.append((latest, error))
            if size > pilot and not is_fenced and error.excess <= 1:
                return results[-1]
            if self._spent + pilot > budget:
                return results[-1]

            self._adapt(pooled, grow=efficiency < _GOOD_FIT)
            has_settled = efficiency > _GOOD_FIT or _POOR_FIT < efficiency < 1.15 * before
            if size > pilot or (has_settled and not is_fenced) or len(results) >= _MOST_PILOTS:
                # Errors fall a little faster than for random points, whose power would be 2.
                wanted = 1.2 * len(latest.points) * latest.error.excess**1.6
                size = int(np.clip(wanted, 4 * pilot, max(8 * pilot, 2 * size)))
            size = min(size, max(budget - self._spent, pilot))

    def _round(self, mixture: StudentMixture, counts: np.ndarray) -> tuple[Round | None, bool]:
        """A new round, unless all its weights are zero, and whether the fence may have cut off weight."""
        lower, upper = self._extent
        # Long tails reach rates so high that they would cost more than all the rest.
        floor = lower - np.where(self._rates, 3 * (upper - lower), 0) - _MARGIN

        def is_wanted(free: np.ndarray, points: np.ndarray, log_priors: np.ndarray) -> np.ndarray:
            inside = ((free > floor) & (free < upper + _MARGIN)).all(axis=1)
            if not self._rounds:
                return inside
            last = self._rounds[-1]
            at_best = np.nanmax(last.log_likelihoods) + log_priors + self._log_emphasis(points, last.sample)
            return inside & (at_best > last.heights.max() - _DEPTH)

        latest = Round.drawn(self._problem, self._variables, mixture, counts, self._rng, is_wanted)
        free, points, heights = latest.free, latest.points, latest.heights
        self._spent += len(points)
        if heights.max() == -np.inf:
            return None, False

        earlier = np.vstack([free[:0], *(each.free for each in self._rounds)])
        self._rounds.append(latest)
        own = [np.log(len(each.free)) + each.mixture.log_density(free) for each in self._rounds[:-1]]
        own.append(np.log(len(free)) + mixture.log_density(free))
        if len(earlier):
            self._log_drawn = np.logaddexp(self._log_drawn, np.log(len(free)) + mixture.log_density(earlier))
        self._log_drawn = np.append(self._log_drawn, np.logaddexp.reduce(own))

        depths = (
            max(each.heights.max() for each in self._rounds)
            - heights
            - self._log_emphasis(points, latest.sample)
        )
        reached = free[depths < _DEPTH]
        self._extent = np.vstack([lower, reached]).min(axis=0), np.vstack([upper, reached]).max(axis=0)
        weighty = free[depths < _DEPTH / 2]
        return latest, bool(((weighty < floor + _MARGIN / 2) | (weighty > upper + _MARGIN / 2)).any())

    def _log_emphasis(self, points: np.ndarray, sample: WeightedSample) -> np.ndarray:
        return log_emphasis(points, sample, self._problem.space)

    def _pooled(self) -> WeightedSample:
        heights = np.concatenate([each.heights for each in self._rounds])
        log_weights = heights - self._log_drawn + np.log(len(heights))
        return WeightedSample.weighted(np.vstack([each.points for each in self._rounds]), log_weights)

    def _efficiency(self, latest: Round, pooled: WeightedSample) -> float:
        log_weights = latest.log_weights + self._log_emphasis(latest.points, pooled)
        return WeightedSample.weighted(latest.points, log_weights).resolution / len(log_weights)

    def _adapt(self, pooled: WeightedSample, grow: bool) -> None:
        free = np.vstack([each.free for each in self._rounds])
        heights = np.concatenate([each.heights for each in self._rounds]) + self._log_emphasis(
            pooled.points, pooled
        )
        kept = heights > -np.inf
        # Weights that a few points dominate are flattened, so that the mixture moves toward them by degrees.
        target = flattened(
            free[kept], (heights - self._log_drawn)[kept], min(20 * self._dimension, kept.sum() / 2)
        )
        heavy = target.weights > 0.01 / len(target.weights)
        points, weights, mixture = target.points[heavy], target.weights[heavy], self._mixture
        most = 8 * self._dimension
        if grow:
            room = min(most, target.resolution / (10 * self._dimension)) - len(mixture.shares)
            mixture = _grown(mixture, points, weights, heights[kept][heavy], int(np.clip(room, 2, most // 3)))
        mixture = mixture.refitted(points, weights, _EM_STEPS)
        order = np.argsort(-mixture.shares)[: min(most, np.sum(mixture.shares > 1e-3))]
        self._mixture = StudentMixture(
            mixture.shares[order] / mixture.shares[order].sum(),
            mixture.centres[order],
            _WIDENING * mixture.scales[order],
        )


def _grown(
    mixture: StudentMixture, points: np.ndarray, weights: np.ndarray, heights: np.ndarray, count: int
) -> StudentMixture:
    """With new components where the mixture adds most to the variance, half the size of their neighbours."""
    terms = mixture.terms(points)
    needs = WeightedSample.weighted(
        np.arange(len(points)), np.log(weights) + heights - np.log(terms.sum(axis=0) + 1e-300)
    )
    rows = np.unique(needs.thinned(count))
    return StudentMixture(
        np.append(0.7 * mixture.shares, np.full(len(rows), 0.3 / len(rows))),
        np.vstack([mixture.centres, points[rows]]),
        np.concatenate([mixture.scales, mixture.scales[terms[:, rows].argmax(axis=0)] / 4]),
    )


def _difference(latest: WeightedSample, pooled: WeightedSample) -> PosteriorError:
    """Earlier rounds may have met weight that the latest has missed. Their evidence is biased low."""
    missed = max(pooled.log_mean_weight - latest.log_mean_weight, 0)
    return replace(moment_difference(latest, pooled), log_evidence=missed)


def _larger(first: PosteriorError, second: PosteriorError) -> PosteriorError:
    return PosteriorError(
        max(first.mean, second.mean), max(first.std, second.std), max(first.log_evidence, second.log_evidence)
    )
