"""Expression trees: their nodes, and builders that keep them real and of bounded cost.

A tree holds numbers, symbols, sympy's `Add`, `Mul` and `Pow` (with a small whole exponent), and `Call` for
everything else. sympy's own functions are left out: they go complex, rewrite conditions slowly, and work out
9^9^9 exactly. A condition is a number here, 0 or 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr
from sympy.core.symbol import Str

from cmeframework.model.formula.functions import CONDITIONS, FUNCTIONS

TIME_KEY = "<time>"  # not an identifier, so no species or parameter has this name
TIME = sympy.Symbol(TIME_KEY, real=True)
ZERO, ONE = sympy.S.Zero, sympy.S.One
LARGEST_EXACT = 2**53
CACHE_SIZE = 2**16  # holds the formulas of thousands of reactions
_LARGEST_EXPONENT = 64  # exact arithmetic on larger powers can take any time


class Call(Expr):
    """One of `FUNCTIONS`, applied to operands. Whatever constant operands decide is worked out at once."""

    __slots__ = ()
    is_commutative = True

    def __new__(cls, name: Str, *operands: Expr) -> Expr:  # type: ignore[misc]
        if all(operand.is_Number for operand in operands):
            with np.errstate(all="ignore"):
                return number(FUNCTIONS[name.name].compute(*(np.float64(as_float(x)) for x in operands)))
        if name.name == "piecewise":
            operands = _open_branches(operands)
            if len(set(operands[::2])) == 1:
                return operands[0]
            if len(operands) == 3 and operands[::2] == (ONE, ZERO):
                return truth(operands[1])
        elif name.name in ("and", "or"):
            decisive = name.name == "or"
            if any(x.is_Number and bool(as_float(x)) == decisive for x in operands):
                return ONE if decisive else ZERO
            operands = tuple(x for x in operands if not x.is_Number)
            if len(operands) == 1:
                return truth(operands[0])
        return Expr.__new__(cls, name, *operands)

    @property
    def name(self) -> str:
        return self.args[0].name

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[1:]

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        return f"{self.name}({', '.join(map(printer.doprint, self.operands))})"


def _open_branches(operands: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """The operands of a piecewise formula without the branches that constant conditions rule out."""
    kept: list[Expr] = []
    for value, condition in zip(operands[:-1:2], operands[1::2], strict=True):
        if not condition.is_Number:
            kept += [value, condition]
        elif as_float(condition):
            return (*kept, value)
    return (*kept, operands[-1])


def symbol(name: str) -> sympy.Symbol:
    """The symbol of a species or parameter."""
    return sympy.Symbol(name, real=True)


def number(value: float) -> Expr:
    """A number as a tree; whole numbers stay exact."""
    value = float(value)
    if value.is_integer() and abs(value) <= LARGEST_EXACT:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def as_float(value: Expr) -> float:
    """A number of a tree in floating point, infinite where it overflows."""
    try:
        return value.p / value.q if value.is_Rational else float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def call(name: str, *operands: Expr) -> Expr:
    """A function of `FUNCTIONS` applied to operands. A piecewise formula without a default gets NaN."""
    if name == "pow":
        return power(*operands)
    if name == "piecewise" and len(operands) % 2 == 0:
        operands = (*operands, sympy.nan)
    return Call(Str(name), *operands)


def power(base: Expr, exponent: Expr) -> Expr:
    """base^exponent."""
    whole = exponent.is_Number and as_float(exponent).is_integer()
    if not whole or abs(as_float(exponent)) > _LARGEST_EXPONENT:
        return Call(Str("pow"), base, exponent)
    degree = int(exponent)
    coefficient, rest = base.as_coeff_Mul()
    if coefficient.is_Rational and coefficient.p:
        bits = max(coefficient.p.bit_length(), coefficient.q.bit_length())
        if bits * abs(degree) <= _LARGEST_EXPONENT:
            return sympy.Pow(base, degree)
    return Call(Str("pow"), coefficient, exponent) * sympy.Pow(rest, degree)


def inverse(expr: Expr) -> Expr:
    """1 / expr."""
    return power(expr, -ONE)


def is_call(expr: Expr, *functions: str) -> bool:
    return isinstance(expr, Call) and expr.name in functions


def truth(expr: Expr) -> Expr:
    """1 where `expr` is not zero, else 0."""
    return expr if is_call(expr, *CONDITIONS) else call("ne", expr, ZERO)


def operands_of(expr: Expr) -> tuple[Expr, ...]:
    return expr.operands if isinstance(expr, Call) else expr.args


def rebuild(expr: Expr, operands: tuple[Expr, ...]) -> Expr:
    """The node `expr` with other operands."""
    if isinstance(expr, Call):
        return call(expr.name, *operands)
    return power(*operands) if expr.is_Pow else expr.func(*operands)


def nodes(expr: Expr) -> Iterator[Expr]:
    """Each distinct subtree once."""
    seen, waiting = {expr}, [expr]
    while waiting:
        node = waiting.pop()
        yield node
        fresh = [operand for operand in dict.fromkeys(operands_of(node)) if operand not in seen]
        seen.update(fresh)
        waiting += fresh


@lru_cache(maxsize=CACHE_SIZE)
def keys(expr: Expr) -> frozenset[str]:
    """The names in a tree, with `TIME_KEY` for time."""
    if expr.is_Symbol:
        return frozenset((expr.name,))
    return frozenset().union(*map(keys, operands_of(expr)))


def names(expr: Expr) -> frozenset[str]:
    """The species and parameters in a tree; time is not among them."""
    return keys(expr) - {TIME_KEY}


def has_time(expr: Expr) -> bool:
    return TIME_KEY in keys(expr)


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """Replace names (or `TIME_KEY`) by trees, all at once."""
    return transform(
        expr,
        applies=lambda node: any(key in replacements for key in keys(node)),
        change=lambda node: replacements[node.name] if node.is_Symbol else None,
    )


def transform(expr: Expr, applies: Callable[[Expr], bool], change: Callable[[Expr], Expr | None]) -> Expr:
    """Rewrite from the root down, within the subtrees where `applies`. `change` gives None to descend."""
    done: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in done:
            changed = change(node) if applies(node) else node
            if changed is None:
                changed = rebuild(node, tuple(map(visit, operands_of(node)))) if node.args else node
            done[node] = changed
        return done[node]

    return visit(expr)


@lru_cache(maxsize=CACHE_SIZE)
def extent(expr: Expr) -> tuple[int, int]:
    """The depth of a tree and the number of its nodes, with shared subtrees counted at each use."""
    parts = [extent(operand) for operand in operands_of(expr)]
    return 1 + max((depth for depth, _ in parts), default=0), 1 + sum(size for _, size in parts)
