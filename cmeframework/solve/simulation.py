"""Sample paths of a network: the calls that users make."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_count, checked_rng, checked_times
from cmeframework.engines.distribution import Distribution
from cmeframework.engines.initial import Initial
from cmeframework.errors import ModelError, TooLargeError
from cmeframework.model import ReactionNetwork
from cmeframework.parallel import thread_count
from cmeframework.simulation import SamplePaths, draw_paths
from cmeframework.simulation.streams import new_streams
from cmeframework.solve.integrator import TimeIntegrator
from cmeframework.solve.start import Stationary, started
from cmeframework.solve.variation import drawn_cells
from cmeframework.spaces import StateSpace

Seed = int | np.random.Generator | None

_MAX_FIRINGS = 200_000_000  # some seconds for a path; more is as a rule an explosion
_MAX_RECORDED_BYTES = 4e9  # half of a small machine's memory


def simulate(
    network: ReactionNetwork,
    times: Any,
    *,
    paths: int = 1,
    seed: Seed = None,
    initial: Initial | Stationary = None,
    threads: int | None = None,
    max_firings: int = _MAX_FIRINGS,
) -> pd.DataFrame:
    """Draw exact paths of a network from time 0, with its time-varying rates and events.

    Parameters
    ----------
    times
        When to record the counts. They do not change the paths. A counter counts from the time before.
    paths
        The number of independent paths.
    seed
        The same seed gives the same paths, on any number of threads.
    initial
        The start, in any form that `TimeIntegrator` takes; by default the model's counts.
    threads
        By default `OMP_NUM_THREADS`, or else one for each core.
    max_firings
        The number of reactions in one path at which to give up with a `TooLargeError`.

    Returns
    -------
    A row for each path and time, with the columns `trajectory`, `time` and the species. A species that
    is itself named `trajectory` or `time` gets a trailing underscore.

    Examples
    --------
    >>> from cmeframework import Reaction
    >>> decay = ReactionNetwork({"A": 5}, {}, [Reaction("A -> 0", rate=1)])
    >>> simulate(decay, [0, 100], seed=1)
       trajectory   time  A
    0           0    0.0  5
    1           0  100.0  0
    """
    times = checked_times(times)
    counts, _ = sample_paths(
        network, times, paths=paths, seed=seed, initial=initial, threads=threads, max_firings=max_firings
    )
    columns = [_column_of(name, network.species) for name in network.species]
    frame = pd.DataFrame(counts.reshape(paths * len(times), -1), columns=columns, copy=False)
    frame.insert(0, "time", np.tile(times, paths))
    frame.insert(0, "trajectory", np.repeat(np.arange(paths), len(times)))
    return frame


def _column_of(name: str, species: tuple[str, ...]) -> str:
    if name in ("trajectory", "time"):
        while name in species:
            name += "_"
    return name


def sample_paths(
    network: ReactionNetwork,
    times: Any,
    *,
    paths: int = 1,
    seed: Seed = None,
    initial: Initial | Stationary = None,
    threads: int | None = None,
    max_firings: int = _MAX_FIRINGS,
) -> SamplePaths:
    """`simulate`, with the result as arrays."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The first argument must be a ReactionNetwork, not a {type(network).__name__}.")
    times, paths = checked_times(times), checked_count("paths", paths)
    max_firings = checked_count("max_firings", max_firings)
    threads = min(thread_count(None if threads is None else checked_count("threads", threads)), paths)
    if (size := 8 * paths * (len(times) + 1) * len(network.species)) > _MAX_RECORDED_BYTES:
        raise TooLargeError(
            f"These paths would take {size / 1e9:.3g} GB. Ask for fewer paths or times in one call."
        )

    rng = checked_rng(seed)
    if network.variation:
        found = SamplePaths(
            np.empty((paths, len(times), len(network.species)), np.int64), np.empty(paths, np.int64)
        )
        for own, rows in drawn_cells(network, paths, rng):
            found.counts[rows], found.firings[rows] = sample_paths(
                own,
                times,
                paths=len(rows),
                seed=rng,
                initial=initial,
                threads=threads,
                max_firings=max_firings,
            )
        return found
    streams = new_streams(paths, rng)
    network, initial = started(network, initial)
    counts = _draw_starts(network, initial, paths, rng)
    return draw_paths(
        network, counts, network.aligned(times), streams, threads=threads, max_firings=max_firings
    )


def _draw_starts(
    network: ReactionNetwork, initial: Initial, paths: int, rng: np.random.Generator
) -> np.ndarray:
    if isinstance(initial, str):
        settled = network.without_counters()
        counts = _draw_starts(
            settled, TimeIntegrator(StateSpace(settled)).stationary(frozen=True), paths, rng
        )
        return np.pad(counts, ((0, 0), (0, len(network.counters))))
    if isinstance(initial, Distribution):
        return np.array(initial.sample(paths, rng)[list(network.species)], dtype=np.int64, order="C")
    counts = np.empty((paths, len(network.species)), dtype=np.int64)
    for column, start in enumerate({**network.initial_counts, **(initial or {})}.values()):
        if hasattr(start, "icdf"):  # one of scipy's newer classes
            counts[:, column] = start.sample(paths, rng=rng)
        else:
            counts[:, column] = start.rvs(size=paths, random_state=rng) if hasattr(start, "rvs") else start
    return counts
