"""Sample paths of a network: the calls that users make, and the scheduling of the compiled loop."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from threading import Event
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmeframework.errors import ModelError, SolverError, TooLargeError
from cmeframework.model import ReactionNetwork
from cmeframework.progress import progress
from cmeframework.solve.arguments import checked_count, checked_times
from cmeframework.solve.distribution import Distribution
from cmeframework.solve.initial import Initial, checked_initial
from cmeframework.solve.integrator import TimeIntegrator
from cmeframework.solve.simulation import gillespie
from cmeframework.solve.simulation.gillespie import Walkers
from cmeframework.solve.simulation.program import Program, build_program
from cmeframework.spaces import StateSpace

Seed = int | np.random.Generator | None

_MAX_FIRINGS = 500_000_000
_MAX_RECORDED_BYTES = 4e9


class SamplePaths(NamedTuple):
    """The counts (paths, times, species), and the number of reactions that each path fired."""

    counts: np.ndarray
    firings: np.ndarray


def simulate(
    network: ReactionNetwork,
    times: Any,
    *,
    paths: int = 1,
    seed: Seed = None,
    initial: Initial = None,
    threads: int | None = None,
    max_firings: int = _MAX_FIRINGS,
) -> pd.DataFrame:
    """Draw exact paths of a network from time 0, with its time-varying rates and events.

    Parameters
    ----------
    times
        When to record the counts. They do not change the paths.
    paths
        The number of independent paths.
    seed
        The same seed gives the same paths, on any number of threads.
    initial
        The start, in any form that `TimeIntegrator` takes; by default the model's counts.
    threads
        By default, one for each core.
    max_firings
        The number of reactions in one path at which to give up with a `TooLargeError`.

    Returns
    -------
    A row for each path and time, with the columns `trajectory`, `time` and the species.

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
    if taken := {"trajectory", "time"}.intersection(network.species):
        raise ModelError(f"The species {min(taken)!r} has the name of another column. Rename it.")
    frame = pd.DataFrame(counts.reshape(paths * len(times), -1), columns=list(network.species), copy=False)
    frame.insert(0, "time", np.tile(times, paths))
    frame.insert(0, "trajectory", np.repeat(np.arange(paths), len(times)))
    return frame


