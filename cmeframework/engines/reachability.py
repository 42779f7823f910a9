"""Proofs that readings are impossible. A solver that finds no probability has proven nothing.

The states that the readings so far leave open are listed while they are few, and otherwise enclosed in a
box. A reading is impossible if no listed state gives it weight, or if the state equation x = x₀ + Sᵀ n has
no solution in whole firings n ≥ 0 inside the reading's support (Murata, 1989).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from sympy import Expr, Mul

from cmeframework.engines.factors import log_factors, log_likelihoods
from cmeframework.model import formula
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Factor, Reading, Settings
    from cmeframework.model import ReactionNetwork

Box = tuple[np.ndarray, np.ndarray]  # each species' least and greatest count

# These keep a proof within about a tenth of a second.
_MOST_STATES, _MOST_LAYERS = 20_000, 400
_SCANS = (1 << 12, 1 << 18, 1 << 24)  # counts at which a factor is tried; more only while it is 0 at all
_MOST_NODES = 2000  # of the search for whole firings, which may never end where they are unbounded


def first_impossible(
    settings: Settings, readings: Sequence[Reading], states: np.ndarray | None = None, time: float = 0.0
) -> Reading | None:
    """The first reading that is proven impossible after the model's start, or after `states` at `time`."""
    jumps, network = Jumps(settings.space), settings.space.network
    if states is None:
        states, origin = _start(settings)
        is_stationary = isinstance(settings.initial, str)
    else:
        origin, is_stationary = _box_around(states), False
    box = origin
    for reading in readings:
        moves = reading.time > time or is_stationary
        if states is not None and moves:
            states = _reached(jumps, states, time, reading.time, is_stationary)
        if states is not None:
            states = states[log_likelihoods(reading.factors, network, states) > -np.inf]
            if not len(states):
                return reading
            box = _box_around(states)
        else:
            later = _narrowed(settings, _spread(network, box) if moves else box, reading.factors)
            if (later[0] > later[1]).any() or not _state_equation_holds(network, [origin, box], later):
                return reading
            box, states = later, later[0][None].astype(np.int64) if (later[0] == later[1]).all() else None
        time, is_stationary = reading.time, False
        if network.counters:
            states = states if states is None else StateIndex(network.restart(time).apply(states)).states
            box, origin = (
                _with_counters_in(network, box, 0, 0),
                _with_counters_in(network, origin, -np.inf, 0),
            )
    return None


def has_void_factor(readings: Sequence[Reading], values: Mapping[str, float]) -> bool:
    """Whether a noise parameter of exactly 0, where a prior's range may end, leaves a reading no weight.

    A law of no width has no density at any count, so a few counts stand for all.
    """
    counts = np.arange(_SCANS[0])
    return any(
        log_factors([factor], {**values, **dict.fromkeys(factor.species, counts)}, counts.shape).max()
        == -np.inf
        and log_factors(
            [factor], {**values, **nudged, **dict.fromkeys(factor.species, counts)}, counts.shape
        ).min()
        > -np.inf
        for reading in readings
        for factor in reading.factors
        if (nudged := {name: 1.0 for name in factor.parameters if values[name] == 0})
    )


def _with_counters_in(network: ReactionNetwork, box: Box, low: float, high: float) -> Box:
    is_counter = np.isin(network.species, list(network.counters))
    return np.where(is_counter, low, box[0]), np.where(is_counter, high, box[1])


def _start(settings: Settings) -> tuple[np.ndarray | None, Box]:
    network, initial = settings.space.network, settings.initial
    if not (initial is None or isinstance(initial, str | Mapping)):
        if (states := getattr(initial, "states", None)) is not None:
            return states, _box_around(states)
        return None, (np.zeros(len(network.species)), np.full(len(network.species), np.inf))
    starts = {**network.initial_counts, **(initial if isinstance(initial, Mapping) else {})}
    ends = [x.support() if hasattr(x, "pmf") else (x, x) for x in map(starts.get, network.species)]  # type: ignore[union-attr]
    low, high = np.array(ends, dtype=float).T
    return low[None].astype(np.int64) if (low == high).all() else None, (low, high)


def _box_around(states: np.ndarray) -> Box:
    return states.min(axis=0).astype(float), states.max(axis=0).astype(float)


