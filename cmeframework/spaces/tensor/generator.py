"""The generator of the master equation on a window, built directly from the factors of the propensities."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from cmeframework.errors import ModelError
from cmeframework.model import formula
from cmeframework.spaces.tensor.channels import (
    TIME_MODE,
    Channel,
    Product,
    ReactionRate,
    assignment_jumps,
    multiplied,
)
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt import banded
from cmeframework.tt.banded import BandedOperator, bands_of_map

_INSTANTS = (chebyshev.chebpts1(32) + 1) / 2  # more than the largest basis in time
_NEGLIGIBLE_BURSTS = 1e-30  # the square of round-off, since a reading may weigh a tail up by as much again


@dataclass(frozen=True, eq=False)
class Generator:
    """The jumps on a window over an interval of time in which no rate switches.

    It acts as dp/dt = A p. `faults` are the products that mark where a reaction's propensity is invalid.
    """

    window: Window
    times: np.ndarray
    jumps: Sequence[Channel]
    faults: Sequence[Product]

    @classmethod
    def on(
        cls,
        window: Window,
        start: float,
        end: float,
        *,
        reactions: Iterable[int] | None = None,
        closed: bool = False,
    ) -> Generator:
        """With `closed`, no jump leaves the window, whatever the boundary of the space."""
        layout = window.layout
        network = layout.network
        times = start + (end - start) * _INSTANTS if end > start else np.array([start])
        propensities = network.propensities_between(start, end) if end > start else network.propensities
        reflecting = layout.modes_of(layout.space.sizes) if layout.space.boundary == "reflecting" else ()
        jumps, faults = [], []
        for reaction in range(len(propensities)) if reactions is None else reactions:
            if not layout.shifts[reaction]:
                continue
            rate = ReactionRate(window, times, reaction, propensities[reaction])
            faults += rate.faults
            for move in _reaction_moves(window, reaction, (start + end) / 2):
                factors = move.factors
                for mode, targets in move.targets.items():
                    if closed or mode in reflecting:
                        factors = multiplied(factors, {mode: (targets >= 0) & (targets < window.sizes[mode])})
                jumps += [
                    Channel(c * move.coefficient, multiplied(own, factors), move.targets)
                    for c, own in rate.products
                    if c
                ]
        if end == start:
            jumps = [_frozen(jump) for jump in jumps]
        return cls(window, times, jumps, faults)

    @cached_property
    def _by_profile(self) -> list[tuple[np.ndarray, list[Channel]]]:
        """The jumps, grouped by their factor of time. The constant ones come first."""
        groups: dict[bytes, tuple[np.ndarray, list[Channel]]] = {b"": (np.ones(len(_INSTANTS)), [])}
        for jump in self.jumps:
            profile = jump.factors.get(TIME_MODE, np.empty(0))
            groups.setdefault(profile.tobytes(), (profile, []))[1].append(jump)
        return list(groups.values())

    def profiles(self) -> list[chebyshev.Chebyshev]:
        """The factor of each of `operators`, as a function of the share of the interval that has passed."""
        varying = (
            chebyshev.Chebyshev.fit(_INSTANTS, profile, len(_INSTANTS) - 1, domain=[0, 1])
            for profile, _ in self._by_profile[1:]
        )
        return [chebyshev.Chebyshev([1.0]), *varying]

    def operators(self) -> list[BandedOperator]:
        """Operators whose sum, with the factors `profiles`, is the generator."""
        return [
            BandedOperator.from_products([*map(_gain, jumps), *map(_loss, jumps)], self.window.sizes.tolist())
            for _, jumps in self._by_profile
        ]


def transfer_operator(jumps: Sequence[Channel], window: Window) -> BandedOperator:
    """The operator that moves probability as the jumps do, and takes none away."""
    return BandedOperator.from_products(map(_gain, jumps), window.sizes.tolist())


def _reaction_moves(window: Window, reaction: int, time: float) -> list[Channel]:
    """A burst has a move for each size that fits in the window, and one past its end for all larger ones."""
    layout = window.layout
    change = layout.network.changes[reaction]
    if (burst := layout.network.bursts.get(reaction)) is None:
        return _moves(window, change)
    modes = layout.modes_of(formula.names(burst.mean))
    if len(modes) > 1:
        raise ModelError(
            "method='joint' cannot infer two parameters of one burst's mean. Use another method."
        )
    means = burst.mean_at(window.values({mode: np.arange(window.sizes[mode]) for mode in modes}), time)
    largest = int(burst.likely_sizes(means.max(), _NEGLIGIBLE_BURSTS)[0][-1])
    if not layout.network.state_events:  # which can bring a burst back from anywhere
        largest = min(largest, window.sizes[layout.position[burst.species]] - change[burst.column])
    moves = []
    for size in range(largest + 1):
        weights = burst.pmf(size, means) + (size == largest) * burst.tail(size, means)
        if (total := change + size * (np.arange(len(change)) == burst.column)).any() and weights.max() > 0:
            coefficient, factors = (1.0, {modes[0]: weights}) if modes else (float(weights), {})
            moves += [
                Channel(coefficient * move.coefficient, multiplied(factors, move.factors), move.targets)
                for move in _moves(window, total)
            ]
    return moves


def _moves(window: Window, change: np.ndarray) -> list[Channel]:
    """Where a reaction leads: by its change, unless that sets off an event."""
    layout = window.layout
    network = layout.network
    targets = {
        mode: np.arange(window.sizes[mode]) + shift for mode, shift in layout.shifts_of(change).items()
    }
    triggers = {name for event in network.state_events for name in formula.names(event.condition)}
    if not set(layout.modes_of(triggers)) & set(targets):
        return [Channel(1.0, {}, targets)]

    def move(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        landed = states + change
        values = {**network.parameters, **dict(zip(network.species, landed.T, strict=True))}
        fires = np.zeros(len(states), dtype=bool)
        for event in network.state_events:
            fires |= formula.evaluate(event.condition, values) != 0
        read_columns = [network.species.index(layout.modes[mode]) for mode in read]
        fires &= (landed[:, read_columns] >= 0).all(axis=1)
        landed[fires] = network.redirect(np.maximum(landed[fires], 0)) + np.minimum(landed[fires], 0)
        return fires, landed

    assignments = [value for event in network.state_events for value in event.assignments.values()]
    read = layout.modes_of(triggers.union(*map(formula.names, assignments)))
    redirected = assignment_jumps(window, read, move)
    if len(read) == 1:
        plain = [
            Channel(
                1.0,
                {read[0]: np.ones(window.sizes[read[0]]) - sum(j.factors[read[0]] for j in redirected)},
                targets,
            )
        ]
    else:
        plain = [Channel(1.0, {}, targets), *(Channel(-1.0, jump.factors, targets) for jump in redirected)]
    return plain + redirected


def _frozen(jump: Channel) -> Channel:
    factors = dict(jump.factors)
    return Channel(jump.coefficient * factors.pop(TIME_MODE, [1.0])[0], factors, jump.targets)


def _loss(jump: Channel) -> banded.Product:
    return -jump.coefficient, {mode: ((0, f),) for mode, f in jump.factors.items() if mode != TIME_MODE}


def _gain(jump: Channel) -> banded.Product:
    moved = {
        mode: bands_of_map(targets, jump.factors.get(mode, np.ones(len(targets))))
        for mode, targets in jump.targets.items()
    }
    return jump.coefficient, {**_loss(jump)[1], **moved}
