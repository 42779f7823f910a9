"""Fisher information and best designs, from a user's arguments to labelled results."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_choice, checked_count
from cmeframework.errors import CMEWarning, ModelError
from cmeframework.inference.design.allocation import CRITERIA, Criterion, allocate
from cmeframework.inference.design.candidates import Candidates
from cmeframework.inference.design.information import Information, null_space, standard_errors, undetermined
from cmeframework.spaces.parameter_space import points_of
from cmeframework.views import html_view

if TYPE_CHECKING:
    from cmeframework.inference.estimator import PosteriorEstimator
    from cmeframework.inference.posterior import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The best experiment, as `PosteriorEstimator.best_design` returns it.

    Standard errors are those of the parameters' logarithms, so 0.1 means about 10%. Over a posterior they
    are root mean squares. They are infinite for a parameter that the measurements cannot determine.

    Attributes
    ----------
    cells : Series
        How many to measure, by time or by (condition, time). For time courses, the trajectories by schedule.
    criterion : {"D", "A", "E"}
    parameters : tuple of str
        Those that the design is best for.
    information : DataFrame
        The Fisher information of the design, with that of what was measured already.
    standard_errors : Series
        Predicted for the same.
    undetermined : tuple of str
        The combinations of parameters that no design among the candidates determines.
    """

    cells: pd.Series
    criterion: str
    parameters: tuple[str, ...]
    information: pd.DataFrame
    undetermined: tuple[str, ...]
    _errors: pd.DataFrame

    @property
    def standard_errors(self) -> pd.Series:
        return self._errors["best design"].rename("standard error")

    def summary(self) -> pd.DataFrame:
        """Standard errors: from what was `measured` alone, with an `even design`, and with the best."""
        return self._errors.copy()

    def plot(self, **options: Any) -> Any:
        """Draw the cells and the predicted standard errors, and return the two matplotlib axes."""
        from cmeframework import plots

        return plots.design(self, **options)

    def __repr__(self) -> str:
        places = (
            f"{number} at "
            + " ".join(f"{x:g}" if isinstance(x, float) else str(x) for x in np.atleast_1d(key))
            for key, number in zip(
                self.cells.index.to_frame().to_numpy(dtype=object), self.cells, strict=True
            )
            if number
        )
        size = f"{self.cells.sum()} {self.cells.name}"
        return f"<Design ({self.criterion}-optimal) of {size}: {', '.join(places)}>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.summary())


