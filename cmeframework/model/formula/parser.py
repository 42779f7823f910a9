"""Formula text to a tree. The text is only ever tokenised, never run."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Container
from itertools import pairwise

import sympy
from sympy import Expr

from cmeframework.errors import ModelError, suggestion
from cmeframework.model.formula.functions import COMPARISONS, CONDITIONS, FUNCTIONS
from cmeframework.model.formula.limits import (
    MAX_FORMULA_CHARACTERS,
    MAX_FORMULA_DEPTH,
    TOO_DEEP,
    TOO_WORDY,
    within_limits,
)
from cmeframework.model.formula.tree import (
    ONE,
    TIME,
    ZERO,
    as_float,
    call,
    inverse,
    nodes,
    number,
    power,
    symbol,
    transform,
)

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|&&|\|\||\S")
_OPERAND_START = re.compile(rf"[-+!(]$|\.?[0-9]|{NAME}")
_BUILT_IN = {"time": TIME, "pi": number(math.pi), "true": ONE, "false": ZERO}
_COMPARISON_OF = {sign: name for name, sign in COMPARISONS.items()}
_ALIASES = {"log": "ln", "ceiling": "ceil", "power": "pow", "Min": "min", "Max": "max", "Abs": "abs"}
_END = ""

# How tightly each operator binds.
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER = range(6)
_LEVEL = {
    **dict.fromkeys(("or", "||", "|"), _OR),
    **dict.fromkeys(("and", "&&", "&"), _AND),
    **dict.fromkeys(_COMPARISON_OF, _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", _PRODUCT),
    **dict.fromkeys(("^", "**"), _POWER),
}
_SHORTHANDS: dict[str, tuple[int, Callable[..., Expr]]] = {
    "time": (0, lambda: TIME),
    "sqrt": (1, lambda x: power(x, number(0.5))),
    "round": (1, lambda x: call("floor", x + number(0.5))),
    "log2": (1, lambda x: call("ln", x) / math.log(2)),
}


def parse(text: str, declared: Container[str] = ()) -> Expr:
    """The tree of a formula.

    `time`, `pi`, `true` and `false` have their usual meaning unless they are among the `declared` names;
    `time()` is always the time.
    """
    try:
        if len(text) > MAX_FORMULA_CHARACTERS:
            raise ModelError(TOO_WORDY)
        parser = _Parser(text, declared)
        expr = parser.expression(_OR)
        parser.expect(_END)
        return _in_range(within_limits(expr))
    except ModelError as error:
        shown = text if len(text) <= 200 else f"{text[:200]}..."
        raise ModelError(f"Cannot read the formula {shown!r}: {error}") from None


def _in_range(expr: Expr) -> Expr:
    """The tree, with floats for exact numbers that have more digits than a float's range."""
    long = {x: number(as_float(x)) for x in nodes(expr) if x.is_Rational and max(abs(x.p), x.q) >> 1023}
    return transform(expr, lambda _: True, long.get) if long else expr


class _Parser:
    def __init__(self, text: str, declared: Container[str]) -> None:
        self.tokens = [_END, *reversed(_TOKEN.findall(text))]
        self.declared = declared
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def expect(self, token: str) -> None:
        if self.next != token:
            raise self.unexpected(repr(token) if token else "an operator such as *")
        self.tokens.pop()

    def unexpected(self, wanted: str) -> ModelError:
        found = repr(self.next) if self.next else "the end"
        hint = " Compare with '=='." if self.next == "=" else ""
        return ModelError(f"expected {wanted} but found {found}.{hint}")

    def expression(self, loosest: int) -> Expr:
        self.depth += 1
        if self.depth > 2 * MAX_FORMULA_DEPTH:
            raise ModelError(TOO_DEEP)
        left = self.operand()
        while (level := _LEVEL.get(self.next, -1)) >= loosest:
            signs, operands = [], [left]
            while _LEVEL.get(self.next) == level:
                signs.append(self.tokens.pop())
                operands.append(self.expression(min(level + 1, _POWER)))
            left = _join(level, signs, operands)
        self.depth -= 1
        return left

    def operand_follows(self) -> bool:
        return bool(_OPERAND_START.match(self.next))

    def operand(self) -> Expr:
        if not self.operand_follows():
            raise self.unexpected("a number, a name or '('")
        token = self.tokens.pop()
        if token in ("+", "-"):
            operand = self.expression(_POWER)
            return -operand if token == "-" else operand
        if token == "!" or (token == "not" and token not in self.declared and self.operand_follows()):
            return call("not", self.expression(_COMPARISON))
        if token == "(":
            inner = self.expression(_OR)
            self.expect(")")
            return inner
        if token[0] in "0123456789.":
            return number(float(token))
        if self.next == "(":
            return _apply(token, self.arguments())
        return _BUILT_IN[token] if token in _BUILT_IN and token not in self.declared else symbol(token)

    def arguments(self) -> list[Expr]:
        self.expect("(")
        arguments = [] if self.next == ")" else [self.expression(_OR)]
        while self.next == ",":
            self.tokens.pop()
            arguments.append(self.expression(_OR))
        self.expect(")")
        return arguments


def _join(level: int, signs: list[str], operands: list[Expr]) -> Expr:
    """Operands joined by operators that all bind equally."""
    first, rest = operands[0], list(zip(signs, operands[1:], strict=True))
    if level == _SUM:
        return sympy.Add(first, *(x if sign == "+" else -x for sign, x in rest))
    if level == _PRODUCT:
        return sympy.Mul(first, *(x if sign == "*" else inverse(x) for sign, x in rest))
    if level == _POWER:
        return power(*operands)
    if level == _COMPARISON:
        links = zip(signs, pairwise(operands), strict=True)
        return call("and", *(call(_COMPARISON_OF[sign], *pair) for sign, pair in links))
    return call("and" if level == _AND else "or", *operands)


def _apply(written: str, arguments: list[Expr]) -> Expr:
    name = _ALIASES.get(written, written)
    if name not in FUNCTIONS and name not in _SHORTHANDS:
        known = [*(FUNCTIONS.keys() - CONDITIONS), *_SHORTHANDS]
        raise ModelError(
            f"there is no function {name!r} (a product needs *). {suggestion(name, sorted(known))}"
        )
    arity = _SHORTHANDS[name][0] if name in _SHORTHANDS else FUNCTIONS[name].arity
    if len(arguments) != arity and (arity is not None or not arguments):
        wanted = "at least 1" if arity is None else arity
        raise ModelError(f"{written} takes {wanted} argument(s), not {len(arguments)}.")
    return _SHORTHANDS[name][1](*arguments) if name in _SHORTHANDS else call(name, *arguments)
