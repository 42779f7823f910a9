"""Networks that are quasi-birth-death processes: one count, the level, beside a few phases.

The phases are the values that all other species can take together, such as the states of a gene. With the
states in the order of level and then phase, no jump leads further than a few places, and the generator is a
band. A box of fewer levels is the beginning of one with more.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Add, Expr, Mul

from cmeframework.engines.sparse.adaptive.rates import checked_values
from cmeframework.model import formula
from cmeframework.model.formula.separation import separate
from cmeframework.simulation.assembler import NOW
from cmeframework.simulation.lane_program import OpenAssembler
from cmeframework.simulation.machine import INSTRUCTION, ROUTINE
from cmeframework.spaces import StateSpace
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import ABSENT, StateIndex

_WIDEST_BAND = 24  # elimination costs its square for each state, which then outweighs a hundred products
_MOST_STATES_WITH_BURSTS = 700  # a jump for each size fills the band, which then takes 100 MB
# The low counts, where reactions switch on, and then one or two in each decade.
_PROBED_LEVELS = np.array([0, 1, 2, 3, 5, 10, 30, 100, 1000, 100_000])


class Band(NamedTuple):
    """The jumps out of each state, which for state j are those from `starts[j]` to `starts[j + 1]`.

    A jump's rate is its shape times the scale of its term. It moves by an offset from -`down` to `up`.
    The term -1 - k stands for column k of `own_scales`.
    """

    starts: np.ndarray
    offsets: np.ndarray
    terms: np.ndarray
    shapes: np.ndarray
    down: int
    up: int


class Scales(NamedTuple):
    """The terms' scales as routines of the register machine: the value, a bound, and one on the negative."""

    code: np.ndarray
    routines: np.ndarray  # (terms, 3)
    is_timed: np.ndarray
    now: int  # the register of the time; the end of a bound's window follows it


