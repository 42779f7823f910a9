"""Formulas: reading, writing and evaluating them. `tree` describes their nodes."""

from cmeframework.model.formula.evaluation import Formula, as_tree, evaluate
from cmeframework.model.formula.parser import parse
from cmeframework.model.formula.printer import formula_text
from cmeframework.model.formula.tree import TIME, TIME_KEY, Call, has_time, names, number, substitute, symbol

__all__ = [
    "TIME",
    "TIME_KEY",
    "Call",
    "Formula",
    "as_tree",
    "evaluate",
    "formula_text",
    "has_time",
    "names",
    "number",
    "parse",
    "substitute",
    "symbol",
]
