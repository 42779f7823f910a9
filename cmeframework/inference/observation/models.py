"""The built-in observation models. Each reads columns named after species or observables."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from copy import copy
from numbers import Real
from typing import Any, ClassVar, TypeGuard

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from cmeframework.errors import ModelError
from cmeframework.inference.observation.base import ObservationModel

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class ColumnObservation(ObservationModel):
    """Independent readings of one family, each with one setting: a number, or a parameter's name.

    Its `log_likelihood` also takes arrays of readings, so that many cells are weighed in one call.
    """

    _SETTING: ClassVar[str]
    _RANGE: ClassVar[str] = "positive"

    def __init__(self, settings: Mapping[str, float | str]) -> None:
        name = type(self).__name__
        if not hasattr(settings, "items") or not len(settings):
            raise ModelError(
                f"{name} needs a mapping from each column to its {self._SETTING}, such as {{'mRNA': 0.5}}, "
                f"not {settings!r}."
            )
        for column, setting in settings.items():
            if not isinstance(column, str):
                raise ModelError(f"{name} needs the names of columns, not {column!r}.")
            if not isinstance(setting, str) and not (isinstance(setting, Real) and self._allows(setting)):
                raise ModelError(
                    f"{name}: the {self._SETTING} of {column!r} must be {self._RANGE} or a parameter's name, "
                    f"not {setting!r}."
                )
        self._adopt({column: s if isinstance(s, str) else float(s) for column, s in settings.items()})

    def log_likelihood(
        self, reading: Mapping[str, Any], counts: Mapping[str, np.ndarray], values: Mapping[str, Any]
    ) -> np.ndarray:
        total = np.zeros(())
        for column in self.columns:
            measured, setting = np.asarray(reading[column], dtype=float), self._setting(column, values)
            with np.errstate(all="ignore"):
                log = self._log_density(measured, np.asarray(counts[column], dtype=float), setting)
            # A prior may reach settings, and an observable values, for which the family has no density.
            log = np.where(self._allows(setting) & (log < np.inf), log, -np.inf)
            total = total + np.where(np.isnan(measured), 0.0, log)
        return total

    def sample(
        self, counts: Mapping[str, np.ndarray], values: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        self.check_settings(values)
        return {
            column: self._draw(np.asarray(counts[column]), self._setting(column, values), rng)
            for column in self.columns
        }

    def parts(self) -> tuple[ObservationModel, ...]:
        if not is_columnwise(self):
            return (self,)
        parts = tuple(copy(self) for _ in self._settings)
        for part, (column, setting) in zip(parts, self._settings.items(), strict=True):
            part._adopt({column: setting})
        return parts

    def check_settings(self, values: Mapping[str, float]) -> None:
        """Raise a `ModelError` if a parameter among `values` is out of its setting's range."""
        for name in self.parameters:
            if name in values and not np.all(self._allows(values[name])):
                raise ModelError(
                    f"{name} is a {self._SETTING} of {type(self).__name__} and must be {self._RANGE}, "
                    f"not {values[name]}."
                )

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        """Which readings no state can produce, and the rule that they break."""
        return np.zeros(len(readings), dtype=bool), ""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._settings!r})"

    @abstractmethod
    def _log_density(self, reading: np.ndarray, amount: np.ndarray, setting: Any) -> np.ndarray: ...

    @abstractmethod
    def _draw(self, amount: np.ndarray, setting: float, rng: np.random.Generator) -> np.ndarray: ...

    def _allows(self, setting: Any) -> Any:
        return (setting > 0) & (setting < np.inf)

    def _adopt(self, settings: dict[str, float | str]) -> None:
        self._settings = settings
        self.species = self.columns = tuple(settings)
        self.parameters = tuple(dict.fromkeys(s for s in settings.values() if isinstance(s, str)))

    def _setting(self, column: str, values: Mapping[str, Any]) -> Any:
        setting = self._settings[column]
        return values[setting] if isinstance(setting, str) else setting


