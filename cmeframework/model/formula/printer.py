"""A tree as text that `parse` reads back with the same value."""

from __future__ import annotations

import math
from collections.abc import Container

import sympy
from sympy import Expr

from cmeframework.model.formula.functions import COMPARISONS
from cmeframework.model.formula.tree import LARGEST_EXACT, TIME, Call, as_float

_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)


def formula_text(expr: Expr, declared: Container[str] = ()) -> str:
    """The text of a tree. Time is written `time()` if `time` is among the `declared` names."""
    return _Printer(declared).text(expr, _LOGIC)


def number_text(value: float) -> str:
    """The shortest text that gives the number back."""
    if math.isnan(value):
        return "(0/0)"
    if value.is_integer() and abs(value) <= LARGEST_EXACT:
        return str(int(value))
    return repr(value).replace("inf", "1e999")


def is_negated(term: Expr) -> bool:
    """Whether a term of a sum is written with a minus sign."""
    return as_float(term.as_coeff_Mul()[0]) < 0


def fraction(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """The factors of a product above and below the line, without its sign."""
    coefficient, rest = expr.as_coeff_Mul()
    size = -coefficient if is_negated(expr) else coefficient
    top, bottom = (sympy.Integer(size.p), sympy.Integer(size.q)) if size.is_Rational else (size, sympy.S.One)
    above, below = [top], []
    for factor in sympy.Mul.make_args(rest):
        if factor.is_Pow and factor.exp.is_negative:
            below.append(sympy.Pow(factor.base, -factor.exp))
        else:
            above.append(factor)
    above, below = (
        [x for x in part if not x.is_Number or as_float(x) != 1] for part in (above, [*below, bottom])
    )
    return above or [sympy.S.One], below


class _Printer:
    def __init__(self, declared: Container[str]) -> None:
        self.time = "time()" if "time" in declared else "time"

    def text(self, expr: Expr, loosest: int) -> str:
        text, level = self.bare(expr)
        return text if level >= loosest else f"({text})"

    def bare(self, expr: Expr) -> tuple[str, int]:
        if expr.is_Symbol:
            return self.time if expr == TIME else expr.name, _ATOM
        if expr.is_Number and (expr.is_Integer or not expr.is_Rational):
            return number_text(as_float(expr)), _SUM if is_negated(expr) else _ATOM
        if isinstance(expr, Call):
            return self.call(expr)
        if expr.is_Add:
            terms = sorted(expr.args, key=lambda term: (is_negated(term), term.is_Number))
            text = "".join(f" {'-' if is_negated(x) else '+'} {self.product(x)}" for x in terms)
            return text[3:] if text[1] == "+" else f"-{text[3:]}", _SUM
        if expr.is_Pow and not expr.exp.is_negative:
            return self.power(*expr.args)
        return (f"-{self.product(expr)}", _SUM) if is_negated(expr) else (self.product(expr), _PRODUCT)

    def product(self, expr: Expr) -> str:
        above, below = fraction(expr)
        # Rate constants are mostly lower case, and read best before the species.
        above.sort(key=lambda x: (not x.is_Number, not x.is_Symbol, x.is_Symbol and not x.name[0].islower()))
        texts = [self.text(x, _POWER) for x in above]
        if is_negated(expr) and above[0].is_Add:
            texts.insert(0, "1")  # a minus sign directly before a sum would be multiplied into it
        return "/".join(["*".join(texts), *(self.text(x, _POWER) for x in below)])

    def power(self, base: Expr, exponent: Expr) -> tuple[str, int]:
        return f"{self.text(base, _ATOM)}^{self.text(exponent, _ATOM)}", _POWER

    def call(self, expr: Call) -> tuple[str, int]:
        if expr.name == "pow":
            return self.power(*expr.operands)
        if expr.name in COMPARISONS:
            return f" {COMPARISONS[expr.name]} ".join(self.text(x, _SUM) for x in expr.operands), _COMPARISON
        if expr.name in ("and", "or"):
            return f" {expr.name} ".join(self.text(x, _COMPARISON) for x in expr.operands), _LOGIC
        if expr.name == "not":
            return f"(!{self.text(expr.operands[0], _ATOM)})", _ATOM
        return f"{expr.name}({', '.join(self.text(x, _LOGIC) for x in expr.operands)})", _ATOM
