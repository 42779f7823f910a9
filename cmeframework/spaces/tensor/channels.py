"""Reactions and events on a window, as sums of jumps whose rates are products over the modes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
import sympy

from cmeframework.errors import TooLargeError
from cmeframework.model import formula
from cmeframework.model.formula.separation import TIME_KEY, separate
from cmeframework.spaces.tensor.window import Function, Window, approximate
from cmeframework.tt import TensorTrain

TIME_MODE = -1
"""The key of a product's factor of time."""

Factors = Mapping[int, np.ndarray]
Product = tuple[float, Factors]

_MOST_PRODUCTS = 5000  # each adds to the rank of the generator
_ROUND_OFF = 1e-12  # of the largest rate: thousands of roundings of a double


@dataclass(frozen=True, eq=False)
class Channel:
    """Moves index j of each mode in `targets` to targets[mode][j], which may lie outside the window.

    Its rate is `coefficient` times a factor for each mode in `factors`.
    """

    coefficient: float
    factors: Factors
    targets: Mapping[int, np.ndarray]


def multiplied(first: Factors, second: Factors) -> dict[int, np.ndarray]:
    return {mode: np.multiply(first.get(mode, 1.0), second.get(mode, 1.0)) for mode in {*first, *second}}


def _times(first: Iterable[Product], second: Iterable[Product]) -> list[Product]:
    return [(a * b, multiplied(left, right)) for (a, left), (b, right) in product(first, second)]


def _product(coefficient: float, sums: Iterable[list[Product]]) -> list[Product]:
    constant: list[Product] = [(coefficient, {})]
    return reduce(_times, sums, constant)


class ReactionRate:
    """One propensity on a window and at some instants, as a sum of products.

    Where the formula is negative or has no value, `products` is zero and `faults` is positive. A window
    has corners that the process never reaches, so a fault is an error only if probability gets there.
    """

    def __init__(self, window: Window, times: np.ndarray, reaction: int, propensity: sympy.Expr) -> None:
        self._window, self._times = window, times
        network = window.layout.network
        self._label = network.reactions[reaction].label
        change = network.changes[reaction]
        self._consumed = {network.species[i]: -int(change[i]) for i in np.flatnonzero(change < 0)}
        self.products: list[Product] = []
        self.faults: list[Product] = []

        terms = [
            (term.coefficient, [self._signed(names, factor) for names, factor in term.factors.items()], term)
            for term in separate(propensity)
        ]
        signs = [np.sign(coefficient) * prod(sign for sign, _ in parts) for coefficient, parts, _ in terms]
        if all(sign >= 0 for sign in signs):
            for coefficient, parts, _ in terms:
                self.products += _product(coefficient, (products for _, products in parts))
        elif len(terms) == 1 and np.isnan(signs[0]):
            coefficient, parts, term = terms[0]
            doubtful = [
                f for f, (sign, _) in zip(term.factors.values(), parts, strict=True) if np.isnan(sign)
            ]
            sound = [(sign, products) for sign, products in parts if not np.isnan(sign)]
            sign = int(np.sign(coefficient) * prod(sign for sign, _ in sound))
            rest = _product(sign * coefficient, (products for _, products in sound))
            self._add_checked(sign * sympy.Mul(*doubtful), rest)
        else:
            self._add_checked(propensity, [(1.0, {})])

        guards: list[Product] = [(1.0, {})]
        for name in self._consumed:
            guards = _times(guards, self._products((name,), partial(self._is_possible, names=(name,))))
        self.products, self.faults = _times(self.products, guards), _times(self.faults, guards)

    def _signed(self, names: Sequence[str], factor: sympy.Expr) -> tuple[float, list[Product]]:
        """A factor as products, and its sign: NaN if it changes sign or has no value somewhere."""
        extremes = [0.0]

        def function(values: Mapping[str, Any]) -> np.ndarray:
            table = self._evaluate(factor, names, values)
            extremes.extend((table.min(), table.max()))
            return np.where(np.isfinite(table), table, 0.0)

        products = self._products(names, function)
        lowest, highest = np.min(extremes), np.max(extremes)
        if not np.isfinite(highest - lowest) or lowest < 0 < highest:
            return np.nan, products
        return float(np.sign(lowest + highest)), products

    def _add_checked(self, factor: sympy.Expr, rest: list[Product]) -> None:
        names = [*formula.names(factor), *[TIME_KEY] * factor.has(formula.TIME)]

        def clipped(values: Mapping[str, Any]) -> np.ndarray:
            table = self._evaluate(factor, names, values)
            return np.where(np.isfinite(table) & (table > 0), table, 0.0)

        def is_fault(values: Mapping[str, Any]) -> np.ndarray:
            table = self._evaluate(factor, names, values)
            return ~np.isfinite(table) | (table < -_ROUND_OFF * clipped(values).max())

        self.products = _times(self._products(names, clipped), rest)
        self.faults = _times(self._products(names, is_fault), rest)

    def _evaluate(self, factor: sympy.Expr, names: Sequence[str], values: Mapping[str, Any]) -> np.ndarray:
        table = formula.evaluate(factor, values, values.get(TIME_KEY, 0.0))
        return np.where(self._is_possible(values, names), table, 0.0)

    def _is_possible(self, values: Mapping[str, Any], names: Iterable[str]) -> Any:
        """Whether none of these counts is negative, before the reaction or after it."""
        remainders = self._window.layout.remainders
        checked = (name for name in names if name in self._consumed or name in remainders)
        return reduce(np.logical_and, (values[name] >= self._consumed.get(name, 0) for name in checked), True)

    def _products(self, names: Sequence[str], function: Function) -> list[Product]:
        window = self._window
        modes = window.layout.modes_of(names)
        timed = TIME_KEY in names
        keys, shape = (
            [*modes, *[TIME_MODE] * timed],
            [*window.sizes[list(modes)].tolist(), *[len(self._times)] * timed],
        )

        def at(indices: Sequence[np.ndarray]) -> np.ndarray:
            values = window.values(dict(zip(modes, indices, strict=False)))
            if timed:
                values[TIME_KEY] = self._times[indices[-1]]
            return np.asarray(function(values), dtype=float)

        if not keys:
            return [(float(at(())), {})]
        if len(keys) == 1:
            return [(1.0, {keys[0]: at([np.arange(shape[0])]) + np.zeros(shape)})]
        description = f"The propensity of {self._label}"
        return _products_of_train(approximate(at, shape, description), keys, description)


