"""A network as the arrays that the simulator of blocks reads, with parameters that are given later.

Whatever depends on parameters alone gets a register, so one program serves every point of a fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sympy import Expr, Mul

from cmeframework.model.formula import evaluate, has_time, names
from cmeframework.model.propensities import magnitude
from cmeframework.simulation.assembler import Assembler, Span
from cmeframework.simulation.machine import INSTRUCTION, ROUTINE, Op
from cmeframework.simulation.program import CHANGE, ragged

if TYPE_CHECKING:
    from cmeframework.spaces import StateSpace

GEOMETRIC, POISSON = 1, 2

# A reaction can fire only while sign × count >= least.
GUARD = np.dtype([("sign", np.float64), ("least", np.float64), ("species", np.uint64)])
BURST = np.dtype([(field, np.uint32) for field in ("law", "species", "mean")])  # `mean` is a register


class LaneProgram(NamedTuple):
    """Ragged lists are flat, and row k runs from `starts[k]` to `starts[k + 1]`."""

    species: int
    code: np.ndarray
    leading: int  # so many instructions give every propensity, or its bound if it depends on time
    rates: np.ndarray  # the registers in which they leave those
    routines: np.ndarray  # (reactions, 2): a propensity's value, and the scale of its round-off
    is_timed: np.ndarray
    guard_starts: np.ndarray
    guards: np.ndarray
    change_starts: np.ndarray
    changes: np.ndarray
    bursts: np.ndarray  # the law 0 stands for none
    walls: np.ndarray  # a path that fails one of these guards has left an absorbing box
    event_species: np.ndarray  # one entry for each assignment of each state event
    event_routines: np.ndarray  # (assignments, 2): the event's condition, and the new count


class LaneModel:
    """The `program` for some propensities of a space's network, and its registers at any parameters."""

    def __init__(self, space: StateSpace, propensities: Sequence[Expr]) -> None:
        self._network = network = space.network
        self._assembler = assembler = OpenAssembler(network.species)
        leading = [assembler.upper_bound(x) if has_time(x) else assembler.value(x) for x in propensities]
        leading_length = len(assembler.code)
        routines = [[assembler.value(x), assembler.value(magnitude(x))] for x in propensities]
        assignments = [(event, *pair) for event in network.state_events for pair in event.assignments.items()]
        events = [[assembler.value(x.condition), assembler.value(value)] for x, _, value in assignments]
        bursts = np.zeros(len(propensities), dtype=BURST)
        for reaction, burst in network.bursts.items():
            law = GEOMETRIC if burst.law == "geometric" else POISSON
            bursts[reaction] = law, burst.column, assembler.value(burst.mean)[2]

        tops = {assembler.columns[name]: size - 1 for name, size in space.sizes.items()}
        reflecting = tops if space.boundary == "reflecting" else {}
        guards = [
            [(1, -row[k], k) for k in np.flatnonzero(row < 0)]
            + [(-1, row[k] - top, k) for k, top in reflecting.items() if row[k] > 0]
            for row in network.changes
        ]
        self.program = LaneProgram(
            len(network.species),
            np.array(assembler.code, dtype=INSTRUCTION),
            leading_length,
            np.array([result for _, _, result in leading], dtype=np.uint32),
            np.array(routines, dtype=ROUTINE).reshape(-1, 2),
            np.array([has_time(x) for x in propensities], dtype=bool),
            *ragged(guards, GUARD),
            *ragged([[(row[k], k) for k in np.flatnonzero(row)] for row in network.changes], CHANGE),
            bursts,
            np.array([(-1, -top, k) for k, top in tops.items()], dtype=GUARD),
            np.array([assembler.columns[name] for _, name, _ in assignments], dtype=np.uint32),
            np.array(events, dtype=ROUTINE).reshape(-1, 2),
        )

    def registers(self, values: Mapping[str, Any], points: int) -> np.ndarray:
        """Their first values (points, registers), where `values` override the network's parameters."""
        return self._assembler.registers_at({**self._network.parameters, **values}, points)


class OpenAssembler(Assembler):
    """Leaves a register open for each formula of parameters."""

    def __init__(self, species: Sequence[str]) -> None:
        super().__init__(species, {})
        self.open: dict[Expr, int] = {}

    def registers_at(self, values: Mapping[str, Any], points: int) -> np.ndarray:
        """The first values of the registers, as (points, registers)."""
        registers = np.tile(np.array(self.registers, dtype=float), (points, 1))
        for expr, register in self.open.items():
            registers[:, register] = evaluate(expr, values)
        return registers

    def _is_constant(self, expr: Expr) -> bool:
        return not has_time(expr) and names(expr).isdisjoint(self.columns)

    def _translate(self, expr: Expr) -> Span:
        if self._is_constant(expr) and names(expr):
            if expr not in self.open:
                self.open[expr] = len(self.registers)
                self.registers.append(np.nan)
            return Span(self.open[expr], self.open[expr])
        constants = [x for x in Mul.make_args(expr) if self._is_constant(x)]
        varying = [x for x in Mul.make_args(expr) if not self._is_constant(x)]
        if len(constants) > 1 and varying:
            return self._apply(Op.MUL, self._span(Mul(*constants)), self._span(Mul(*varying)))
        return super()._translate(expr)
