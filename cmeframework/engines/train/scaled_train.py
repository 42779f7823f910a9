"""A function on a window, as a tensor train times a weight for each mode."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmeframework.engines.protocol import Factor
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.spaces.tensor.window import Window, approximate
from cmeframework.tt import TensorTrain
from cmeframework.tt.cores import multiply_left, multiply_right, orthogonalize, round_cores
from cmeframework.tt.interaction_weights import InteractionWeights
from cmeframework.tt.products import rounded_hadamard

_LEAST_FLOOR = 0.1  # a lower one spends rank on the far tails of every mode

Logs = Sequence[np.ndarray]
"""The logarithm of a product of functions of one mode each."""


@dataclass(frozen=True, eq=False)
class ScaledTrain:
    """The value at an index is that of the train `cores`, times exp(`log_scale` + each mode's `logs`).

    Rounding acts on the cores. So the weights decide where the function is accurate, and they hold
    ranges of magnitude that the cores alone would lose.
    """

    window: Window
    cores: Sequence[np.ndarray]
    logs: Logs
    log_scale: float = 0.0

    @classmethod
    def of(cls, window: Window, cores: Iterable[np.ndarray]) -> ScaledTrain:
        return cls(window, list(cores), [np.zeros(size) for size in window.sizes])

    @classmethod
    def ones(cls, window: Window) -> ScaledTrain:
        return cls.of(window, (np.ones((1, size, 1)) for size in window.sizes))

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *(core.shape[2] for core in self.cores))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.cores, *self.logs))

    def log_values(self, states: np.ndarray) -> np.ndarray:
        """The logarithm at rows of counts; -inf outside the window and where rounding left no more than 0."""
        inside, indices = self.window.locate(np.asarray(states, dtype=np.int64))
        result = np.full(len(inside), -np.inf)
        with np.errstate(divide="ignore"):
            result[inside] = np.log(np.maximum(TensorTrain(self.cores).entries(indices), 0)) + self.log_scale
        result[inside] += sum(logs[column] for logs, column in zip(self.logs, indices.T, strict=True))
        return result

    def scaled(self, log_factor: float) -> ScaledTrain:
        return replace(self, log_scale=self.log_scale + log_factor)

    def weighted(self, logs: Logs | None) -> ScaledTrain:
        """The product with a function of rank 1."""
        return (
            self
            if logs is None
            else replace(self, logs=[a + b for a, b in zip(self.logs, logs, strict=True)])
        )

    def rebased(self, logs: Logs) -> ScaledTrain:
        """The same function with other weights, which must be finite."""
        cores, log_scale = [], self.log_scale
        for core, old, new in zip(self.cores, self.logs, logs, strict=True):
            change = np.where(core.any(axis=(0, 2)), old - new, -np.inf)
            peak = change.max() if change.max() > -np.inf else 0.0
            cores.append(core * np.exp(change - peak)[:, None])
            log_scale += peak
        return ScaledTrain(self.window, cores, logs, log_scale)

    def unweighted(self) -> ScaledTrain:
        return self.rebased([np.zeros(size) for size in self.window.sizes])

    def normalized(self) -> ScaledTrain:
        """The same function, with a train of norm 1 whose centre is its first core."""
        cores, log_norm = orthogonalize(self.cores, 0)
        return ScaledTrain(self.window, cores, self.logs, self.log_scale + log_norm)

    def rounded(self, tol: float) -> ScaledTrain:
        train = self.normalized()
        return replace(train, cores=round_cores(train.cores, tol)[0])

    def balanced(self) -> ScaledTrain:
        """The same distribution, weighted so that rounding keeps its sums."""
        return self.rebased(balancing_logs(self.sums.marginals))

    def moved(self, window: Window) -> ScaledTrain:
        """The function cut to another window, and zero where that reaches further."""
        cores = []
        for core, offset, size in zip(
            self.cores, window.lower - self.window.lower, window.sizes, strict=True
        ):
            if offset or size != core.shape[1]:
                first, last = max(offset, 0), max(min(offset + size, core.shape[1]), offset, 0)
                core, old = np.zeros((core.shape[0], size, core.shape[2])), core
                if last > first:
                    core[:, first - offset : last - offset] = old[:, first:last]
            cores.append(core)
        return ScaledTrain(window, cores, moved_logs(self.logs, self.window, window), self.log_scale)

    def times(
        self, other: ScaledTrain, logs: Logs, tol: float, dampings: Sequence[InteractionWeights] | None = None
    ) -> ScaledTrain:
        """The product with a train on the same window, damped, and then rounded under the weights `logs`."""
        first = self.normalized()
        second = other.rebased(
            [new - np.maximum(old, new - 600) for new, old in zip(logs, self.logs, strict=True)]
        )
        cores = rounded_hadamard(first.cores, second.cores, tol, dampings)
        product_logs = [a + b for a, b in zip(first.logs, second.logs, strict=True)]
        return ScaledTrain(self.window, cores, product_logs, first.log_scale + second.log_scale)

    def times_factors(self, factors: Iterable[Factor], tol: float) -> ScaledTrain:
        """The product with a likelihood. Factors of one mode only change the weights."""
        train = self
        for modes, factor in located_factors(self.window.layout, factors):
            if len(modes) > 1:
                train = train._times_coupled(modes, factor, tol)
            elif modes:
                logs = list(train.logs)
                logs[modes[0]] = logs[modes[0]] + self.window.table(modes, factor.log)
                train = replace(train, logs=logs)
            else:
                train = train.scaled(float(self.window.table((), factor.log)))
        return train

    def _times_coupled(self, modes: Sequence[int], factor: Factor, tol: float) -> ScaledTrain:
        window = self.window

        def log_weight(indices: Sequence[np.ndarray]) -> np.ndarray:
            # With the train's own weights inside, the factor is accurate where the product matters.
            weights = sum(self.logs[mode][index] for mode, index in zip(modes, indices, strict=True))
            return factor.log(window.values(dict(zip(modes, indices, strict=True)))) + weights

        shape = window.sizes[list(modes)].tolist()
        rng = np.random.default_rng(0)
        probes = (
            np.indices(shape, sparse=True)
            if window.is_small(modes)
            else rng.integers(shape, size=(100_000, len(shape))).T
        )
        peak = float(log_weight(list(probes)).max())
        if peak == -np.inf:
            return self.scaled(peak)
        description = f"The likelihood of a reading of {', '.join(factor.species)}"
        plain = approximate(lambda indices: np.exp(log_weight(indices) - peak), shape, description)
        own = dict(zip(modes, plain.round(tol / 100)[0].cores, strict=True))
        cores: list[np.ndarray] = []
        for mode, size in enumerate(window.sizes):
            bond = np.eye(cores[-1].shape[2] if cores else 1)
            cores.append(own.get(mode, np.repeat(bond[:, None, :], size, axis=1)))
        logs = [np.zeros_like(logs) if mode in own else logs for mode, logs in enumerate(self.logs)]
        return ScaledTrain(window, rounded_hadamard(self.cores, cores, tol / 10), logs, self.log_scale + peak)

    @cached_property
    def sums(self) -> Sums:
        return Sums(self.unweighted())


class Sums:
    """The total of an unweighted train, and expectations under the distribution that it is a multiple of.

    A train without positive total has `log_total` -inf, and nothing else of it has a meaning.
    """

    def __init__(self, train: ScaledTrain) -> None:
        self.cores: list[np.ndarray] = []
        self._summed, self._lefts, self._rights = [], [np.ones(1)], [np.ones(1)]
        self.log_total = train.log_scale
        for core in train.cores:
            summed = core.sum(axis=1)
            left = self._lefts[-1] @ summed
            scale = np.sqrt(left @ left) or 1.0
            self.cores.append(core / scale)
            self._summed.append(summed / scale)
            self._lefts.append(left / scale)
            self.log_total += np.log(scale)
        if not self._lefts[-1][0] > 0:
            self.log_total = -np.inf
        for summed in self._summed[::-1]:
            self._rights.insert(0, summed @ self._rights[0])

    @cached_property
    def marginals(self) -> list[np.ndarray]:
        return [self.profile({}, mode) for mode in range(len(self.cores))]

    def profile(self, factors: Mapping[int, np.ndarray], mode: int) -> np.ndarray:
        """The expectation of a product of factors, split up by the index of one mode."""
        first, last = min((*factors, mode)), max((*factors, mode))
        left, right = self._lefts[first], self._rights[last + 1]
        for k in range(first, mode):
            left = left @ (factors[k] @ self.cores[k] if k in factors else self._summed[k])
        for k in range(last, mode, -1):
            right = (factors[k] @ self.cores[k] if k in factors else self._summed[k]) @ right
        return multiply_left(left[None], self.cores[mode])[0] @ right * factors.get(mode, 1.0)

    def reduced(self, modes: Sequence[int]) -> TensorTrain:
        """The joint marginal of some modes, in increasing order."""
        cores, bond = [], self._lefts[modes[0]][None]
        for k in range(modes[0], modes[-1] + 1):
            if k in modes:
                cores.append(multiply_left(bond, self.cores[k]))
                bond = np.eye(cores[-1].shape[2])
            else:
                bond = bond @ self._summed[k]
        cores[-1] = multiply_right(cores[-1], self._rights[modes[-1] + 1][:, None])
        return TensorTrain(cores)


def located_factors(layout: Layout, factors: Iterable[Factor]) -> list[tuple[tuple[int, ...], Factor]]:
    """Each factor of a likelihood with the modes that it reads, those of fewest modes first."""
    return sorted(((layout.modes_of(factor.names), factor) for factor in factors), key=lambda x: len(x[0]))


def marginal_distance(first: ScaledTrain, second: ScaledTrain) -> float:
    """The largest difference between the laws of one mode, summed over its counts."""
    pairs = zip(first.moved(second.window).sums.marginals, second.sums.marginals, strict=True)
    return max(float(np.abs(a - b).sum()) for a, b in pairs)


def balancing_logs(marginals: Sequence[np.ndarray], floor: float | None = None) -> list[np.ndarray]:
    """Weights under which the Frobenius norm of a distribution is close to its sum.

    Without them the two drift apart exponentially with the number of modes, and rounding spoils the
    marginals. The square root of the marginals is the best choice; a share `floor` of uniform
    probability keeps it from asking for accuracy in the far tails.
    """
    floor = max(2 / len(marginals), _LEAST_FLOOR) if floor is None else floor
    return [np.log(np.maximum(marginal, 0) + floor / len(marginal)) / 2 for marginal in marginals]


def moved_logs(logs: Logs, old: Window, new: Window) -> list[np.ndarray]:
    """Weights on another window, continued beyond the old one by their values at its edges."""
    return [
        values[np.clip(np.arange(offset, offset + size), 0, len(values) - 1)]
        for values, offset, size in zip(logs, new.lower - old.lower, new.sizes, strict=True)
    ]
