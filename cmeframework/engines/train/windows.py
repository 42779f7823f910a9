"""How a window follows the probability: where it may shrink, and what flows out through its faces."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cmeframework.engines.train.scaled_train import Logs, Sums
from cmeframework.errors import TooLargeError
from cmeframework.spaces.tensor.channels import TIME_MODE, Channel, multiplied
from cmeframework.spaces.tensor.generator import Generator
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.spaces.tensor.window import Window

FIRST_MARGIN = 8  # in jumps; a window that overflows is widened
_WIDEST_WINDOW = 100_000  # a core of rank 50 then takes 2 GB
_WIDEST_SPREAD = 2000  # allowed under any max_memory
_BYTES_PER_COUNT = 1e6  # a step's fifty vectors at rank 50


def checked_window(layout: Layout, lower: Iterable[int], upper: Iterable[int]) -> Window:
    window = Window.spanning(layout, lower, upper)
    if window.sizes.max() > _WIDEST_WINDOW:
        raise TooLargeError(
            f"The counts of {layout.modes[window.sizes.argmax()]} spread over more than {_WIDEST_WINDOW:,} "
            "values. Check the model for unbounded growth, solve for a shorter time, count in larger "
            "units, or simulate instead."
        )
    return window


def check_spread(layout: Layout, corners: np.ndarray, max_memory: float) -> None:
    """Wide counts in several modes bring high ranks and short steps, so that growth would never end."""
    spreads = {layout.modes[mode]: int(np.ptp(corners[:, mode])) for mode in layout.adaptive_modes}
    widest = max(_WIDEST_SPREAD, max_memory / _BYTES_PER_COUNT)
    if len(layout.modes) > 1 and max(spreads.values(), default=0) > widest:
        raise TooLargeError(
            f"The counts of {max(spreads, key=spreads.__getitem__)} spread over more than {widest:,.0f} "
            "values. Check the model for unbounded growth, solve for a shorter time, raise max_memory, "
            "or simulate instead."
        )


class Margins:
    """How far (2, modes) a window must reach beyond the support, as the last step has shown."""

    def __init__(self, layout: Layout) -> None:
        self._directions = directions(layout)
        self._widths = FIRST_MARGIN * self._directions.astype(float)
        self._duration: float | None = None

    def for_step(self, duration: float) -> np.ndarray:
        ratio = duration / (self._duration or duration)
        stretch = min(ratio, 8) ** 0.75 if ratio > 1 else ratio**0.5
        return np.ceil(self._widths * stretch).astype(np.int64)

    def learn(self, needed: np.ndarray, least: np.ndarray, duration: float) -> None:
        self._widths, self._duration = np.maximum(1.1 * needed + self._directions, least), duration


def support(window: Window, sums: Sums, allowance: float) -> np.ndarray:
    """The lowest and highest counts (2, modes) outside which each tail holds less than `allowance`."""
    corners = np.array([window.lower, window.upper])
    for mode in window.layout.adaptive_modes:
        marginal = np.abs(sums.marginals[mode])
        corners[0, mode] += np.count_nonzero(np.cumsum(marginal) <= allowance)
        corners[1, mode] -= np.count_nonzero(np.cumsum(marginal[::-1]) <= allowance)
    return corners


def directions(layout: Layout) -> np.ndarray:
    """The largest step (2, modes) that a reaction takes down and up."""
    steps = np.zeros((2, len(layout.modes)), dtype=np.int64)
    for shifts in (*layout.shifts, *map(layout.shifts_of, layout.network.changes)):
        for mode, shift in shifts.items():
            steps[int(shift > 0), mode] = max(steps[int(shift > 0), mode], abs(shift))
    return steps


def mean_rate(jump: Channel) -> tuple[float, dict[int, np.ndarray]]:
    """A jump's coefficient and factors, with its factor of time averaged into the coefficient."""
    factors = dict(jump.factors)
    return jump.coefficient * float(np.mean(factors.pop(TIME_MODE, 1.0))), factors


def jump_rates(generator: Generator, sums: Sums) -> np.ndarray:
    """How often each mode changes, on average."""
    rates = np.zeros(len(sums.cores))
    for jump in generator.jumps:
        coefficient, factors = mean_rate(jump)
        rates[list(jump.targets)] += coefficient * sums.profile(factors, min(factors, default=0)).sum()
    return np.abs(rates)


