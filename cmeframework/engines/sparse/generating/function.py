"""The law of a monomolecular network with bursts, from its generating function.

Molecules are made at constant rates, and then each converts and decays by itself. One of species i is of
species j after a time s with the probability P_ij(s) = exp(Q s)_ij, so it has the generating function
1 + u_i(s), with u_i = Σ_j P_ij (z_j - 1). Sources are Poisson processes, which gives (Singh and Bokes, 2012)

    log G(z, t) = Σ_i x_i(0) log(1 + u_i(t)) + Σ_sources rate × ∫ (F(u(s)) - 1) ds,   from 0 to t,

where F is 1 + u for one molecule, 1 / (1 - b u) for a geometric burst, and exp(b u) for a Poisson one. The
integral takes Gauss's rule on spans that double, and an FFT on a circle turns G into probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from sympy import Expr

from cmeframework.model import ReactionNetwork, formula
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_SINGLE, _GEOMETRIC, _POISSON, _AT_START = range(4)
_RULE_DEPTH = 16.0  # the rule errs by about exp(-this)
_EARLIEST = 1e-3  # the most that u changes within the first span, which one node serves
_LIFETIMES = 60.0  # of all species in turn, after which a law is stationary to round-off


@dataclass(frozen=True)
class Monomolecular:
    """`sources` are (rate, species, law, mean), and `moves` (rate for each molecule, from, to or None)."""

    species: int
    sources: Sequence[tuple[Expr, int, int, Expr]]
    moves: Sequence[tuple[Expr, int, int | None]]

    @classmethod
    def of(cls, network: ReactionNetwork) -> Monomolecular | None:
        """None if the network has any other reaction, or depends on time."""
        if network.depends_on_time or network.resets or network.state_events or network.counters:
            return None
        sources, moves = [], []
        for k, (propensity, change) in enumerate(zip(network.propensities, network.changes, strict=True)):
            lost, made, burst = np.flatnonzero(change < 0), np.flatnonzero(change > 0), network.bursts.get(k)
            rate = propensity / formula.symbol(network.species[lost[0]]) if len(lost) else propensity
            is_simple = np.abs(change).max() <= 1 and len(lost) <= 1 and len(made) + bool(burst) <= 1
            used = formula.names(rate) | (formula.names(burst.mean) if burst else set())
            if not is_simple or not used.isdisjoint(network.species) or (burst and len(lost)):
                return None
            if burst:
                sources.append(
                    (rate, burst.column, _GEOMETRIC if burst.law == "geometric" else _POISSON, burst.mean)
                )
            elif len(lost):
                moves.append((rate, int(lost[0]), int(made[0]) if len(made) else None))
            elif len(made):
                sources.append((rate, int(made[0]), _SINGLE, formula.number(1)))
        return cls(len(network.species), sources, moves) if sources else None

    def numbers(self, values: Mapping[str, np.ndarray | float], points: int) -> tuple[np.ndarray, np.ndarray]:
        """For each point Q, and each source's rate, mean, species and law. Q is NaN if any is invalid."""
        generators, sources = (
            np.zeros((points, self.species, self.species)),
            np.empty((points, len(self.sources), 4)),
        )
        for k, (rate, species, law, mean) in enumerate(self.sources):
            sources[:, k, 0], sources[:, k, 1] = (
                formula.evaluate(rate, values),
                formula.evaluate(mean, values),
            )
            sources[:, k, 2:] = species, law
        is_valid = ((sources >= 0) & (sources < np.inf)).all(axis=(1, 2))
        for tree, source, target in self.moves:
            speed = formula.evaluate(tree, values)
            is_valid &= (speed >= 0) & (speed < np.inf)
            generators[:, source, source] -= speed
            if target is not None:
                generators[:, source, target] += speed
        generators[~is_valid] = np.nan
        return generators, sources


