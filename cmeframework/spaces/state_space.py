"""The set of states on which a network is solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import ModelError, suggestion
from cmeframework.model import ReactionNetwork

if TYPE_CHECKING:
    from cmeframework.tt import TTOperator

_BOUNDARIES = ("absorbing", "reflecting")


class StateSpace:
    """The counts that a solve keeps track of.

    Parameters
    ----------
    network
        The reaction network.
    sizes
        Fixes the counts of some or all species to 0, ..., size - 1. The others follow the probability.
    boundary
        ``"absorbing"`` lets reactions leave a fixed box, and results report that as `lost_mass`.
        ``"reflecting"`` switches those reactions off, which hides the error of the truncation.
    order
        The order of the species along a tensor train. By default strongly coupled ones are neighbours.
    quantize
        Solve on quantized tensor trains, with a mode for each digit of a count.
    """

    def __init__(
        self,
        network: ReactionNetwork,
        sizes: Mapping[str, int] | None = None,
        *,
        boundary: str = "absorbing",
        order: Sequence[str] | None = None,
        quantize: bool = False,
    ) -> None:
        if not isinstance(network, ReactionNetwork):
            raise ModelError(f"A StateSpace needs a ReactionNetwork, not {type(network).__name__}.")
        if sizes is not None and not hasattr(sizes, "items"):
            raise ModelError(f"`sizes` must map species to their numbers of counts, not {sizes!r}.")
        if boundary not in _BOUNDARIES:
            raise ModelError(f"There is no boundary {boundary!r}. {suggestion(boundary, _BOUNDARIES)}")
        if order is not None and sorted(order) != sorted(network.species):
            raise ModelError(f"`order` must list each of {', '.join(network.species)} once, not {order!r}.")
        given = {} if sizes is None else sizes
        self._network = network
        self._sizes = {name: _checked_size(name, size, network) for name, size in given.items()}
        self._boundary = boundary
        self._order = None if order is None else tuple(order)
        self._quantize = bool(quantize)

    @property
    def network(self) -> ReactionNetwork:
        return self._network

    @property
    def sizes(self) -> Mapping[str, int]:
        """The number of counts of each species that has a fixed range."""
        return dict(self._sizes)

    @property
    def boundary(self) -> str:
        return self._boundary

    @property
    def order(self) -> tuple[str, ...] | None:
        return self._order

    @property
    def quantize(self) -> bool:
        return self._quantize

    def with_network(self, network: ReactionNetwork) -> StateSpace:
        """The same space for another network of the same species."""
        return StateSpace(
            network, self._sizes, boundary=self._boundary, order=self._order, quantize=self._quantize
        )

    def without_counters(self) -> StateSpace:
        """The space of the other species."""
        if (network := self._network.without_counters()) is self._network:
            return self
        sizes = {name: size for name, size in self._sizes.items() if name in network.species}
        order = self._order and [name for name in self._order if name in network.species]
        return StateSpace(network, sizes, boundary=self._boundary, order=order, quantize=self._quantize)

    def generator(self, reactions: Sequence[int] | None = None, time: float = 0.0) -> TTOperator:
        """The operator A of dp/dt = A p on the fixed box, built from the factors of the propensities.

        Parameters
        ----------
        reactions
            The positions of the reactions to include; by default all.
        time
            When rates that vary are taken.

        Returns
        -------
        An operator with a mode for each species, in `order` or else in the network's order.
        """
        from cmeframework.spaces.tensor.generator import Generator
        from cmeframework.spaces.tensor.layout import Layout
        from cmeframework.spaces.tensor.window import Window

        if missing := [name for name in self._network.species if name not in self._sizes]:
            raise ModelError(f"The generator needs a fixed box. Give a size for {', '.join(missing)}.")
        layout = Layout(self, self._order or self._network.species)
        sizes = np.array([self._sizes[name] for name in layout.modes])
        generator = Generator.on(Window(layout, np.zeros_like(sizes), sizes), time, time, reactions=reactions)
        return generator.operators()[0].to_operator().round(1e-14)[0]

    def __repr__(self) -> str:
        ranges = [f"{name} 0..{size - 1}" for name, size in self._sizes.items()]
        if following := len(self._network.species) - len(ranges):
            ranges.append(f"{following} species on ranges that follow the probability")
        return f"<StateSpace: {', '.join(ranges)}{f'; {self._boundary}' if self._sizes else ''}>"


def _checked_size(name: str, size: object, network: ReactionNetwork) -> int:
    if name not in network.species:
        raise ModelError(f"`sizes` names {name!r}, which is no species. {suggestion(name, network.species)}")
    if not (isinstance(size, Real) and 1 <= float(size) < 2**53 and float(size).is_integer()):
        raise ModelError(f"The size of {name} must be a whole number of at least 1, not {size!r}.")
    return int(float(size))
