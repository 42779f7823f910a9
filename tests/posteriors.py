"""Posteriors with analytic log-likelihoods, and their answers from dense grids or closed forms."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

from cmeframework.inference.methods.interface import PosteriorError, PosteriorProblem
from cmeframework.spaces import ParameterSpace


@dataclass(frozen=True)
class Answer:
    mean: np.ndarray
    std: np.ndarray
    log_evidence: float

    def error_of(self, mean, std, log_evidence):
        return PosteriorError(
            float(np.max(np.abs(np.asarray(mean) - self.mean) / self.std)),
            float(np.max(np.abs(np.asarray(std) / self.std - 1))),
            abs(log_evidence - self.log_evidence),
        )


def grid_answer(log_density, edges):
    """The midpoint rule on the cells between each parameter's edges."""
    mesh = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    log_volumes = sum(np.meshgrid(*(np.log(np.diff(e)) for e in edges), indexing="ij"))
    logs = log_density(*mesh) + log_volumes
    weights = np.exp(logs - logsumexp(logs))
    mean = np.array([np.sum(weights * x) for x in mesh])
    variance = [np.sum(weights * (x - centre) ** 2) for x, centre in zip(mesh, mean, strict=True)]
    return Answer(mean, np.sqrt(variance), float(logsumexp(logs)))


def cut_log_prior(priors, bounds, values):
    total = 0
    for (name, prior), value in zip(priors.items(), values, strict=True):
        lower, upper = bounds.get(name, (-np.inf, np.inf))
        total = total + prior.logpdf(value) - np.log(prior.cdf(upper) - prior.cdf(lower))
    return total


@dataclass(frozen=True)
class Case:
    """`reference` is the answer, or the edges of a grid that holds the posterior."""

    priors: dict
    log_likelihood: Callable
    reference: object
    bounds: dict = field(default_factory=dict)

    def problem(self):
        space = ParameterSpace(self.priors, self.bounds)
        start = space.quantiles(np.full(len(space), 0.5))
        return PosteriorProblem(space, lambda points: self.log_likelihood(*points.T), start)

    def answer(self):
        if isinstance(self.reference, Answer):
            return self.reference
        return grid_answer(
            lambda *values: cut_log_prior(self.priors, self.bounds, values) + self.log_likelihood(*values),
            self.reference,
        )


def poisson_rates(shapes, counts, exposures):
    """Gamma(shape, 1) priors and Poisson counts, which are conjugate."""
    shapes, counts, exposures = map(np.array, (shapes, counts, exposures))
    a, b = shapes + counts, 1 + exposures
    return Case(
        {f"k{i}": stats.gamma(shape) for i, shape in enumerate(shapes)},
        lambda *rates: sum(n * np.log(k) - t * k for k, n, t in zip(rates, counts, exposures, strict=True)),
        Answer(a / b, np.sqrt(a) / b, float(np.sum(gammaln(a) - a * np.log(b) - gammaln(shapes)))),
    )


def correlated_logarithms(size):
    """Log-normal priors and a normal likelihood of the logarithms, with widths from 0.005 to 0.3."""
    axes = stats.ortho_group.rvs(size, random_state=1)
    noise = axes * np.geomspace(0.005, 0.3, size) ** 2 @ axes.T
    measured = stats.multivariate_normal(np.linspace(-1, 1, size), noise)
    covariance = np.linalg.inv(np.linalg.inv(noise) + np.eye(size))
    centre = covariance @ np.linalg.solve(noise, measured.mean)
    laws = stats.lognorm(np.sqrt(covariance.diagonal()), scale=np.exp(centre))
    evidence = stats.multivariate_normal(cov=noise + np.eye(size)).logpdf(measured.mean)
    return Case(
        {f"k{i}": stats.lognorm(1) for i in range(size)},
        lambda *rates: np.atleast_1d(measured.logpdf(np.log(rates).T)),
        Answer(laws.mean(), laws.std(), evidence),
    )


def bell(value, centre, width):
    return -(((value - centre) / width) ** 2) / 2


def always_on(on, off, make):
    """The mean, the delay and the excess noise of a switching gene, when they show no sign of switching."""
    speed = on + off
    return (
        bell(make * on / speed, 13, 0.2)
        + bell(1 / speed, 0, 0.03)
        + bell(make * off / speed / (speed + 1), 0, 0.06)
    )


def line(lower, upper, cells=700):
    return np.linspace(lower, upper, cells + 1)


