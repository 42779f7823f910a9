"""Time-varying rates: a commutator-free Magnus step of order 4 is two steps with constant rates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork

ORDER = 4
NODES = np.array([0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6])
MIXTURES = np.array(
    [[0.5 + 3**0.5 / 3, 0.5 - 3**0.5 / 3], [0.5 - 3**0.5 / 3, 0.5 + 3**0.5 / 3]]
)  # half step × node

_SCAN = 4096  # a scan this fine costs about as much as one step


def intervals(network: ReactionNetwork, start: float, end: float) -> Iterator[tuple[float, float]]:
    """The parts of (start, end] that have no switch or timed event inside."""
    if end > start:
        yield from pairwise([start, *network.switches_between(start, end), end])


def divided(knots: np.ndarray, parts: int) -> np.ndarray:
    """The knots with every step cut into `parts`."""
    return np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, np.arange(len(knots)), knots)


def resolving_knots(rates: Callable[[np.ndarray], np.ndarray], start: float, end: float) -> np.ndarray:
    """Times between which `rates` (times -> curves × times) are roughly straight.

    Error control alone could step over a short pulse without ever seeing it.
    """
    edges = np.linspace(start, end, _SCAN + 1)
    curves = np.nan_to_num(rates((edges[:-1] + edges[1:]) / 2), posinf=0, neginf=0)
    knots, pending = [0], [(0, _SCAN)]
    while pending:
        low, high = pending.pop()
        part = curves[:, low:high]
        bend = np.abs(part - np.linspace(part[:, 0], part[:, -1], high - low, axis=1)).max(axis=1)
        if np.all(bend <= 0.1 * np.abs(part).max(axis=1) + 1e-4 * np.abs(curves).mean(axis=1)):
            knots.append(high)
        else:
            pending += [((low + high) // 2, high), (low, (low + high) // 2)]
    return edges[knots]
