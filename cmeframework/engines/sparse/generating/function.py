"""The stationary law of a monomolecular network with bursts, from its generating function.

Molecules are made at constant rates, and then each converts and decays by itself. One of species i is of
species j after a time s with the probability P_ij(s) = exp(Q s)_ij, so it has the generating function
1 + u_i(s), with u_i = Σ_j P_ij (z_j - 1). Sources are Poisson processes, which gives (Singh and Bokes, 2012)

    log G(z) = Σ_sources rate × ∫ (F(u(s)) - 1) ds,

where F is 1 + u for one molecule, 1 / (1 - b u) for a geometric burst, and exp(b u) for a Poisson one. The
trapezoidal rule in log s converges geometrically, and an FFT on a circle turns G into probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from sympy import Expr

from cmeframework.model import ReactionNetwork, formula
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_SINGLE, _GEOMETRIC, _POISSON = range(3)
_RULE_DEPTH = 16.0  # the rule errs by about exp(-this)
_EARLIEST, _LATEST = 1e-3, 1e-13  # the change in u by the first node, and what is left of it at the last
_MOST_DOUBLINGS = 80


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


def stationary_law(
    generator: np.ndarray, sources: np.ndarray, read: Sequence[int], sizes: Sequence[int], damping: float
) -> np.ndarray:
    """The law of one or two species on a box; NaN if some molecules never go.

    The probability of a count beyond the box is added to the count less the size, times `damping`.
    """
    rows, columns = (1, *sizes)[-2:]
    radii = [damping ** (1 / size) for size in (rows, columns)]
    first = (radii[0] * np.exp(-2j * np.pi * np.arange(rows // 2 + 1) / rows) - 1) * (len(read) > 1)
    second = radii[1] * np.exp(-2j * np.pi * np.arange(columns) / columns) - 1
    parts = np.zeros((2, len(first), columns))
    if not _log_function(
        generator, sources, read[0], read[-1], first, second.real.copy(), second.imag.copy(), parts
    ):
        return np.full(sizes, np.nan)
    law = fft.irfft2(np.exp(parts[0] + 1j * parts[1]), (columns, rows), axes=(1, 0))
    return (law / np.outer(radii[0] ** np.arange(rows), radii[1] ** np.arange(columns))).reshape(sizes)


@kernel
def _log_function(
    generator: np.ndarray,
    sources: np.ndarray,
    one: int,
    other: int,
    first: np.ndarray,
    real: np.ndarray,
    imaginary: np.ndarray,
    parts: np.ndarray,
) -> bool:
    """Add up log G in `parts`, at z - 1 = `first` for `one`, `real` + i `imaginary` for the `other`."""
    # A burst of mean b has gone after log b lifetimes. That narrows the strip about the real axis of log s in
    # which the integrand is tame, and the rule's error is exp(-2π × that width / the spacing).
    strip = math.pi / 2
    for _, mean, _, law in sources:
        strip = min(
            strip,
            math.atan(
                math.pi / 2 / math.log(2 + 2 * mean) / (math.sqrt(1 + mean / 2) if law == _POISSON else 1)
            ),
        )
    chains = math.ceil(math.log(2) * _RULE_DEPTH / (2 * math.pi * strip))
    size, spacing = len(generator), math.log(2) / chains
    fastest = np.abs(generator).max() * (1 + sources[:, 1].max())
    if not 0 < fastest < math.inf:
        return False
    for chain in range(chains):
        time = _EARLIEST / fastest * math.exp(chain * spacing)
        # exp(Q s) - I, which keeps its digits while it is small, by a series and then by doubling.
        step = generator * time
        change = step.copy()
        for order in range(4, 1, -1):
            change = step + _product(step, change) / order
        for doubling in range(_MOST_DOUBLINGS + 1):
            if doubling == _MOST_DOUBLINGS:
                return False
            # The nodes before the first would see the same, and their weights are a geometric series.
            weight = spacing * time / (-math.expm1(-spacing) if chain == doubling == 0 else 1.0)
            for rate, mean, species, law in sources:
                i = int(species)
                near, far = mean * (change[i, one] + (i == one)), mean * (change[i, other] + (i == other))
                for row in range(len(first)):
                    _add_row(
                        int(law),
                        weight * rate,
                        near * first[row],
                        far,
                        real,
                        imaginary,
                        parts[0, row],
                        parts[1, row],
                    )
            if np.abs(change + np.eye(size)).max() < _LATEST:
                break
            change, time = 2 * change + _product(change, change), 2 * time
    return True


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
