"""A formula as a sum of products of factors that each depend on as few names as possible."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import sympy
from sympy import Expr

from cmeframework.model.formula.functions import CONDITIONS
from cmeframework.model.formula.printer import is_negated
from cmeframework.model.formula.tree import (
    CACHE_SIZE,
    ONE,
    TIME_KEY,
    ZERO,
    as_float,
    call,
    is_call,
    keys,
    nodes,
    operands_of,
    truth,
)
from cmeframework.model.readonly import ReadOnlyDict

__all__ = ["TIME_KEY", "Term", "separate"]

# A product of sums is multiplied out only up to this many terms; past it, a sum stays one factor.
MAX_TERMS = 128
_ALWAYS_FINITE = (
    *CONDITIONS,
    "piecewise",
    "min",
    "max",
    "abs",
    "floor",
    "ceil",
    "sin",
    "cos",
    "tanh",
    "atan",
)

_Product = tuple[Expr, ...]


@dataclass(frozen=True)
class Term:
    """A coefficient times factors, each under the sorted names that it depends on. No name is in two keys."""

    coefficient: float
    factors: Mapping[tuple[str, ...], Expr]


@lru_cache(maxsize=CACHE_SIZE)
def separate(expr: Expr) -> tuple[Term, ...]:
    """The terms whose sum is `expr`; none for zero. Time appears in keys as `TIME_KEY`."""
    terms = map(_term, _products(expr))
    return tuple(term for term in terms if term.coefficient != 0)


def _term(product: _Product) -> Term:
    coefficient = 1.0
    groups: dict[frozenset[str], list[Expr]] = {}
    for factor in product:
        if factor.is_Number:
            coefficient *= as_float(factor)
            continue
        touched = [key for key in groups if key & keys(factor)]
        members = [member for key in touched for member in groups.pop(key)]
        groups[keys(factor).union(*touched)] = [*members, factor]
    factors = {tuple(sorted(key)): sympy.Mul(*members) for key, members in groups.items()}
    return Term(coefficient, ReadOnlyDict(sorted(factors.items())))


def _products(expr: Expr) -> list[_Product]:
    if expr.is_Mul:
        return _multiplied(expr.args)
    if len(keys(expr)) <= 1:
        return [(expr,)]
    if expr.is_Add:
        return _added(expr)
    if expr.is_Pow and expr.exp.is_positive and expr.exp < MAX_TERMS:
        base = _products(expr.base)
        if len(base) ** int(expr.exp) <= MAX_TERMS and not any(map(_is_coupled, base)):
            return _multiplied([expr.base] * int(expr.exp))
    if is_call(expr, "and"):
        return _multiplied(map(truth, expr.operands))
    if is_call(expr, "not") and is_call(expr.operands[0], "or"):
        return _multiplied(call("not", operand) for operand in expr.operands[0].operands)
    if is_call(expr, "piecewise"):
        return _branches(expr)
    if is_call(expr, "exp"):
        return [_exponentials(expr.operands[0])]
    return [(expr,)]


def _is_coupled(product: _Product) -> bool:
    return any(len(keys(factor)) > 1 for factor in product)


def _added(expr: Expr) -> list[_Product]:
    """Summands of the same single name stay together, and a constant joins the first of them."""
    single: dict[frozenset[str], list[Expr]] = {}
    products: list[_Product] = []
    constant, rest = expr.as_coeff_Add()
    for summand in sympy.Add.make_args(rest):
        if len(keys(summand)) == 1:
            single.setdefault(keys(summand), []).append(summand)
        else:
            products += _products(summand)
    if constant != 0:
        single.setdefault(next(iter(single), frozenset()), []).append(constant)
    return [*((sympy.Add(*summands),) for summands in single.values()), *products]


def _multiplied(factors: Iterable[Expr]) -> list[_Product]:
    choices = [(factor, _products(factor)) for factor in factors]
    coupled = [keys(factor) for factor, parts in choices if len(parts) == 1 and _is_coupled(parts[0])]
    result: list[_Product] = [()]
    for factor, parts in choices:
        pointless = len(parts) > 1 and any(keys(factor) <= key for key in coupled)
        if pointless or (len(result) > 1 and len(result) * len(parts) > MAX_TERMS):
            parts = [(factor,)]
        result = [left + right for left in result for right in parts]
    return result


def _branches(expr: Expr) -> list[_Product]:
    """Each value times its condition. A factor that may be undefined elsewhere stays under the condition."""
    operands = (*operands_of(expr), ONE)
    products: list[_Product] = []
    earlier: list[Expr] = []
    for value, condition in zip(operands[::2], operands[1::2], strict=True):
        chosen = call("and", condition, *earlier)
        earlier.append(call("not", condition))
        for product in _products(value) if value != 0 else ():
            finite = tuple(factor for factor in product if _is_finite(factor))
            if risky := [factor for factor in product if not _is_finite(factor)]:
                products.append((*finite, call("piecewise", sympy.Mul(*risky), chosen, ZERO)))
            else:
                products += [finite + indicator for indicator in _products(chosen)]
        if len(products) > MAX_TERMS:
            return [(expr,)]
    return products


def _is_finite(expr: Expr) -> bool:
    return all(
        node.is_Symbol
        or node.is_Add
        or node.is_Mul
        or (node.is_Number and node.is_finite)
        or (node.is_Pow and node.exp.is_positive)
        or is_call(node, *_ALWAYS_FINITE)
        for node in nodes(expr)
    )


def _exponentials(exponent: Expr) -> _Product:
    """exp(a + b) as exp(a) exp(b), unless the signs differ: exp(A) exp(-B) overflows before exp(A - B)."""
    summands = sympy.Add.make_args(exponent)
    if len({is_negated(summand) for summand in summands}) > 1:
        summands = (exponent,)
    return tuple(call("exp", summand) for summand in summands)
