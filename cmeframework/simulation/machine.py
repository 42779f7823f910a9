"""A small register machine that evaluates formulas inside compiled loops, so no model is ever compiled."""

import math
from enum import IntEnum
from functools import partial
from typing import Any

import numba
import numpy as np

# For functions that only compiled code calls; they are cached as part of the kernel that does. They
# allocate nothing, so they can do without reference counts, which would take most of their time.
# numba watches only the file of that kernel: after changing one of them, delete __pycache__ here.
inner_kernel: Any = partial(
    numba.njit, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
)

Op = IntEnum(  # type: ignore[misc]
    "Op",
    "ADD MUL DIV SUB POW MIN MAX REM LT LE EQ SELECT ABS FLOOR CEIL TRUNC FACTORIAL EXP LN LOG10 "
    "SIN COS TAN SINH COSH TANH ASIN ACOS ATAN ASINH ACOSH ATANH",
    module=__name__,
)

# registers[target] = op(registers[a], registers[b], registers[c]); SELECT gives b if a is not 0, else c.
INSTRUCTION = np.dtype([(field, np.uint32) for field in ("op", "target", "a", "b", "c")])
# The instructions from `start` to `stop` leave a value in the register `result`.
ROUTINE = np.dtype([(field, np.uint32) for field in ("start", "stop", "result")])


@inner_kernel
def run(code: np.ndarray, routine: np.void, registers: np.ndarray) -> float:
    for line in range(routine["start"], routine["stop"]):
        step = code[line]
        a, b, c = registers[step["a"]], registers[step["b"]], registers[step["c"]]
        registers[step["target"]] = operate(step["op"], a, b, c)
    return registers[routine["result"]]


@inner_kernel(inline="always")
def operate(op: int, a: float, b: float, c: float) -> float:
    if op == Op.ADD:
        return a + b
    if op == Op.MUL:
        return a * b
    if op == Op.DIV:
        return a / b
    if op == Op.SUB:
        return a - b
    if op == Op.POW:
        return a * a if b == 2 else math.pow(a, b)
    if op == Op.MIN:
        return a if a <= b or math.isnan(a) else b
    if op == Op.MAX:
        return a if a >= b or math.isnan(a) else b
    if op == Op.REM:
        return np.fmod(a, b)
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    if op == Op.SELECT:
        return b if a != 0 else c
    return _function(op, a)


@inner_kernel
def _function(op: int, a: float) -> float:
    if op == Op.ABS:
        return abs(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.CEIL:
        return np.ceil(a)
    if op == Op.TRUNC:
        return np.trunc(a)
    if op == Op.FACTORIAL:
        return math.gamma(a + 1)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.LN:
        return math.log(a)
    if op == Op.LOG10:
        return math.log10(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ACOSH:
        return math.acosh(a)
    return math.atanh(a)
