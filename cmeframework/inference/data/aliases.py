"""Experiments in which a parameter takes the value of another one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cmeframework.errors import ModelError
from cmeframework.solve.start import Stationary

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table

Conditions = Mapping[str, float | str]


def within(tables: Sequence[Table], initial: Any, parameters: Conditions) -> list[Table]:
    """The tables under an outer experiment's conditions, which yield to their own.

    A name that stands for a known value becomes that value, and any other the last name of its chain.
    """
    merged = [
        replace(
            table,
            initial=initial if table.initial is None else table.initial,
            parameters={**parameters, **table.parameters},
        )
        for table in tables
    ]
    lent = frozenset().union(*(table.lent.union(borrowed(table).values()) for table in merged))
    return [_resolved(table, lent) for table in merged]


def borrowed(table: Table) -> dict[str, str]:
    """The names whose values the table's parameters and its start take, by words for who takes each."""
    before = table.initial.parameters if isinstance(table.initial, Stationary) else {}
    takers = {**table.parameters, **{f"{name} before time 0": value for name, value in before.items()}}
    return {taker: value for taker, value in takers.items() if isinstance(value, str)}


def _resolved(table: Table, lent: frozenset[str]) -> Table:
    def last(value: float | str) -> float | str:
        chain: list[str] = []
        while isinstance(value, str) and table.parameters.get(value, value) != value:
            if value in chain:
                raise ModelError(f"An experiment's {' and '.join(chain)} take each other's values. Set one.")
            chain.append(value)
            value = table.parameters[value]
        return value

    initial = table.initial
    if isinstance(initial, Stationary):
        initial = Stationary({name: last(value) for name, value in initial.parameters.items()})
    parameters = {name: last(value) for name, value in table.parameters.items() if value != name}
    return replace(table, initial=initial, parameters=parameters, lent=lent)
