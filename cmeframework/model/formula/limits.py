"""Limits on formulas, each far above any real model, so that a wrong one is refused quickly."""

from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula.tree import extent

MAX_FORMULA_DEPTH = 100
MAX_FORMULA_NODES = 100_000
MAX_FORMULA_CHARACTERS = 1_000_000

TOO_DEEP = f"a formula is nested deeper than the limit of {MAX_FORMULA_DEPTH} levels. Write it more simply."
TOO_LONG = f"a formula, written out, is longer than the limit of {MAX_FORMULA_NODES:,} nodes. Shorten it."
TOO_WORDY = f"a formula is longer than the limit of {MAX_FORMULA_CHARACTERS:,} characters. Shorten it."


class LimitError(ModelError):
    """A fault that is unsafe or pointless to read past."""


def within_limits(expr: Expr) -> Expr:
    """`expr` itself, unless it is too deep or too long."""
    depth, size = extent(expr)
    if depth > MAX_FORMULA_DEPTH:
        raise LimitError(TOO_DEEP)
    if size > MAX_FORMULA_NODES:
        raise LimitError(TOO_LONG)
    return expr
