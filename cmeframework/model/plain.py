"""Networks without bursts that stand in for one with bursts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr

from cmeframework.model.definition import unused_name
from cmeframework.model.events import Event
from cmeframework.model.formula import TIME_KEY, evaluate, number, substitute, symbol
from cmeframework.model.formula.tree import ONE, ZERO, call
from cmeframework.model.network import ReactionNetwork
from cmeframework.model.reaction import Reaction, equation_text

_INSTANT = 1e30  # beside this, any other rate is below round-off


def frozen_without_bursts(
    network: ReactionNetwork, time: float, sizes: Mapping[int, Sequence[int]], pace: float = 1.0
) -> ReactionNetwork:
    """The network at the rates of one time, with its bursts written as plain reactions.

    A burst reaction listed in `sizes` becomes a reaction for each of those sizes, of which the last stands
    for all larger ones. Any other must be geometric, and gets a phase: a new last species that is 1 while
    molecules come one by one and all else waits. Watched only outside the phases, that process is the
    original one. So its stationary law, given that no phase runs, is the original's, however long the phases
    last. `pace` shortens them.
    """
    taken = {*network.species, *network.parameters}
    phases = {k: unused_name(f"burst_{k}", taken) for k in network.bursts if k not in sizes}
    idle = ONE - sum(map(symbol, phases.values()), ZERO)
    reactions: list[Reaction] = []
    for k, reaction in enumerate(network.reactions):
        rate = substitute(network.propensities[k], {TIME_KEY: number(time)})
        change = dict(zip(network.species, network.changes[k].tolist(), strict=True))
        name = reaction.name or reaction.equation
        if k in phases:
            reactions.append(_reaction({**change, phases[k]: 1}, rate * idle, name))
            reactions += _phase(network, k, phases[k], time, pace * _typical(network, rate))
        elif burst := network.bursts.get(k):
            mean = burst.mean_at(time=time)
            weights = burst.pmf(np.asarray(sizes[k]), mean).tolist()
            weights[-1] += float(burst.tail(sizes[k][-1], mean))
            # A reaction that uses up what its burst makes still needs those molecules first.
            rate *= (
                call("ge", symbol(burst.species), number(-step)) if (step := change[burst.species]) < 0 else 1
            )
            reactions += [
                _reaction({**change, burst.species: step + int(size)}, number(weight) * rate * idle, name)
                for size, weight in zip(sizes[k], weights, strict=True)
            ]
        else:
            reactions.append(_reaction(change, rate * idle, name))
    events = [
        Event(call("and", x.condition, idle), x.assignments, name=x.label) for x in network.state_events
    ]
    starts = {**network.initial_counts, **dict.fromkeys(phases.values(), 0)}
    return ReactionNetwork(starts, network.parameters, reactions, events=events)


def with_instant_phases(network: ReactionNetwork) -> ReactionNetwork:
    """The reactions of a network with geometric bursts, for any parameter values and at all times.

    The phases are so short that they hold no probability, which only a solver that never subtracts can bear.
    """
    taken = {*network.species, *network.parameters}
    phases = {k: unused_name(f"burst_{k}", taken) for k in network.bursts}
    idle = ONE - sum(map(symbol, phases.values()), ZERO)
    reactions = []
    for k, (row, rate) in enumerate(zip(network.changes.tolist(), network.propensities, strict=True)):
        change = dict(zip(network.species, row, strict=True)) | ({phases[k]: 1} if k in phases else {})
        reactions += [_reaction(change, rate * idle, f"reaction {k}")] if any(change.values()) else []
    for k, flag in phases.items():
        end, burst = number(_INSTANT) * symbol(flag), network.bursts[k]
        reactions.append(_reaction({flag: -1}, end, f"end of {flag}"))
        reactions.append(_reaction({burst.species: 1}, burst.mean * end, f"step of {flag}"))
    starts = {**network.initial_counts, **dict.fromkeys(phases.values(), 0)}
    return ReactionNetwork(starts, network.parameters, reactions)


def _phase(
    network: ReactionNetwork, reaction: int, flag: str, time: float, rate: float
) -> Iterator[Reaction]:
    """While it runs, a molecule comes b times as often as its end does."""
    burst = network.bursts[reaction]
    end = Reaction(f"{flag} -> 0", propensity=number(rate) * symbol(flag), name=f"end of {flag}")
    yield end
    yield replace(
        end, equation=f"0 -> {burst.species}", propensity=number(float(burst.mean_at(time=time))) * end.law()
    )


def _typical(network: ReactionNetwork, rate: Expr) -> float:
    """A rate near the start with no species absent, so that the phases take about half of the time."""
    counts = {name: max(count, 1) for name, count in network.initial_counts.items()}
    value = float(evaluate(rate, {**network.parameters, **counts}))
    return value if 0 < value < np.inf else 1.0


def _reaction(change: Mapping[str, int], propensity: Expr, name: str) -> Reaction:
    sides = ({x: sign * step for x, step in change.items() if sign * step > 0} for sign in (-1, 1))
    return Reaction(equation_text(*sides), propensity=propensity, name=name)
