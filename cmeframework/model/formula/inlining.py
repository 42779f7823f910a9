"""Definitions that use one another, written out in dependency order."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping

from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula.limits import within_limits
from cmeframework.model.formula.tree import keys, substitute


class CycleError(ModelError):
    """Some definitions need their own values."""

    cycle: list[str]


def inlined(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
    """Each formula in the names that `formulas` does not define."""
    uses = {name: sorted(x for x in keys(formula) if x in formulas) for name, formula in formulas.items()}
    result: dict[str, Expr] = {}
    try:
        for name in graphlib.TopologicalSorter(uses).static_order():
            result[name] = within_limits(substitute(formulas[name], result))
    except graphlib.CycleError as found:
        error = CycleError(f"The definitions of {' -> '.join(found.args[1])} form a cycle. Break it.")
        error.cycle = found.args[1]
        raise error from None
    return result