class LevelsAndPhases:
    """A network's states as levels and phases, and its propensities as sums of scale × shape."""

    def __init__(self, jumps: Jumps, terms: Sequence[_SeparatedTerm], level: int, phases: np.ndarray) -> None:
        self._jumps, self._terms, self.level, self._phases = jumps, terms, level, StateIndex(phases)
        self.scale_formulas = [term.scale for term in terms]
        self._burst_terms = [k for k, term in enumerate(terms) if term.reaction in jumps.network.bursts]
        self._owners: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # the states and terms of those jumps
        self._assembler = assembler = OpenAssembler(())
        routines = [
            [assembler.value(x.scale), assembler.upper_bound(x.scale), assembler.upper_bound(-x.scale)]
            for x in terms
        ]
        self.scales = Scales(
            np.array(assembler.code, dtype=INSTRUCTION),
            np.array(routines, dtype=ROUTINE).reshape(-1, 3),
            np.array([formula.has_time(x.scale) for x in terms], dtype=bool),
            NOW,
        )

    @classmethod
    def of(
        cls, space: StateSpace, names: Sequence[str], start: np.ndarray, entangled: bool = False
    ) -> LevelsAndPhases | None:
        """The structure with the fewest phases that the rows of counts `start` lead to, if there is one.

        `entangled` allows terms whose counts do not part from an inferred parameter, as in a Hill function.
        It also allows bursts of the level, for stationary laws only: those beyond the top land on it.
        """
        network, jumps = space.network, Jumps(space)
        has_other_jumps = network.resets or network.state_events or network.counters
        if space.sizes or has_other_jumps or not (terms := _separated(space, names)):
            return None
        if not entangled and any(term.own is not None for term in terms):
            return None
        bursts = network.bursts.values()
        if bursts and (
            not entangled or any(x.own is not None for x in terms if x.reaction in network.bursts)
        ):
            return None
        # A count that a conserved sum ties to the phases would fill the box with states that cannot occur.
        free = np.flatnonzero(~np.any(network.conserved_sums, axis=0)).tolist()
        free = [level for level in free if all(burst.column == level for burst in bursts)]
        found = {level: _phases(jumps, terms, start, level) for level in free}
        widths = {
            level: len(phases) * max(np.abs(jumps.changes[:, level]).max(), 1)
            for level, phases in found.items()
            if phases is not None
        }
        if not widths or min(widths.values()) > _WIDEST_BAND:
            return None
        phases = found[level := min(widths, key=widths.__getitem__)]
        assert phases is not None
        return cls(jumps, terms, level, phases)

    @property
    def phases(self) -> int:
        return len(self._phases)

    def states(self, levels: int) -> np.ndarray:
        """The rows of counts of a box."""
        return _at_levels(self._phases.states, self.level, np.arange(levels))

    def places(self, states: np.ndarray) -> np.ndarray:
        """Of rows of counts, in any box that holds them; `ABSENT` for an unknown phase."""
        phases = self._phases.find(_at_levels(states, self.level, np.zeros(1, dtype=np.int64)))
        return np.where(phases == ABSENT, ABSENT, states[:, self.level] * self.phases + phases)

    def band(self, levels: int) -> Band | None:
        """The jumps out of a box's states; None if a shape is invalid there, or leads to another phase."""
        if (bursts := self._jumps.network.bursts) and levels * self.phases > _MOST_STATES_WITH_BURSTS:
            return None
        shapes = _shapes(self._jumps, self._terms, states := self.states(levels))
        sources, terms = np.nonzero(shapes)
        reactions = np.array([term.reaction for term in self._terms])[terms]
        targets = self.places(states[sources] + self._jumps.changes[reactions])
        if np.isnan(shapes).any() or (targets == ABSENT).any():
            return None
        rates, is_own = shapes[sources, terms], np.array([x.own is not None for x in self._terms])[terms]
        self._owners[levels] = states[sources[is_own]], terms[is_own]
        codes = np.where(is_own, -np.cumsum(is_own), terms)
        if bursts:
            # Each burst term has a column for each size, and then one for each size and all larger ones.
            is_burst, room = (
                np.isin(reactions, list(bursts)),
                (levels - 1 - targets // self.phases).clip(min=0),
            )
            copies = np.where(is_burst, room + 1, 1)
            jumps = np.repeat(np.arange(len(sources)), copies)
            sizes = np.arange(len(jumps)) - (copies.cumsum() - copies)[jumps]
            columns = 2 * levels * np.searchsorted(self._burst_terms, terms[jumps]) + is_own.sum()
            columns += sizes + levels * (sizes == room[jumps])
            codes = np.where(is_burst[jumps], -1 - columns, codes[jumps])
            sources, targets, rates = sources[jumps], targets[jumps] + sizes * self.phases, rates[jumps]
        moves = targets != sources
        offsets = (targets - sources)[moves].astype(np.int64)
        starts = np.searchsorted(sources[moves], np.arange(len(states) + 1))
        down, up = int(-offsets.min(initial=0)), int(offsets.max(initial=0))
        return Band(starts, offsets, codes[moves], rates[moves], down, up)

    def own_scales(self, levels: int, values: Mapping[str, np.ndarray], points: int) -> np.ndarray:
        """Of the entangled jumps and bursts of a band made before, as (points, columns); NaN if invalid."""
        (states, terms), network = self._owners[levels], self._jumps.network
        scales = np.empty((points, len(terms)))
        for k in np.unique(terms):
            scope = {name: x[:, None] for name, x in values.items()}
            scope |= dict(zip(network.species, states[terms == k].T.astype(float), strict=True))
            scales[:, terms == k] = formula.evaluate(self._terms[k].own, {**network.parameters, **scope})
        for k in self._burst_terms:
            burst, sizes = network.bursts[self._terms[k].reaction], np.arange(levels)
            scale, mean = (
                np.broadcast_to(formula.evaluate(x, {**network.parameters, **values}), points)[:, None]
                for x in (self._terms[k].scale, burst.mean)
            )
            with np.errstate(invalid="ignore"):
                tails = np.where(sizes > 0, burst.tail(np.maximum(sizes - 1, 0), mean), 1)
                scales = np.hstack([scales, scale * burst.pmf(sizes, mean), scale * tails])
        return np.where((scales >= 0) & (scales < np.inf), scales, np.nan)

    def registers(self, values: Mapping[str, np.ndarray], points: int) -> np.ndarray:
        """The machine's first values, as (points, registers)."""
        return self._assembler.registers_at({**self._jumps.network.parameters, **values}, points)


class _SeparatedTerm(NamedTuple):
    reaction: int
    scale: Expr  # of time and the inferred parameters
    shape: Expr  # of the counts
    own: Any = None  # in place of the scale, a formula of counts and inferred parameters


def _separated(space: StateSpace, names: Sequence[str]) -> list[_SeparatedTerm] | None:
    """None if the counts are entangled with time, or with an inferred parameter in a term that has time."""
    species, varying, terms = set(space.network.species), {*names, formula.TIME_KEY}, []
    for reaction, propensity in enumerate(space.network.propensities):
        scales: dict[Expr, list[Expr]] = defaultdict(list)
        for term in separate(propensity):
            of_counts = {key: x for key, x in term.factors.items() if not species.isdisjoint(key)}
            others = (x for key, x in term.factors.items() if key not in of_counts)
            scale = Mul(formula.number(term.coefficient), *others)
            shape = Mul(*(x for key, x in of_counts.items() if varying.isdisjoint(key)))
            if entangled := [x for key, x in of_counts.items() if not varying.isdisjoint(key)]:
                if formula.has_time(own := Mul(scale, *entangled)):
                    return None
                terms.append(_SeparatedTerm(reaction, formula.number(1), shape, own))
            else:
                scales[shape].append(scale)
        terms += [_SeparatedTerm(reaction, Add(*parts), shape) for shape, parts in scales.items()]
    return terms


def _shapes(jumps: Jumps, terms: Sequence[_SeparatedTerm], states: np.ndarray) -> np.ndarray:
    possible = jumps.possible(states)[:, [term.reaction for term in terms]]
    return checked_values(jumps.network, [term.shape for term in terms], states, possible)


def _at_levels(phases: np.ndarray, level: int, levels: np.ndarray) -> np.ndarray:
    states = np.tile(phases, (len(levels), 1))
    states[:, level] = np.repeat(levels, len(phases))
    return states


def _phases(
    jumps: Jumps, terms: Sequence[_SeparatedTerm], start: np.ndarray, level: int
) -> np.ndarray | None:
    """The other species' counts that can be reached, in order, unless they are too many."""
    index, done, ground = StateIndex(start[:0]), 0, np.zeros(1, dtype=np.int64)
    index.add(_at_levels(start, level, ground))
    changes = jumps.changes[[term.reaction for term in terms]]
    while done < len(index) <= _WIDEST_BAND:
        states, done = _at_levels(index.states[done:], level, _PROBED_LEVELS), len(index)
        sources, firing = np.nonzero(_shapes(jumps, terms, states))
        index.add(_at_levels(states[sources] + changes[firing], level, ground))
    return np.unique(index.states, axis=0) if len(index) <= _WIDEST_BAND else None