GAMMAS = {"a": stats.gamma(2), "b": stats.gamma(3)}
UNIFORMS = {"a": stats.uniform(0, 4), "b": stats.uniform(0, 4)}

CASES = {
    "one parameter": poisson_rates([2], [7], [3]),
    "five parameters": poisson_rates([2, 5, 2.5, 6, 1], [1, 20, 15, 8, 3], [1, 5, 6, 2, 2]),
    "ten parameters": poisson_rates(np.linspace(1, 5, 10), np.arange(3, 33, 3), np.linspace(2, 9, 10)),
    "far in the tail": poisson_rates([2, 3], [6000, 2], [100, 400]),
    "a thousand times narrower": poisson_rates([2, 3], [2e6, 4e6], [1e6, 1e6]),
    "piled at zero": poisson_rates([1, 0.4, 3], [0, 0, 9], [20, 5, 3]),
    "flat": poisson_rates([2, 1, 4], [0, 0, 0], [0, 0, 0]),
    "six correlated": correlated_logarithms(6),
    "cut by a bound": Case(
        GAMMAS,
        lambda a, b: bell(a, 2, 0.3) + bell(b - a, 1, 0.05),
        [line(0.3, 1.8), line(1, 3.3)],
        {"a": (0, 1.8)},
    ),
    "pressed into a corner": Case(
        UNIFORMS, lambda a, b: bell(a, 5, 0.2) + bell(a + b, 3, 0.3), [line(3.2, 4), line(0, 1.2)]
    ),
    "ridge of a product": Case(
        GAMMAS, lambda a, b: bell(a * b, 4, 0.1), [np.geomspace(0.1, 25, 1200), np.geomspace(0.1, 25, 1200)]
    ),
    "ridge of a sum": Case(UNIFORMS, lambda a, b: bell(a + b, 3, 0.03), [line(0, 4, 1200), line(0, 4, 1200)]),
    "ridge through a box": Case(
        UNIFORMS, lambda a, b: bell(a * b, 2, 0.04), [line(0, 4, 1200), line(0, 4, 1200)]
    ),
    "banana": Case(
        {"a": stats.norm(0, 1), "b": stats.norm(1, 3)},
        lambda a, b: bell(b - a**2, 0, 0.2),
        [line(-4, 4), line(-2, 14)],
    ),
    "two modes": Case(
        GAMMAS,
        lambda a, b: bell(a + b, 5, 0.1) + bell(a * b, 4, 0.15),
        [line(0.5, 5.5), line(0.5, 5.5)],
    ),
    "two modes that touch": Case(
        GAMMAS, lambda a, b: bell((a - 2) ** 2, 0.5, 0.25) + bell(b, a, 0.5), [line(0, 4), line(0, 7)]
    ),
    "plateau": Case(
        {"a": stats.loguniform(1e-3, 1e3), "b": stats.gamma(3)},
        lambda a, b: bell(b * a / (1 + a), 2, 0.1) + bell(b, 2, 0.3),
        [np.geomspace(1e-3, 1e3, 2000), line(1, 4.5)],
    ),
    "a switch that is always on": Case(
        {"on": stats.lognorm(1), "off": stats.lognorm(1), "make": stats.lognorm(1, scale=20)},
        always_on,
        [np.geomspace(0.5, 1e5, 90), np.geomspace(1e-4, 1e3, 120), np.geomspace(11, 150, 400)],
    ),
    "funnel": Case(
        {"a": stats.norm(0, 3), "b": stats.halfnorm(scale=2)},
        lambda a, b: -5 * np.log(b) - (2 + 5 * (a - 1) ** 2) / (2 * b**2),
        [line(-9, 11, 1000), line(0.05, 10, 1000)],
    ),
    "vague priors": Case(
        {"a": stats.lognorm(100), "b": stats.gamma(0.001, scale=1000)},
        lambda a, b: 30 * np.log(a) - 2000 * a + 12 * np.log(b) - 0.1 * b,
        [line(0.002, 0.04), line(10, 450)],
    ),
    "a probability": Case(
        {"p": stats.beta(0.5, 0.5)},
        lambda p: 9 * np.log(p),
        Answer(
            np.array([stats.beta(9.5, 0.5).mean()]),
            np.array([stats.beta(9.5, 0.5).std()]),
            gammaln(9.5) - gammaln(10) - gammaln(0.5),
        ),
    ),
}
