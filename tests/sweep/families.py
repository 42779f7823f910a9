"""Small networks whose laws are known without the package: in closed form, or from dense matrices.

Parameter values are columns (points, 1) by name, and every law has a row for each point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from tests.dense import DenseChain


@dataclass(frozen=True)
class Family:
    """A network, of which the species `read` is measured. Its times are of the order of 1.

    `ranges` holds the range of each true value; those in `scaled` grow with the size of a case.
    `law(values, time, size)` is the law of the count on 0..size - 1. A family that serves time courses also
    has `step(values, start, end, size)`, the matrices that carry a row of probabilities between two times.
    Their states are the counts themselves, unless the family has a `chain`.
    """

    species: dict
    reactions: tuple
    read: str
    ranges: dict
    law: Callable
    step: Callable | None = None
    scaled: tuple = ()
    most: int | None = None  # the largest count, if there is one
    chain: "Chain | None" = None
    initial: str | None = None
    twins: tuple = ()  # two parameters that the data may confuse


def poisson(mean, size):
    n = np.arange(size)
    return np.exp(n * np.log(np.maximum(mean, 1e-300)) - mean - gammaln(n + 1))


def binomial(trials, p, n):
    missed, p = np.maximum(trials - n, 0), np.clip(p, 0, 1)
    choices = gammaln(trials + 1) - gammaln(n + 1) - gammaln(missed + 1)
    return np.exp(choices + xlogy(n, p) + xlog1py(missed, -p)) * (n <= trials)


def arrivals(mean, size):
    """The matrices that add a Poisson number to a count."""
    gains = np.arange(size) - np.arange(size)[:, None]
    return poisson(mean, size)[:, gains] * (gains >= 0)


def lasting(rate, time):
    """The integral of exp(-rate s) from 0 to `time`."""
    return -np.expm1(-np.maximum(rate * time, 1e-200)) / np.maximum(rate, 1e-200 / time)


def between(first, second, time):
    """The probability that a step at the rate `first` has come and one at `second` has not yet followed."""
    return first * np.exp(-np.minimum(first, second) * time) * lasting(np.abs(first - second), time)


def through(first, second, time):
    """The probability that both have come. It is symmetric, and this order keeps its digits."""
    slow, fast = np.minimum(first, second), np.maximum(first, second)
    return -np.expm1(-slow * time) - between(slow, fast, time)


def turnover_step(values, start, end, size):
    n, time = np.arange(size), end - start
    survivors = binomial(n[:, None], np.exp(-values["g"] * time)[..., None], n)
    return survivors @ arrivals(values["k"] * lasting(values["g"], time), size)


def switched(values, time):
    return values["k1"] * np.minimum(time, values["tau"]) + values["k2"] * np.maximum(time - values["tau"], 0)


@dataclass(frozen=True)
class Chain:
    """A closed network on a box. `reactions` maps each rate's name to a change and a propensity at rate 1."""

    sizes: tuple
    reactions: tuple
    start: tuple
    total: Callable  # of the counts; no reaction raises it

    @cache  # noqa: B019 - the chains live as long as the module
    def parts(self):
        """The states within reach, and the generator of each reaction, with a row for each source."""
        chains = {name: DenseChain(self.sizes, [reaction]) for name, *reaction in self.reactions}
        states = next(iter(chains.values())).states
        kept = self.total(states.T) <= self.total(self.start)
        return states[kept], {name: c.generator().T[np.ix_(kept, kept)] for name, c in chains.items()}

    def step(self, values, start, end, size=None):
        """Uniformization, then squaring. No term is negative, so rare moves keep their digits."""
        states, generators = self.parts()
        generator = sum(values[name][..., None] * part for name, part in generators.items()) * (end - start)
        fastest, identity = np.abs(generator).max(axis=(1, 2), keepdims=True), np.eye(len(states))
        squarings = max(int(np.log2(fastest.max())) + 4, 4)
        shifted, matrix = (generator + fastest * identity) / 2**squarings, identity
        for order in range(7, 0, -1):
            matrix = identity + shifted @ matrix / order
        for _ in range(squarings):
            matrix /= matrix.sum(axis=2, keepdims=True)
            matrix = matrix @ matrix
        return matrix

    def law(self, values, time, size):
        states = self.parts()[0]
        row = (states == self.start).all(axis=1).argmax()
        return self.step(values, 0, time)[:, row] @ (states[:, -1:] == np.arange(size))