def _reached(
    jumps: Jumps, states: np.ndarray, start: float, end: float, is_stationary: bool
) -> np.ndarray | None:
    """All states that paths can be in at `end`, or None if they are too many to list."""
    network = jumps.network
    if network.bursts:
        return None
    resets = {reset.time: reset for reset in network.resets if start < reset.time <= end}
    for low, high in pairwise([start, *sorted({*resets, end})]):
        if high > low or is_stationary:
            index, done = StateIndex(states), 0
            for _ in range(_MOST_LAYERS):
                layer, done = index.states[done:], len(index)
                layer = layer[~jumps.outside(layer)]
                jumps.targets(layer, _may_fire(jumps, layer), index.add)
                if not done < len(index) <= _MOST_STATES:
                    break
            if done < len(index):
                return None
            states = index.states[~jumps.outside(index.states)]
        states = resets[high].apply(states) if high in resets else states
    return states[~jumps.outside(states)]


def _may_fire(jumps: Jumps, states: np.ndarray) -> np.ndarray:
    network, firing = jumps.network, jumps.possible(states)
    scope = {**network.parameters, **dict(zip(network.species, states.T.astype(float), strict=True))}
    for column, propensity in zip(firing.T, network.propensities, strict=True):
        column &= ~_vanishes(propensity, scope)
    return firing


def _vanishes(propensity: Expr, known: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """Where a factor that depends on `known` values alone is 0, so that the whole is 0 at all times."""
    zero = np.array(False)
    for factor in Mul.make_args(propensity):
        if not formula.has_time(factor) and formula.names(factor) <= known.keys():
            zero = zero | (formula.evaluate(factor, known) == 0)
    return zero


def _live_reactions(network: ReactionNetwork, box: Box) -> np.ndarray:
    """Those that may ever fire after a state in the box. The species that stay absent form a siphon."""
    absent = box[1] == 0
    while True:
        known = {**network.parameters, **dict.fromkeys(np.array(network.species)[absent].tolist(), 0.0)}
        live = np.array([not _vanishes(x, known) for x in network.propensities], dtype=bool)
        live &= ~(network.changes[:, absent] < 0).any(axis=1)
        if not (made := absent & (network.steps(live) > 0).any(axis=0)).any():
            return live
        absent = absent & ~made


def _spread(network: ReactionNetwork, box: Box) -> Box:
    """The box after any time."""
    if network.resets or network.state_events:
        return np.zeros_like(box[0]), np.full_like(box[1], np.inf)
    changes = network.steps(_live_reactions(network, box))
    return np.where((changes < 0).any(axis=0), 0, box[0]), np.where((changes > 0).any(axis=0), np.inf, box[1])


def _narrowed(settings: Settings, box: Box, factors: Sequence[Factor]) -> Box:
    """The part of the box that lies in the space, and in the support of the factors of one species."""
    species, sizes = settings.space.network.species, settings.space.sizes
    low, high = box[0].copy(), np.minimum(box[1], [sizes.get(name, np.inf) - 1 for name in species])
    for factor in (x for x in factors if len(x.species) == 1):
        k = species.index(factor.species[0])
        for length in _SCANS:
            counts = np.arange(max(low[k] - length, 0), min(low[k] + length, high[k] + 1)).astype(np.int64)
            allowed = counts[log_factors([factor], {species[k]: counts}, counts.shape) > -np.inf]
            if len(allowed) or low[k] + length > high[k]:
                break
        allowed = allowed[allowed >= low[k]]  # a support that is found below the box ends there
        if not len(allowed):
            low[k], high[k] = 1, 0
        else:
            low[k], high[k] = allowed[0], allowed[-1] if allowed[-1] < counts[-1] else high[k]
    return low, high


def _state_equation_holds(network: ReactionNetwork, starts: Sequence[Box], end: Box) -> bool:
    """False if no state of `end` follows by whole firings from each of the `starts`."""
    from scipy.linalg import block_diag
    from scipy.optimize import Bounds, LinearConstraint, milp

    if network.resets or network.state_events:
        return True
    # The unknowns are the end state and the firings since each start: end - Sᵀ n lies in that start's box.
    firings = [-network.steps(_live_reactions(network, start)).T for start in starts]
    matrix = np.hstack([np.tile(np.eye(len(network.species)), (len(starts), 1)), block_diag(*firings)])
    spare = matrix.shape[1] - len(network.species)
    found = milp(
        np.zeros(matrix.shape[1]),
        integrality=1,
        bounds=Bounds(np.append(end[0], np.zeros(spare)), np.append(end[1], np.full(spare, np.inf))),
        constraints=LinearConstraint(matrix, *map(np.concatenate, zip(*starts, strict=True))),
        options={"node_limit": _MOST_NODES},
    )
    return found.status != 2  # scipy's code for "infeasible"
