"""The restart of the counters: a sum over each one's mode, and its transpose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.windows import checked_window
from cmeframework.spaces.state_space import StateSpace
from cmeframework.spaces.tensor.window import Window


def restarted(train: ScaledTrain) -> ScaledTrain:
    """The train with all of its sum over the counters at their count 0."""
    cores, logs = list(train.cores), list(train.logs)
    for mode in _counter_modes(train.window):
        peak = logs[mode].max(keepdims=True)
        cores[mode], logs[mode] = (np.exp(logs[mode] - peak) @ cores[mode])[:, None], peak
    return _on_usable_window(ScaledTrain(_at_zero(train.window), cores, logs, train.log_scale))


def before_restart(message: ScaledTrain, window: Window) -> ScaledTrain:
    """A message's values at counters of 0, for all their counts in a window."""
    message = message.moved(_at_zero(window))
    cores, logs = list(message.cores), list(message.logs)
    for mode in _counter_modes(window):
        size = window.sizes[mode]
        cores[mode], logs[mode] = cores[mode].repeat(size, axis=1), logs[mode].repeat(size)
    return ScaledTrain(window, cores, logs, message.log_scale)


def with_idle_counters(train: ScaledTrain, space: StateSpace) -> ScaledTrain:
    """A train of the other species, on a space whose counters are at 0."""
    counters, old = space.network.counters, train.window
    layout = replace(old.layout, space=space, modes=(*old.layout.modes, *counters))
    window = Window(layout, np.pad(old.lower, (0, len(counters))), np.append(old.sizes, [1] * len(counters)))
    cores, logs = [np.ones((1, 1, 1)) for _ in counters], [np.zeros(1) for _ in counters]
    return _on_usable_window(
        ScaledTrain(window, [*train.cores, *cores], [*train.logs, *logs], train.log_scale)
    )


def _counter_modes(window: Window) -> tuple[int, ...]:
    return window.layout.modes_of(window.layout.network.counters)


def _at_zero(window: Window) -> Window:
    is_counter = np.isin(np.arange(len(window.sizes)), _counter_modes(window))
    return Window(window.layout, np.where(is_counter, 0, window.lower), np.where(is_counter, 1, window.sizes))


def _on_usable_window(train: ScaledTrain) -> ScaledTrain:
    """Fixed sizes and quantized modes ask for more than one count."""
    return train.moved(checked_window(train.window.layout, train.window.lower, train.window.upper))
