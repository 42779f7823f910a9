"""From formulas to instructions of the register machine: for their values, and for bounds over time.

Bounds come from interval arithmetic, which is spelt out here in ordinary instructions. Each bound either
holds or is NaN, and all of them tighten as the window of time shrinks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from sympy import Expr

from cmeframework.model.formula import TIME, Call, evaluate, has_time, names
from cmeframework.model.formula.printer import fraction, is_negated
from cmeframework.simulation.machine import Op

# The registers start with the counts. These three follow, at these distances from the last count.
UNIT, NOW, WINDOW_END = range(3)

_LEAST_FACTORIAL = 0.885  # just under the minimum of gamma(x + 1) for x > -1


class Span(NamedTuple):
    """The registers of a lower and an upper bound: the same one for an exact value."""

    low: int
    high: int


class Assembler:
    """Collects the routines of one network, and the first values of their registers."""

    def __init__(self, species: Sequence[str], parameters: Mapping[str, float]) -> None:
        self.columns = {name: column for column, name in enumerate(species)}
        self.parameters = parameters
        self.registers = [0.0] * len(species) + [1.0, 0.0, 0.0]
        self.code: list[tuple[int, ...]] = []
        self._constants: dict[str, int] = {}
        self._known: dict[Expr, Span] = {}

    def value(self, expr: Expr) -> tuple[int, int, int]:
        """The routine of a formula at the time in `NOW`."""
        return self._routine(expr, NOW)

    def upper_bound(self, expr: Expr) -> tuple[int, int, int]:
        """The routine of a bound on a formula, for all times from `NOW` to `WINDOW_END`."""
        return self._routine(expr, WINDOW_END)

    def _routine(self, expr: Expr, latest: int) -> tuple[int, int, int]:
        start = len(self.code)
        self._known = {TIME: Span(len(self.columns) + NOW, len(self.columns) + latest)}
        result = self._span(expr).high
        return start, len(self.code), result

    def _emit(self, op: Op, a: int, b: int = 0, c: int = 0) -> int:
        self.code.append((op, len(self.registers), a, b, c))
        self.registers.append(0.0)
        return len(self.registers) - 1

    def _constant(self, value: float) -> int:
        key = float(value).hex()
        if key not in self._constants:
            self._constants[key] = len(self.registers)
            self.registers.append(value)
        return self._constants[key]

    def _exactly(self, value: float) -> Span:
        return Span(self._constant(value), self._constant(value))

    def _span(self, expr: Expr) -> Span:
        if expr not in self._known:
            self._known[expr] = self._translate(expr)
        return self._known[expr]

    def _translate(self, expr: Expr) -> Span:
        if not has_time(expr) and names(expr).isdisjoint(self.columns):
            return self._exactly(float(evaluate(expr, self.parameters)))
        if expr.is_Symbol:
            return Span(self.columns[expr.name], self.columns[expr.name])
        if isinstance(expr, Call):
            return self._call(expr.name, [self._span(operand) for operand in expr.operands])
        if expr.is_Add or (expr.is_Pow and not expr.exp.is_negative):
            return self._fold(Op.ADD if expr.is_Add else Op.POW, [self._span(x) for x in expr.args])
        above, below = ([self._span(factor) for factor in part] for part in fraction(expr))
        top = self._fold(Op.MUL, [self._exactly(-1), *above] if is_negated(expr) else above)
        return self._apply(Op.DIV, top, self._fold(Op.MUL, below)) if below else top

    def _call(self, name: str, operands: list[Span]) -> Span:
        match name:
            case "gt" | "ge":
                return self._apply(Op.LT if name == "gt" else Op.LE, *operands[::-1])
            case "ne":
                return self._not(self._apply(Op.EQ, *operands))
            case "not":
                return self._not(*operands)
            case "and" | "or":
                return self._fold(Op.MIN if name == "and" else Op.MAX, [*map(self._truth, operands)])
            case "min" | "max":
                return self._fold(Op[name.upper()], operands)
            case "quotient":
                return self._apply(Op.TRUNC, self._apply(Op.DIV, *operands))
            case "piecewise":
                result = operands[-1]
                for value, condition in zip(operands[-3::-2], operands[-2::-2], strict=True):
                    result = self._apply(Op.SELECT, self._truth(condition), value, result)
                return result
        return self._apply(Op[name.upper()], *operands)

    def _not(self, operand: Span) -> Span:
        return self._apply(Op.EQ, operand, self._exactly(0))

    def _truth(self, operand: Span) -> Span:
        return self._apply(Op.SUB, self._exactly(1), self._not(operand))

    def _fold(self, op: Op, operands: Sequence[Span]) -> Span:
        return reduce(lambda a, b: self._apply(op, a, b), operands)

    def _apply(self, op: Op, *operands: Span) -> Span:
        if all(low == high for low, high in operands):
            register = self._emit(op, *(low for low, _ in operands))
            return Span(register, register)
        if op == Op.SELECT:
            return self._bound_choice(*operands)
        return self._bound_unary(op, *operands) if len(operands) == 1 else self._bound_binary(op, *operands)

    def _bound_choice(self, condition: Span, first: Span, second: Span) -> Span:
        hull = self._emit(Op.MIN, first.low, second.low), self._emit(Op.MAX, first.high, second.high)
        return Span(
            *(
                self._emit(Op.SELECT, condition.low, a, self._emit(Op.SELECT, condition.high, either, b))
                for a, b, either in zip(first, second, hull, strict=True)
            )
        )

    def _bound_unary(self, op: Op, x: Span) -> Span:
        emit, constant = self._emit, self._constant
        at_low, at_high = emit(op, x.low), emit(op, x.high)
        width = emit(Op.SUB, x.high, x.low)
        match op:
            case Op.ACOS:
                return Span(at_high, at_low)
            case Op.ABS | Op.COSH:
                return self._hull([at_low, at_high, emit(op, self._nearest_to_zero(x))])
            case Op.SIN | Op.COS:  # they stray from a chord by at most width² / 8
                sag = emit(Op.MUL, emit(Op.MUL, width, width), constant(1 / 8))
                low, high = self._hull([at_low, at_high])
                low, high = emit(Op.SUB, low, sag), emit(Op.ADD, high, sag)
                return Span(emit(Op.MAX, low, constant(-1)), emit(Op.MIN, high, constant(1)))
            case Op.TAN:
                no_pole = emit(Op.MIN, emit(Op.LT, width, constant(3)), emit(Op.LE, at_low, at_high))
                return self._only_if(no_pole, Span(at_low, at_high))
            case Op.FACTORIAL:  # convex, and rising from 0.5 on
                low = emit(Op.SELECT, emit(Op.LT, x.low, constant(0.5)), constant(_LEAST_FACTORIAL), at_low)
                return self._only_if(
                    emit(Op.LT, constant(-1), x.low), Span(low, emit(Op.MAX, at_low, at_high))
                )
        return Span(at_low, at_high)

    def _bound_binary(self, op: Op, x: Span, y: Span) -> Span:
        emit, zero, one = self._emit, self._constant(0), self._constant(1)
        match op:
            case Op.ADD | Op.MIN | Op.MAX:
                return Span(emit(op, x.low, y.low), emit(op, x.high, y.high))
            case Op.SUB:
                return Span(emit(op, x.low, y.high), emit(op, x.high, y.low))
            case Op.LT | Op.LE:  # a NaN fails both tests, and so leaves the answer open
                never = emit(Op.LE if op == Op.LT else Op.LT, y.high, x.low)
                return Span(emit(op, x.high, y.low), emit(Op.SUB, one, never))
            case Op.EQ:
                return self._apply(Op.MIN, self._apply(Op.LE, x, y), self._apply(Op.LE, y, x))
            case Op.DIV:
                y = Span(emit(Op.ADD, y.low, zero), y.high)  # turns -0 into 0
                one_sign = emit(Op.MAX, emit(Op.LE, zero, y.low), emit(Op.LT, y.high, zero))
                return self._only_if(one_sign, self._corners(op, x, y))
            case Op.POW:
                fixed = emit(Op.EQ, y.low, y.high)
                no_pole = emit(Op.MAX, emit(Op.LE, zero, y.low), emit(Op.LT, x.high, zero))
                safe = emit(Op.MAX, emit(Op.LE, zero, x.low), emit(Op.MIN, fixed, no_pole))
                return self._only_if(safe, self._corners(op, [*x, self._nearest_to_zero(x)], y))
            case Op.REM:
                turns = self._apply(Op.TRUNC, self._apply(Op.DIV, x, y))
                reach = self._apply(Op.ABS, y).high
                anywhere = Span(emit(Op.SUB, zero, reach), reach)
                no_jump = emit(Op.EQ, *turns)
                return self._bound_choice(Span(no_jump, no_jump), self._corners(op, x, y), anywhere)
        return self._corners(op, x, y)

    def _corners(self, op: Op, xs: Sequence[int], ys: Sequence[int]) -> Span:
        return self._hull([self._emit(op, x, y) for x in dict.fromkeys(xs) for y in dict.fromkeys(ys)])

    def _hull(self, registers: Sequence[int]) -> Span:
        low = high = registers[0]
        for register in registers[1:]:
            low, high = self._emit(Op.MIN, low, register), self._emit(Op.MAX, high, register)
        return Span(low, high)

    def _nearest_to_zero(self, x: Span) -> int:
        return self._emit(Op.MIN, self._emit(Op.MAX, x.low, self._constant(0)), x.high)

    def _only_if(self, condition: int, span: Span) -> Span:
        return Span(*(self._emit(Op.SELECT, condition, bound, self._constant(math.nan)) for bound in span))