class GaussianObservation(ColumnObservation):
    """A reading is normal about the count.

    Parameters
    ----------
    sigma : mapping
        For each column, the standard deviation or the name of the parameter that holds it.
    """

    _SETTING = "standard deviation"

    def __init__(self, sigma: Mapping[str, float | str]) -> None:
        super().__init__(sigma)

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, setting: Any) -> np.ndarray:
        return _log_normal_density(reading - amount, setting)

    def _draw(self, amount: np.ndarray, setting: float, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(amount, setting)


class LogNormalObservation(ColumnObservation):
    """The logarithm of a reading is normal about log(count + offset).

    Parameters
    ----------
    sigma : mapping
        For each column, the standard deviation of the logarithm or the name of its parameter.
    offset : float
        With an offset of 0, a count of 0 reads exactly 0. Otherwise all readings are positive.
    """

    _SETTING = "standard deviation"

    def __init__(self, sigma: Mapping[str, float | str], offset: float = 1) -> None:
        if not (isinstance(offset, Real) and 0 <= float(offset) < np.inf):
            raise ModelError(
                f"LogNormalObservation: `offset` must be a number of at least 0, not {offset!r}."
            )
        self._offset: float = float(offset)
        super().__init__(sigma)

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        if self._offset == 0:
            return readings < 0, "log-normal readings are not negative"
        return readings <= 0, f"log-normal readings are positive: a count of 0 reads about {self._offset:g}"

    def __repr__(self) -> str:
        return f"LogNormalObservation({self._settings!r}, offset={self._offset!r})"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, setting: Any) -> np.ndarray:
        median = amount + self._offset
        log = _log_normal_density(np.log(reading) - np.log(median), setting) - np.log(reading)
        return np.where((median == 0) & (reading == 0), 0.0, log)

    def _draw(self, amount: np.ndarray, setting: float, rng: np.random.Generator) -> np.ndarray:
        return (amount + self._offset) * rng.lognormal(0.0, setting, amount.shape)


class PoissonObservation(ColumnObservation):
    """A reading is a Poisson count with mean scale × count.

    Parameters
    ----------
    scale : mapping
        For each column, the scale or the name of the parameter that holds it.
    """

    _SETTING = "scale"

    def __init__(self, scale: Mapping[str, float | str]) -> None:
        super().__init__(scale)

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings), "Poisson readings are whole and not negative"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, setting: Any) -> np.ndarray:
        mean = np.where(amount >= 0, setting * amount, np.nan)
        return xlogy(reading, mean) - mean - gammaln(reading + 1)

    def _draw(self, amount: np.ndarray, setting: float, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(setting * amount)


class BinomialObservation(ColumnObservation):
    """Each molecule is detected with probability p, and the reading counts those detected.

    Parameters
    ----------
    p : mapping
        For each column, the probability or the name of the parameter that holds it.
    """

    _SETTING = "detection probability"
    _RANGE = "between 0 and 1"

    def __init__(self, p: Mapping[str, float | str]) -> None:
        super().__init__(p)

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings), "binomial readings are whole and not negative"

    def _allows(self, setting: Any) -> Any:
        return (setting >= 0) & (setting <= 1)

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, setting: Any) -> np.ndarray:
        missed = self._trials(amount) - reading
        choices = gammaln(amount + 1) - gammaln(reading + 1) - gammaln(missed + 1)
        return np.where(missed >= 0, choices + xlogy(reading, setting) + xlog1py(missed, -setting), -np.inf)

    def _draw(self, amount: np.ndarray, setting: float, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self._trials(amount).astype(np.int64), setting)

    def _trials(self, amount: np.ndarray) -> np.ndarray:
        whole = np.rint(amount)
        if (np.abs(amount - whole) > 1e-9).any():
            raise ModelError(f"{self!r} counts molecules, but what it observes takes fractional values.")
        return whole


class ExactObservation(ColumnObservation):
    """A reading is the count itself.

    Parameters
    ----------
    columns : sequence of str
    """

    def __init__(self, columns: Iterable[str]) -> None:
        names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
        if not names:
            raise ModelError("ExactObservation needs the names of the columns, such as ['S', 'I'].")
        super().__init__(dict.fromkeys(names, 1.0))

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings) & of_counts, "exact counts are whole and not negative"

    def __repr__(self) -> str:
        return f"ExactObservation({list(self.columns)!r})"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, setting: Any) -> np.ndarray:
        return np.where(np.abs(reading - amount) <= 1e-10 * np.abs(reading), 0.0, -np.inf)

    def _draw(self, amount: np.ndarray, setting: float, rng: np.random.Generator) -> np.ndarray:
        return amount.copy()


def is_columnwise(model: ObservationModel) -> TypeGuard[ColumnObservation]:
    """Whether a model has the built-in `log_likelihood`, which a user's subclass may have replaced."""
    return type(model).log_likelihood is ColumnObservation.log_likelihood


def _log_normal_density(deviation: np.ndarray, sigma: Any) -> np.ndarray:
    return -0.5 * (deviation / sigma) ** 2 - (np.log(sigma) + _LOG_ROOT_TWO_PI)


def _no_counts(readings: np.ndarray) -> np.ndarray:
    return (readings < 0) | (readings % 1 > 0)
