"""The order of modes along a train. Ranks grow with what crosses a bond, so coupled modes stay close."""

from collections.abc import Collection, Iterable, Sequence
from itertools import permutations

import numpy as np
from scipy.sparse.csgraph import connected_components, laplacian

_MOST_TO_ENUMERATE = 6  # 720 orders
_FARTHEST_MOVE = 8  # keeps a sweep linear in the modes; the spectral order has made the long moves


def order_by_coupling(
    names: Sequence[str], groups: Iterable[tuple[Collection[str], float]]
) -> tuple[str, ...]:
    """Arrange `names` so that few of the weighted groups straddle any bond. Ties keep the given order."""
    position = {name: index for index, name in enumerate(names)}
    coupling = np.zeros((len(names), len(names)))
    for group, weight in groups:
        members = [position[name] for name in group if name in position]
        if len(members) > 1:
            coupling[np.ix_(members, members)] += weight / (len(members) - 1)
    np.fill_diagonal(coupling, 0)
    count, component_of = connected_components(coupling > 0, directed=False)
    order: list[int] = []
    for component in range(count):
        indices = np.flatnonzero(component_of == component)
        order += indices[_arrange(coupling[np.ix_(indices, indices)])].tolist()
    return tuple(names[index] for index in order)


def _arrange(coupling: np.ndarray) -> list[int]:
    size = len(coupling)

    def cost(order: Sequence[int]) -> float:
        upper = np.triu(coupling[np.ix_(order, order)])
        cuts = np.cumsum(upper.sum(axis=1) - upper.sum(axis=0))
        return round(float(cuts @ cuts), 9)

    if size <= _MOST_TO_ENUMERATE:
        return list(min(permutations(range(size)), key=cost))
    fiedler = np.linalg.eigh(laplacian(coupling))[1][:, 1]
    best = min(list(range(size)), np.argsort(fiedler).tolist(), key=cost)
    lowest, improved = cost(best), True
    while improved:
        improved = False
        for source in range(size):
            for target in range(max(source - _FARTHEST_MOVE, 0), min(source + _FARTHEST_MOVE + 1, size)):
                moved = best.copy()
                moved.insert(target, moved.pop(source))
                if (candidate := cost(moved)) < lowest:
                    best, lowest, improved = moved, candidate, True
    return best
