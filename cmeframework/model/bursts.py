"""Bursts: a reaction that makes a random number of molecules of one species.

The size B is 0, 1, 2, ... with mean b. A geometric law has P(B = k) = (1 - q) q^k with q = b / (1 + b): it
is what a short-lived state makes before it ends (Berg, 1978). A Poisson law is what a fixed time makes.
"""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError, suggestion
from cmeframework.model.formula import Formula, as_tree, evaluate, formula_text

LAWS = ("geometric", "poisson")


@dataclass(frozen=True)
class Burst:
    """A random number of molecules, 0 or more, that a reaction makes each time it fires.

    Parameters
    ----------
    species
        What is made.
    mean
        The mean number: a number, or a formula of parameters, which may be inferred.
    law : {"geometric", "poisson"}

    Examples
    --------
    >>> from cmeframework import Reaction
    >>> transcription = Reaction("On -> On + mRNA", rate="k", burst=Burst("mRNA", mean="b"))
    """

    species: str
    mean: Formula
    _: KW_ONLY
    law: str = "geometric"

    def __post_init__(self) -> None:
        if not isinstance(self.species, str):
            raise ModelError(f"A burst needs the name of the species that it makes, not {self.species!r}.")
        if self.law not in LAWS:
            raise ModelError(f"A burst has no law {self.law!r}. {suggestion(str(self.law), LAWS)}")
        try:
            as_tree(self.mean)
        except ModelError as error:
            raise ModelError(f"The mean of a burst of {self.species}: {error}") from None

    def text(self, declared: Container[str] = ()) -> str:
        mean = formula_text(as_tree(self.mean, declared), declared)
        return f"{self.law} burst of {self.species} with mean {mean}"


@dataclass(frozen=True)
class BurstLaw:
    """A burst as solvers see it. `mean` is a formula of parameters, and may step at the switch times."""

    species: str
    column: int
    mean: Expr
    law: str
    parameters: Mapping[str, float]

    def mean_at(self, values: Mapping[str, Any] | None = None, time: float = 0.0) -> np.ndarray:
        """The mean at arrays of values, which override the network's parameters."""
        mean = evaluate(self.mean, {**self.parameters, **(values or {})}, time)
        if not (valid := (mean >= 0) & (mean < np.inf)).all():
            raise ModelError(
                f"The bursts of {self.species} have the mean {formula_text(self.mean)} = "
                f"{mean[~valid][0]:g}. It must be finite and not negative."
            )
        return mean

    def pmf(self, sizes: Any, mean: Any) -> np.ndarray:
        """P(B = size)."""
        from scipy.special import gammaln, xlogy

        if self.law == "geometric":
            return (mean / (1 + mean)) ** np.asarray(sizes) / (1 + mean)
        return np.exp(xlogy(sizes, mean) - mean - gammaln(np.add(sizes, 1)))

    def tail(self, size: Any, mean: Any) -> np.ndarray:
        """P(B > size), accurate however small."""
        from scipy.special import pdtrc

        if self.law == "geometric":
            return (mean / (1 + mean)) ** np.add(size, 1)
        return pdtrc(size, mean)

    def variance(self, mean: float) -> float:
        return mean * (1 + mean) if self.law == "geometric" else mean

    def likely_sizes(self, mean: float, left_out: float) -> tuple[np.ndarray, float]:
        """Consecutive sizes that hold all but `left_out` of the probability, and how much they do lack."""
        from scipy.special import pdtr

        depth = -math.log(min(max(left_out, 1e-300), 0.5) / 2)
        if mean == 0:
            return np.zeros(1, dtype=np.int64), 0.0
        if self.law == "geometric":
            sizes = np.arange(math.ceil(depth / math.log1p(1 / mean)) + 1)
            return sizes, float(self.tail(sizes[-1], mean))
        spread = math.sqrt(2 * mean * depth)  # with `depth`, Bernstein's bound on either tail
        sizes = np.arange(max(math.floor(mean - spread), 0), math.ceil(mean + spread + depth) + 1)
        sizes = sizes[: np.count_nonzero(self.tail(sizes, mean) > math.exp(-depth)) + 1]
        return sizes, float(self.tail(sizes[-1], mean) + (pdtr(sizes[0] - 1, mean) if sizes[0] else 0.0))
