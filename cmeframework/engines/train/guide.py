"""The next reading as a guide: its rough likelihood from each count says where accuracy matters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmeframework.engines.protocol import Factor, Reading
from cmeframework.engines.train.mean_field import mean_field_chains
from cmeframework.engines.train.scaled_train import Sums, located_factors
from cmeframework.spaces.tensor.generator import Generator
from cmeframework.spaces.tensor.window import Window

_LOWEST_LOG = -600.0  # within the range of doubles
_FARTHEST_SEARCH = 20_000  # a window could not span much more
_BULK_DEPTH = 3.0  # counts with at least a twentieth of the best likelihood


@dataclass(frozen=True, eq=False)
class Guide:
    """The likelihood is carried back along each mode's mean-field chain.

    That is too confident, so the result is flattened: it is raised to `power`, and time passes in
    `stages` exponential waits.
    """

    reading: Reading
    start: Window
    power: float
    stages: int

    @cached_property
    def _located(self) -> list[tuple[tuple[int, ...], Factor]]:
        return located_factors(self.start.layout, self.reading.factors)

    @cached_property
    def targets(self) -> dict[int, int]:
        """For modes that are read directly, the nearest count that fits the reading well."""
        layout, targets = self.start.layout, {}
        for modes, factor in self._located:
            moving = [mode for mode in modes if layout.modes[mode] not in layout.nodes]
            if len(moving) != 1 or moving[0] not in layout.adaptive_modes:
                continue
            mode, reach = moving[0], 64
            while True:
                margins = reach * (np.arange(len(layout.modes)) == mode)
                window = Window.spanning(layout, self.start.lower - margins, self.start.upper + margins)
                logs = _envelope(window.table(modes, factor.log), modes.index(mode))
                at_edge = logs[-1] == logs.max() or (window.lower[mode] > 0 and logs[0] == logs.max())
                if not at_edge or reach > _FARTHEST_SEARCH or logs.min() == logs.max() > -np.inf:
                    break
                reach *= 8
            fitting = window.axis(mode)[logs >= logs.max() - _BULK_DEPTH]
            centre = (self.start.lower[mode] + self.start.upper[mode]) / 2
            targets[mode] = int(fitting[np.abs(fitting - centre).argmin()])
        return targets

    def log_likelihoods(self, window: Window) -> dict[int, np.ndarray]:
        """For each count that is read, the most that the reading's factors allow, scaled to a peak of 1."""
        bounds: dict[int, np.ndarray] = {}
        for modes, factor in self._located:
            if window.is_small(modes):
                table = window.table(modes, factor.log)
                for axis, mode in enumerate(modes):
                    if window.layout.modes[mode] not in window.layout.nodes:
                        bounds[mode] = bounds.get(mode, 0.0) + _envelope(table, axis)
        return {mode: logs - logs.max() for mode, logs in bounds.items() if logs.max() > -np.inf}

    def focus(self, generator: Generator, sums: Sums, start: float, end: float) -> list[np.ndarray]:
        """The logarithm of weights that cover the reading's likelihood from `start` to `end`."""
        window = generator.window
        likelihoods = self.log_likelihoods(window)
        chains = mean_field_chains(generator, sums, likelihoods)
        remaining = self.reading.time - start
        first_stage = int(self.stages * (self.reading.time - end) / remaining)
        focus = [np.zeros(size) for size in window.sizes]
        for mode, logs in likelihoods.items():
            messages = chains[mode].messages(np.exp(logs), remaining, self.stages)
            with np.errstate(divide="ignore"):
                focus[mode] = self.power * np.maximum(np.log(messages[first_stage:].max(axis=0)), _LOWEST_LOG)
        return focus


def _envelope(table: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1).max(axis=1)