class Planner:
    """An estimator's model at given values, or at points that represent a posterior."""

    def __init__(
        self,
        estimator: PosteriorEstimator,
        values: Any,
        posterior: Posterior | None,
        conditions: Any,
        points: int,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._space, network = estimator.priors, estimator.integrator.network
        self._index = pd.Index(names := self._space.names, name="parameter")
        given = named_values(names, {} if values is None else values)
        if posterior is None:
            self._points = full_point(names, given, network.parameters)[None]
        elif both := [name for name in names if name in given]:
            raise ModelError(f"Both `values` and `posterior` give {both[0]!r}. Leave it out of `values`.")
        else:
            self._points = posterior.representatives(checked_count("points", points))[list(names)].to_numpy()
        if (zero := ~self._points.all(axis=0)).any():
            raise ModelError(
                f"Information is about the logarithms of the parameters, and {names[zero.argmax()]!r} is 0. "
                "Give it another value with `values`."
            )
        known = {name: value for name, value in given.items() if name not in names}
        self._candidates = Candidates(network, estimator.observation, conditions)
        self._information = Information(
            estimator.integrator,
            self._space,
            estimator.observation,
            known,
            checked_count("draws", draws),
            rng,
        )

    def information(self, cells: Any, trajectories: int | None) -> pd.DataFrame:
        if trajectories is None:
            counted = self._candidates.counted(cells, "cells")
        else:
            number = checked_count("trajectories", trajectories)
            counted = dict.fromkeys(self._candidates.offered({"": cells}, in_courses=True), number)
        if not counted:
            raise ModelError("The design measures nothing. Give some time at least one cell.")
        numbers = np.array(list(counted.values()))
        each, variances = self._information(list(counted), self._points)
        total = np.tensordot(numbers, each.mean(axis=0), 1)
        error = np.sqrt(np.tensordot(numbers**2, variances.mean(axis=0), 1) / len(each))
        matrix = pd.DataFrame(total, self._index, self._index)
        matrix.attrs["standard_error"] = pd.DataFrame(error, self._index, self._index).to_dict()
        matrix.attrs["undetermined"] = self._warn_of_undetermined(
            np.tensordot(numbers, each[0], 1), "This design"
        )
        return matrix

    def best(
        self, times: Any, cells: Any, trajectories: Any, criterion: str, parameters: Any, measured: Any
    ) -> Design:
        checked_choice("criterion", criterion, CRITERIA)
        if (cells is None) == (trajectories is None):
            raise ModelError(
                "Give the number of `cells` for snapshots, or of `trajectories` for time courses."
            )
        unit = "cells" if trajectories is None else "trajectories"
        budget = checked_count(unit, cells if trajectories is None else trajectories)
        offered, wanted = self._candidates.offered(times, trajectories is not None), self._wanted(parameters)
        counted = {} if measured is None else self._candidates.counted(measured, "measured")
        each = self._information([*offered, *counted], self._points)[0]
        each, earlier = each[:, : len(offered)], each[:, len(offered) :]
        known = np.einsum("c,vcij->vij", np.array(list(counted.values())), earlier)
        even = known + budget * each.mean(axis=1)
        combinations = self._warn_of_undetermined(even[0], "A design of these candidates")
        # What no candidate sees gets a constant, so that the criterion ranks designs by the rest.
        filling = np.array([basis @ basis.T * (np.trace(x) or 1) for x in even for basis in [null_space(x)]])
        numbers = allocate(Criterion(criterion, each, known + filling, wanted), budget)
        best = known + np.einsum("c,vcij->vij", numbers, each)
        totals = ({"measured": known} if counted else {}) | {"even design": even, "best design": best}
        errors = {
            label: np.sqrt(np.mean([standard_errors(matrix) ** 2 for matrix in matrices], axis=0))
            for label, matrices in totals.items()
        }
        if not combinations:
            self._warn_of_undetermined(
                best[0], f"With so few {unit}, or for these parameters, the best design"
            )
        return Design(
            pd.Series(numbers, offered.index, name=unit),
            criterion,
            tuple(self._index[wanted]),
            pd.DataFrame(best.mean(axis=0), self._index, self._index),
            combinations,
            pd.DataFrame(errors, self._index),
        )

    def _wanted(self, parameters: Any) -> np.ndarray:
        if parameters is None:
            return np.arange(len(self._space))
        names = (
            list(parameters) if np.iterable(parameters) and not isinstance(parameters, str) else [parameters]
        )
        if not names:
            raise ModelError("`parameters` must name at least one parameter, or be left out to mean all.")
        return np.unique([self._space.index(name) for name in names])

    def _warn_of_undetermined(self, information: np.ndarray, subject: str) -> tuple[str, ...]:
        if combinations := undetermined(information, self._space.names):
            warnings.warn(
                f"{subject} cannot determine {' or '.join(combinations)}: scaling the factors together "
                "changes no reading. Measure at other times or conditions, or fix a parameter.",
                CMEWarning,
                stacklevel=4,
            )
        return tuple(combinations)


def named_values(names: Sequence[str], values: Any) -> dict[str, float]:
    """One point, given by name or in the order of `names`."""
    names = tuple(values.keys()) if hasattr(values, "keys") else names
    point = points_of(names, values)
    if point.ndim != 1 or not np.isfinite(point).all():
        raise ModelError(f"`values` must hold one finite number for each of {', '.join(names)}.")
    return dict(zip(names, point.tolist(), strict=True))


def full_point(names: Sequence[str], given: Mapping[str, float], defaults: Mapping[str, float]) -> np.ndarray:
    """The given values, and the network's for the other names."""
    values = {**defaults, **given}
    if missing := [name for name in names if name not in values]:
        raise ModelError(
            f"{missing[0]!r} has a prior but no value in the network. Give it one with `values`."
        )
    return np.array([values[name] for name in names], dtype=float)
