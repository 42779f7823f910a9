"""Bounds on a formula over stretches of time, by interval arithmetic.

Each node maps the ranges of its operands to a range that holds all its values (Moore, Interval Analysis,
1966). The bounds are loose where time occurs more than once, and tighten as the stretch shrinks.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.model.formula.evaluation import evaluate
from cmeframework.model.formula.functions import FUNCTIONS
from cmeframework.model.formula.tree import TIME, has_time, operands_of

Range = tuple[Any, Any]  # the least and the greatest value, as arrays

_MONOTONE = ("floor", "ceil", "exp", "ln", "log10", "sinh", "tanh", "asin", "acos", "atan", "asinh", "acosh")


def bounds(expr: Expr, values: Mapping[str, Any], starts: np.ndarray, ends: np.ndarray) -> Range:
    """The range of `expr` from each start to its end; infinite where nothing is known."""
    known: dict[Expr, Range] = {TIME: (starts, ends)}

    def visit(node: Expr) -> Range:
        if node not in known:
            if has_time(node):
                low, high = _range(node, [visit(operand) for operand in operands_of(node)])
                undefined = np.isnan(low) | np.isnan(high)
                known[node] = np.where(undefined, -np.inf, low), np.where(undefined, np.inf, high)
            else:
                known[node] = (evaluate(node, values),) * 2
        return known[node]

    with np.errstate(all="ignore"):
        return visit(expr)


def _range(node: Expr, operands: list[Range]) -> Range:
    if node.is_Add:
        return sum(low for low, _ in operands), sum(high for _, high in operands)
    if node.is_Mul:
        return reduce(_product, operands)
    name = "pow" if node.is_Pow else node.name
    (low, high), compute = operands[0], FUNCTIONS[name].compute
    match name:
        case "pow":
            return _power(*operands)
        case "min" | "max":
            return compute(*(x for x, _ in operands)), compute(*(x for _, x in operands))
        case "abs" | "cosh":
            return _hull(*map(compute, _size(operands[0])))
        case "sin" | "cos":
            return _cosine(low - np.pi / 2, high - np.pi / 2) if name == "sin" else _cosine(low, high)
        case "lt" | "le" | "gt" | "ge":
            return _hull(compute(low, operands[1][1]), compute(high, operands[1][0]))
        case "and" | "or" | "not":
            sizes = [_size(operand) for operand in operands]
            return _hull(compute(*(x for x, _ in sizes)), compute(*(x for _, x in sizes)))
        case "eq" | "ne":
            gap = _size((low - operands[1][1], high - operands[1][0]))
            return _hull(*(compute(x, 0.0) for x in gap))
        case "piecewise":
            return _piecewise(operands)
        case "quotient" | "rem":
            least, most = map(np.trunc, _product(operands[0], _power(operands[1], (-1.0, -1.0))))
            if name == "quotient":
                return least, most
            taken, width = _product((least, most), operands[1]), _size(operands[1])[1]
            return np.maximum(low - taken[1], -width * (low < 0)), np.minimum(high - taken[0], width)
    return _hull(compute(low), compute(high)) if name in _MONOTONE else (-np.inf, np.inf)


def _hull(*values: Any) -> Range:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _size(operand: Range) -> Range:
    low, high = operand
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _product(first: Range, second: Range) -> Range:
    return _hull(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a in first for b in second))


def _power(base: Range, exponent: Range) -> Range:
    """Monotone in either operand, but for a base that passes through 0."""
    low, high = _hull(*(np.power(a, b) for a in base for b in exponent))
    passes = (base[0] < 0) & (base[1] >= 0)
    unknown = (passes & (exponent[0] < 0)) | ((base[0] < 0) & (exponent[0] != exponent[1]))
    return np.where(unknown, np.nan, np.where(passes, np.minimum(low, 0.0), low)), high


def _cosine(low: np.ndarray, high: np.ndarray) -> Range:
    def reaches(angle: float) -> np.ndarray:
        return np.floor((high - angle) / (2 * np.pi)) >= (low - angle) / (2 * np.pi)

    least, most = _hull(np.cos(low), np.cos(high))
    return np.where(reaches(np.pi), -1.0, least), np.where(reaches(0.0), 1.0, most)


def _piecewise(operands: list[Range]) -> Range:
    low, high = operands[-1]
    for (least, most), condition in zip(operands[-3::-2], operands[-2::-2], strict=True):
        surely, perhaps = (size > 0 for size in _size(condition))
        low = np.where(surely, least, np.where(perhaps, np.minimum(low, least), low))
        high = np.where(surely, most, np.where(perhaps, np.maximum(high, most), high))
    return low, high
