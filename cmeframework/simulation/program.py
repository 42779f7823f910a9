"""A network as the flat arrays that the compiled simulator reads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from cmeframework.model import ReactionNetwork
from cmeframework.model.formula import evaluate, has_time, names, symbol
from cmeframework.model.propensities import magnitude
from cmeframework.simulation.assembler import UNIT, Assembler
from cmeframework.simulation.machine import INSTRUCTION, ROUTINE

TABLE_SIZE = 2048  # 16 kB, which stays in the fastest cache
_SMALL = 24  # up to this many reactions and species, recomputing everything beats the tree

# Most propensities have the form
#     scale (x[first] + first_shift) (x[second] + second_shift) table[offset + x[tabulated]],
# in which an unused factor reads `UNIT`. Where that is NaN, by design or past the table's end,
# the routines take over.
SHORTCUT = np.dtype(
    [(field, np.float64) for field in ("scale", "first_shift", "second_shift")]
    + [(field, np.uint32) for field in ("first", "second", "tabulated", "offset")]
)
CHANGE = np.dtype([("step", np.float64), ("species", np.uint64)])
BURST = np.dtype([("mean", np.float64), ("species", np.uint32), ("is_geometric", np.uint32)])
VALUE, MAGNITUDE, BOUND = range(3)


class Program(NamedTuple):
    """Ragged lists are flat, and row k runs from `starts[k]` to `starts[k + 1]`."""

    species: int
    is_plain: bool  # small, with a shortcut for every propensity, and without state events or bursts
    dense_changes: np.ndarray  # (reactions, species), for a plain network only
    shortcuts: np.ndarray
    table: np.ndarray
    change_starts: np.ndarray
    changes: np.ndarray
    stale_starts: np.ndarray
    stale: np.ndarray  # what to recompute after each reaction; then when time moves on; then everything
    bursts: np.ndarray  # a record for each reaction, with the mean 0 where it has none; or no records
    is_timed: np.ndarray
    code: np.ndarray
    routines: np.ndarray  # (reactions, 3): VALUE, MAGNITUDE (the scale of its round-off) and BOUND
    event_species: np.ndarray  # one entry for each assignment of each state event
    event_routines: np.ndarray  # (assignments, 2): the event's condition, and the new count


def build_program(
    network: ReactionNetwork, propensities: Sequence[Expr], burst_means: Sequence[float] = ()
) -> tuple[Program, np.ndarray]:
    """The program for these propensities and means of bursts, and its registers' first values.

    The last registers are scratch space, one for each assignment of a state event.
    """
    assembler = Assembler(network.species, network.parameters)
    routines = [
        [
            assembler.value(x),
            assembler.value(magnitude(x)),
            assembler.upper_bound(x) if has_time(x) else (0, 0, 0),
        ]
        for x in propensities
    ]
    assignments = [(event, *pair) for event in network.state_events for pair in event.assignments.items()]
    event_routines = [
        [assembler.value(event.condition), assembler.value(value)] for event, _, value in assignments
    ]

    tables = [np.ones(1)]  # the offset 0 stands for no table
    shortcuts = [
        _shortcut(expr, change, assembler.columns, network.parameters, tables)
        for expr, change in zip(propensities, network.changes, strict=True)
    ]
    changes = [[(row[column], column) for column in np.flatnonzero(row)] for row in network.changes]
    is_plain = (
        max(network.changes.shape) <= _SMALL
        and not (assignments or network.bursts)
        and not any(np.isnan(scale) for scale, *_ in shortcuts)
    )
    bursts = np.zeros(len(changes) * bool(network.bursts), dtype=BURST)
    for (reaction, burst), mean in zip(network.bursts.items(), burst_means, strict=True):
        bursts[reaction] = mean, burst.column, burst.law == "geometric"
    program = Program(
        len(network.species),
        is_plain,
        network.changes[: len(shortcuts) * is_plain].astype(float),
        np.array(shortcuts, dtype=SHORTCUT),
        np.concatenate(tables),
        *ragged(changes, CHANGE),
        *ragged(_stale_lists(network, propensities), np.dtype(np.uint32)),
        bursts,
        np.array([has_time(expr) for expr in propensities], dtype=bool),
        np.array(assembler.code, dtype=INSTRUCTION),
        np.array(routines, dtype=ROUTINE).reshape(-1, 3),
        np.array([assembler.columns[name] for _, name, _ in assignments], dtype=np.uint32),
        np.array(event_routines, dtype=ROUTINE).reshape(-1, 2),
    )
    return program, np.array(assembler.registers + [0.0] * len(assignments), dtype=float)


def ragged(rows: Sequence[Sequence[object]], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    starts = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
    return starts, np.array([item for row in rows for item in row], dtype=dtype)


def _stale_lists(network: ReactionNetwork, propensities: Sequence[Expr]) -> list[list[int]]:
    readers = defaultdict(set)
    for reaction, (expr, change) in enumerate(zip(propensities, network.changes, strict=True)):
        for name in names(expr).union(network.species[column] for column in np.flatnonzero(change < 0)):
            readers[name].add(reaction)
    after_reactions = [
        sorted(set().union(*(readers[network.species[column]] for column in np.flatnonzero(moves))))
        for moves in network.moves
    ]
    everything = list(range(len(propensities)))
    return [*after_reactions, [k for k in everything if has_time(propensities[k])], everything]


def _shortcut(
    expr: Expr,
    change: np.ndarray,
    columns: Mapping[str, int],
    parameters: Mapping[str, float],
    tables: list[np.ndarray],
) -> tuple[float, ...]:
    """A record of `SHORTCUT`. A table that it needs is appended to `tables`."""
    unit = len(columns) + UNIT
    species = list(columns)
    factors: dict[str | None, list[Expr]] = {species[column]: [] for column in np.flatnonzero(change < 0)}
    for factor in sympy.Mul.make_args(expr):
        used = names(factor) & columns.keys()
        if len(used) > 1 or has_time(factor):
            return np.nan, 0, 0, unit, unit, unit, 0
        factors.setdefault(next(iter(used), None), []).append(factor)
    scale = float(evaluate(sympy.Mul(*factors.pop(None, [])), parameters))

    linear: list[tuple[int, float]] = []
    tabulated, offset = unit, 0
    for name in filter(None, factors):
        consumed = -change[columns[name]]
        shifts = _shifts(factors[name], name, parameters)
        # Linear factors can stand alone only if they vanish wherever too few molecules are left.
        if (
            shifts is not None
            and len(linear) + len(shifts) <= 2
            and all(-k in shifts for k in range(consumed))
        ):
            linear += [(columns[name], shift) for shift in shifts]
        elif tabulated == unit:
            tabulated, offset = columns[name], sum(map(len, tables))
            tables.append(_table(sympy.Mul(*factors[name]), name, consumed, parameters))
        else:
            scale = np.nan
    (first, first_shift), (second, second_shift) = [*linear, (unit, 0), (unit, 0)][:2]
    return scale, first_shift, second_shift, first, second, tabulated, offset


def _shifts(factors: Iterable[Expr], name: str, parameters: Mapping[str, float]) -> list[float] | None:
    """If each factor is the count plus a constant, those constants."""
    rests = [factor - symbol(name) for factor in factors]
    if any(name in names(rest) for rest in rests):
        return None
    return [float(evaluate(rest, parameters)) for rest in rests]


def _table(expr: Expr, name: str, consumed: int, parameters: Mapping[str, float]) -> np.ndarray:
    counts = np.arange(TABLE_SIZE + 1)
    table = np.where(counts < consumed, 0.0, evaluate(expr, {**parameters, name: counts}))
    table[TABLE_SIZE] = np.nan
    return table
