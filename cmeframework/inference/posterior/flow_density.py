"""A density known through Markov chains, and through the flows in whose variables they ran."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.posterior.chain_density import ChainDensity
from cmeframework.inference.posterior.density import Stored
from cmeframework.inference.posterior.flow import Flow
from cmeframework.inference.posterior.flow_mixture import FlowMixture
from cmeframework.spaces.parameter_space import ParameterSpace

_FAITHFUL = 0.5  # draws are accepted so often where the logarithm of a density errs by 1


class FlowDensity(ChainDensity):
    """Its values are those of a mixture of flows, since a kernel estimate fails in many dimensions."""

    form = "flow"

    def with_flows(self, flows: FlowMixture, acceptance: float) -> Self:
        """`acceptance` is the rate at which the chains took the flows' draws."""
        self._flows, self._acceptance = flows, acceptance
        return self

    @property
    def is_rough(self) -> bool:
        return self._acceptance < _FAITHFUL

    def log_values(self, points: np.ndarray) -> np.ndarray:
        variables = FreeVariables(self.space)
        free = variables(points)
        return self._flows.log_density(free) - variables.log_slopes(free).sum(axis=-1)

    def to_archive(self) -> Stored:
        stored, arrays = super().to_archive()
        for k, flow in enumerate(self._flows.flows):
            arrays |= flow.to_arrays(f"flow_{k}_")
        return stored | {"shares": self._flows.shares.tolist(), "acceptance": self._acceptance}, arrays

    @classmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        flows = [Flow.from_arrays(f"flow_{k}_", arrays) for k in range(len(stored["shares"]))]
        mixture = FlowMixture(flows, np.array(stored["shares"]))
        return super().from_archive(space, stored, arrays).with_flows(mixture, stored["acceptance"])
