"""The generator as a scipy matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.bursts.stationary import boxed_without_bursts
from cmeframework.errors import ModelError, TooLargeError

if TYPE_CHECKING:
    from scipy.sparse import csc_array

    from cmeframework.spaces import StateSpace


def generator(
    space: StateSpace, states: np.ndarray | None = None, *, time: float = 0.0, max_memory: float = 2e9
) -> tuple[csc_array, np.ndarray]:
    """The matrix A of dp/dt = A p, and the states that its rows and columns stand for.

    Parameters
    ----------
    space : StateSpace
        The network and its box. Jumps out of an absorbing box make columns sum to less than 0.
    states : array of counts, optional
        Distinct rows in the order of `network.species`, such as those of a solution. By default, all
        states of the space that the model's counts can reach, in lexicographic order.
    time : float
        The time at which the rates are taken.
    max_memory : float
        Bytes that the search for reachable states may use.
    """
    space = boxed_without_bursts(space, time) if space.network.bursts else space
    network = space.network
    graph = StateGraph(space, Rates.frozen(network, time), max_memory)
    if states is not None:
        numbers = graph.add(np.asarray(states))
        if not np.array_equal(numbers, np.arange(len(numbers))):
            raise ModelError("`states` must be distinct rows of non-negative counts.")
        numbers = graph.surround(numbers, 0)
    else:
        start = graph.add(np.array([[network.initial_counts[name] for name in network.species]]))
        try:
            numbers = graph.surround(start, graph.most_states + 1)
        except TooLargeError:
            raise TooLargeError(
                f"More than {graph.most_states:,} states are reachable. To export the generator, give "
                "StateSpace a size for each unbounded species, or raise max_memory."
            ) from None
        numbers = numbers[np.lexsort(graph.states[numbers].T[::-1])]
    chain = Chain.within(graph, numbers)
    return chain.generator(), chain.states
