"""How much a state can still matter to a coming reading."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Factor, Reading
    from cmeframework.model import ReactionNetwork

_REACH = 1024  # counts scanned beyond those of the start


def log_factors(factors: Iterable[Factor], counts: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """The logarithm of a product of factors."""
    total = np.zeros(shape)
    for factor in factors:
        total += factor.log({name: counts[name] for name in factor.names})
    return total


def log_likelihoods(factors: Iterable[Factor], network: ReactionNetwork, states: np.ndarray) -> np.ndarray:
    """The same at rows of counts. A factor of one species is evaluated once for each count."""
    total = np.zeros(len(states))
    for factor in factors if len(states) else ():
        counts = {name: states[:, network.species.index(name)] for name in factor.species}
        if len(counts) == 1:
            ((name, column),) = counts.items()
            low, high = column.min(), column.max()
            if high - low < len(states):
                total += log_factors([factor], {name: np.arange(low, high + 1)}, (high + 1 - low,))[
                    column - low
                ]
                continue
        total += log_factors([factor], counts, total.shape)
    return total


class ReadingGuide:
    """An upper bound, between 0 and 1, on the likelihood that a state can go on to have.

    A species that can only rise is worth no more than the best count at or above its own, and likewise
    for one that can only fall. Nothing is assumed about the other factors of the reading.
    """

    def __init__(self, network: ReactionNetwork, reading: Reading, start: np.ndarray) -> None:
        self._network = network
        self._envelopes: list[tuple[int, int, np.ndarray]] = []
        self._others: list[Factor] = []
        self._log_scale = 0.0
        for factor in reading.factors:
            if not self._add_envelope(factor, start):
                self._others.append(factor)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        bound = np.ones(len(states))
        for k, lowest, envelope in self._envelopes:
            bound *= envelope.take(states[:, k] - lowest, mode="clip")
        return bound

    def log_peak(self, states: np.ndarray) -> float:
        """The likelihood that a guide of 1 stands for, as far as these states show."""
        return self._log_scale + sum(
            log_likelihoods([factor], self._network, states).max(initial=-np.inf) for factor in self._others
        )

    def _add_envelope(self, factor: Factor, start: np.ndarray) -> bool:
        network = self._network
        if len(factor.species) != 1 or not len(start):
            return False
        (name,) = factor.species
        k = network.species.index(name)
        rises, falls = np.any(network.changes[:, k] > 0), np.any(network.changes[:, k] < 0)
        if (rises and falls) or any(
            name in event.assignments for event in (*network.resets, *network.state_events)
        ):
            return False
        low, high = start[:, k].min(), start[:, k].max()
        counts = np.arange(low, high + _REACH) if rises else np.arange(high, max(low - _REACH, -1), -1)
        logs = log_factors([factor], {name: counts}, counts.shape)
        if logs[-1] == logs.max() and counts[-1] > 0:  # the best count may lie beyond the scan
            return False
        self._log_scale += logs.max()
        envelope = np.exp(np.maximum.accumulate(logs[::-1]) - max(logs.max(), -1e300))
        self._envelopes.append((k, counts.min(), envelope[::-1] if rises else envelope))
        return True
