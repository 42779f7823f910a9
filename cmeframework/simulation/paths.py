"""Paths of a network from given counts at time 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmeframework.model import ReactionNetwork
from cmeframework.model.counters import restart_along
from cmeframework.simulation.gillespie import Walkers
from cmeframework.simulation.schedule import walk_all


class SamplePaths(NamedTuple):
    """The counts (paths, times, species), and the number of reactions that each path fired."""

    counts: np.ndarray
    firings: np.ndarray


def draw_paths(
    network: ReactionNetwork,
    starts: np.ndarray,
    times: np.ndarray,
    streams: np.ndarray,
    *,
    threads: int,
    max_firings: int,
) -> SamplePaths:
    """A path for each row of `starts` and of `streams`, recorded at `times`, which may be in any order."""
    paths = len(starts)
    distinct, positions = np.unique(times, return_inverse=True)
    recorded = np.empty((paths, len(distinct), len(network.species)), dtype=np.int64)
    counts = np.array(starts, dtype=np.int64, order="C")
    if network.counters:
        counts = network.restart(0.0).apply(counts)
    walkers = Walkers(counts, np.zeros(paths), streams, np.zeros(paths, dtype=np.int64), recorded)
    walk_all(network, walkers, distinct, threads, max_firings)
    restart_along(recorded, len(network.counters))
    return SamplePaths(
        recorded if np.array_equal(distinct, times) else recorded[:, positions], walkers.firings
    )
