"""A quantity that follows a table over time, as a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from sympy import Expr

from cmeframework.arguments import checked_choice
from cmeframework.errors import ModelError
from cmeframework.model.definition import finite, known_tree
from cmeframework.model.formula.tree import TIME, call, number


def table_formula(name: str, table: Any, between: str, declared: Mapping[str, str]) -> Expr:
    """The first value holds before the table's first time, and the last after its last."""
    checked_choice("between", between, ("steps", "linear"))
    if not hasattr(table, "items") or getattr(table, "ndim", 1) != 1 or not len(table):
        raise ModelError(f"The table of {name!r} must map times to values, as a dict or a Series does.")
    rows = sorted(
        ((finite(f"A time in the table of {name!r}", time), value) for time, value in table.items()),
        key=lambda row: row[0],
    )
    times = [time for time, _ in rows]
    if repeated := [early for early, late in pairwise(times) if early == late]:
        raise ModelError(f"The table of {name!r} has two rows for time {repeated[0]:g}. Keep one.")
    values = [
        known_tree(f"The value of {name!r} at time {time:g}", value, declared)
        if isinstance(value, str)
        else number(finite(f"The value of {name!r} at time {time:g}", value))
        for time, value in rows
    ]
    if between == "steps":
        return _by_halves(times[1:], values)
    lines = [
        (values[k] * (number(end) - TIME) + values[k + 1] * (TIME - number(start))) / number(end - start)
        for k, (start, end) in enumerate(pairwise(times))
    ]
    return _by_halves(times, [values[0], *lines, values[-1]])


def _by_halves(changes: Sequence[float], pieces: Sequence[Expr]) -> Expr:
    """A balanced tree of conditions, so that a long table is neither deep nor slow to resolve."""
    if not changes:
        return pieces[0]
    half = len(changes) // 2
    early, late = (
        _by_halves(changes[:half], pieces[: half + 1]),
        _by_halves(changes[half + 1 :], pieces[half + 1 :]),
    )
    return early if early == late else call("piecewise", early, call("lt", TIME, number(changes[half])), late)
