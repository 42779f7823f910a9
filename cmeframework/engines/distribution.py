"""A probability distribution over the counts at one time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import sympy

from cmeframework.arguments import checked_count, checked_rng, checked_states
from cmeframework.engines.protocol import ErrorEstimate
from cmeframework.errors import ModelError, SolverError, TooLargeError, suggestion
from cmeframework.model import formula
from cmeframework.views import html_view

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.model import ReactionNetwork

_MOST_MARGINAL_ENTRIES = 200_000_000  # 1.6 GB


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(ABC):
    """The law of the counts at `time`.

    Its probabilities sum to 1 - `lost_mass`. Moments, quantiles and samples are those of the part
    that was not lost.

    Attributes
    ----------
    network : ReactionNetwork
    time : float
    lost_mass : float
        The probability that left the state space.
    error : ErrorEstimate
        Estimated errors from truncation, rounding and time stepping, each an amount of probability.
    box : mapping
        The sizes that the state space fixes. A marginal has that length on those axes.
    """

    network: ReactionNetwork
    time: float
    lost_mass: float
    error: ErrorEstimate
    box: Mapping[str, int] = field(default_factory=dict, kw_only=True)

    # Sums over more species than this are taken term by term. A list of states has no such limit.
    _widest_table: ClassVar[float] = 3

    def marginal(self, *names: str) -> np.ndarray:
        """The joint probabilities of some species: an axis per name, indexed by count from 0.

        A constant species or an observable may be named too, if its values are counts.
        """
        values, probabilities = self._values(names)
        counts = np.rint(values).astype(np.int64)
        for name, exact, rounded in zip(names, values.T, counts.T, strict=True):
            if (rounded < 0).any() or not np.allclose(exact, rounded, rtol=0, atol=1e-9):
                raise ModelError(f"{name} takes values that are not counts. Use table({name!r}) instead.")
        tops = counts.max(axis=0, initial=0).tolist()
        shape = [max(top + 1, self.box.get(name, 0)) for name, top in zip(names, tops, strict=True)]
        if prod(shape) > _MOST_MARGINAL_ENTRIES:
            raise TooLargeError(
                f"The marginal of {', '.join(names)} would be an array of shape {tuple(shape)}. "
                "Use table(), which lists only the counts that occur."
            )
        cells = np.ravel_multi_index(tuple(counts.T), shape)
        return np.bincount(cells, probabilities, prod(shape)).reshape(shape)

    def table(self, *names: str) -> pd.Series:
        """The probabilities of the values that occur, indexed by species, observables or formulas."""
        values, probabilities = self._values(names)
        columns = [
            pd.Index(column.astype(np.int64) if name in self.network.species else column, name=name)
            for name, column in zip(names, values.T, strict=True)
        ]
        return pd.Series(probabilities, name="probability").groupby(columns, dropna=False).sum()

    def pmf(self, states: ArrayLike) -> np.ndarray:
        """The probability of each row of counts in the order of `network.species`; 0 outside the space."""
        rows, shape = checked_states(states, self.network.species)
        inside = (rows >= 0).all(axis=1)
        probabilities = np.zeros(len(rows))
        if inside.any():
            probabilities[inside] = np.maximum(self.probabilities_at(rows[inside]), 0.0)
        return probabilities.reshape(shape)[()]

    def probability(self, condition: str) -> float:
        """The probability that a condition on the counts holds, such as ``"I == 0"``."""
        values, probabilities = self._values((condition,))
        return float(probabilities[values[:, 0] != 0].sum())

    def expectation(self, text: str) -> float:
        """The mean of a formula of species, parameters and observables."""
        return self._formula_moments(self._expression(text))[0]

    def mean(self) -> pd.Series:
        """The mean of every species, constant species and observable."""
        return self.moment_table["mean"].copy()

    def std(self) -> pd.Series:
        """The standard deviation of every species, constant species and observable."""
        return self.moment_table["std"].copy()

    def cov(self, *names: str) -> pd.DataFrame:
        """The covariances of some species or observables; of all species if none is named."""
        names = names or self.network.species
        matrix = np.diag([self._formula_moments(self._expression(name))[1] for name in names])
        for i, j in combinations(range(len(names)), 2):
            matrix[i, j] = matrix[j, i] = self._covariance(*map(self._expression, (names[i], names[j])))
        return pd.DataFrame(matrix, index=list(names), columns=list(names))

    def quantile(self, name: str, levels: ArrayLike) -> np.ndarray:
        """The smallest values of a species or observable whose cumulative probability reaches `levels`."""
        levels = np.asarray(levels, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ModelError(f"Quantile levels must lie between 0 and 1, not {levels}.")
        values, probabilities = self._values((name,))
        return np.quantile(values[:, 0], levels, weights=probabilities, method="inverted_cdf")

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Independent states, a row each."""
        states = self.draw_states(checked_count("size", size), checked_rng(seed))
        return pd.DataFrame(states, columns=list(self.network.species))

    def plot(self, *names: str, **options: Any) -> Any:
        """Draw the marginals, or the joint law of two species, and return the matplotlib axes."""
        from cmeframework import plots

        return plots.distribution(self, *names, **options)

    def __repr__(self) -> str:
        return (
            f"<Distribution of {len(self.network.species)} species at time {self.time:g}: "
            f"lost mass {self.lost_mass:.2g}, estimated error {self.error.total:.2g}>"
        )

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.moment_table)

    @abstractmethod
    def joint_table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The joint marginal of a few species: distinct rows of counts, and their probabilities."""

    @abstractmethod
    def probabilities_at(self, states: np.ndarray) -> np.ndarray:
        """The probability of each row of counts, in the network's order."""

    @abstractmethod
    def draw_states(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent rows of counts, in the network's order."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that `from_arrays` needs beside the four fields of this class."""

    @classmethod
    @abstractmethod
    def from_arrays(
        cls,
        network: ReactionNetwork,
        time: float,
        lost_mass: float,
        error: ErrorEstimate,
        arrays: dict[str, np.ndarray],
    ) -> Self: ...

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the probabilities take."""

    def species_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the species, in the network's order."""
        moments = np.array([self._formula_moments(formula.symbol(name)) for name in self.network.species])
        return moments[:, 0], moments[:, 1]

    @cached_property
    def moment_table(self) -> pd.DataFrame:
        network = self.network
        rows = dict(zip(network.species, zip(*self.species_moments(), strict=True), strict=True))
        rows |= {name: (amount, 0.0) for name, amount in network.constants.items()}
        rows |= {name: self._formula_moments(expr) for name, expr in network.observables.items()}
        means, variances = np.array(list(rows.values()), dtype=float).T
        return pd.DataFrame({"mean": means, "std": np.sqrt(np.maximum(variances, 0.0))}, index=list(rows))

    def _expression(self, text: str) -> sympy.Expr:
        network = self.network
        if not isinstance(text, str):
            raise ModelError(f"Name each species by a string of its own, not by {text!r}.")
        if text in network.species:
            return formula.symbol(text)
        known = [*network.species, *network.constants, *network.observables, *network.parameters]
        if text.isidentifier() and text not in known:
            raise ModelError(f"The network has no species or observable {text!r}. {suggestion(text, known)}")
        return network.formula(text)

    def _species_in(self, *expressions: sympy.Expr) -> tuple[str, ...]:
        used = frozenset().union(*map(formula.names, expressions))
        return tuple(name for name in self.network.species if name in used)

    def _values(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        if not names:
            raise ModelError(f"Name at least one of the species {', '.join(self.network.species)}.")
        return self._evaluate(*map(self._expression, names))

    def _evaluate(self, *expressions: sympy.Expr) -> tuple[np.ndarray, np.ndarray]:
        """The formulas (columns) at the counts that occur (rows), and the probabilities of those counts."""
        species = self._species_in(*expressions) or self.network.species[:1]
        counts, probabilities = self.joint_table(species)
        occurs = probabilities > 0
        values = {**self.network.parameters, **dict(zip(species, counts[occurs].T, strict=True))}
        columns = [
            np.broadcast_to(formula.evaluate(expr, values, self.time), occurs.sum()) for expr in expressions
        ]
        return np.column_stack(columns).astype(float), probabilities[occurs]

    def _terms(self, expr: sympy.Expr) -> tuple[sympy.Expr, ...]:
        if len(self._species_in(expr)) <= self._widest_table:
            return (expr,)
        return sympy.Add.make_args(sympy.expand_mul(expr))

    def _formula_moments(self, expr: sympy.Expr) -> tuple[float, float]:
        """Mean and variance. They are NaN where the formula has no value at a state that occurs."""
        terms = self._terms(expr)
        mean, variance = 0.0, 0.0
        for first, second in combinations_with_replacement(terms, 2):
            means, covariance = self._pair_moments(first, second)
            mean += means[0] if first is second else 0.0
            variance += covariance if first is second else 2 * covariance
        return mean, variance

    def _covariance(self, first: sympy.Expr, second: sympy.Expr) -> float:
        return sum(self._pair_moments(a, b)[1] for a in self._terms(first) for b in self._terms(second))

    def _pair_moments(self, first: sympy.Expr, second: sympy.Expr) -> tuple[list[float], float]:
        values, probabilities = self._evaluate(first, second)
        if not len(probabilities):
            raise SolverError(f"By time {self.time:g} all probability has left the state space. Enlarge it.")
        weights = probabilities / probabilities.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            means = weights @ values
            return means.tolist(), float(weights @ (values - means).prod(axis=1))