def sample_paths(
    network: ReactionNetwork,
    times: Any,
    *,
    paths: int = 1,
    seed: Seed = None,
    initial: Initial = None,
    threads: int | None = None,
    max_firings: int = _MAX_FIRINGS,
) -> SamplePaths:
    """`simulate`, with the result as arrays."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The first argument must be a ReactionNetwork, not a {type(network).__name__}.")
    times, paths = checked_times(times), checked_count("paths", paths)
    max_firings = checked_count("max_firings", max_firings)
    threads = min(os.cpu_count() or 1 if threads is None else checked_count("threads", threads), paths)
    if (size := 8 * paths * (len(times) + 1) * len(network.species)) > _MAX_RECORDED_BYTES:
        raise TooLargeError(
            f"These paths would take {size / 1e9:.3g} GB. Ask for fewer paths or times in one call."
        )

    rng = _generator(seed)
    streams = rng.integers(1, 2**64, size=(paths, 4), dtype=np.uint64)
    counts = _draw_starts(network, checked_initial(initial, network), paths, rng)
    walkers = Walkers(counts, np.zeros(paths), streams, np.zeros(paths, dtype=np.int64))
    distinct, positions = np.unique(times, return_inverse=True)
    recorded = np.empty((paths, len(distinct), len(network.species)), dtype=np.int64)
    _walk_all(network, walkers, distinct, recorded, threads, max_firings)
    return SamplePaths(
        recorded if np.array_equal(distinct, times) else recorded[:, positions], walkers.firings
    )


def _generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"`seed` must be a whole number from 0 up, or a numpy Generator, not {seed!r}."
        ) from None


def _draw_starts(
    network: ReactionNetwork, initial: Initial, paths: int, rng: np.random.Generator
) -> np.ndarray:
    if isinstance(initial, str):
        initial = TimeIntegrator(StateSpace(network)).stationary()
    if isinstance(initial, Distribution):
        return np.array(initial.sample(paths, rng)[list(network.species)], dtype=np.int64, order="C")
    counts = np.empty((paths, len(network.species)), dtype=np.int64)
    for column, start in enumerate({**network.initial_counts, **(initial or {})}.values()):
        counts[:, column] = start.rvs(size=paths, random_state=rng) if hasattr(start, "rvs") else start
    return counts


def _walk_all(
    network: ReactionNetwork,
    walkers: Walkers,
    times: np.ndarray,
    recorded: np.ndarray,
    threads: int,
    max_firings: int,
) -> None:
    """Take all paths through each stretch of time between two switches, and the resets between them."""
    starts = [0.0, *(time for time in network.switch_times if time <= times[-1])]
    ends = [*network.switch_times, math.inf]
    resets = {reset.time: reset for reset in network.resets}
    compiled = lru_cache(maxsize=16)(partial(build_program, network))
    edges = np.linspace(0, len(recorded), min(len(recorded), 4 * threads) + 1).astype(int)
    blocks = [slice(*pair) for pair in pairwise(edges)]
    cancelled = Event()

    with progress("Simulating", len(recorded) * len(starts)) as report, ThreadPoolExecutor(threads) as pool:
        try:
            for start, end in zip(starts, ends, strict=False):
                if start in resets:
                    walkers.counts[:] = resets[start].apply(walkers.counts)
                walkers.clocks[:] = start
                program, registers = compiled(network.propensities_between(start, end))
                until = min(times[-1], math.nextafter(end, 0))
                stretch = _Stretch(
                    network, program, registers, start, until, times, max_firings, cancelled, report
                )
                jobs = ((Walkers(*(array[block] for array in walkers)), recorded[block]) for block in blocks)
                list((pool.map if threads > 1 else map)(lambda job, walk=stretch.walk: walk(*job), jobs))
        finally:
            cancelled.set()  # after an error or Ctrl-C, the other threads stop at their next pause


@dataclass(frozen=True)
class _Stretch:
    """The simulation from `start` to `until`, both included."""

    network: ReactionNetwork
    program: Program
    registers: np.ndarray
    start: float
    until: float
    times: np.ndarray
    max_firings: int
    cancelled: Event
    report: Callable[[float], object]

    def walk(self, walkers: Walkers, recorded: np.ndarray) -> None:
        registers = self.registers.copy()
        tree = np.zeros(2 << max(len(self.network.reactions) - 1, 0).bit_length())
        column = int(np.searchsorted(self.times, self.start))
        times = np.append(self.times[column : np.searchsorted(self.times, self.until, "right")], np.inf)
        path = 0
        while path < len(recorded) and not self.cancelled.is_set():
            reached, status = gillespie.advance(
                self.program, registers, tree, walkers, path, self.until, times, recorded, column
            )
            self.report(reached - path)
            busiest = path + int(walkers.firings[path : reached + 1].argmax())
            if status not in (gillespie.FINISHED, gillespie.PAUSED):
                self._explain(status, walkers.counts[reached], walkers.clocks[reached])
            if walkers.firings[busiest] > self.max_firings:
                raise self._too_fast(
                    f"fired more than {self.max_firings:,} reactions",
                    walkers.counts[busiest],
                    walkers.clocks[busiest],
                )
            path = reached

    def _explain(self, status: int, counts: np.ndarray, time: float) -> None:
        """Raise the error of a path that cannot go on. The network repeats the step, and names the cause."""
        if status == gillespie.OVERFLOW:
            raise self._too_fast("has propensities whose sum overflows", counts, time)
        if status == gillespie.BAD_EVENT:
            self.network.redirect(counts[None])
        self.network.propensity_values(counts[None], time)
        raise SolverError(
            f"A formula of the network is not valid at the counts {counts.tolist()} and time {time:g}."
        )

    def _too_fast(self, symptom: str, counts: np.ndarray, time: float) -> TooLargeError:
        return TooLargeError(
            f"A path {symptom} by time {time:g}, where {self.network.species[counts.argmax()]} is "
            f"{counts.max():,}. The network may grow without bound. Simulate a shorter time, or raise "
            "max_firings."
        )
