"""The backward equation: expected values at a later time, as a function of the present state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Factor, Reading, Settings
from cmeframework.engines.registry import EngineChoice
from cmeframework.errors import ModelError
from cmeframework.model import formula
from cmeframework.solve.choice import engine_choices, first_that_fits
from cmeframework.solve.solution import warn_of_loss

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork


def expected_values(
    engine: str, settings: Settings, terminal: str, states: np.ndarray, time: float, until: float
) -> np.ndarray:
    """E[terminal(X(until)) | X(time) = state] for each row of `states`."""
    from cmeframework.engines.sparse import SparseDistribution

    network = settings.space.network
    limits = [settings.space.sizes.get(name, np.inf) for name in network.species]
    if not len(states) or ((states < 0) | (states >= limits)).any():
        raise ModelError("`states` must be one or more rows of counts that lie inside the state space.")
    reading = Reading(until, (_terminal_factor(network, terminal, until),))
    # A forward solve from all the states at once finds the region that the backward solve needs.
    distinct = np.unique(states, axis=0)
    evenly = SparseDistribution(
        network, 0.0, 0.0, ErrorEstimate(), distinct, np.full(len(distinct), 1 / len(distinct))
    )

    def solve(choice: EngineChoice) -> np.ndarray:
        solver = choice.build(tightening=len(distinct))
        interval = solver.forward(replace(solver.start(), time=time), until)
        warn_of_loss(interval.end.lost_mass, until, settings)
        return np.exp(solver.backward(interval, None, reading).log_values(states))

    return first_that_fits(engine_choices(engine, replace(settings, initial=evenly), until - time), solve)


def _terminal_factor(network: ReactionNetwork, text: str, time: float) -> Factor:
    used = formula.names(network.formula(text))
    species = tuple(name for name in network.species if name in used) or network.species[:1]
    return Factor(species, (), partial(_log_formula, network, text, time))


def _log_formula(network: ReactionNetwork, text: str, time: float, counts: Mapping[str, Any]) -> np.ndarray:
    values = formula.evaluate(network.formula(text), {**network.parameters, **counts}, time)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(
            f"{text!r} is negative or undefined at some counts. Split it into non-negative parts."
        )
    with np.errstate(divide="ignore"):
        return np.log(values) + np.zeros(np.broadcast_shapes(*map(np.shape, counts.values())))
