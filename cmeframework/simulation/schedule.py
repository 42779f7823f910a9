"""Driving the compiled loop: across switches in time, over threads, and into clear errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from threading import Event

import numpy as np

from cmeframework.errors import SolverError, TooLargeError
from cmeframework.model import ReactionNetwork
from cmeframework.progress import progress
from cmeframework.simulation import gillespie
from cmeframework.simulation.gillespie import Walkers
from cmeframework.simulation.program import Program, build_program
from cmeframework.simulation.propensities import new_sums

_STUCK = 1e-6  # a whole call that fires nothing must cover more than this share of the time


def walk_all(
    network: ReactionNetwork,
    walkers: Walkers,
    times: np.ndarray,
    threads: int,
    max_firings: int,
) -> None:
    """Take all paths through each stretch of time between two switches, and the resets between them."""
    beyond = math.nextafter(times[-1], math.inf)  # so that an event at the last time happens
    starts = [0.0, *network.switches_between(0.0, beyond)]
    ends = [*starts[1:], beyond]
    resets = {reset.time: reset for reset in network.resets}
    compiled = lru_cache(maxsize=16)(partial(build_program, network))
    edges = np.linspace(0, len(walkers.clocks), min(len(walkers.clocks), 4 * threads) + 1).astype(int)
    blocks = [Walkers(*(array[first:stop] for array in walkers)) for first, stop in pairwise(edges)]
    cancelled = Event()

    with (
        progress("Simulating", len(walkers.clocks) * len(starts)) as report,
        ThreadPoolExecutor(threads) as pool,
    ):
        try:
            for start, end in zip(starts, ends, strict=True):
                if start in resets:
                    walkers.counts[:] = resets[start].apply(walkers.counts)
                walkers.clocks[:] = start
                means = tuple(float(x.mean_at(time=(start + end) / 2)) for x in network.bursts.values())
                program, registers = compiled(network.propensities_between(start, end), means)
                until = min(times[-1], math.nextafter(end, 0))
                stretch = _Stretch(
                    network, program, registers, start, until, times, max_firings, cancelled, report
                )
                list((pool.map if threads > 1 else map)(stretch.walk, blocks))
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

    def walk(self, walkers: Walkers) -> None:
        registers = self.registers.copy()
        sums = new_sums(len(self.network.reactions))
        output = int(np.searchsorted(self.times, self.start))
        times = np.append(self.times[: np.searchsorted(self.times, self.until, "right")], np.inf)
        path = 0
        while path < len(walkers.clocks) and not self.cancelled.is_set():
            clock, firings = walkers.clocks[path], walkers.firings[path]
            reached, status = gillespie.advance(
                self.program, registers, sums, walkers, path, self.until, times, output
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
            is_idle = reached == path and walkers.firings[path] == firings
            if is_idle and walkers.clocks[path] - clock <= _STUCK * self.until:
                raise SolverError(
                    f"The simulation is stuck at time {clock:g}: no bound is found there for a propensity "
                    "that depends on time. Write its formula more simply, without poles."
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
