"""A chain on tiles, for the stationary iteration.

Jumps that would leave the tiles are switched off, which errs far less than to absorb them. But a ragged rim
then has pockets in which all probability would gather. So a small share of those jumps, the drain, still
fires, and lands anywhere by the first guess of the law.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.bicgstab import overlaps
from cmeframework.engines.sparse.stationary.iteration import Marginal
from cmeframework.engines.sparse.tiled import kernels
from cmeframework.engines.sparse.tiled.linear import IncompleteFactors
from cmeframework.engines.sparse.tiled.simd import WIDTH, load, store, unpacked
from cmeframework.tt.compiled import kernel

if TYPE_CHECKING:
    from cmeframework.engines.sparse.tiled.stencil import Stencil


class TiledFlows:
    """`Flows` on a stencil."""

    def __init__(self, stencil: Stencil, guess: np.ndarray, drain: float) -> None:
        self._stencil, self.entries, self._landing = stencil, stencil.entries, guess / guess.sum()
        self._drain, self.exits = drain, stencil.exits - (1 - drain) * stencil.leaks

    def lower_drain(self, factor: float) -> None:
        self._drain *= factor
        np.subtract(self._stencil.exits, (1 - self._drain) * self._stencil.leaks, out=self.exits)

    def drained(self, law: np.ndarray) -> float:
        """The flow through the drain."""
        return float(self._drain * (self._stencil.leaks @ law))

    def imbalance(self, x: np.ndarray, out: np.ndarray) -> None:
        stencil = self._stencil
        stencil.tiles.run(kernels.shifted_product, stencil.incoming, stencil.table, self.exits, 0.0, x, out)
        leak = self.entries.sums(overlaps, stencil.leaks, x)[0]
        self.entries.run(_subtract, out, self._landing, self._drain * leak)

    def factorise(self, shift: float) -> None:
        self._factors = IncompleteFactors(self._stencil, self.exits, shift)

    def precondition(self, b: np.ndarray, x: np.ndarray) -> None:
        self._factors.solve(b, x)

    def has_other_class(self, law: np.ndarray) -> bool:
        """Whether probability reaches states that lead neither to its mode nor to the rim."""
        marks = (self._stencil.leaks > 0).astype(float)
        marks[law.argmax()] = 1
        _mark_origins(self._stencil.outgoing, self._stencil.table, marks)
        return bool(law[marks == 0].any())

    def marginals(self, law: np.ndarray) -> Iterator[Marginal]:
        stencil = self._stencil
        # Two species with a constant sum have the same marginal.
        for species in {
            max(tuple(x), tuple(-x)): k for k, x in enumerate(stencil.changes.T) if x.any()
        }.values():
            (directions,) = np.nonzero(stencil.changes[:, species])
            jumps, lanes = (
                stencil.changes[directions, species],
                stencil.lattice.axis[species] * np.arange(WIDTH),
            )
            firsts = stencil.lattice.counts(stencil.keys, species)
            firsts -= firsts.min()
            sums = np.zeros((firsts.max() + 1, len(directions) + 3, WIDTH))
            _sum_by_count(
                stencil.outgoing, stencil.table, law, stencil.leaks, self._landing, firsts, directions, sums
            )
            counts = np.arange(len(sums))[:, None] + lanes - lanes.min()
            masses, leaking, landing = (np.bincount(counts.ravel(), sums[:, k].ravel()) for k in range(3))
            sources = np.broadcast_to(counts[:, None], sums[:, 3:].shape)
            flows = sources.ravel(), (sources + jumps[:, None]).ravel(), sums[:, 3:].ravel()
            marginal = Marginal(masses, *flows, partial(_rescale, law, firsts, counts))
            yield marginal.with_drain(self._drain * leaking, landing)


def _rescale(law: np.ndarray, firsts: np.ndarray, counts: np.ndarray, factors: np.ndarray) -> None:
    _scale_by_count(law, firsts, factors[counts])


@kernel
def _mark_origins(outgoing: np.ndarray, table: np.ndarray, marks: np.ndarray) -> None:
    """Set `marks` to 1 at every state that leads to a marked one, by sweeps up and down."""
    size, rising, changed = len(outgoing), True, True
    while changed:
        changed = False
        for k in range(size):
            t = k if rising else size - 1 - k
            here, gained = WIDTH * (t + 1), True
            while gained and marks[here] * marks[here + 1] * marks[here + 2] * marks[here + 3] == 0:
                rate, gained = load(table, 0), False
                for d in range(outgoing.shape[1]):
                    rate = rate + load(table, outgoing[t, d, 1]) * load(marks, outgoing[t, d, 0])
                for lane, value in enumerate(unpacked(rate)):
                    if value > 0 and marks[here + lane] == 0:
                        marks[here + lane], gained, changed = 1, True, True
        rising = not rising


@kernel
def _subtract(a: np.ndarray, b: np.ndarray, factor: float, first: int, last: int) -> None:
    a, b = a[first:last], b[first:last]
    for i in range(len(a)):
        a[i] -= factor * b[i]


@kernel
def _sum_by_count(
    outgoing: np.ndarray,
    table: np.ndarray,
    law: np.ndarray,
    leaks: np.ndarray,
    landing: np.ndarray,
    firsts: np.ndarray,
    directions: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For the tiles with each first count: their probability, leak and landing, and each direction's flow."""
    for t in range(len(firsts)):
        here, place = WIDTH * (t + 1), firsts[t] * sums.shape[1] * WIDTH
        mass = load(law, here)
        store(sums, place, load(sums, place) + mass)
        store(sums, place + WIDTH, load(sums, place + WIDTH) + mass * load(leaks, here))
        place += 2 * WIDTH
        store(sums, place, load(sums, place) + load(landing, here))
        for d in directions:
            place += WIDTH
            flow = load(table, outgoing[t, d, 1]) * mass
            store(sums, place, load(sums, place) + flow)


@kernel
def _scale_by_count(law: np.ndarray, firsts: np.ndarray, factors: np.ndarray) -> None:
    for t in range(len(firsts)):
        store(law, WIDTH * (t + 1), load(law, WIDTH * (t + 1)) * load(factors, WIDTH * firsts[t]))
