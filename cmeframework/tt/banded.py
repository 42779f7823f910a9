"""Sums of Kronecker products of banded matrices, as tensor-train operators with sparse cores.

Each bond carries a few *channels*. The first is the identity on all modes to its left, the last is
the identity on all modes to its right, and those between are the products that cross the bond.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from cmeframework.tt.train import TTOperator

Bands = tuple[tuple[int, np.ndarray], ...]
"""A matrix as (shift, values) pairs: it adds values[j] x[j] to entry j + shift, where that exists."""

Product = tuple[float, Mapping[int, Bands]]
"""A coefficient, and the matrices of the modes on which the product is not the identity."""

_IDENTITY = -1
_FINISHED = -1
_Suffix = tuple[tuple[int, int], ...]
_Link = tuple[int, int, int, float]  # left channel, right channel, matrix, coefficient


def bands_of_map(targets: np.ndarray, values: np.ndarray) -> Bands:
    """The matrix that sends entry j to entry targets[j], times values[j]."""
    shifts = targets - np.arange(len(targets))
    return tuple((int(shift), np.where(shifts == shift, values, 0.0)) for shift in np.unique(shifts))


@dataclass(frozen=True, eq=False)
class BandedCore:
    """Row e of `links` is (left channel, right channel, shift) of the band `values[e]`."""

    links: np.ndarray
    values: np.ndarray
    left: int
    right: int

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def mirrored(self) -> BandedCore:
        left, right, shift = self.links.T
        links = np.column_stack([self.right - 1 - right, self.left - 1 - left, shift])
        return BandedCore(links, self.values, self.right, self.left)

    def transposed(self) -> BandedCore:
        sources = (np.arange(self.size) - self.links[:, 2:]) % self.size
        values = np.take_along_axis(self.values, sources, axis=1)
        return BandedCore(self.links * [1, 1, -1], values, self.left, self.right)

    def tilted(self, tilt: np.ndarray) -> BandedCore:
        """The core of D A / D, with D = diag(exp(tilt))."""
        targets = np.clip(np.arange(self.size) + self.links[:, 2:], 0, self.size - 1)
        ratios = np.exp(np.where(self.values != 0, tilt[targets] - tilt, 0.0))
        return BandedCore(self.links, self.values * ratios, self.left, self.right)

    def to_dense(self) -> np.ndarray:
        core = np.zeros((self.left, self.size, self.size, self.right))
        for (left, right, shift), values in zip(self.links, self.values, strict=True):
            core[left, :, :, right] += np.eye(self.size, k=-shift) * values
        core[0, :, :, 0] = core[-1, :, :, -1] = np.eye(self.size)
        return core


@dataclass(frozen=True, eq=False)
class BandedOperator:
    cores: tuple[BandedCore, ...]

    @classmethod
    def from_products(cls, products: Iterable[Product], shape: Sequence[int]) -> BandedOperator:
        """The sum of the products, with as few channels as their shared factors allow."""
        matrices: list[Bands] = []
        numbers: dict[tuple, int] = {}

        def number(bands: Bands) -> int:
            if len(bands) == 1 and bands[0][0] == 0 and (bands[0][1] == 1).all():
                return _IDENTITY
            key = tuple((shift, values.tobytes()) for shift, values in bands)
            if numbers.setdefault(key, len(matrices)) == len(matrices):
                matrices.append(bands)
            return numbers[key]

        terms = []
        for coefficient, factors in products:
            numbered = ((mode, number(factors[mode])) for mode in sorted(factors))
            suffix = tuple(pair for pair in numbered if pair[1] != _IDENTITY)
            terms.append((float(coefficient), suffix or ((0, _IDENTITY),)))
        plan = _plan_channels(tuple(terms), len(shape))
        widths = [2, *(width for _, width in plan)]
        return cls(
            tuple(
                _assemble(links, matrices, size, widths[mode], widths[mode + 1])
                for mode, ((links, _), size) in enumerate(zip(plan, shape, strict=True))
            )
        )

    def transposed(self) -> BandedOperator:
        return BandedOperator(tuple(core.transposed() for core in self.cores))

    def tilted(self, tilts: Sequence[np.ndarray]) -> BandedOperator:
        return BandedOperator(tuple(core.tilted(t) for core, t in zip(self.cores, tilts, strict=True)))

    def to_operator(self) -> TTOperator:
        cores = [core.to_dense() for core in self.cores]
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., -1:]
        return TTOperator(cores)


def _assemble(
    links: Sequence[_Link], matrices: Sequence[Bands], size: int, left: int, right: int
) -> BandedCore:
    summed: dict[tuple[int, int, int], np.ndarray] = {}
    for source, target, matrix, coefficient in links:
        for shift, values in ((0, np.ones(size)),) if matrix == _IDENTITY else matrices[matrix]:
            key = (source, target % right, shift)
            summed[key] = summed.get(key, 0.0) + coefficient * values
    table = np.array(list(summed), dtype=np.int64).reshape(-1, 3)
    targets = np.arange(size) + table[:, 2:]
    bands = np.reshape(list(summed.values()), (-1, size)) * ((targets >= 0) & (targets < size))
    used = bands.any(axis=1)
    return BandedCore(table[used], bands[used], left, right)


@lru_cache(maxsize=32)
def _plan_channels(terms: tuple[tuple[float, _Suffix], ...], modes: int) -> list[tuple[list[_Link], int]]:
    """For each mode, its links and the number of channels to its right.

    Terms that agree on one side of a bond share a channel. The fewest channels are a smallest vertex
    cover of the graph that joins each term's left part to its right part.
    """
    starting = defaultdict(list)
    for coefficient, suffix in terms:
        starting[suffix[0][0]].append((0, suffix, coefficient))
    plan = []
    crossing: list[tuple[int, _Suffix, float]] = []
    for mode in range(modes):
        links: list[_Link] = []
        edges: dict[tuple[tuple[int, int], _Suffix], float] = defaultdict(float)
        for channel, suffix, coefficient in crossing + starting[mode]:
            matrix, rest = (suffix[0][1], suffix[1:]) if suffix[0][0] == mode else (_IDENTITY, suffix)
            if rest:
                edges[(channel, matrix), rest] += coefficient
            else:
                links.append((channel, _FINISHED, matrix, coefficient))
        prefixes, suffixes = _vertex_cover(list(edges))
        channel_of = {vertex: 1 + index for index, vertex in enumerate([*prefixes, *suffixes])}
        links += [(prefix[0], channel_of[prefix], prefix[1], 1.0) for prefix in prefixes]
        crossing = [(channel_of[rest], rest, 1.0) for rest in suffixes]
        for (prefix, rest), coefficient in edges.items():
            if prefix in channel_of:
                crossing.append((channel_of[prefix], rest, coefficient))
            else:
                links.append((prefix[0], channel_of[rest], prefix[1], coefficient))
        plan.append((links, len(channel_of) + 2))
    return plan


def _vertex_cover(edges: Sequence[tuple]) -> tuple[list, list]:
    """The left and right vertices of a smallest cover of a bipartite graph, by König's theorem."""
    if not edges:
        return [], []
    lefts, rights = (
        {vertex: i for i, vertex in enumerate(dict.fromkeys(side))} for side in zip(*edges, strict=True)
    )
    rows, columns = np.array([(lefts[left], rights[right]) for left, right in edges], dtype=np.int32).T
    graph = csr_array((np.ones(len(edges)), (rows, columns)))
    partner = maximum_bipartite_matching(graph, perm_type="row")
    frontier = set(range(len(lefts))) - set(partner)
    reached_left = set(frontier)
    reached_right: set[int] = set()
    while frontier:
        found = set(columns[np.isin(rows, list(frontier))]) - reached_right
        reached_right |= found
        frontier = {partner[column] for column in found}
        reached_left |= frontier
    return (
        [vertex for vertex, i in lefts.items() if i not in reached_left],
        [vertex for vertex, i in rights.items() if i in reached_right],
    )
