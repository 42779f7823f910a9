"""Questions about a formula's sign, answered by evaluating it at a fixed spread of states and times."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np
from sympy import Expr

from cmeframework.model.formula import evaluate
from cmeframework.model.formula.printer import is_negated
from cmeframework.model.formula.tree import CACHE_SIZE, TIME_KEY, is_call, names, nodes
from cmeframework.model.propensities import round_off

_POINTS = 512  # a region that holds 1% of the spread is missed once in 170 times
_KEEP_SIGN = (
    "piecewise",
    "pow",
    "exp",
    "min",
    "max",
    "abs",
    "floor",
    "ceil",
    "lt",
    "le",
    "gt",
    "ge",
    "and",
    "or",
)


@lru_cache(maxsize=CACHE_SIZE // 16)
def _spread(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Counts that are mostly small, and factors from 1e-4 to 1e4. Both depend on the name alone."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    counts = np.where(
        rng.random(_POINTS) < 0.6, rng.integers(5, size=_POINTS), 10 ** rng.uniform(0, 6, _POINTS)
    )
    return np.floor(counts), 10 ** rng.uniform(-4, 4, _POINTS)


class Probe:
    """Evaluates formulas of `species`, of time, and of the names in `values`."""

    def __init__(self, species: Collection[str], values: Mapping[str, float]) -> None:
        self.species, self._values = frozenset(species), values
        self._times = np.append(0, _spread(TIME_KEY)[1][1:] * 100)

    def _scope(self, expr: Expr, any_parameters: bool) -> dict[str, np.ndarray | float]:
        def points(name: str) -> np.ndarray | float:
            if name in self.species:
                return _spread(name)[0]
            return (self._values[name] or 1) * _spread(name)[1] if any_parameters else self._values[name]

        return {name: points(name) for name in names(expr)}

    def may_be_negative(self, expr: Expr, any_parameters: bool = False) -> bool:
        """Whether `expr` is negative somewhere; with `any_parameters`, for some sizes of the parameters."""
        if all(self._keeps_sign(node) for node in nodes(expr)):
            return False
        scope = self._scope(expr, any_parameters)
        return bool((evaluate(expr, scope, self._times) < -round_off(expr, scope, self._times)).any())

    def _keeps_sign(self, node: Expr) -> bool:
        if node.is_Symbol:
            return self._values.get(node.name, 0) >= 0
        return (
            not is_negated(node)
            if node.is_Number
            else node.is_Add or node.is_Mul or node.is_Pow or is_call(node, *_KEEP_SIGN)
        )

    def fires_at(self, rate: Expr, species: str, count: int | np.ndarray) -> bool:
        """Whether `rate` is positive somewhere with that count of one species."""
        scope = self._scope(rate, any_parameters=False) | {species: np.asarray(count)[..., None]}
        values = evaluate(rate, scope, self._times)
        return bool((values > 0).any() and (values > round_off(rate, scope, self._times)).any())
