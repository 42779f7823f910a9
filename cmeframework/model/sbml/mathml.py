"""libsbml's formula trees as ours."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from itertools import pairwise

import libsbml
import numpy as np
import sympy
from sympy import Expr

from cmeframework.errors import ModelError, suggestion
from cmeframework.model.formula.limits import MAX_FORMULA_DEPTH, TOO_DEEP, LimitError, within_limits
from cmeframework.model.formula.tree import (
    ONE,
    TIME,
    ZERO,
    call,
    inverse,
    number,
    power,
    substitute,
    symbol,
    truth,
)

_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # the value that SBML fixes
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
}
_NO_DRAWS = "Replace it by a number, or give an initial distribution to TimeIntegrator(initial=...)."
_REFUSED = {
    libsbml.AST_FUNCTION_DELAY: "it uses delay(), which needs the past. Use a chain of reactions.",
    libsbml.AST_FUNCTION_RATE_OF: "it uses rateOf(), but counts jump and have no rate. Write the rate out.",
}
_DRAWS = {value for name, value in vars(libsbml).items() if name.startswith("AST_DISTRIB_FUNCTION")}
_ANY = range(2**31)


def _root(degree: Expr, radicand: Expr) -> Expr:
    if degree.is_Integer and degree % 2:
        size = power(call("abs", radicand), inverse(degree))
        return call("piecewise", -size, call("lt", radicand, ZERO), size)
    return power(radicand, inverse(degree))


def _log(base: Expr, operand: Expr) -> Expr:
    return call("log10", operand) if base == 10 else call("ln", operand) * inverse(call("ln", base))


def _chain(comparison: str, *operands: Expr) -> Expr:
    return call("and", ONE, *(call(comparison, *pair) for pair in pairwise(operands)))


def _operators() -> Iterator[tuple[str, range | tuple[int, ...], Callable[..., Expr]]]:
    """libsbml's name of each node type, the numbers of operands that it takes, and its builder."""
    yield "TIMES", _ANY, sympy.Mul
    yield "MINUS", (1,), operator.neg
    yield "DIVIDE", (2,), lambda a, b: a * inverse(b)
    yield "POWER", (2,), power
    yield "FUNCTION_POWER", (2,), power
    yield "FUNCTION_ROOT", (1, 2), lambda *x: _root(x[0] if len(x) == 2 else number(2), x[-1])
    yield "FUNCTION_LOG", (1, 2), lambda *x: _log(x[0] if len(x) == 2 else number(10), x[-1])
    yield "FUNCTION_CEILING", (1,), partial(call, "ceil")
    yield "LOGICAL_AND", _ANY, partial(call, "and", ONE)
    yield "LOGICAL_OR", _ANY, partial(call, "or", ZERO)
    yield "LOGICAL_XOR", _ANY, lambda *x: reduce(lambda a, b: call("ne", a, b), map(truth, x)) if x else ZERO
    yield "LOGICAL_NOT", (1,), partial(call, "not")
    yield "LOGICAL_IMPLIES", (2,), lambda a, b: call("or", call("not", a), b)
    for theirs, ours in {"LT": "lt", "LEQ": "le", "GT": "gt", "GEQ": "ge", "EQ": "eq", "NEQ": "ne"}.items():
        yield f"RELATIONAL_{theirs}", _ANY, partial(_chain, ours)
    for name in ("exp", "ln", "abs", "floor", "factorial"):
        yield f"FUNCTION_{name.upper()}", (1,), partial(call, name)
    for name in ("rem", "quotient"):
        yield f"FUNCTION_{name.upper()}", (2,), partial(call, name)
    for name in ("piecewise", "min", "max"):
        yield f"FUNCTION_{name.upper()}", _ANY[1:], partial(call, name)
    reciprocals = {"sin": "CSC", "cos": "SEC", "tan": "COT", "sinh": "CSCH", "cosh": "SECH", "tanh": "COTH"}
    for name, reciprocal in reciprocals.items():
        yield f"FUNCTION_{name.upper()}", (1,), partial(call, name)
        yield f"FUNCTION_ARC{name.upper()}", (1,), partial(call, f"a{name}")
        yield f"FUNCTION_{reciprocal}", (1,), partial(lambda f, x: inverse(call(f, x)), name)
        yield f"FUNCTION_ARC{reciprocal}", (1,), partial(lambda f, x: call(f, inverse(x)), f"a{name}")


_OPERATORS = {getattr(libsbml, f"AST_{name}"): (counts, build) for name, counts, build in _operators()}


