"""How a solution changes with the parameters: central differences of solves whose errors are far smaller."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_times
from cmeframework.engines.gradients import DifferenceStencil, Ranges
from cmeframework.errors import ModelError
from cmeframework.progress import progress, progress_part
from cmeframework.views import html_view

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.solve.integrator import TimeIntegrator
    from cmeframework.solve.solution import Solution

# An error e in the solves leaves about e ** (2 / 3) in their differences: 5e-6 at the default tol.
_TIGHTENING = 1e-2


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """Derivatives of a solution in the parameters themselves, as `TimeIntegrator.sensitivities` returns them.

    Attributes
    ----------
    values : Series
        The parameters, and the values at which the derivatives are taken.
    solution : Solution
        At those values.
    error : Series
        For each parameter, what the solves' errors can add to the derivative of a probability.
    """

    values: pd.Series
    solution: Solution
    _neighbours: Sequence[Solution]
    _stencil: DifferenceStencil

    @property
    def times(self) -> np.ndarray:
        return self.solution.times

    @property
    def error(self) -> pd.Series:
        worst = max(solution.error.total for solution in (self.solution, *self._neighbours))
        return pd.Series(worst * np.abs(self._stencil.weights).sum(axis=0), self.values.index, name="error")

    def mean(self) -> pd.DataFrame:
        """Of the means: a row for each (time, parameter), and a column for each species and observable."""
        return self._of_table(lambda solution: solution.mean())

    def std(self) -> pd.DataFrame:
        """Of the standard deviations, laid out like `mean`."""
        return self._of_table(lambda solution: solution.std())

    def marginal(self, species: str, time: float) -> pd.DataFrame:
        """Of the probability of each count: a row for each count from 0, and a column for each parameter."""
        size = max(len(x.at(time).marginal(species)) for x in (self.solution, *self._neighbours))

        def padded(solution: Solution) -> np.ndarray:
            law = solution.at(time).marginal(species)
            return np.pad(law, (0, size - len(law)))

        return pd.DataFrame(self._slopes(padded), pd.RangeIndex(size, name=species), self.values.index)

    def probability(self, condition: str) -> pd.DataFrame:
        """Of the probability of a condition, such as ``"I == 0"``: times × parameters."""
        slopes = self._slopes(lambda solution: [solution.at(t).probability(condition) for t in self.times])
        return pd.DataFrame(slopes, pd.Index(self.times, name="time"), self.values.index)

    def plot(self, *species: str, **options: Any) -> Any:
        """Draw those of the means, or with `of=` of "std" or "probability"; returns the matplotlib axes."""
        from cmeframework import plots

        return plots.sensitivities(self, *species, **options)

    def __repr__(self) -> str:
        return f"<Sensitivities to {', '.join(self.values.index)} at {len(self.times)} times>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), pd.concat({"mean": self.mean(), "std": self.std()}, axis=1))

    def _slopes(self, statistic: Callable[[Solution], ArrayLike]) -> np.ndarray:
        found = np.stack([statistic(x) for x in (self.solution, *self._neighbours)], axis=-1)
        return self._stencil.slopes(found[..., :1], found[..., 1:])

    def _of_table(self, statistic: Callable[[Solution], pd.DataFrame]) -> pd.DataFrame:
        layout = statistic(self.solution)
        index = pd.MultiIndex.from_product([layout.index, self.values.index])
        return pd.DataFrame(self._slopes(statistic).mT.reshape(len(index), -1), index, layout.columns)


def sensitivities(integrator: TimeIntegrator, times: ArrayLike, parameters: Any) -> Sensitivities:
    """See `TimeIntegrator.sensitivities`."""
    network, asked = integrator.network, checked_times(times)
    if parameters is None:
        parameters = network.parameters
    is_many = np.iterable(parameters) and not isinstance(parameters, str)
    if not (names := list(dict.fromkeys(parameters)) if is_many else [parameters]):
        raise ModelError("Sensitivities need at least one parameter. Give the rates names in the network.")
    for name in names:
        network.check_inferable(name)
    point = np.array([network.parameters[name] for name in names])
    choice = integrator.engine_choices(asked.max())[0]
    tol = max(integrator.settings.tol * _TIGHTENING, min(choice.finest_tol, integrator.settings.tol))
    finer = integrator.with_settings(tol=tol)
    stencil = Ranges.of_signs(point).stencil(
        np.tile(point, (len(point), 1)), np.arange(len(point)), np.cbrt(tol)
    )
    solutions = []
    with progress("Solving", total=2 * len(point) + 1) as advance:
        for row in [point.tolist(), *stencil.neighbours.tolist()]:
            with progress_part(advance, 1):
                solutions.append(finer.with_parameters(**dict(zip(names, row, strict=True))).solve(asked))
    values = pd.Series(point, pd.Index(names, name="parameter"), name="value")
    return Sensitivities(values, solutions[0], solutions[1:], stencil)
