"""How much a state can still matter to a coming reading."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.factors import log_factors, log_likelihoods

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Factor, Reading
    from cmeframework.model import ReactionNetwork

_REACH = (
    1024  # counts scanned beyond those of the start; a scan this long costs as much as the call around it
)


class ReadingGuide:
    """An upper bound, between 0 and 1, on the likelihood that a state can go on to have.

    A species that can only rise is worth no more than the best count at or above its own, and likewise
    for one that can only fall. Nothing is assumed about the other factors of the reading. With `support_only`
    the bound is 0 or 1, for callers whose probabilities are too small to be multiplied by it.
    """

    def __init__(
        self, network: ReactionNetwork, reading: Reading, start: np.ndarray, support_only: bool = False
    ) -> None:
        self._network, self._support_only = network, support_only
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
        rises, falls = np.any(network.steps()[:, k] > 0), np.any(network.changes[:, k] < 0)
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
        best_to_come = np.maximum.accumulate(logs[::-1]) - max(logs.max(), -1e300)
        envelope = 1.0 * (best_to_come > -np.inf) if self._support_only else np.exp(best_to_come)
        self._envelopes.append((k, counts.min(), envelope[::-1] if rises else envelope))
        return True
