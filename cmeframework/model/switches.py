"""The times at which formulas jump or bend, and the smooth formulas that hold in between.

Most conditions on time compare straight lines, so the next switch follows from a value and a slope.
Marching from switch to switch also covers nested and periodic forms such as `rem(time, 24) < 12`.
Steps on other curves are left to `crossings`.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping
from copy import copy
from functools import lru_cache

from sympy import Expr

from cmeframework.errors import TooLargeError
from cmeframework.model.crossings import crossings
from cmeframework.model.formula import evaluate
from cmeframework.model.formula.functions import COMPARISONS, CONDITIONS, FUNCTIONS
from cmeframework.model.formula.tree import (
    CACHE_SIZE,
    TIME,
    call,
    has_time,
    is_call,
    names,
    nodes,
    number,
    operands_of,
    transform,
)

# Periodic formulas switch for ever. This many switches are listed at once, and more when a solve gets there.
_FIRST_SWITCHES = 2000
_MOST_SWITCHES = 500_000  # each restarts the steps, so more would take hours
_STEPS = (*CONDITIONS, "floor", "ceil", "quotient")
_BENDS = ("abs", "min", "max", "rem")
_JUMPS = (*COMPARISONS, "floor", "ceil", "quotient", "rem")
# A search that spends its cells on fewer switches than this has bounds too loose to get anywhere.
_FEWEST_CROSSINGS = 8
# A formula is sampled at this share of an interval: no round one, where a curve might touch its threshold.
_INSIDE = (3 - 5**0.5) / 2
SAME_TIME = 1e-12  # times that differ by this share or less differ by round-off, even after 10,000 additions

_Line = tuple[float, float]  # the value at time 0, and the slope


@lru_cache(maxsize=CACHE_SIZE)
def _degree(expr: Expr) -> int:
    """Between its switches a formula is constant in time (0), a straight line (1), or neither (2)."""
    if not has_time(expr):
        return 0
    if expr == TIME:
        return 1
    if is_call(expr, *COMPARISONS) and _wave(expr):
        return 0
    degrees = [_degree(operand) for operand in operands_of(expr)]
    if max(degrees) in (0, 2):
        return max(degrees)
    if is_call(expr, "rem", "quotient") and degrees[1]:
        return 2
    if is_call(expr, "and", "or", "not") or (is_call(expr, "piecewise") and any(degrees[1::2])):
        return 2
    if is_call(expr, *_STEPS):
        return 0
    if expr.is_Add or is_call(expr, "piecewise", *_BENDS):
        return 1
    return min(sum(degrees), 2) if expr.is_Mul else 2


def _wave(comparison: Expr) -> tuple[Expr, Expr] | None:
    """For a comparison of the form a sin(line) + b < c: the sine or cosine, and the level that it crosses."""
    left, right = comparison.operands
    timed = (
        [term for term in (left - right).as_ordered_terms() if has_time(term)]
        if _has_wave(comparison)
        else []
    )
    if len(timed) != 1:
        return None
    amplitude, wave = timed[0].as_independent(TIME, as_Add=False)
    if is_call(wave, "sin", "cos") and _degree(wave.operands[0]) == 1:
        return wave, (timed[0] - left + right) / amplitude
    return None


def _has_wave(expr: Expr) -> bool:
    return any(is_call(node, "sin", "cos") for node in nodes(expr))


def _steps_of(node: Expr) -> list[Expr]:
    """Formulas that are constant but for the times at which `node` jumps."""
    if is_call(node, "eq", "ne"):
        return [call("lt", *node.operands), call("gt", *node.operands)]
    return [call("quotient", *node.operands) if is_call(node, "rem") else node]


class Switches:
    """The switches of some formulas, at given values of the parameters.

    Attributes
    ----------
    times
        The switches after time 0, in order. None is missing before `horizon`; `until` lists later ones.
    parameters
        The parameters that move a switch.
    curved
        Steps on curves of time, such as `exp(-time) < 0.5`, whose switches are found numerically.
    untracked
        Steps in time whose times are not known, such as `time > A`.
    """

    def __init__(self, formulas: Iterable[Expr], values: Mapping[str, float]) -> None:
        self._values = values
        self._crossings: dict[Expr, tuple[list[float], float]] = {}  # the latest search for each curved step
        timed = (node for expr in formulas if has_time(expr) for node in nodes(expr) if has_time(node))
        corners = list(dict.fromkeys(node for node in timed if is_call(node, *_STEPS, *_BENDS)))
        self._straight = dict.fromkeys(x for x in corners if _degree(x) < 2 and names(x) <= values.keys())
        others = [x for x in corners if x not in self._straight and is_call(x, *_JUMPS)]
        self.curved = [x for x in others if names(x) <= values.keys() and self._can_be_found(x)]
        self.untracked = [x for x in others if x not in self.curved]
        self._tracked = {*self._straight, *self.curved}
        self.parameters = frozenset().union(*map(names, self._tracked))
        self._waves = {x: _wave(x) for x in self._straight if is_call(x, *COMPARISONS)}
        self._constants: dict[Expr, _Line] = {}
        self.times, self.horizon = self._listed = self._march(0.0)

    def until(self, end: float) -> tuple[float, ...]:
        """The switches in order: all up to a finite `end`, the first after it, and perhaps more."""
        times, horizon = self._listed
        while horizon <= end < math.inf:
            if len(times) * end / horizon > _MOST_SWITCHES and len(times) > 4 * _FIRST_SWITCHES:
                raise TooLargeError(
                    f"The rates switch some {len(times) * end / horizon:.1g} times before time {end:g}, too "
                    "often to follow. Use an earlier time, or replace the periodic input by its average."
                )
            more, horizon = copy(self)._march(horizon)  # on a copy, since other threads may be marching
            self._listed = (times := times + more), horizon
        return times

    def resolve(self, expr: Expr, start: float, end: float) -> Expr:
        """`expr` on an interval with no switch inside, without the conditions on time."""
        inside = start + _INSIDE * (end - start if end < math.inf else start + 1)
        if end > self.horizon and self._switches_within(start, end):
            return expr

        def smooth(node: Expr) -> Expr | None:
            if node not in self._tracked:
                return None
            if is_call(node, *_STEPS):
                return number(self._at(node, inside))
            first, *others = node.operands
            if node.name == "rem":
                branch = first - others[0] * number(self._at(call("quotient", *node.operands), inside))
            else:
                choices = (first, -first) if node.name == "abs" else node.operands
                branch = (min if node.name == "min" else max)(choices, key=lambda x: self._at(x, inside))
            return transform(branch, has_time, smooth)

        return transform(expr, has_time, smooth)

    def _switches_within(self, start: float, end: float) -> bool:
        times = self.until(start)
        return bisect_right(times, start) < bisect_left(times, end)

    def _at(self, expr: Expr, time: float) -> float:
        return float(evaluate(expr, self._values, time))

    def _march(self, start: float) -> tuple[tuple[float, ...], float]:
        """The next switches after `start`, and the time up to which they are complete."""
        straight, horizon = self._march_lines(start)
        found = list(straight)
        for step in self.curved:
            if self._crossings[step][1] <= start:
                self._crossings = {**self._crossings, step: crossings(_steps_of(step), self._values, start)}
            found += self._crossings[step][0]
            horizon = min(horizon, self._crossings[step][1])
        times = [start]
        for time in sorted(found):
            if times[-1] * (1 + SAME_TIME) < time <= horizon or time == horizon:
                times.append(time)
        return tuple(times[1:]), horizon

    def _can_be_found(self, step: Expr) -> bool:
        times, horizon = self._crossings[step] = crossings(_steps_of(step), self._values, 0.0)
        return horizon == math.inf or len(times) >= _FEWEST_CROSSINGS

    def _march_lines(self, start: float) -> tuple[tuple[float, ...], float]:
        times = [start]
        while len(times) <= _FIRST_SWITCHES:
            self._now = times[-1] + SAME_TIME * (times[-1] or 1e-100)
            self._lines: dict[Expr, _Line] = {}
            self._next = math.inf
            for node in self._straight:
                self._line(node)
            if self._next == math.inf:
                return tuple(times[1:]), math.inf
            times.append(self._next)
        return tuple(times[1:]), times[-1]

    def _line(self, expr: Expr) -> _Line:
        """The straight line that `expr` follows just now. Notes in `_next` where it may leave it."""
        if expr == TIME:
            return 0.0, 1.0
        known = self._lines if has_time(expr) else self._constants
        if expr not in known:
            known[expr] = self._timed_line(expr) if has_time(expr) else (self._at(expr, 0), 0.0)
        return known[expr]

    def _timed_line(self, expr: Expr) -> _Line:
        if wave := self._waves.get(expr):
            return self._wave_line(expr, *wave)
        lines = [self._line(operand) for operand in operands_of(expr)]
        if expr.is_Add:
            return sum(offset for offset, _ in lines), sum(slope for _, slope in lines)
        if expr.is_Mul:
            offset, slope = 1.0, 0.0
            for a, b in lines:
                offset, slope = offset * a, offset * b + slope * a
            return offset, slope
        if not any(slope for _, slope in lines):
            return self._at(expr, self._now), 0.0
        if expr.name == "piecewise":
            branches = zip(lines[:-1:2], lines[1::2], strict=True)
            return next((line for line, (holds, _) in branches if holds), lines[-1])
        if expr.name in ("floor", "ceil", "quotient", "rem"):
            return self._stair_line(expr.name, lines)
        if expr.name == "abs":
            lines.append((-lines[0][0], -lines[0][1]))
        a, b = (min if expr.name == "min" else max)(lines, key=lambda x: (x[0] + x[1] * self._now, x[1]))
        for c, d in lines:
            if b != d:
                self._note((c - a) / (b - d))
        if expr.name in COMPARISONS:
            (a, b), (c, d) = lines
            return float(FUNCTIONS[expr.name].compute((a - c) + (b - d) * self._now, 0.0)), 0.0
        return a, b

    def _stair_line(self, name: str, lines: list[_Line]) -> _Line:
        (offset, slope), width = lines[0], lines[1][0] if len(lines) > 1 else 1.0
        height = (offset + slope * self._now) / width if width else math.nan
        if not math.isfinite(height) or not slope:
            return math.nan, 0.0
        below = math.floor(height) if slope / width > 0 else math.ceil(height) - 1
        for step in (below, below + 1):
            self._note((step * width - offset) / slope)
        level = below + (name == "ceil" or (name != "floor" and below < 0))
        return (offset - level * width, slope) if name == "rem" else (float(level), 0.0)

    def _wave_line(self, comparison: Expr, wave: Expr, level: Expr) -> _Line:
        (phase, speed), height = self._line(wave.operands[0]), self._line(level)[0]
        if speed and abs(height) <= 1 and math.isfinite(phase + speed):
            phase -= math.pi / 2 if wave.name == "sin" else 0
            period = 2 * math.pi / abs(speed)
            for angle in (math.acos(height), -math.acos(height)):
                first = (angle - phase) / speed
                if abs(first) < SAME_TIME * period:
                    first = 0.0
                self._note(first + period * (math.floor((self._now - first) / period) + 1))
        inside = (self._now + self._next) / 2 if self._next < math.inf else self._now
        return self._at(comparison, inside), 0.0

    def _note(self, time: float) -> None:
        if self._now < time < self._next:
            self._next = time
