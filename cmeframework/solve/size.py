"""How many states a solve will need, estimated in milliseconds by the linear noise approximation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import gammaln, xlogy

from cmeframework.engines.distribution import Distribution
from cmeframework.model import formula

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Reading, Settings
    from cmeframework.model import ReactionNetwork

_FEWEST_STEPS, _MOST_TRIALS = 12, 120  # the estimate must take only milliseconds
_SURPRISE_BIN = 0.25  # numbers of states are then right to an eighth


def free_species(network: ReactionNetwork) -> int:
    """The number of counts that are left to vary once the conserved sums are fixed."""
    return len(network.species) - len(network.conserved_sums)


@dataclass(frozen=True)
class Workload:
    """What the cost of a solve depends on, at the time when the distribution is widest."""

    states: float  # that hold all but tol of the probability
    span: float  # the sum of the species' numbers of likely counts
    spread: float  # the largest of those numbers, among the species without a fixed size
    coupling: float  # a typical correlation between the species, from 0 to 1
    firings: float  # reactions along one path, each weighted by the share of `states` in use at its time


def estimate_workload(settings: Settings, until: float, readings: Sequence[Reading] = ()) -> Workload:
    """The rough size of a solve up to `until`.

    A species that `readings` measure spreads only as far as it can between two of them.
    """
    network, sizes = settings.space.network, settings.space.sizes
    limits = np.array([sizes.get(name, np.inf) for name in network.species], dtype=float)
    measured = Counter(name for reading in readings for f in reading.factors for name in f.species)
    gaps = np.array([until / measured[name] if name in measured else np.inf for name in network.species])
    horizon = np.inf if settings.initial == "stationary" else until
    peak, history = np.zeros(len(limits)), []
    with np.errstate(all="ignore"):
        for mean, covariance, diffusion, firings in _linear_noise(network, *_start(settings), horizon):
            peak, conditional = np.maximum(peak, mean), _conditional_variances(covariance)
            # The approximation lets an oscillator's variance grow for ever.
            caps = np.fmin(np.minimum(peak + 1, limits / 2) ** 2, 1 + diffusion * gaps)
            history.append((np.minimum(conditional, caps), conditional / np.diag(covariance), firings))
    variances, unexplained, fired = map(np.array, zip(*history, strict=True))
    log_volumes = np.log1p(20 * variances).sum(axis=1) / 2
    widest = log_volumes.argmax()
    free = variances[widest] > 0
    independence = unexplained[widest, free].prod() ** (1 / max(free.sum() - 1, 1))
    return Workload(
        states=min(_states_holding(variances[widest], settings.tol), prod(limits.tolist())),
        span=float((4 + 11 * np.sqrt(variances[widest, free])).sum()),
        spread=float(11 * np.sqrt(variances[widest, limits == np.inf].max(initial=0))),
        coupling=float(np.sqrt(max(1 - independence, 0.0))),
        firings=float(fired @ np.exp(log_volumes - log_volumes[widest])),
    )


def _start(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    network, initial = settings.space.network, settings.initial
    if isinstance(initial, Distribution):
        means, variances = initial.species_moments()
        return means, np.diag(variances)
    starts = {**network.initial_counts, **(initial if isinstance(initial, Mapping) else {})}
    moments = [_moments(starts[name]) for name in network.species]
    means, variances = np.nan_to_num(np.array(moments, dtype=float), posinf=1e12).T
    return means, np.diag(variances)


def _moments(start: Any) -> tuple[float, float]:
    if not hasattr(start, "pmf"):
        return start, 0
    return start.stats("mv") if hasattr(start, "stats") else (start.mean(), start.variance())


def _linear_noise(
    network: ReactionNetwork, mean: np.ndarray, covariance: np.ndarray, until: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
    """Per linearly implicit step: mean, covariance, each species' diffusion, and reactions fired."""
    identity = np.eye(len(mean))
    time, step, moved = 0.0, min(until / _FEWEST_STEPS, 1.0), True
    yield mean, covariance, np.zeros(len(mean)), 0.0
    for _ in range(_MOST_TRIALS):
        if time >= until:
            return
        if moved:
            rates, slopes = _rates_and_slopes(network, mean, time + step / 2)
            changes, scatter = _jump_moments(network, time + step / 2)
            jacobian, diffusion = changes @ slopes, (changes * rates) @ changes.T + np.diag(scatter @ rates)
        step = min(step, until / _FEWEST_STEPS, until - time)
        try:
            damping = np.linalg.inv(identity - step * jacobian)
        except np.linalg.LinAlgError:
            damping = identity * np.nan
        change = step * damping @ changes @ rates
        # Growth faster than the step resolves shows as a large or negative diagonal.
        moved = bool(
            (np.abs(change) <= 0.5 * mean + 3).all() and (np.abs(np.diag(damping) - 0.7) < 0.8).all()
        )
        if not moved:
            step /= 4
            continue
        added = damping @ diffusion * step
        covariance = damping @ covariance @ damping.T + (added + added.T) / 2
        mean = np.maximum(mean + change, 0.0)
        yield mean, covariance, np.diag(diffusion), step * rates.sum()
        time, step = time + step, 2 * step


