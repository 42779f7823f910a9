"""Timed events that set counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmeframework.engines.train.field import Field
from cmeframework.engines.train.norms import rounded_faded
from cmeframework.engines.train.windows import checked_window
from cmeframework.model import formula
from cmeframework.model.events import Reset
from cmeframework.spaces.tensor.channels import Jump, assignment_jumps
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
    def of(cls, reset: Reset, field: Field, tol: float) -> Transfer:
        layout = field.window.layout
        read = layout.modes_of(frozenset().union(*map(formula.names, reset.assignments.values())))

        def jumps_on(window: Window) -> list[Jump]:
            # An assignment need not give a count at states that do not occur.
            occurs = (
                field.moved(window).sums.reduced(read).to_dense().ravel() > tol / 100
                if read
                else np.ones(1, bool)
            )

            def move(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                ends = states.copy()
                ends[occurs] = reset.apply(states[occurs])
                return occurs, ends

            return assignment_jumps(window, read, move)

        lower, upper = field.window.lower.copy(), field.window.upper
        for jump in jumps_on(field.window):
            for mode, targets in jump.targets.items():
                ends = field.window.lower[mode] + targets[jump.factors.get(mode, np.ones(len(targets))) != 0]
                lower[mode], upper[mode] = min(lower[mode], ends.min()), max(upper[mode], ends.max())
        window = checked_window(layout, lower, upper)
        return cls(window, transfer_operator(jumps_on(window), window).to_operator(), tol)

    def forward(self, field: Field, fades: bool) -> Field:
        moved = self._apply(self.operator, field).balanced()
        return rounded_faded(moved, self.tol) if fades else moved.rounded(self.tol)

    def backward(self, message: Field) -> Field:
        return self._apply(self.operator.T, message).rounded(self.tol / 100)

    def _apply(self, operator: TTOperator, field: Field) -> Field:
        field = field.moved(self.window).unweighted()
        return Field.of(self.window, (operator @ TensorTrain(field.cores)).cores).scaled(field.log_scale)
