"""Networks in which a gene of a few states makes molecules that then only convert and decay.

A molecule of species i that was made a time s before the cells are measured has the generating function
1 + u_i(s), as in `function`. Let y_g be the generating function of all molecules made so far, jointly with
the gene's state g. A reaction that makes one multiplies its flow by 1 + u_i, which gives

    dy/dt = (A(t) + (z₁ - 1) C₁(t) + (z₂ - 1) C₂(t)) y,   G(z) = Σ_g y_g(T),

where A is the gene's generator, and C_j holds the rates of making what will be of species j at T.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from sympy import Expr

from cmeframework.engines.sparse import magnus
from cmeframework.engines.sparse.sdirk import NODES
from cmeframework.model import ReactionNetwork, formula

_MOST_GENE_STATES = 12  # the cost grows with the cube of their number
_LIFETIMES = 40.0  # of all species in turn, after which a molecule is gone to round-off
_STEP, _GROWTH = 0.7, 1.2  # the first in lifetimes; a term exp(-k s) is gone before its steps are too long


@dataclass(frozen=True)
class Mesh:
    """Steps up to the cells' time. `matrices` are A, C₁ and C₂, as (steps, stages, 3, states, states)."""

    lengths: np.ndarray
    matrices: np.ndarray
    start: np.ndarray


@dataclass(frozen=True, eq=False)
class SwitchedSources:
    """`genes` are rows of counts without molecules, and `jumps` (reaction, from, to, species made or -1)."""

    network: ReactionNetwork
    genes: np.ndarray
    jumps: Sequence[tuple[int, int, int, int]]
    molecules: Sequence[int]
    conversions: np.ndarray  # the generator of one molecule, among `molecules`

    @classmethod
    def of(cls, network: ReactionNetwork) -> SwitchedSources | None:
        """None unless the network is of this kind, and starts without molecules."""
        if network.bursts or network.resets or network.state_events or network.counters:
            return None
        molecules, start = _molecules(network), np.array([*network.initial_counts.values()])
        if not molecules or start[molecules].any():
            return None
        conversions, sources = np.zeros((len(molecules),) * 2), []
        for k, change in enumerate(network.changes[:, molecules]):
            if change.min() < 0:
                rate = float(formula.evaluate(_rate_of_one(network, k), network.parameters))
                conversions[change.argmin()] += rate * change
            else:
                sources.append((k, int(change.argmax()) if change.any() else -1))
        steps, genes, jumps = network.changes.copy(), [tuple(start.tolist())], []
        steps[:, molecules] = 0
        for origin, gene in enumerate(genes):
            counts = dict(zip(network.species, map(formula.number, gene), strict=True))
            for k, made in sources:
                target = tuple((gene + steps[k]).tolist())
                if min(target) >= 0 and not formula.substitute(network.propensities[k], counts).is_zero:
                    genes += [target] * (target not in genes)
                    jumps.append((k, origin, genes.index(target), made))
            if len(genes) > _MOST_GENE_STATES:
                return None
        return cls(network, np.array(genes), jumps, molecules, conversions)

    def mesh(self, end: float, read: Sequence[int], is_at_rest: bool, division: int) -> Mesh | None:
        """None if a rate is not valid, or the rest is not unique. Each step is cut into `division` parts."""
        network, start = self.network, np.eye(len(self.genes))[0]
        if not (np.isfinite(self.conversions).all() and (self.conversions.diagonal() < 0).all()):
            return None
        speeds = -self.conversions.diagonal()
        horizon = end + _LIFETIMES * (1 / speeds).sum()
        ages = _graded(_STEP / speeds.max(), horizon, _GROWTH)
        pieces = [(network.propensities_between(*x), *x) for x in magnus.intervals(network, 0.0, end)]
        if is_at_rest:
            pieces.insert(0, (network.propensities_between(0.0, 0.0), end - horizon, 0.0))
            rates = self._rates(pieces[0][0], np.zeros(1))
            rests = linalg.null_space(self._matrices(np.nan_to_num(rates), np.zeros(1), read)[0, 0])
            if rests.shape[1] != 1 or np.abs(linalg.expm(self.conversions * horizon)).max() > 1e-9:
                return None
            start = rests[:, 0] / rests.sum()
        lengths, matrices = [np.empty(0)], [np.empty((0, 3, len(start), len(start)))]
        for laws, low, high in pieces:
            knots = np.array([low, high, *(end - ages)])
            if low >= 0:  # the start and each switch set off a transient as fast as the gene's reactions
                resolving = magnus.resolving_knots(partial(self._rates, laws), low, high)
                fastest = np.nan_to_num(self._rates(laws, resolving), posinf=0).max(initial=1e-300)
                knots = np.concatenate([knots, resolving, low + _graded(1 / fastest, high - low, 2.0)])
            knots = magnus.divided(np.unique(knots.clip(low, high)), division)
            times = (knots[:-1, None] + np.diff(knots)[:, None] * NODES).ravel()
            if not ((rates := self._rates(laws, times.clip(min=0))) >= 0).all() or np.isinf(rates).any():
                return None
            lengths.append(np.diff(knots))
            matrices.append(self._matrices(rates, end - times, read))
        shape = -1, len(NODES), 3, len(start), len(start)
        return Mesh(np.concatenate(lengths), np.concatenate(matrices).reshape(shape), start)

    def _rates(self, laws: Sequence[Expr], times: np.ndarray) -> np.ndarray:
        """Jumps × times."""
        rates = np.zeros((max(len(self.jumps), 1), len(times)))
        for row, (k, origin, *_) in zip(rates, self.jumps, strict=False):
            counts = dict(zip(self.network.species, self.genes[origin].tolist(), strict=True))
            row[:] = formula.evaluate(laws[k], {**self.network.parameters, **counts}, times)
        return rates

    def _matrices(self, rates: np.ndarray, ages: np.ndarray, read: Sequence[int]) -> np.ndarray:
        columns = [self.molecules.index(column) for column in read]
        fates = linalg.expm(self.conversions * ages[:, None, None])[:, :, columns]
        matrices = np.zeros((len(ages), 3, len(self.genes), len(self.genes)))
        for rate, (_, origin, target, made) in zip(rates, self.jumps, strict=False):
            matrices[:, 0, origin, origin] -= rate
            matrices[:, 0, target, origin] += rate
            if made >= 0:
                matrices[:, 1:, target, origin] += rate[:, None] * fates[:, made]
        return matrices


