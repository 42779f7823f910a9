"""Timed events that set counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmeframework.engines.train.norms import rounded_damped
from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.windows import checked_window
from cmeframework.model import formula
from cmeframework.model.events import Reset
from cmeframework.spaces.tensor.channels import Channel, assignment_jumps
from cmeframework.spaces.tensor.generator import transfer_operator
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt import TensorTrain, TTOperator


@dataclass(frozen=True, eq=False)
class Transfer:
    """An event as an operator on `window`, which holds the counts before and after it."""

    window: Window
    operator: TTOperator
    tol: float

    @classmethod
    def of(cls, reset: Reset, train: ScaledTrain, tol: float) -> Transfer:
        layout = train.window.layout
        read = layout.modes_of(frozenset().union(*map(formula.names, reset.assignments.values())))

        def jumps_on(window: Window) -> list[Channel]:
            # An assignment need not give a count at states that do not occur.
            occurs = (
                train.moved(window).sums.reduced(read).to_dense().ravel() > tol / 100
                if read
                else np.ones(1, bool)
            )

            def move(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                ends = states.copy()
                ends[occurs] = reset.apply(states[occurs])
                return occurs, ends

            return assignment_jumps(window, read, move)

        lower, upper = train.window.lower.copy(), train.window.upper
        for jump in jumps_on(train.window):
            for mode, targets in jump.targets.items():
                ends = train.window.lower[mode] + targets[jump.factors.get(mode, np.ones(len(targets))) != 0]
                lower[mode], upper[mode] = min(lower[mode], ends.min()), max(upper[mode], ends.max())
        window = checked_window(layout, lower, upper)
        return cls(window, transfer_operator(jumps_on(window), window).to_operator(), tol)

    def forward(self, train: ScaledTrain, damps: bool) -> ScaledTrain:
        moved = self._apply(self.operator, train).balanced()
        return rounded_damped(moved, self.tol) if damps else moved.rounded(self.tol)

    def backward(self, message: ScaledTrain) -> ScaledTrain:
        return self._apply(self.operator.T, message).rounded(self.tol / 100)

    def _apply(self, operator: TTOperator, train: ScaledTrain) -> ScaledTrain:
        train = train.moved(self.window).unweighted()
        return ScaledTrain.of(self.window, (operator @ TensorTrain(train.cores)).cores).scaled(
            train.log_scale
        )
