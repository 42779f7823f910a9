"""Random inference problems, each with a likelihood that does not use the package."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from tests.sweep.families import FAMILIES

NB_SIZE = 10
# The law of a reading given the count and the setting, and the range of true settings.
NOISES = {
    "exact": (None, (1, 1)),
    "Gaussian": (lambda n, s: stats.norm(n, s), (0.4, 2)),
    "LogNormal": (lambda n, s: stats.lognorm(s, scale=n + 1), (0.08, 0.2)),
    "Poisson": (lambda n, s: stats.poisson(s * n), (0.7, 3)),
    "Binomial": (lambda n, s: stats.binom(n, s), (0.55, 0.8)),
    "NegativeBinomial": (lambda n, s: stats.nbinom(NB_SIZE, NB_SIZE / (NB_SIZE + s * n)), (0.7, 3)),
}
PRIOR_KINDS = ("gamma", "lognormal", "loguniform", "flat", "pole", "cauchy", "normal", "cut", "gap")


@dataclass(frozen=True)
class Belief:
    """A prior, and the intervals within which it is positive and smooth."""

    kind: str
    law: object
    pieces: tuple
    bounds: tuple | None = None

    def log_density(self, values):
        lower, upper = self.pieces[0][0], self.pieces[-1][1]
        return self.law.logpdf(values) - np.log(self.law.cdf(upper) - self.law.cdf(lower))


@dataclass(frozen=True)
class Case:
    """`readings` has a column for each time, and a row for each cell or trajectory.

    `truth` includes the noise's setting, as "noise". `start` holds the values that the network is given.
    """

    name: str
    noise: str
    snapshots: bool
    truth: dict
    start: dict
    priors: dict
    times: np.ndarray
    readings: np.ndarray
    outlier: bool = False

    @property
    def family(self):
        return FAMILIES[self.name]

    def __str__(self):
        unknowns = ", ".join(
            f"{name} ~ {prior.kind} from {self.start[name] / self.truth[name]:.2g}x"
            for name, prior in self.priors.items()
        )
        data = f"{'snapshots' if self.snapshots else 'courses'} {self.readings.shape}"
        return f"{self.name}, {data}, {self.noise}{' with an outlier' * self.outlier}; {unknowns}"

    @cached_property
    def size(self):
        """The number of counts that any reading leaves open."""
        if self.family.most:
            return self.family.most + 1
        settings = self.priors["noise"].pieces[0] if "noise" in self.priors else [self.truth["noise"]]
        logs = self._log_noise(self.readings.max(), np.arange(5000), np.array(settings)[:, None])
        return int(np.flatnonzero((logs > logs.max(axis=1, keepdims=True) - 16).any(axis=0)).max()) + 1

    @property
    def work(self):
        """About the nanoseconds that the likelihood takes at one point."""
        states = len(self.family.chain.parts()[0]) if self.family.chain else self.size
        if self.family.chain:
            return 5 * states**3 * (len(self.times) if self.snapshots else 1) + 5000
        if self.snapshots:
            return states * (15 * len(self.times) + self.readings.size // 8) + 1000
        return states**2 * (40 + self.readings.size)

    def log_likelihood(self, points):
        """At rows of the unknowns, in the order of `priors`."""
        values = {name: np.full((len(points), 1), value) for name, value in self.truth.items()}
        values |= {name: points[:, [k]] for k, name in enumerate(self.priors)}
        settings, which = np.unique(values.pop("noise"), return_inverse=True)
        with np.errstate(all="ignore"):
            logs = (self._of_snapshots if self.snapshots else self._of_courses)(
                values, settings, which.ravel()
            )
        return np.where(np.isnan(logs), -np.inf, logs)

    def _log_noise(self, readings, counts, settings):
        if self.noise == "exact":
            return np.where(readings == counts, 0 * settings, -np.inf)
        law = NOISES[self.noise][0](counts, settings)
        return law.logpmf(readings) if hasattr(law, "pmf") else law.logpdf(readings)

    def _noise_table(self, readings, counts, settings):
        """The readings' likelihoods (settings, readings, counts)."""
        return np.exp(self._log_noise(readings[:, None], counts, settings[:, None, None]))

    def _of_snapshots(self, values, settings, which):
        total = np.zeros(len(which))
        for time, column in zip(self.times, self.readings.T, strict=True):
            readings, cells = np.unique(column, return_counts=True)
            law = self.family.law(values, time, self.size)
            for k, table in enumerate(self._noise_table(readings, np.arange(self.size), settings)):
                total[which == k] += np.log(law[which == k] @ table.T) @ cells
        return total

    def _of_courses(self, values, settings, which):
        counts, first = _states(self.family, self.size)
        p, total, step = np.tile(first, (len(which), len(self.readings), 1)), np.zeros(len(which)), None
        for start, end, column in zip([0, *self.times], self.times, self.readings.T, strict=False):
            if step is None or "tau" in values:  # the times are evenly spaced
                step = self.family.step(values, start, end, self.size)
            p = p @ step * self._noise_table(column, counts, settings)[which]
            total += np.log(p.sum(axis=2)).sum(axis=1)
            p /= p.sum(axis=2, keepdims=True)
        return total


