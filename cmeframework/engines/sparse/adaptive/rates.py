"""The propensities at listed states, held constant over a step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse import magnus
from cmeframework.model.formula import evaluate, has_time
from cmeframework.model.propensities import round_off

if TYPE_CHECKING:
    from sympy import Expr

    from cmeframework.model import ReactionNetwork


@dataclass(frozen=True)
class Rates:
    """Propensities held constant: a weighted sum of their values at a few times."""

    network: ReactionNetwork
    formulas: tuple[Expr, ...]
    times: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)

    @classmethod
    def frozen(cls, network: ReactionNetwork, time: float) -> Rates:
        return cls(network, tuple(network.propensities), (time,))

    @property
    def varying(self) -> list[int]:
        """The reactions whose formula depends on time."""
        return [reaction for reaction, formula in enumerate(self.formulas) if has_time(formula)]

    def equals(self, other: Rates) -> bool:
        """Whether the two give the same values everywhere."""
        return (
            self.formulas == other.formulas
            and (self.times == other.times or not (self.varying or self.network.bursts))
            and self.weights == other.weights
        )

    def at(self, states: np.ndarray, possible: np.ndarray) -> np.ndarray:
        """States × reactions. NaN marks a propensity that is negative or not finite."""
        samples = [checked_values(self.network, self.formulas, states, possible, time) for time in self.times]
        if len(samples) == 1:
            return samples[0]
        return np.maximum(sum(w * sample for w, sample in zip(self.weights, samples, strict=True)), 0)

    def magnus_halves(self, start: float, end: float) -> list[Rates]:
        """The constant rates in the two halves of a Magnus step."""
        times = tuple(start + (end - start) * magnus.NODES)
        return [replace(self, times=times, weights=tuple(mixture)) for mixture in magnus.MIXTURES]

    def curves(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The varying propensities over time, at a few of these states and near them."""
        some = states[:: len(states) // 3 + 1]
        near = np.concatenate([some, some + 1, some + 4])
        scope = _scope(self.network, near[None])
        curves = (evaluate(self.formulas[reaction], scope, times) for reaction in self.varying)
        return np.concatenate([np.broadcast_to(curve, (len(near), len(times))) for curve in curves])

    def refuse(self, state: np.ndarray, possible: np.ndarray) -> None:
        """Raise the error for a propensity that `at` marks at this state."""
        for time in self.times:
            for r in np.flatnonzero(
                np.isnan(checked_values(self.network, self.formulas, state[None], possible[None], time))
            ):
                value = evaluate(self.formulas[r], _scope(self.network, state), time)
                raise self.network.propensity_error(int(r), state, float(value), time)


def checked_values(
    network: ReactionNetwork,
    formulas: Sequence[Expr],
    states: np.ndarray,
    possible: np.ndarray,
    time: float = 0.0,
) -> np.ndarray:
    """States × formulas: 0 where a jump is not `possible`, NaN where a value is negative or not finite."""
    scope, values = _scope(network, states), np.zeros((len(formulas), len(states)))
    for row, formula, allowed in zip(values, formulas, possible.T, strict=True):
        np.copyto(row, evaluate(formula, scope, time), where=allowed)
    if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
        for row, formula in zip(values, formulas, strict=True):
            if (suspect := ~((row >= 0) & (row < np.inf))).any():
                harmless = np.isfinite(row) & (-row <= round_off(formula, scope, time))
                row[suspect] = np.where(harmless[suspect], 0, np.nan)
    return np.ascontiguousarray(values.T)


def _scope(network: ReactionNetwork, states: np.ndarray) -> dict[str, np.ndarray | float]:
    counts = np.array(states.T, dtype=float, order="C")
    return {**network.parameters, **dict(zip(network.species, counts, strict=True))}
