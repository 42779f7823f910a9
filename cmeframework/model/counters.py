"""Counters: the number of firings of some reactions since the counts were last recorded.

A counter is one more species, after the others. It starts at 0, the counted reactions make it, and it goes
back to 0 after each record. Nothing that moves the counts may read it, so the restart changes nothing else.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from cmeframework.errors import ModelError, suggestion
from cmeframework.model.reaction import Reaction

Counted: TypeAlias = str | Iterable[str]


def counted_reactions(counter: str, wanted: Counted, reactions: Sequence[Reaction]) -> tuple[str, ...]:
    """The names that a counter lists, checked."""
    listed = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ModelError(f"Counter {counter!r} needs a reaction's name, or a list of names, not {wanted!r}.")
    for name in listed:
        if not reactions_named(name, reactions):
            known = [reaction.name or reaction.equation for reaction in reactions]
            raise ModelError(
                f"Counter {counter!r} counts {name!r}, which is no reaction. {suggestion(name, known)}"
            )
    return tuple(dict.fromkeys(listed))


def reactions_named(name: str, reactions: Sequence[Reaction]) -> list[int]:
    """The positions of the reactions with this name, or else with this equation."""
    equation = "".join(name.split())
    return [k for k, x in enumerate(reactions) if x.name == name] or [
        k for k, x in enumerate(reactions) if "".join(x.equation.split()) == equation
    ]


def counter_changes(counters: Mapping[str, Sequence[str]], reactions: Sequence[Reaction]) -> np.ndarray:
    """Reactions × counters: 1 where a firing is counted."""
    changes = np.zeros((len(reactions), len(counters)), dtype=np.int64)
    for column, names in enumerate(counters.values()):
        changes[[k for name in names for k in reactions_named(name, reactions)], column] = 1
    return changes


def restart_along(counts: np.ndarray, counters: int) -> None:
    """In place, from totals since time 0 to firings since the row before, in (..., times, species)."""
    if counters:
        counts[..., -counters:] = np.diff(counts[..., -counters:], axis=-2, prepend=0)


def at_fewer_times(counts: np.ndarray, positions: np.ndarray, counters: int) -> np.ndarray:
    """The rows `positions` of one path (times × species), as if no others had been recorded."""
    if not counters:
        return counts[positions]
    totals = counts.copy()
    totals[:, -counters:] = counts[:, -counters:].cumsum(axis=0)
    distinct, rows = np.unique(positions, return_inverse=True)
    kept = totals[distinct]
    restart_along(kept, counters)
    return kept[rows]
