"""A distribution stored as a tensor train."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.protocol import ErrorEstimate
from cmeframework.engines.train.budget import LONGEST_SHORT_TRAIN
from cmeframework.engines.train.scaled_train import Logs, ScaledTrain, Sums
from cmeframework.errors import CMEWarning, TooLargeError
from cmeframework.model import ReactionNetwork
from cmeframework.spaces.state_space import StateSpace
from cmeframework.spaces.tensor.layout import Layout, Remainder
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt import TensorTrain

_DOUBTFUL_ROUNDING = 0.05  # a thousand draws would show so large an error
_MOST_TABLE_ROWS = 30_000_000  # with their counts, about 1 GB
_FAINT_FOCUS = np.log(1e-3)  # below it, rounding is magnified more than a thousand times


@dataclass(frozen=True, eq=False, repr=False)
class TrainDistribution(Distribution):
    """`train` holds the probabilities.

    After a propagation that readings guided, they are accurate only where `focus` gives weight.
    """

    train: ScaledTrain
    focus: Logs | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks of the train, with a 1 at each end."""
        return self.train.ranks

    @property
    def nbytes(self) -> int:
        return self.train.nbytes

    def _sums(self) -> Sums:
        """Not cached, since that would double the memory. Where the focus is faint there is only noise."""
        damped = None if self.focus is None else [np.minimum(logs - _FAINT_FOCUS, 0) for logs in self.focus]
        return Sums(self.train.weighted(damped).unweighted())

    def _warn_if_doubtful(self, modes: int) -> None:
        """A long train gives way in its joint law first."""
        if modes > LONGEST_SHORT_TRAIN and self.error.rounding > _DOUBTFUL_ROUNDING:
            warnings.warn(
                f"The joint law of so many species may be off by {self.error.rounding:.2g} in all. Ask for "
                "marginals of a few species, or lower tol.",
                CMEWarning,
                stacklevel=4,
            )

    def joint_table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        window, sums = self.train.window, self._sums()
        modes = window.layout.modes_of(species) or (0,)
        self._warn_if_doubtful(len(modes))
        shape = window.sizes[list(modes)].tolist()
        if prod(shape) > _MOST_TABLE_ROWS:
            raise TooLargeError(
                f"The joint law of {', '.join(species)} has {prod(shape):.3g} entries. Ask for fewer species."
            )
        probabilities = sums.reduced(modes).to_dense().ravel()
        values = window.values(dict(zip(modes, np.indices(shape, sparse=True), strict=True)))
        counts = np.column_stack([np.broadcast_to(values[name], shape).ravel() for name in species])
        if window.layout.remainders.keys() & set(species):
            counts, row_of = np.unique(counts, axis=0, return_inverse=True)
            probabilities = np.bincount(row_of.ravel(), probabilities)
        kept = (probabilities > 0) & (counts >= 0).all(axis=1)
        return counts[kept], probabilities[kept] * (
            np.exp(sums.log_total) / (probabilities[kept].sum() or 1.0)
        )

    def species_moments(self) -> tuple[np.ndarray, np.ndarray]:
        window, marginals = self.train.window, self._sums().marginals
        means, variances = [], []
        for name in self.network.species:
            if (mode := window.layout.position.get(name)) is None:
                table, weights = self.joint_table((name,))
                counts = table[:, 0]
            else:
                counts, weights = window.axis(mode), marginals[mode]
            means.append(counts[0] + np.average(counts - counts[0], weights=weights))
            variances.append(np.average((counts - means[-1]) ** 2, weights=weights))
        return np.array(means), np.array(variances)

    def probabilities_at(self, states: np.ndarray) -> np.ndarray:
        self._warn_if_doubtful(len(self.train.cores))
        return np.exp(self.train.log_values(states))

    def draw_states(self, size: int, rng: np.random.Generator) -> np.ndarray:
        self._warn_if_doubtful(len(self.train.cores))
        states = self.train.window.states(TensorTrain(self._sums().cores).sample(size, rng))
        # Rounding leaves a trace of probability where a conserved sum would need a negative count.
        if (impossible := (states < 0).any(axis=1)).any():
            states[impossible] = self.draw_states(int(impossible.sum()), rng)
        return states

    def to_arrays(self) -> dict[str, np.ndarray]:
        train, species = self.train.unweighted(), self.network.species
        layout = train.window.layout
        remainders = [
            [species.index(name), remainder.total, *(remainder.weights.get(mode, 0) for mode in layout.modes)]
            for name, remainder in layout.remainders.items()
        ]
        return {
            "modes": np.array([species.index(name) for name in layout.modes]),
            "remainders": np.array(remainders, dtype=np.int64).reshape(-1, len(layout.modes) + 2),
            "lower": train.window.lower,
            "log_scale": np.array(train.log_scale),
            **{f"core_{mode}": core for mode, core in enumerate(train.cores)},
        }

    @classmethod
    def from_arrays(
        cls,
        network: ReactionNetwork,
        time: float,
        lost_mass: float,
        error: ErrorEstimate,
        arrays: dict[str, np.ndarray],
    ) -> Self:
        modes = tuple(network.species[index] for index in arrays["modes"])
        remainders = {
            network.species[index]: Remainder(total, {m: w for m, w in zip(modes, weights, strict=True) if w})
            for index, total, *weights in arrays["remainders"].tolist()
        }
        plain = TensorTrain(arrays[f"core_{mode}"] for mode in range(len(modes)))
        window = Window(
            Layout(StateSpace(network), modes, remainders), arrays["lower"], np.array(plain.shape)
        )
        train = ScaledTrain.of(window, plain.cores).scaled(float(arrays["log_scale"]))
        return cls(network, time, lost_mass, error, train)
