"""Distributions and messages held as lists of states, and the engines that use them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.factors import log_likelihoods
from cmeframework.engines.protocol import Engine, Message, Reading
from cmeframework.spaces.state_index import StateIndex, merged

if TYPE_CHECKING:
    from cmeframework.engines.protocol import ErrorEstimate
    from cmeframework.model import ReactionNetwork


@dataclass(frozen=True, eq=False, repr=False)
class SparseDistribution(Distribution):
    """A `Distribution` that lists its states.

    Attributes
    ----------
    states : ndarray
        Distinct rows of counts, in the order of `network.species`.
    probabilities : ndarray
        The probability of each row.
    """

    states: np.ndarray
    probabilities: np.ndarray

    _widest_table: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        self.probabilities.setflags(write=False)

    @property
    def nbytes(self) -> int:
        return self.states.nbytes + self.probabilities.nbytes

    def joint_table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        columns = [self.network.species.index(name) for name in species]
        counts, probabilities = merged(self.states[:, columns], self.probabilities)
        order = np.lexsort(counts.T[::-1]) if columns else slice(None)
        return counts[order], probabilities[order]

    def probabilities_at(self, states: np.ndarray) -> np.ndarray:
        return np.append(self.probabilities, 0.0)[StateIndex(self.states).find(states)]

    def draw_states(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return self.states[
            rng.choice(len(self.states), size, p=self.probabilities / self.probabilities.sum())
        ]

    def species_moments(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.probabilities / self.probabilities.sum()
        origin = self.states[np.argmax(weights)]  # keeps the digits of huge counts, and a constant exact
        shifted = (self.states - origin).astype(float)
        means = weights @ shifted
        return origin + means, weights @ (shifted - means) ** 2

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"states": self.states, "probabilities": self.probabilities}

    @classmethod
    def from_arrays(
        cls,
        network: ReactionNetwork,
        time: float,
        lost_mass: float,
        error: ErrorEstimate,
        arrays: dict[str, np.ndarray],
    ) -> Self:
        return cls(network, time, lost_mass, error, arrays["states"], arrays["probabilities"])


@dataclass(frozen=True)
class SparseMessage:
    """The function exp(log_scale) × values on a list of states, and 0 elsewhere."""

    states: np.ndarray
    values: np.ndarray
    log_scale: float

    @classmethod
    def from_logs(cls, states: np.ndarray, logs: np.ndarray) -> SparseMessage:
        peak = logs.max(initial=-np.inf)
        return (
            cls(states, np.exp(logs - peak), float(peak))
            if peak > -np.inf
            else cls(states, np.zeros(len(logs)), 0.0)
        )

    @property
    def nbytes(self) -> int:
        return self.states.nbytes + self.values.nbytes

    def values_at(self, states: np.ndarray) -> np.ndarray:
        return np.append(self.values, 0.0)[StateIndex(self.states).find(states)]

    def log_values(self, states: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.values_at(np.asarray(states))) + self.log_scale


class ListEngine(Engine):
    """An engine whose distributions are `SparseDistribution`s. Bayes' rule is the same for all of them."""

    distribution_class = SparseDistribution

    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        assert isinstance(distribution, SparseDistribution), "it goes back to the engine that made it"
        return _product(distribution, self.log_likelihoods(reading, distribution.states))

    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        assert isinstance(distribution, SparseDistribution), "it goes back to the engine that made it"
        return _product(distribution, message.log_values(distribution.states))[0]

    def restart(self, distribution: Distribution) -> Distribution:
        assert isinstance(distribution, SparseDistribution), "it goes back to the engine that made it"
        landing = self.settings.space.network.restart(distribution.time).apply(distribution.states)
        states, probabilities = merged(landing, distribution.probabilities)
        return replace(distribution, states=states, probabilities=probabilities)

    def log_likelihoods(
        self, reading: Reading | None, states: np.ndarray, message: Message | None = None
    ) -> np.ndarray:
        """log(reading × message) at rows of counts. `None` stands for 1."""
        logs = log_likelihoods(reading.factors if reading else (), self.settings.space.network, states)
        return logs if message is None else logs + message.log_values(states)


def with_idle_counters(states: np.ndarray, network: ReactionNetwork) -> np.ndarray:
    """Rows of counts of the other species, followed by counters at 0."""
    return np.pad(states, [(0, 0), (0, len(network.counters))])


def normalised(probabilities: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """The probabilities times exp(logs), scaled to sum to 1, and the logarithm of their sum."""
    with np.errstate(divide="ignore"):
        logs = logs + np.log(probabilities)
    if (peak := logs.max(initial=-np.inf)) == -np.inf:
        return np.zeros(len(logs)), -np.inf
    product = np.exp(logs - peak)
    return product / product.sum(), float(peak + math.log(product.sum()))


def _product(distribution: SparseDistribution, logs: np.ndarray) -> tuple[Distribution, float]:
    weights, log_total = normalised(distribution.probabilities, logs)
    if log_total == -np.inf:
        return distribution, -np.inf
    kept = np.flatnonzero(weights)
    states = distribution.states.take(kept, axis=0)
    return replace(distribution, lost_mass=0.0, states=states, probabilities=weights[kept]), log_total