def _graded(first: float, reach: float, growth: float) -> np.ndarray:
    """Distances up to `reach`, in steps of `first` until those may grow by this factor."""
    even = first * np.arange(1, 1 + 1 / (growth - 1))
    count = math.ceil(math.log(max(reach / even[-1], 1.0), growth))
    return np.append(even, even[-1] * growth ** np.arange(1, count + 1))


def _rate_of_one(network: ReactionNetwork, reaction: int) -> Expr:
    used = network.species[int(network.changes[reaction].argmin())]
    return network.propensities[reaction] / formula.symbol(used)


def _molecules(network: ReactionNetwork) -> list[int]:
    """The species that are made one at a time, and then act on nothing and react each by itself."""
    kept, species = np.ones(len(network.species), dtype=bool), set(network.species)
    while True:
        before = kept.copy()
        for k, (propensity, change) in enumerate(zip(network.propensities, network.changes, strict=True)):
            is_read, rate = np.isin(network.species, [*formula.names(propensity)]), _rate_of_one(network, k)
            is_single = change[change < 0].sum() == -1 and change[change > 0].sum() <= 1
            is_linear = species.isdisjoint(formula.names(rate)) and not formula.has_time(rate)
            if not (is_single and is_linear and kept[change != 0].all()):
                kept &= ~is_read & (change >= 0)
        if (kept == before).all():  # only now is it known which products are states of the gene
            kept &= ~network.changes[network.changes[:, kept].sum(axis=1) > 1].any(axis=0)
        if (kept == before).all():
            return np.flatnonzero(kept).tolist()
