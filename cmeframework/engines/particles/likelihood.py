"""The likelihood of a time course at many points, by a particle filter for each.

The mean weight of a swarm is an unbiased estimate of the likelihood (Del Moral, 2004). Its random numbers
derive from the seed and the point, so it does not depend on the batch, the threads or the workers.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cmeframework.engines.evaluation import Effort, Evaluations, Floor, SampledFloor
from cmeframework.engines.forward_backward import unresolved
from cmeframework.engines.particles.demand import least_firings
from cmeframework.engines.particles.start import Start
from cmeframework.engines.particles.swarms import SwarmModel, Swarms
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.engines.reachability import first_impossible
from cmeframework.engines.saving import Saved
from cmeframework.errors import SolverError, TooLargeError
from cmeframework.parallel import on_workers, thread_count
from cmeframework.simulation.lanes import WIDTH

# Work is in firings, of which a second holds about 2e8.
_MOST_WORK_IN_A_FIT = 2e8  # of one likelihood: a posterior then takes about an hour
MOST_WORK = 2e9  # of a likelihood that stands alone, or of a smoother
_FIRINGS_PER_READING = 100  # what the steps of the guide cost, with their resampling
_JUMPS_PER_FIRING = 5.0  # the unit of `Evaluations.work`
_FREE_FIRINGS = 2e4  # of a path: so few are never worth saving
_DEARER = 10.0  # a point may cost this many times its reference
_TRIED = 8  # points that are asked whether anything can be afforded
_REPLICATES = 32  # give a standard error to within 13%
_TELLING_ERROR = 0.25  # of their mean: filters that are worse do not show their variance
_FEW_PARTICLES = 128  # the noise of a dozen readings or more needs so many
_FIRST_SIZE = 2 * WIDTH
_PARTICLES_PER_TASK, _SWARMS_PER_TASK = 2**15, 64  # few enough for the cache, many enough to hide Python
_BYTES_PER_COUNT = 40  # with the copies that a step makes


class Runs(NamedTuple):
    """For each filter: the estimate's logarithm, a path's firings, and the readings that it got past."""

    logs: np.ndarray
    firings: np.ndarray
    passed: np.ndarray


class Estimate(NamedTuple):
    """The mean of replicate filters."""

    log_likelihood: float
    standard_error: float
    particles: int  # in all
    firings: float  # of a path
    passed: int  # readings
    is_guided: bool


class ParticleCourse:
    """An `Evaluator` that keeps nothing between calls.

    Asked for values in full, it adds particles until they have the standard error of the settings. Under
    any other floor it gives one unbiased estimate for each point, with the floor's `Effort` if it has one.
    """

    def __init__(self, settings: Settings, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self._settings, self._names, self._readings = settings, tuple(names), tuple(readings)
        network = settings.space.network
        self._dynamics = SwarmModel(settings.space, moving=not network.switch_parameters.isdisjoint(names))
        # The estimates of several courses are multiplied, which is unbiased only if they are independent.
        self._seed = (*settings.seed, zlib.crc32(" ".join(x.label for x in readings).encode()))
        self.is_shared = not (network.event_time_parameters & {*names} or isinstance(settings.initial, str))
        self._most_particles = settings.max_memory / (_BYTES_PER_COUNT * (len(network.species) + 2))

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> Evaluations:
        if isinstance(floor, SampledFloor) or floor != -np.inf:
            return self._unbiased(points, floor.effort if isinstance(floor, SampledFloor) else Effort(WIDTH))
        logs, errors, failures = zip(*map(self._in_full, points), strict=True)
        failure = next(filter(None, failures), None)
        return Evaluations(np.array(logs), np.array(errors), failure, is_noisy=True)

    def saved(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def estimate(self, point: np.ndarray, aim: float, most_work: float = MOST_WORK) -> Estimate:
        """Ever larger filters, until their mean has the standard error `aim` or the next are too dear.

        Paths go with and without the guide until one way is seen to be the better.
        """
        size, points, ways = _FIRST_SIZE, np.tile(point, (_REPLICATES, 1)), [True, False]
        affordable = most_work / (size * _REPLICATES)
        self._require_affordable(self.runs(points[:1], WIDTH, affordable), affordable)
        while True:
            tried = []
            for is_guided in ways:
                runs = self.runs(points, size, _DEARER * affordable, is_guided, numbered=True)
                self._require_affordable(runs, affordable)
                tried.append(_mean_of(runs, size, is_guided))
            found = min(tried, key=lambda each: (each.standard_error, -each.passed))
            ways = [found.is_guided] if found.standard_error < _TELLING_ERROR else ways
            room = most_work / (
                found.particles * (found.firings + _FIRINGS_PER_READING * len(self._readings))
            )
            room = min(room, self._most_particles / size)
            # The better of two is so partly by luck, and a filter that has missed its rare paths looks good.
            if (found.standard_error <= aim and (len(tried) == 1 or aim == np.inf)) or room < 2:
                return found
            size = in_blocks(size * min(max(2 * (found.standard_error / aim) ** 2, 4), 16, room))

    def runs(
        self,
        points: np.ndarray,
        size: int,
        most_firings: float,
        is_guided: bool = True,
        numbered: bool = False,
    ) -> Runs:
        """A filter of `size` particles for each point. Equal points give equal results, unless `numbered`."""
        keys = np.column_stack(
            [points.astype(float).view(np.uint64), np.arange(len(points), dtype=np.uint64)]
        )
        keys[:, -1] = keys[:, -1] + 1 if numbered else 0
        share = (
            min(max(_PARTICLES_PER_TASK // size, 1), _SWARMS_PER_TASK) if self.is_shared or numbered else 1
        )
        tasks = [(points[k : k + share], keys[k : k + share]) for k in range(0, len(points), share)]
        done = on_workers(
            partial(self._run, size, most_firings, is_guided), tasks, thread_count(self._settings.threads)
        )
        return Runs(*map(np.concatenate, zip(*done, strict=True)))

    @cached_property
    def _start(self) -> Start:
        return Start(self._settings)

    def _run(
        self, size: int, most_firings: float, is_guided: bool, task: tuple[np.ndarray, np.ndarray]
    ) -> Runs:
        swarms, passed = self.filtered(*task, size, most_firings, is_guided)
        return Runs(swarms.log_means, swarms.particles.work, passed)

    def filtered(
        self,
        points: np.ndarray,
        keys: np.ndarray,
        size: int,
        most_firings: float,
        is_guided: bool,
        keep_absorbed: bool = False,
    ) -> tuple[Swarms, np.ndarray]:
        """Each point's swarm after the last reading, seeded by its key, and the readings that it passed."""
        values = dict(zip(self._names, points.T, strict=True))
        if self.is_shared:
            dynamics, start = self._dynamics, self._start
        else:
            settings = self._settings.at(self._by_name(points[0]))
            dynamics, start = SwarmModel(settings.space), Start(settings)
        rngs = [np.random.default_rng([*self._seed, size, *key]) for key in keys.tolist()]
        at_once = [factor for reading in self._readings if reading.time == 0 for factor in reading.factors]
        swarms = Swarms(dynamics, values, rngs, *start.draw(values, rngs, size, at_once))
        passed = np.zeros(len(points), dtype=int)
        for done, reading in enumerate(self._readings, 1):
            if reading.time > 0:
                swarms.advance(reading.time, reading if is_guided else None, most_firings)
            swarms.weigh(reading)
            passed += (alive := swarms.are_alive)
            if not alive.any():
                break
            swarms.settle_absorbed(self._readings[done:], keep_absorbed)
        return swarms, passed

    def _unbiased(self, points: np.ndarray, effort: Effort) -> Evaluations:
        """Points far dearer than the readings or the reference are left out, unless nearly all are."""
        size = in_blocks(effort.samples)
        most = _MOST_WORK_IN_A_FIT / size if size <= self._most_particles else 0.0
        some = points[:: math.ceil(len(points) / _TRIED)]
        needed = least_firings(self._dynamics, self._readings, dict(zip(self._names, some.T, strict=True)))
        if needed * max(size, _FEW_PARTICLES) > _MOST_WORK_IN_A_FIT:
            return self._too_dear(len(points), max(size, _FEW_PARTICLES), needed)
        usual = needed
        if effort.reference is not None:
            known = self.runs(effort.reference[None], WIDTH, most)
            usual = max(needed, known.firings[0] * (not np.isnan(known.logs[0])))
        allowed = min(_FREE_FIRINGS + _DEARER * usual, most)
        while np.isnan(self.runs(some, WIDTH, allowed).logs).all():
            if allowed == most:
                return self._too_dear(len(points), size, most)
            allowed = min(_DEARER * allowed, most)
        runs = self.runs(points, size, allowed, effort.is_guided)
        failure = self._too_dear(0, size, allowed).failure if np.isnan(runs.logs).any() else None
        work = _JUMPS_PER_FIRING * size * max(runs.firings.mean(), needed)
        return Evaluations(runs.logs, np.zeros(len(points)), failure, work, is_noisy=True)

    def _in_full(self, point: np.ndarray) -> tuple[float, float, SolverError | None]:
        try:
            # A short search first, since a proof that the readings are impossible is cheaper than a long one.
            found = self.estimate(point, np.inf)
            if found.log_likelihood == -np.inf and self._is_impossible(point):
                return -np.inf, 0.0, None
            found = self.estimate(point, self._settings.standard_error)
        except SolverError as failure:
            return np.nan, np.inf, failure
        if found.log_likelihood == -np.inf:
            return np.nan, np.inf, unresolved(self._readings[found.passed], "particles")
        return found.log_likelihood, found.standard_error, None

    def _is_impossible(self, point: np.ndarray) -> bool:
        values = self._by_name(point)
        return first_impossible(self._settings.at(values), [x.at(values) for x in self._readings]) is not None

    def _by_name(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self._names, point.tolist(), strict=True))

    def _require_affordable(self, runs: Runs, firings: float) -> None:
        if np.isnan(runs.logs).any():
            raise too_many_firings(firings)

    def _too_dear(self, points: int, size: int, firings: float) -> Evaluations:
        failure = too_many_firings(firings, f", and each of a fit's likelihoods needs {size:,} paths")
        return Evaluations(np.full(points, np.nan), np.full(points, np.inf), failure, is_noisy=True)


def too_many_firings(firings: float, detail: str = "") -> TooLargeError:
    return TooLargeError(
        f"A simulated path fires more than {firings:.2g} reactions{detail}. Check the model for growth "
        "without bound; or count in larger units, or replace fast reactions by their equilibrium."
    )


def in_blocks(size: float) -> int:
    """The least number of particles from `size` on that the simulator can take."""
    return WIDTH * math.ceil(size / WIDTH)


def _mean_of(runs: Runs, size: int, is_guided: bool) -> Estimate:
    top, count = runs.logs.max(), len(runs.logs)
    rest = size * count, float(runs.firings.mean()), int(runs.passed.max()), is_guided
    if top == -np.inf:
        return Estimate(-np.inf, np.inf, *rest)
    ratios = np.exp(runs.logs - top)
    # A few draws from a long tail understate its variance, but their logarithms still show it.
    alive = runs.logs > -np.inf
    of_logs = min(np.var(runs.logs[alive]), 600.0)
    variance = max(ratios.var(ddof=1) / ratios.mean() ** 2, math.exp(of_logs) / alive.mean() - 1)
    return Estimate(float(top + math.log(ratios.mean())), math.sqrt(math.log1p(variance / count)), *rest)
