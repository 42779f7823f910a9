"""Weighted sums of counts that nothing changes."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import permutations

import numpy as np
import sympy
from sympy import Expr

from cmeframework.model.formula.tree import LARGEST_EXACT, as_float, symbol

_Vector = dict[int, int]  # the entries that are not zero


def conserved_sums(
    species: Sequence[str], changes: np.ndarray, assignments: Iterable[Mapping[str, Expr]]
) -> np.ndarray:
    """A basis of the integer weights that reactions and events conserve, one sum a row.

    The rows are made short and, where they can be, free of negative weights.
    """
    moves = [{int(i): int(change[i]) for i in np.flatnonzero(change)} for change in changes]
    moves += [move for assigned in assignments for move in _event_moves(species, assigned)]
    basis = _simplified(_null_space(moves, len(species)))
    basis = [vector for vector in basis if max(map(abs, vector.values())) <= LARGEST_EXACT]
    sums = np.zeros((len(basis), len(species)), dtype=np.int64)
    for row, vector in zip(sums, sorted(basis, key=sorted), strict=True):
        row[list(vector)] = list(vector.values())
    return sums


def _event_moves(species: Sequence[str], assignments: Mapping[str, Expr]) -> Iterator[_Vector]:
    """An event conserves a sum if each kind of term in its changes cancels by itself."""
    by_term: dict[Expr, dict[int, Fraction]] = defaultdict(dict)
    for name, value in assignments.items():
        for term in sympy.Add.make_args(value - symbol(name)):
            coefficient, rest = term.as_coeff_Mul()
            size = as_float(coefficient)
            if size:
                by_term[rest][species.index(name)] = Fraction(size if math.isfinite(size) else 1)
    for move in by_term.values():
        scale = math.lcm(*(entry.denominator for entry in move.values()))
        yield {index: int(entry * scale) for index, entry in move.items()}


def _combination(a: int, first: _Vector, b: int, second: _Vector) -> _Vector:
    """a first + b second, in lowest terms and with mostly positive entries."""
    total = {i: entry for i in first | second if (entry := a * first.get(i, 0) + b * second.get(i, 0))}
    divisor = math.gcd(*total.values())
    signs = [1 if total[index] > 0 else -1 for index in sorted(total)]
    if (sum(signs) or signs[0]) < 0:
        divisor = -divisor
    return {index: entry // divisor for index, entry in total.items()}


def _null_space(moves: list[_Vector], size: int) -> list[_Vector]:
    """Starts from one sum for each species, and gives up the shortest one that each move changes."""
    basis: list[_Vector] = [{index: 1} for index in range(size)]
    for move in moves:
        drifts = [sum(step * vector.get(index, 0) for index, step in move.items()) for vector in basis]
        changed = [position for position, drift in enumerate(drifts) if drift]
        if changed:
            pivot = min(changed, key=lambda position: len(basis[position]))
            for position in changed:
                if position != pivot:
                    basis[position] = _combination(
                        drifts[pivot], basis[position], -drifts[position], basis[pivot]
                    )
            del basis[pivot]
    return basis


def _simplified(basis: list[_Vector]) -> list[_Vector]:
    def cost(vector: _Vector) -> tuple[int, int]:
        return sum(entry < 0 for entry in vector.values()), len(vector)

    improved = True
    while improved:
        improved = False
        for i, j in permutations(range(len(basis)), 2):
            first, second = basis[i], basis[j]
            ratios = {(second[k], -first[k]) for k in first.keys() & second.keys()}
            best = min(
                (_combination(a, first, b, second) for a, b in sorted(ratios)), key=cost, default=first
            )
            if cost(best) < cost(first):
                basis[i], improved = best, True
    return basis
