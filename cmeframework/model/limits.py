"""Limits on what is read, each far above any real model, so that a wrong file is refused quickly."""

from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.tree import extent

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 100_000_000
MAX_XML_DEPTH = 1_000
MAX_FORMULA_DEPTH = 100
MAX_FORMULA_NODES = 100_000
MAX_MASS_ACTION_ORDER = 100

TOO_DEEP = f"a formula is nested more than {MAX_FORMULA_DEPTH} levels deep; write it more simply"
TOO_LONG = f"a formula has more than {MAX_FORMULA_NODES:,} terms once written out; write it more simply"


def within_limits(expr: Expr) -> Expr:
    """`expr` itself, unless it is too deep or too long."""
    depth, size = extent(expr)
    if depth > MAX_FORMULA_DEPTH:
        raise ModelError(TOO_DEEP)
    if size > MAX_FORMULA_NODES:
        raise ModelError(TOO_LONG)
    return expr
