"""Adaptive Metropolis-Hastings on the exact likelihood, with many chains that step together.

A cycle is one random-walk step and several steps whose proposals come from a law fitted to the posterior.
Those do not depend on the chains' positions, so a whole cycle is one batch of likelihoods. They also jump
between peaks, and give the evidence by importance sampling. Both proposals adapt during the warm-up only.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from cmeframework.arguments import checked_count
from cmeframework.inference.methods.ascent import climb
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.importance import flattened, log_normal
from cmeframework.inference.methods.interface import Fit, PosteriorError, PosteriorProblem
from cmeframework.inference.methods.mixing import effective_size, normal_ranks, r_hat
from cmeframework.inference.methods.peaks import Peak, find_peaks, log_shares
from cmeframework.inference.posterior.chain_density import ChainDensity
from cmeframework.inference.posterior.map_fitting import fit_map
from cmeframework.inference.posterior.triangular_map import TriangularMap
from cmeframework.inference.posterior.weighted_sample import WeightedSample

_JUMPS = 7  # steps of a cycle that draw from the fitted law
_WARM_UP_STAGES = 10
_WALK_ACCEPTANCE = 0.3  # between the best for one parameter, 0.44, and for many, 0.23
_WIDE_SHARE, _WIDENING = 0.25, 1.8  # some jumps come from a wider law, so that long tails are seen
_MIXED = 1.01  # the largest R-hat of chains that agree
_TRUSTED_JUMPS = 0.1  # their effective share; below it, weights are too uneven to show their own error
_STANDARD_ERRORS = 3  # in a reported error


def fit_mcmc(
    problem: PosteriorProblem, rng: np.random.Generator, *, chains: int = 32, max_evaluations: int = 400_000
) -> Fit:
    """Run the chains until they reach the accuracy aimed at, or have used `max_evaluations` likelihoods."""
    checked_count("chains", chains)
    checked_count("max_evaluations", max_evaluations)
    with problem.with_progress(expected=min(max_evaluations, 30_000)) as problem:
        sampler = _Chains(problem, find_peaks(problem, rng), chains, rng)
        run = sampler.run_until_accurate(max_evaluations - sampler.warm_up(max_evaluations // 2))
        maximum = sampler.maximum()

    names, agreement, sizes = problem.space.names, r_hat(run.draws), effective_size(normal_ranks(run.draws))
    stats = {
        "chains": chains,
        "draws": run.draws.shape[1],
        "acceptance": float((np.diff(run.draws, axis=1) != 0).any(axis=2).mean()),
        "r_hat": dict(zip(names, agreement.tolist(), strict=True)),
        "effective_size": dict(zip(names, sizes.tolist(), strict=True)),
    }
    unmixed = (
        f"The chains have not mixed: R-hat of {names[agreement.argmax()]!r} is {agreement.max():.3f}, and "
        f"the least effective sample size is {sizes.min():.0f}. Raise max_evaluations."
    )
    sample, error = run.estimate
    density = ChainDensity(
        problem.space, run.draws, float(sizes.min()), maximum, (sample.mean, sample.covariance)
    )
    doubts = (unmixed,) if agreement.max() > _MIXED else ()
    return Fit(density, run.log_evidence(), error, stats, doubts)


@dataclass(frozen=True)
class _Run:
    """Draws (chains, steps, parameters), and all jumps proposed with their log importance weights."""

    draws: np.ndarray
    jumps: np.ndarray
    log_weights: np.ndarray

    @property
    def cycles(self) -> int:
        return self.draws.shape[1] // (_JUMPS + 1)

    def extended(self, other: _Run) -> _Run:
        return _Run(
            np.concatenate([self.draws, other.draws], axis=1),
            np.vstack([self.jumps, other.jumps]),
            np.append(self.log_weights, other.log_weights),
        )

    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weights) - np.log(len(self.log_weights)))

    @cached_property
    def estimate(self) -> tuple[WeightedSample, PosteriorError]:
        """The draws or the weighted jumps, whichever give the surer moments, and the error of those.

        The jumps waste no rejected point and see more of the tails, unless their law fits poorly.
        """
        points = self.draws.reshape(-1, self.draws.shape[2])
        draws, jumps = (
            WeightedSample.weighted(points, np.zeros(len(points))),
            WeightedSample.weighted(self.jumps, self.log_weights),
        )
        in_evidence = jumps.weights.std() * np.sqrt(len(jumps.weights))

        def error(in_means: float, in_stds: float) -> PosteriorError:
            return PosteriorError(*(_STANDARD_ERRORS * float(x) for x in (in_means, in_stds, in_evidence)))

        scores = _scores(draws).reshape(self.draws.shape)
        squares = scores**2 / 2
        of_draws = error(
            effective_size(scores).min() ** -0.5,
            np.max(squares.std(axis=(0, 1)) / np.sqrt(effective_size(squares))),
        )
        if jumps.resolution < _TRUSTED_JUMPS * len(self.jumps):
            return draws, of_draws
        scores = _scores(jumps)
        of_jumps = error(*(np.sqrt(jumps.weights**2 @ x**2).max() for x in (scores, (scores**2 - 1) / 2)))
        return (jumps, of_jumps) if of_jumps.excess < of_draws.excess else (draws, of_draws)

    def shortfall(self) -> float:
        """About how many times as long the run should be."""
        return max(self.estimate[1].excess ** 2, (r_hat(self.draws).max() - 1) / (_MIXED - 1))


def _scores(sample: WeightedSample) -> np.ndarray:
    return (sample.points - sample.mean) / (np.sqrt(sample.covariance.diagonal()) + 1e-300)


@dataclass(frozen=True)
class _JumpLaw:
    """A mixture with a mapped normal law for each peak."""

    mappings: Sequence[TriangularMap]
    shares: np.ndarray

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        y = rng.standard_normal((size, len(self.mappings[0].stages)))
        y[rng.random(size) < _WIDE_SHARE] *= _WIDENING
        parts = np.split(y, rng.multinomial(size, self.shares).cumsum()[:-1])
        points = [mapping.from_normal(part)[0] for mapping, part in zip(self.mappings, parts, strict=True)]
        return rng.permutation(np.vstack(points))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        terms = []
        for mapping, share in zip(self.mappings, self.shares, strict=True):
            y, log_jacobian = mapping.to_normal(points)
            wide = np.log(_WIDE_SHARE) + log_normal(y, _WIDENING)
            terms.append(
                np.logaddexp(np.log1p(-_WIDE_SHARE) + log_normal(y), wide) + np.log(share) - log_jacobian
            )
        return np.logaddexp.reduce(terms, axis=0)


class _Chains:
    """The chains' positions and their two proposals."""

    def __init__(
        self, problem: PosteriorProblem, peaks: Sequence[Peak], chains: int, rng: np.random.Generator
    ) -> None:
        self._problem, self._peaks, self._rng = problem, peaks, rng
        self._variables = FreeVariables(problem.space)
        outlines = [self._variables.inverse(peak.spread(1024, 1.2, rng)) for peak in peaks]
        mappings = [
            fit_map(problem.space, WeightedSample.weighted(points, np.zeros(1024))) for points in outlines
        ]
        self._law = _JumpLaw(mappings, np.full(len(peaks), 1 / len(peaks)))
        self._walk_axes, self._walk_scale = peaks[0].axes, 2.4 / np.sqrt(len(problem.space))
        self._points = self._law.draw(chains, rng)
        self._heights = problem.log_posterior(self._points)
        self._highest = (-np.inf, self._points[0])

    def warm_up(self, budget: int) -> int:
        """Adapt the proposals in stages until they stop improving. Returns the likelihoods used."""
        cycle = len(self._points) * (_JUMPS + 1)
        cycles = max(1, min(600 + 200 * len(self._problem.space), budget // 3) // cycle)
        spent, efficiency = 0, 0.0
        for stage in range(_WARM_UP_STAGES):
            run = self.run(cycles)
            spent += cycles * cycle
            self._adapt(run)
            before, efficiency = (
                efficiency,
                WeightedSample.weighted(run.jumps, run.log_weights).resolution / len(run.jumps),
            )
            if (stage and 0.2 < efficiency < 1.2 * before) or spent + cycles * cycle > budget:
                break
        return spent

    def run_until_accurate(self, budget: int) -> _Run:
        cycle = len(self._points) * (_JUMPS + 1)
        most_cycles = max(2, budget // cycle)
        run = self.run(min(max(8, 8000 // cycle), most_cycles))
        while (shortfall := run.shortfall()) > 1 and run.cycles < most_cycles:
            more = int(run.cycles * np.clip(1.1 * shortfall - 1, 0.1, 1)) + 1
            run = run.extended(self.run(min(more, most_cycles - run.cycles)))
        return run

    def run(self, cycles: int) -> _Run:
        draws, jumps, log_weights = zip(*(self._cycle() for _ in range(cycles)), strict=True)
        return _Run(np.concatenate(draws, axis=1), np.vstack(jumps), np.concatenate(log_weights))

    def maximum(self) -> np.ndarray:
        """The mode, climbed from the highest point that was met."""
        variables = self._variables
        top = climb(
            lambda free: self._problem.log_posterior(variables.inverse(free)),
            variables(self._highest[1]),
            1e-4,
        )
        return variables.inverse(top.point)

    def _cycle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count, variables = len(self._points), self._variables
        steps = self._walk_scale * self._rng.standard_normal(self._points.shape) @ self._walk_axes.T
        walks = variables.inverse(variables(self._points) + steps)
        proposals = np.vstack([walks, self._law.draw(_JUMPS * count, self._rng)])
        heights = self._problem.log_posterior(proposals)
        if heights.max() > self._highest[0]:
            self._highest = (heights.max(), proposals[heights.argmax()])

        # `pool` holds the present positions, then each step's proposals. `at` holds the chains' rows.
        pool, heights = (
            np.vstack([self._points, proposals]),
            np.append(self._heights, heights).clip(min=-1e300),
        )
        walk_weights, jump_weights = (
            heights + variables.log_volume(pool),
            heights - self._law.log_density(pool),
        )
        at, path = np.arange(count), []
        for step, weights in enumerate([walk_weights, *[jump_weights] * _JUMPS], start=1):
            offered = step * count + np.arange(count)
            at = np.where(weights[offered] - weights[at] > -self._rng.exponential(size=count), offered, at)
            path.append(at)
        self._points, self._heights = pool[at], heights[at]
        return pool[np.transpose(path)], pool[2 * count :], jump_weights[2 * count :]

    def _adapt(self, run: _Run) -> None:
        space, least = self._problem.space, min(20 * len(self._problem.space) + 40, len(run.jumps) / 4)
        parts = run.log_weights + log_shares(self._peaks, self._variables(run.jumps))
        samples = [flattened(run.jumps, log_weights, least / len(parts)) for log_weights in parts]
        masses = logsumexp(parts, axis=1)
        shares = 0.9 * np.exp(masses - logsumexp(masses)) + 0.1 / len(masses)
        self._law = _JumpLaw([fit_map(space, sample) for sample in samples], shares / shares.sum())

        main = samples[masses.argmax()]
        values, axes = np.linalg.eigh(
            WeightedSample(self._variables(main.points), main.weights, main.resolution).covariance
        )
        self._walk_axes = axes * np.sqrt(values.clip(min=0))
        if run.cycles > 1:
            moved = np.diff(run.draws, axis=1)[:, _JUMPS :: _JUMPS + 1].any(axis=2).mean()
            self._walk_scale *= np.exp(2 * (moved - _WALK_ACCEPTANCE))
