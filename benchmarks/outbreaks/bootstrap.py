"""The baseline: a bootstrap filter on a Gillespie loop compiled for the model, inside importance sampling.

A Student t is fitted to 2,400 pilot draws that start near the answer. Draws from it go on until 3,600 are
effective. It shares no code with the package.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.random import Generator
from scipy import special, stats

PILOT_DRAWS, EFFECTIVE_DRAWS = 2400, 3600
PARTICLES = {"flu": 150, "flu_beds": 300, "measles": 1500, "predators": 200}
_MOST_PREY = 5000  # they grow without bound once the predators are gone, and such a path has no weight


@njit(cache=True)
def _poisson(y: float, mean: float) -> float:
    return y * math.log(mean) - mean - math.lgamma(y + 1) if mean > 0 else (0.0 if y == 0 else -math.inf)


@njit(cache=True)
def advance_sir(x: np.ndarray, infection: float, removal: float, span: float, rng: Generator) -> int:
    """Returns the removals."""
    s, i, removed = x[0], x[1], 0
    while i > 0:
        first = infection * s * i
        total = first + removal * i
        span -= rng.standard_exponential() / total
        if span < 0:
            break
        if rng.random() * total < first:
            s, i = s - 1, i + 1
        else:
            i, removed = i - 1, removed + 1
    x[0], x[1] = s, i
    return removed


@njit
def _flu(x: np.ndarray, rates: np.ndarray, span: float, y: np.ndarray, rng: Generator) -> float:
    advance_sir(x, rates[0] / 763, rates[1], span, rng)
    return _poisson(y[0], x[1])


@njit
def _measles(x: np.ndarray, rates: np.ndarray, span: float, y: np.ndarray, rng: Generator) -> float:
    mean = advance_sir(x, rates[0] / 38_000, rates[1], span, rng) / 2
    if mean == 0:
        return 0.0 if y[0] == 0 else -math.inf
    ways = math.lgamma(y[0] + 10) - math.lgamma(10) - math.lgamma(y[0] + 1)
    return ways + 10 * math.log(10 / (10 + mean)) + y[0] * math.log(mean / (10 + mean))


@njit
def _flu_beds(x: np.ndarray, rates: np.ndarray, span: float, y: np.ndarray, rng: Generator) -> float:
    s, i, b = x[0], x[1], x[2]
    while i + b > 0:
        first = rates[0] / 763 * s * i
        second = first + rates[1] * i
        total = second + rates[2] * b
        span -= rng.standard_exponential() / total
        if span < 0:
            break
        level = rng.random() * total
        if level < first:
            s, i = s - 1, i + 1
        elif level < second:
            i, b = i - 1, b + 1
        else:
            b -= 1
    x[0], x[1], x[2] = s, i, b
    return _poisson(y[0], 0.95 * b)


@njit
def _predators(x: np.ndarray, rates: np.ndarray, span: float, y: np.ndarray, rng: Generator) -> float:
    prey, predators = x[0], x[1]
    while prey < _MOST_PREY and prey + predators > 0:
        first = rates[0] * prey
        second = first + rates[1] * prey * predators
        total = second + rates[2] * predators
        span -= rng.standard_exponential() / total
        if span < 0:
            break
        level = rng.random() * total
        if level < first:
            prey += 1
        elif level < second:
            prey, predators = prey - 1, predators + 1
        else:
            predators -= 1
    x[0], x[1] = prey, predators
    return -((y[0] - prey) ** 2 + (y[1] - predators) ** 2) / 200 - math.log(200 * math.pi)


_MODELS: dict[str, tuple[Any, Callable[..., Any]]] = {  # a path's step with its weight, and the start
    "flu": (_flu, lambda rates, size, rng: np.tile([762, 1], (size, 1))),
    "flu_beds": (_flu_beds, lambda rates, size, rng: np.tile([762, 1, 0], (size, 1))),
    "measles": (_measles, lambda rates, size, rng: np.tile([round(38_000 * rates[2]), 1], (size, 1))),
    "predators": (_predators, lambda rates, size, rng: rng.poisson([50, 100], (size, 2))),
}


@njit
def _filter(step: Any, particles: np.ndarray, rates: np.ndarray, table: np.ndarray, rng: Generator) -> float:
    total, now, size = 0.0, 0.0, len(particles)
    logs = np.empty(size)
    for row in table:
        for k in range(size):
            logs[k] = step(particles[k], rates, row[0] - now, row[1:], rng)
        if logs.max() == -math.inf:
            return -math.inf
        sums = np.exp(logs - logs.max()).cumsum()
        total, now = total + logs.max() + math.log(sums[-1] / size), row[0]
        particles = particles[np.searchsorted(sums, (np.arange(size) + rng.random()) / size * sums[-1])]
    return total


def log_likelihood(name: str, rates: np.ndarray, table: np.ndarray, rng: Generator) -> float:
    """`table` has a row for each time, with the time first."""
    step, start = _MODELS[name]
    return _filter(step, start(rates, PARTICLES[name], rng), rates, table, rng)


def posterior(
    name: str, table: np.ndarray, bounds: np.ndarray, near: np.ndarray, widths: np.ndarray, share: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the logarithms and their log weights, with this share of the pilot and the effective draws."""
    rng, (lower, upper) = np.random.default_rng(0), np.log(bounds).T

    def weighed(proposal: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
        logs = proposal.rvs(size, rng)
        inside = ((logs > lower) & (logs < upper)).all(axis=1)
        values = np.full(size, -np.inf)
        values[inside] = [log_likelihood(name, np.exp(x), table, rng) for x in logs[inside]]
        return logs, values - np.log(upper - lower).sum() - proposal.logpdf(logs)

    proposal = stats.multivariate_t(near, np.diag(widths**2), df=5)
    for _ in range(2):
        logs, log_weights = weighed(proposal, round(share * PILOT_DRAWS / 2))
        weights = special.softmax(log_weights)
        proposal = stats.multivariate_t(weights @ logs, np.cov(logs.T, aweights=weights), df=5)
    logs, log_weights = weighed(proposal, 100)
    while 1 / (special.softmax(log_weights) ** 2).sum() < share * EFFECTIVE_DRAWS:
        logs, log_weights = map(np.concatenate, zip((logs, log_weights), weighed(proposal, 100), strict=True))
    return logs, log_weights
