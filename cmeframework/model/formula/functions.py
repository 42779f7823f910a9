"""The functions that formulas may call, and what each computes on arrays of floats."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    compute: Callable[..., Any]
    arity: int | None = 1  # None: one operand or more


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: np.asarray(test(*operands), dtype=float)


def _over_all(binary: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: reduce(binary, operands)


def _piecewise(*operands: Any) -> Any:
    result = operands[-1]
    for value, condition in zip(operands[-3::-2], operands[-2::-2], strict=True):
        result = np.where(condition != 0, value, result)
    return result


def _factorial(operand: Any) -> Any:
    from scipy.special import gamma

    return gamma(operand + 1)


COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
CONDITIONS = frozenset({*COMPARISONS, "and", "or", "not"})

FUNCTIONS: dict[str, Function] = {
    "lt": Function(_as_number(np.less), 2),
    "le": Function(_as_number(np.less_equal), 2),
    "gt": Function(_as_number(np.greater), 2),
    "ge": Function(_as_number(np.greater_equal), 2),
    "eq": Function(_as_number(np.equal), 2),
    "ne": Function(_as_number(np.not_equal), 2),
    "and": Function(_as_number(_over_all(np.logical_and)), None),
    "or": Function(_as_number(_over_all(np.logical_or)), None),
    "not": Function(_as_number(np.logical_not)),
    "piecewise": Function(_piecewise, None),  # value, condition, ..., default
    "pow": Function(np.power, 2),
    "min": Function(_over_all(np.minimum), None),
    "max": Function(_over_all(np.maximum), None),
    "rem": Function(np.fmod, 2),
    "quotient": Function(lambda a, b: np.trunc(np.divide(a, b)), 2),
    "abs": Function(np.abs),
    "floor": Function(np.floor),
    "ceil": Function(np.ceil),
    "factorial": Function(_factorial),
    "exp": Function(np.exp),
    "ln": Function(np.log),
    "log10": Function(np.log10),
    **{name: Function(getattr(np, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": Function(getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