def laws(
    generators: np.ndarray,
    sources: np.ndarray,
    start: np.ndarray,
    time: float,
    read: Sequence[int],
    sizes: Sequence[int],
    damping: float,
) -> np.ndarray:
    """For each point, the law of one or two species on a box. `time` is infinite for the stationary one.

    The probability of a count beyond the box is added to the count less the size, times `damping`. A law is
    NaN if it is to be stationary, but some molecules never go.
    """
    rows, columns = (1, *sizes)[-2:]
    radii = [damping ** (1 / size) for size in (rows, columns)]
    first = (radii[0] * np.exp(-2j * np.pi * np.arange(rows // 2 + 1) / rows) - 1) * (len(read) > 1)
    second = radii[1] * np.exp(-2j * np.pi * np.arange(columns) / columns) - 1
    parts, nodes = np.zeros((len(generators), 2, len(first), columns)), _node_counts(sources)
    with np.errstate(divide="ignore"):
        lifetimes = (1 / np.abs(np.diagonal(generators, axis1=1, axis2=2))).sum(axis=1)
    ends = np.full(len(generators), float(time)) if time < np.inf else _LIFETIMES * lifetimes
    grid = _Grid(read[0], read[-1], first, second.real.copy(), second.imag.copy())
    for count in np.unique(nodes):
        chosen, (places, weights) = np.flatnonzero(nodes == count), _gauss_rule(count)
        _log_functions(
            chosen,
            generators,
            sources,
            start * 1.0,
            ends,
            time == np.inf,
            (places + 3) / 2,
            weights / 2,
            grid,
            parts,
        )
    found = fft.irfft2(np.exp(parts[:, 0] + 1j * parts[:, 1]), (columns, rows), axes=(2, 1))
    return (found / np.outer(radii[0] ** np.arange(rows), radii[1] ** np.arange(columns))).reshape(-1, *sizes)


_gauss_rule = cache(np.polynomial.legendre.leggauss)


def _node_counts(sources: np.ndarray) -> np.ndarray:
    """In a span. A burst of mean b is gone after log b lifetimes, ever more abruptly as b grows.

    That brings the integrand's poles to within an angle of the real axis, and Gauss's rule on a span that
    doubles errs by about exp(-2 × nodes × asinh(2√2 × that angle)).
    """
    means, kinds = np.nan_to_num(sources[..., 1]).clip(0, 1e6), sources[..., 3]
    sharpness = np.log(2 + 2 * means) * np.where(kinds == _POISSON, np.sqrt(1 + means / 2), 1)
    angles = np.arctan(np.pi / 2 / sharpness).min(axis=1)
    return np.ceil(_RULE_DEPTH / 2 / np.arcsinh(8**0.5 * angles)).astype(int)


class _Grid(NamedTuple):
    """z - 1 is `first` for species `one`, and `real` + i `imaginary` for species `other`."""

    one: int
    other: int
    first: np.ndarray
    real: np.ndarray
    imaginary: np.ndarray


@kernel
def _log_functions(
    chosen: np.ndarray,
    generators: np.ndarray,
    sources: np.ndarray,
    start: np.ndarray,
    ends: np.ndarray,
    must_settle: bool,
    places: np.ndarray,
    weights: np.ndarray,
    grid: _Grid,
    parts: np.ndarray,
) -> None:
    """Fill in the two parts of log G at the chosen points. The rule is on the span from 1 to 2."""
    for point in chosen:
        generator, own, logs = generators[point], sources[point], parts[point]
        reach = ends[point] * np.abs(generator).max() * (1 + own[:, 1].max()) / _EARLIEST
        if not reach < 1e30:
            logs[:] = math.nan
            continue
        doublings, linear = math.ceil(math.log2(max(reach, 1.0))), np.zeros(2)
        span = ends[point] / 2.0**doublings
        _add_node(_change(generator, span / 2), span, own, grid, linear, logs)
        for k in range(len(places)):
            change = _change(generator, span * places[k])
            for doubling in range(doublings):
                _add_node(change, span * weights[k] * 2.0**doubling, own, grid, linear, logs)
                change = _doubled(change)
        _add_rows(_SINGLE, 1.0, linear[0], linear[1], grid, logs)
        change = _change(generator, span)
        for _ in range(doublings):
            change = _doubled(change)
        if must_settle and np.abs(change + np.eye(len(change))).max() > 1e-9:  # as in a closed cycle
            logs[:] = math.nan
        for i in range(0 if must_settle else len(start)):
            if start[i]:
                near, far = change[i, grid.one] + (i == grid.one), change[i, grid.other] + (i == grid.other)
                _add_rows(_AT_START, start[i], near, far, grid, logs)


@kernel
def _change(generator: np.ndarray, time: float) -> np.ndarray:
    """exp(Q s) - I for a short time, which keeps its digits while it is small."""
    change = step = generator * time
    for order in range(5, 1, -1):
        change = step + _product(step, change) / order
    return change


@kernel
def _doubled(change: np.ndarray) -> np.ndarray:
    return 2 * change + _product(change, change)


@inner_kernel
def _add_node(
    change: np.ndarray, weight: float, sources: np.ndarray, grid: _Grid, linear: np.ndarray, logs: np.ndarray
) -> None:
    """Single molecules are linear in z, so their coefficients add up in `linear`."""
    for k in range(len(sources)):
        rate, mean, i, law = sources[k, 0], sources[k, 1], int(sources[k, 2]), int(sources[k, 3])
        near, far = (
            mean * (change[i, grid.one] + (i == grid.one)),
            mean * (change[i, grid.other] + (i == grid.other)),
        )
        if law == _SINGLE:
            linear[0], linear[1] = linear[0] + weight * rate * near, linear[1] + weight * rate * far
        elif max(near, far) > 1e-17:
            _add_rows(law, weight * rate, near, far, grid, logs)


@inner_kernel
def _add_rows(law: int, weight: float, near: float, far: float, grid: _Grid, logs: np.ndarray) -> None:
    for row in range(len(grid.first)):
        _add_row(
            law, weight, near * grid.first[row], far, grid.real, grid.imaginary, logs[0, row], logs[1, row]
        )


@inner_kernel
def _add_row(
    law: int,
    weight: float,
    offset: complex,
    slope: float,
    real: np.ndarray,
    imaginary: np.ndarray,
    sum_real: np.ndarray,
    sum_imaginary: np.ndarray,
) -> None:
    if law == _GEOMETRIC:
        for k in range(len(real)):
            x, y = offset.real + slope * real[k], offset.imag + slope * imaginary[k]
            share = weight / ((1 - x) ** 2 + y**2)
            sum_real[k] += share * (x - x * x - y * y)
            sum_imaginary[k] += share * y
        return
    for k in range(len(real)):
        x, y = offset.real + slope * real[k], offset.imag + slope * imaginary[k]
        if law == _POISSON:
            x, y = math.expm1(x) * math.cos(y) - 2 * math.sin(y / 2) ** 2, math.exp(x) * math.sin(y)
        elif law == _AT_START:
            x, y = math.log(max((1 + x) ** 2 + y * y, 1e-300)) / 2, math.atan2(y, 1 + x)
        sum_real[k] += weight * x
        sum_imaginary[k] += weight * y


@kernel
def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = np.zeros(left.shape)
    for i in range(len(left)):
        for j in range(len(left)):
            for k in range(len(left)):
                product[i, k] += left[i, j] * right[j, k]
    return product
