"""The value of a formula on arrays of floats."""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Mapping
from functools import lru_cache, reduce
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula.functions import FUNCTIONS
from cmeframework.model.formula.parser import parse
from cmeframework.model.formula.printer import fraction, is_negated
from cmeframework.model.formula.tree import (
    CACHE_SIZE,
    TIME_KEY,
    Call,
    as_float,
    names,
    number,
)

Formula: TypeAlias = str | float | Expr
_Compiled: TypeAlias = Callable[[Mapping[str, np.ndarray]], Any]


def as_tree(formula: Formula, declared: Container[str] = ()) -> Expr:
    """The tree of a formula given as text, a number or a tree."""
    if isinstance(formula, Expr):
        return formula
    if isinstance(formula, str):
        return parse(formula, declared)
    if isinstance(formula, Real):
        return number(float(formula))
    raise ModelError(f"A formula is text such as 'k * A', or a number, not {formula!r}.")


def evaluate(expr: Expr, values: Mapping[str, Any], time: Any = 0.0) -> np.ndarray:
    """The value of a tree in floating point; conditions give 0 or 1.

    The result has the shape to which the values that the tree uses broadcast. It is NaN or infinite,
    without a warning, where the formula is undefined.
    """
    arrays = {name: np.asarray(values[name], dtype=float) for name in names(expr)}
    arrays[TIME_KEY] = np.asarray(time, dtype=float)
    with np.errstate(all="ignore"):
        result = _compile(expr)(arrays)
    return np.array(result) if expr.is_Symbol else np.asarray(result)


@lru_cache(maxsize=CACHE_SIZE)
def _compile(expr: Expr) -> _Compiled:
    if expr.is_Symbol:
        return operator.itemgetter(expr.name)
    if expr.is_Number:
        value = np.float64(as_float(expr))
        return lambda arrays: value
    if isinstance(expr, Call):
        compute, operands = FUNCTIONS[expr.name].compute, [_compile(x) for x in expr.operands]
        return lambda arrays: compute(*[operand(arrays) for operand in operands])
    if expr.is_Add:
        return _folded(operator.add, expr.args)
    if expr.is_Pow and not expr.exp.is_negative:
        return _folded(operator.pow, expr.args)
    if expr.is_Mul or expr.is_Pow:
        return _quotient(expr)
    raise ModelError(f"Cannot evaluate {expr}: give the formula as text.")


def _folded(binary: Callable[[Any, Any], Any], operands: Any) -> _Compiled:
    parts = [_compile(operand) for operand in operands]
    if len(parts) == 1:
        return parts[0]
    return lambda arrays: reduce(binary, [part(arrays) for part in parts])


def _quotient(expr: Expr) -> _Compiled:
    """Divides, because multiplying by the inverse would make floor(49 * (1/49)) zero."""
    above, below = fraction(expr)
    top = _folded(operator.mul, [number(-1), *above] if is_negated(expr) else above)
    if not below:
        return top
    bottom = _folded(operator.mul, below)
    return lambda arrays: top(arrays) / bottom(arrays)