EPIDEMIC = Chain(
    (5, 6),
    (("beta", (-1, 1), lambda x, t: x[0] * x[1]), ("gamma", (0, -1), lambda x, t: x[1])),
    (4, 1),
    lambda x: x[0] + x[1],
)
DIMERS = Chain(
    (9,),
    (("bind", (1,), lambda x, t: (16 - 2 * x[0]) * (15 - 2 * x[0])), ("part", (-1,), lambda x, t: x[0])),
    (0,),
    lambda x: 0 * x[0],
)
TWO_STEPS = (("A -> B", {"rate": "a"}), ("B -> C", {"rate": "b"}))
TURNOVER = (("0 -> X", {"rate": "k"}), ("X -> 0", {"rate": "g"}))

FAMILIES = {
    "births": Family(
        {"X": 0},
        TURNOVER[:1],
        "X",
        {"k": (0.02, 5)},
        lambda v, t, size: poisson(v["k"] * t, size),
        lambda v, start, end, size: arrivals(v["k"] * (end - start), size),
        scaled=("k",),
    ),
    "turnover": Family(
        {"X": 0},
        TURNOVER,
        "X",
        {"k": (1, 8), "g": (0.4, 2)},
        lambda v, t, size: poisson(v["k"] * lasting(v["g"], t), size),
        turnover_step,
        scaled=("k",),
    ),
    "steady turnover": Family(
        {"X": 0},
        TURNOVER,
        "X",
        {"k": (1, 8), "g": (0.4, 2)},
        lambda v, t, size: poisson(v["k"] / v["g"], size),
        scaled=("k",),
        initial="stationary",
    ),
    "maturation": Family(
        {"A": 0, "B": 0},
        (("0 -> A", {"rate": "k"}), ("A -> B", {"rate": "a"}), ("B -> 0", {"rate": "g"})),
        "B",
        {"k": (2, 8), "a": (0.5, 3), "g": (0.3, 1.5)},
        lambda v, t, size: poisson(
            v["k"] * np.maximum(lasting(v["g"], t) - between(v["a"], v["g"], t) / v["a"], 0), size
        ),
        twins=("a", "g"),
    ),
    "arrivals": Family(
        {"A": 12, "B": 0, "C": 0},
        TWO_STEPS,
        "C",
        {"a": (1, 6), "b": (0.1, 1)},
        lambda v, t, size: binomial(12, through(v["a"], v["b"], t), np.arange(size)),
        most=12,
        twins=("a", "b"),
    ),
    "intermediate": Family(
        {"A": 12, "B": 0, "C": 0},
        TWO_STEPS,
        "B",
        {"a": (0.3, 4), "b": (0.2, 2)},
        lambda v, t, size: binomial(12, between(v["a"], v["b"], t), np.arange(size)),
        most=12,
        twins=("a", "b"),
    ),
    "switch": Family(
        {"X": 0},
        (("0 -> X", {"rate": "piecewise(k1, time < tau, k2)"}),),
        "X",
        {"k1": (0.5, 2), "k2": (4, 9), "tau": (1, 3)},
        lambda v, t, size: poisson(switched(v, t), size),
        lambda v, start, end, size: arrivals(switched(v, end) - switched(v, start), size),
    ),
    "epidemic": Family(
        {"S": 4, "I": 1},
        (("S + I -> 2 I", {"rate": "beta"}), ("I -> 0", {"rate": "gamma"})),
        "I",
        {"beta": (0.2, 1), "gamma": (0.2, 0.8)},
        EPIDEMIC.law,
        EPIDEMIC.step,
        most=5,
        chain=EPIDEMIC,
    ),
    "dimers": Family(
        {"M": 16, "D": 0},
        (("2 M -> D", {"propensity": "bind * M * (M - 1)"}), ("D -> 2 M", {"rate": "part"})),
        "D",
        {"bind": (0.005, 0.05), "part": (0.2, 1.5)},
        DIMERS.law,
        DIMERS.step,
        most=8,
        chain=DIMERS,
    ),
}