def _products_of_train(train: TensorTrain, modes: Sequence[int], description: str) -> list[Product]:
    if prod(train.ranks) > _MOST_PRODUCTS:
        raise TooLargeError(f"{description} has the ranks {train.ranks}: too high. Try engine='sparse'.")
    products: list[Product] = []
    for bonds in product(*map(range, train.ranks)):
        vectors = [core[bonds[k], :, bonds[k + 1]] for k, core in enumerate(train.cores)]
        if all(vector.any() for vector in vectors):
            products.append((1.0, dict(zip(modes, vectors, strict=True))))
    return products


def assignment_jumps(
    window: Window, read: Sequence[int], move: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> list[Channel]:
    """Jumps of rate 1 for a map of states that depends on the modes in `read` alone.

    `move` takes rows of counts, and returns which of them it moves and where all of them go.
    """
    shape = window.sizes[list(read)]
    if not window.is_small(read):
        raise TooLargeError(f"An event reads counts that span {shape} values: too many. Try engine='sparse'.")
    points = np.indices(shape.tolist()).reshape(len(read), -1).T if read else np.zeros((1, 0), dtype=int)
    columns = [window.layout.network.species.index(name) if name not in window.layout.nodes else -1
               for name in window.layout.modes]  # fmt: skip
    indices = np.zeros((len(points), len(window.sizes)), dtype=np.int64)
    indices[:, list(read)] = points
    unread = np.ones(len(columns), dtype=bool)
    unread[list(read)] = False

    # Two starts that differ in every unread count tell assigned counts from those that are kept or shifted.
    states = window.states(indices)
    others = states.copy()
    others[:, [column for column, flag in zip(columns, unread, strict=True) if flag and column >= 0]] += 1
    (moved, ends), (_, other_ends) = move(states), move(others)
    if len(read) > 1 and moved.sum() > _MOST_PRODUCTS:
        raise TooLargeError(
            f"An event acts differently on {moved.sum()} sets of counts. Try engine='sparse'."
        )

    jumps = []
    for row in np.flatnonzero(moved):
        factors = {mode: 1.0 * (np.arange(window.sizes[mode]) == indices[row, mode]) for mode in read}
        targets = {}
        for mode, column in enumerate(columns):
            end, follows = ends[row, column], other_ends[row, column] != ends[row, column]
            if column >= 0 and (end != states[row, column] or (unread[mode] and not follows)):
                targets[mode] = end - window.lower[mode] + follows * np.arange(window.sizes[mode])
        jumps.append(Channel(1.0, factors, targets))
    return jumps