class MathReader:
    """Converts the formulas of one model, and inlines its function definitions."""

    def __init__(self, model: libsbml.Model) -> None:
        self._definitions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expr] = {}
        self._calling: list[str] = []
        self._is_level_1 = model.getLevel() == 1

    def tree(self, node: libsbml.ASTNode | None, scope: Mapping[str, Expr]) -> Expr:
        """The tree of a formula whose ids mean what `scope` says."""
        if node is None:
            raise ModelError("it has no math. Give it a formula.")
        return self._convert(node, scope, 0)

    def check_function_sizes(self) -> None:
        """Raise a `LimitError` for a function past the limits. Other faults matter only at its calls."""
        for name, definition in self._definitions.items():
            try:
                self._inline(name, [TIME] * definition.getNumArguments(), 0)
            except LimitError as error:
                raise LimitError(f"function {name!r}: {error}") from None
            except ModelError:
                continue

    def _convert(self, node: libsbml.ASTNode, scope: Mapping[str, Expr], depth: int) -> Expr:
        if depth > MAX_FORMULA_DEPTH:
            raise LimitError(TOO_DEEP)
        kind, name = node.getType(), node.getName() or ""
        # Level 1 has no constants, but libsbml takes an id such as `pi` in its text for one.
        if kind == libsbml.AST_NAME or (self._is_level_1 and kind in _CONSTANTS and name in scope):
            if name not in scope:
                hint = "Time is the csymbol, not an id." if name in ("time", "t") else suggestion(name, scope)
                raise ModelError(f"it uses {name!r}, which is not defined. {hint}")
            return scope[name]
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return _number(node)
        if kind not in (libsbml.AST_FUNCTION, libsbml.AST_PLUS) and kind not in _OPERATORS:
            raise ModelError(_REFUSED.get(kind) or _unsupported(node))
        if _is_sum(node):
            summands = (self._convert(x, scope, depth + 1) * sign for x, sign in _summands(node))
            return within_limits(sympy.Add(*summands))
        operands = [self._convert(child, scope, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return within_limits(self._inline(name, operands, depth))
        counts, build = _OPERATORS[kind]
        if len(operands) not in counts:
            raise ModelError(
                f"{name or node.getOperatorName()} cannot take {len(operands)} operands. Correct it."
            )
        return within_limits(build(*operands))

    def _inline(self, name: str, arguments: list[Expr], depth: int) -> Expr:
        definition = self._definitions.get(name)
        if definition is None:
            raise ModelError(
                f"it calls the function {name!r}, which is not defined. Define it or write it out."
            )
        annotation = definition.getAnnotationString()
        if "annotations/distribution" in annotation:
            raise ModelError(f"it draws a random number with the distribution function {name!r}. {_NO_DRAWS}")
        if "annotations/symbols" in annotation and "Derivative" in annotation:
            raise ModelError(_REFUSED[libsbml.AST_FUNCTION_RATE_OF])
        if definition.getBody() is None:
            raise ModelError(f"it calls the function {name!r}, which has no body. Give it one.")
        if len(arguments) != definition.getNumArguments():
            raise ModelError(
                f"it calls the function {name!r} with {len(arguments)} argument(s), but that takes "
                f"{definition.getNumArguments()}. Correct the call."
            )
        if name not in self._bodies:
            self._bodies[name] = self._body(definition, depth)
        return substitute(self._bodies[name], {f"@{index}": value for index, value in enumerate(arguments)})

    def _body(self, definition: libsbml.FunctionDefinition, depth: int) -> Expr:
        name = definition.getId()
        if name in self._calling:
            raise ModelError(f"the function {name!r} is recursive, which SBML forbids. Write it out.")
        slots = range(definition.getNumArguments())
        scope = {definition.getArgument(index).getName() or "": symbol(f"@{index}") for index in slots}
        self._calling.append(name)
        try:
            return self._convert(definition.getBody(), scope, depth + 1)
        finally:
            self._calling.pop()


def _number(node: libsbml.ASTNode) -> Expr:
    if node.getType() == libsbml.AST_RATIONAL:
        return number(node.getNumerator()) * inverse(number(node.getDenominator()))
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libsbml's own product of mantissa and power is off in the last digit.
        return number(float(f"{np.format_float_positional(node.getMantissa())}e{node.getExponent()}"))
    return number(node.getValue())


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    return list(map(node.getChild, range(node.getNumChildren())))


def _is_sum(node: libsbml.ASTNode) -> bool:
    return node.getType() == libsbml.AST_PLUS or (
        node.getType() == libsbml.AST_MINUS and node.getNumChildren() == 2
    )


def _summands(node: libsbml.ASTNode) -> Iterator[tuple[libsbml.ASTNode, int]]:
    """The signed terms of a + b - c + ..., which libsbml holds as a chain as deep as it is long."""
    while _is_sum(node):
        if not node.getNumChildren():
            return
        sign = 1 if node.getType() == libsbml.AST_PLUS else -1
        node, *later = _children(node)
        yield from ((term, sign) for term in later)
    yield node, 1


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children of a node, or all the factors in a chain of products."""
    operands = _children(node)
    while node.getType() == libsbml.AST_TIMES and operands and operands[0].getType() == libsbml.AST_TIMES:
        operands[:1] = _children(operands[0])
    return operands


def _unsupported(node: libsbml.ASTNode) -> str:
    name = node.getName() or libsbml.formulaToL3String(node) or "an unknown operator"
    if node.getType() in _DRAWS:
        return f"it draws a random number with {name}() of the distrib package. {_NO_DRAWS}"
    return f"it uses {name!r}, which is not supported. Write it with the usual MathML operators."