def _jump_moments(network: ReactionNetwork, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Species × reactions: the mean and the variance of a change."""
    means, variances = network.changes.T.astype(float), np.zeros(network.changes.T.shape)
    for reaction, burst in network.bursts.items():
        size = float(burst.mean_at(time=time))
        means[burst.column, reaction] += size
        variances[burst.column, reaction] = burst.variance(size)
    return means, variances


def _rates_and_slopes(
    network: ReactionNetwork, mean: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    nudges = 1e-4 * (mean + 1)
    points = np.column_stack([mean, mean[:, None] + np.diag(nudges)])
    values = {**network.parameters, **dict(zip(network.species, points, strict=True))}
    rates = np.zeros((len(network.propensities), len(mean) + 1))
    for row, propensity in zip(rates, network.propensities, strict=True):
        row[:] = formula.evaluate(propensity, values, time)
    rates = np.nan_to_num(rates, posinf=0.0).clip(min=0.0)
    return rates[:, 0], (rates[:, 1:] - rates[:, :1]) / nudges


def _conditional_variances(covariance: np.ndarray) -> np.ndarray:
    """Each species' variance given those before it. A conserved sum leaves none to its last species."""
    rest, variances = covariance.copy(), np.zeros(len(covariance))
    for i in range(len(rest)):
        if rest[i, i] > 1e-9 * covariance[i, i] > 0:
            variances[i] = rest[i, i]
            rest -= np.outer(rest[i], rest[i]) / variances[i]
    return variances


def _states_holding(variances: np.ndarray, tol: float) -> float:
    """The fewest states that hold 1 - tol of independent Poisson laws with these variances.

    Surprises -log p add over species, so their histograms convolve.
    """
    mass = np.ones(1)
    for variance in np.minimum(variances[variances > 1e-12], 1e12):
        reach = 8 * np.sqrt(variance) + 8
        stride = np.ceil(reach / 100)
        counts = np.arange(max(0.0, np.floor(variance - reach)), variance + reach, stride)
        surprises = variance - xlogy(counts, variance) + gammaln(counts + 1)
        bins = np.rint(np.maximum(surprises, 0) / _SURPRISE_BIN).astype(int)
        mass = np.convolve(mass, np.bincount(bins, stride * np.exp(-surprises)))
        mass = mass[np.cumsum(mass[::-1])[::-1] > 1e-6 * tol]
    needed = np.flatnonzero(np.cumsum(mass[::-1])[::-1] > tol)
    return max(1.0, float(mass[needed] @ np.exp(np.minimum(needed * _SURPRISE_BIN, 690.0))))
