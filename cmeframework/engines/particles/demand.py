"""How many reactions a path must fire to pass the readings, known before any path is simulated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from cmeframework.engines.particles.swarms import SwarmModel
    from cmeframework.engines.protocol import Reading


def least_firings(
    dynamics: SwarmModel, readings: Sequence[Reading], values: Mapping[str, np.ndarray]
) -> float:
    """The shortest way through the counts that the readings allow, in the largest steps that lead there.

    It is the least over the points in `values`. Bursts and events can jump any distance, so they give 0.
    """
    network = dynamics.network
    if network.bursts or network.resets or network.state_events:
        return 0.0
    species = len(network.species) - len(network.counters)
    latest: dict[bytes, tuple[float, float]] = {}  # where the paths that have moved least can be
    firings = defaultdict(list)
    for target in (target for reading in readings for target in dynamics.targets(reading)):
        key, (low, high) = target.weights.tobytes(), target.likely_range(values)
        before = latest.get(key, (low, high)) if target.weights[:species].any() else (0.0, 0.0)
        latest[key] = min(max(before[0], low), high), max(min(before[1], high), low)
        step = np.abs(network.changes @ target.weights).max(initial=0)
        # A counter that is read together with a species falls at each restart, without a firing.
        if step and not (target.weights[:species].any() and target.weights[species:].any()):
            firings[key].append(max(low - before[1], before[0] - high, 0.0) / step)
    # An outlier, which the noise model may excuse, makes the two largest: there and back.
    return max((float(sum(sorted(each)[:-2])) for each in firings.values()), default=0.0)