def draw_case(rng):
    name = rng.choice(list(FAMILIES), p=np.array([2, 5, 1, 2, 2, 2, 1, 2, 2]) / 19)
    family, noise = FAMILIES[name], rng.choice(list(NOISES))
    snapshots = family.step is None or rng.random() < 0.25
    truth = {
        key: _log_uniform(rng, *ends) for key, ends in {**family.ranges, "noise": NOISES[noise][1]}.items()
    }
    if snapshots and rng.random() < 0.3:
        truth |= {key: truth[key] * _log_uniform(rng, 2, 25) for key in family.scaled}
    candidates = [*family.ranges, *["noise"] * (noise != "exact" and rng.random() < 0.5)]
    count = min(rng.choice([1, 2, 3], p=[0.25, 0.35, 0.4]), len(candidates))
    unknowns = rng.choice(candidates, count, replace=False).tolist()
    priors = {key: _belief(rng, key, truth[key], noise) for key in sorted(unknowns)}
    if family.twins and set(family.twins) <= set(priors) and rng.random() < 0.5:
        priors[family.twins[1]] = priors[family.twins[0]]
    decades = rng.choice([1, 3])
    start = truth | {
        key: truth[key] * 10 ** rng.uniform(-decades, decades) for key in priors if key != "noise"
    }

    if snapshots:
        times = np.array([1.0] if family.initial else [0.3, 1.2, 4.0])
        shape = int(_log_uniform(rng, 4, 150)), len(times)
    else:
        times = np.linspace(0, 4, rng.choice([5, 9]))[1:]
        shape = rng.choice([1, 2, 4]), len(times)
    counts = _simulated(family, truth, times, shape[0], snapshots, rng)
    law = NOISES[noise][0]
    readings = (law(counts, truth["noise"]).rvs(shape, random_state=rng) if law else counts).astype(float)
    case = Case(str(name), str(noise), snapshots, truth, start, priors, times, readings)
    if rng.random() < 0.2:
        readings[0, rng.integers(len(times))] = np.round(
            readings.max() * rng.uniform(1.3, 2) + rng.uniform(1, 6)
        )
        case = replace(case, outlier=True)
    return case


def _states(family, size):
    """The count that is read in each state, and the law at time 0."""
    if family.chain is None:
        return np.arange(size), np.eye(size)[0]
    states = family.chain.parts()[0]
    return states[:, -1], (states == family.chain.start).all(axis=1).astype(float)


def _simulated(family, truth, times, rows, snapshots, rng):
    values, size = {key: np.array([[value]]) for key, value in truth.items()}, 900 if snapshots else 100

    def pick(law, count=None):
        return rng.choice(len(law), count, p=law / law.sum())

    if snapshots:
        return np.transpose([pick(family.law(values, time, size)[0], rows) for time in times])
    counts, first = _states(family, size)
    path = [pick(first, rows)]
    for start, end in zip([0, *times], times, strict=False):
        step = family.step(values, start, end, size)[0]
        path.append([pick(step[state]) for state in path[-1]])
    return counts[np.transpose(path[1:])]


def _belief(rng, name, truth, noise):
    positive, near = ((0, np.inf),), truth * _log_uniform(rng, 1 / 3, 3)
    if name == "noise":
        ends = truth / 1.8, 0.99 if noise == "Binomial" else truth * 1.8
        return Belief("loguniform", stats.loguniform(*ends), (ends,))
    if name == "tau":
        return Belief("flat", stats.uniform(0, 4), tuple((k / 2, k / 2 + 0.5) for k in range(8)))
    match kind := str(rng.choice(PRIOR_KINDS)):
        case "gamma":
            return Belief(kind, stats.gamma(shape := rng.uniform(1, 8), scale=near / shape), positive)
        case "lognormal":
            return Belief(kind, stats.lognorm(rng.uniform(0.5, 2.5), scale=near), positive)
        case "loguniform":
            ends = near / 10 ** rng.uniform(1, 4), near * 10 ** rng.uniform(1, 4)
            return Belief(kind, stats.loguniform(*ends), (ends,))
        case "flat":
            return Belief(kind, stats.uniform(0, top := near * 10 ** rng.uniform(1, 7)), ((0, top),))
        case "pole":
            return Belief(kind, stats.gamma(shape := rng.choice([0.1, 0.3, 0.5]), scale=10 / shape), positive)
        case "cauchy":
            return Belief(kind, stats.halfcauchy(scale=near), positive)
        case "normal":
            return Belief(kind, stats.norm(near, near * 10 ** rng.uniform(-0.5, 4)), positive, (0, None))
        case "cut":
            ends = (truth / 20, truth * rng.uniform(0.8, 1.5))
            ends = ends if rng.random() < 0.5 else (truth / rng.uniform(0.8, 1.5), truth * 20)
            return Belief(kind, stats.lognorm(1.5, scale=near), (ends,), ends)
    edges = truth * rng.uniform(0.8, 1.25) * np.array([0.1, 0.4, 0.8, 1.25, 2, 6])
    masses = rng.uniform(0.3, 1, 5) * (np.arange(5) != rng.choice([1, 2, 2, 3]))
    pieces = tuple((edges[k], edges[k + 1]) for k in np.flatnonzero(masses))
    return Belief(kind, stats.rv_histogram((masses, edges), density=False), pieces)


def _log_uniform(rng, lower, upper):
    return float(np.exp(rng.uniform(np.log(lower), np.log(upper))))
