"""A net rate as a forward and a backward propensity."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import sympy
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula.printer import formula_text, is_negated
from cmeframework.model.formula.tree import ZERO, call, is_call, names
from cmeframework.model.probing import Probe

_Parts = tuple[Expr, Expr]  # forward and backward


def split(law: Expr, change: Mapping[str, int], probe: Probe) -> _Parts:
    """The two propensities of a reaction that is marked reversible. One may be zero."""
    if not probe.may_be_negative(law, any_parameters=True):
        return law, ZERO
    for forward, backward in _differences(law, probe):
        if _is_channel(forward, change, probe) and _is_channel(
            backward, {x: -n for x, n in change.items()}, probe
        ):
            return forward, backward
    if not probe.may_be_negative(law):
        return law, ZERO
    raise ModelError(
        f"it is reversible, but its law {formula_text(law)[:200]} does not split into a forward and a "
        "backward rate that each vanish without what they consume. Write it as two irreversible reactions, "
        'or mark it reversible="false" if it only runs forwards.'
    )


def _is_channel(rate: Expr, change: Mapping[str, int], probe: Probe) -> bool:
    consumed = (name for name, step in change.items() if step < 0)
    return not probe.may_be_negative(rate) and not any(probe.fires_at(rate, name, 0) for name in consumed)


def _differences(expr: Expr, probe: Probe) -> Iterator[_Parts]:
    """Ways to write `expr` as forward - backward, those that expand least first."""
    if is_negated(expr):
        yield from ((backward, forward) for forward, backward in _differences(-expr, probe))
        yield ZERO, -expr
    elif expr.is_Add and not _is_coefficient(expr, probe):
        if negated := [term for term in expr.args if is_negated(term)]:
            yield sympy.Add(*(x for x in expr.args if not is_negated(x))), sympy.Add(*(-x for x in negated))
        forwards, backwards = zip(*(_first_difference(term, probe) for term in expr.args), strict=True)
        if any(part != 0 for part in backwards):
            yield sympy.Add(*forwards), sympy.Add(*backwards)
    elif expr.is_Mul:
        for index, factor in enumerate(expr.args):
            others = expr.args[:index] + expr.args[index + 1 :]
            for forward, backward in _differences(factor, probe):
                yield sympy.Mul(forward, *others), sympy.Mul(backward, *others)
    elif is_call(expr, "piecewise"):
        forward, backward = list(expr.operands), list(expr.operands)
        for index in range(0, len(forward), 2):
            forward[index], backward[index] = _first_difference(forward[index], probe)
        yield call("piecewise", *forward), call("piecewise", *backward)


def _first_difference(expr: Expr, probe: Probe) -> _Parts:
    if not probe.may_be_negative(expr, any_parameters=True):
        return expr, ZERO
    return next(_differences(expr, probe), (expr, ZERO))


def _is_coefficient(difference: Expr, probe: Probe) -> bool:
    """Whether a sum is a share such as 1 - p, and so no difference of two rates."""
    is_share = difference.as_coeff_Add()[0] == 1 and names(difference).isdisjoint(probe.species)
    return is_share and not probe.may_be_negative(difference)