@dataclass(frozen=True, eq=False)
class BoundaryFlux:
    """Where probability went during a step.

    `reach` are the corners (2, modes) of the window that the step needs; `outflow` left the one it had,
    at most `worst_face` through any face that can move.
    """

    reach: np.ndarray
    outflow: float
    worst_face: float

    @classmethod
    def measure(
        cls, generator: Generator, average: Sums, duration: float, focus: Logs | None, allowance: float
    ) -> BoundaryFlux:
        """`average` is the focused distribution, averaged over the step. Each face may lose `allowance`."""
        window = generator.window
        arrivals: dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]] = {}
        outflow = 0.0
        for jump in generator.jumps:
            coefficient, factors = mean_rate(jump)
            if focus is not None:
                factors = multiplied(factors, {m: _gain(focus[m], t) for m, t in jump.targets.items()})
            for mode, targets in jump.targets.items():
                flow = coefficient * duration * average.profile(factors, mode)
                for side, moves in enumerate(
                    [targets < np.arange(len(flow)), targets > np.arange(len(flow))]
                ):
                    if moves.any():
                        arrivals.setdefault((side, mode), []).append((targets[moves], flow[moves]))
                inside = (targets >= 0) & (targets < len(flow))
                outflow += flow[~inside].sum()
                factors = multiplied(factors, {mode: inside})  # a jump through a corner counts once

        reach = np.array([window.upper, window.lower])
        adaptive, worst_face = set(window.layout.adaptive_modes), 0.0
        room = Window.spanning(window.layout, window.lower - 1, window.upper + 1)
        movable = [room.lower < window.lower, room.upper > window.upper]
        for (side, mode), parts in arrivals.items():
            if mode in adaptive:
                targets, flows = map(np.concatenate, zip(*parts, strict=True))
                size = int(window.sizes[mode])
                outwards = targets if side else size - 1 - targets
                worst_face = max(worst_face, movable[side][mode] * flows[outwards >= size].sum())
                distance = _needed(outwards, flows, size, allowance)
                reach[side, mode] = window.lower[mode] + (distance if side else size - 1 - distance)
        return cls(reach, float(max(outflow, 0.0)), worst_face)


def _gain(focus: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(focus[np.clip(targets, 0, len(focus) - 1)] - focus, 50))


def _needed(targets: np.ndarray, flows: np.ndarray, size: int, allowance: float) -> int:
    """The highest index at which more than `allowance` arrives, extrapolated if that is beyond the window."""
    near = targets < 2 * size + 8
    far = targets[~near][flows[~near] > allowance]
    arriving = np.abs(np.bincount(np.maximum(targets[near], 0), flows[near], size + 1))
    reached = np.flatnonzero(arriving > allowance)
    highest = int(max(reached.max(initial=0), far.max(initial=0)))
    if highest < size or len(far):
        return highest
    stride = min(max(highest - size + 1, 2), highest)
    decay = np.log(max(arriving[highest - stride], 1e-300) / arriving[highest]) / stride
    excess = np.log(arriving[highest] / allowance)
    # A flat tail is more often noise than a front, so a small excess never asks for much.
    return highest + int(min(excess / max(decay, 1e-9), excess * max(size / 30, 0.7), max(size, 8)))


def check_propensities(generator: Generator, average: Sums, noise: float) -> None:
    """Raise the model's error if probability above the noise sits where a propensity is invalid."""
    window = generator.window
    for coefficient, factors in generator.faults:
        instant = generator.times[np.argmax(np.abs(factors.get(TIME_MODE, 1.0)))]
        if not (coefficient and all(factor.any() for factor in factors.values())):
            continue
        marks = {mode: 1.0 * (factor != 0) for mode, factor in factors.items() if mode != TIME_MODE}
        if average.profile(marks, 0).sum() <= noise:
            continue
        for mode in range(len(window.sizes)):
            marks[mode] = 1.0 * (np.arange(window.sizes[mode]) == average.profile(marks, mode).argmax())
        indices = np.array([[marks[mode].argmax() for mode in range(len(window.sizes))]])
        values = window.values(dict(enumerate(indices[0])))
        network = window.layout.network
        network.propensity_values(window.states(indices), instant, {n: values[n] for n in network.parameters})
