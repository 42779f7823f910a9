"""The built-in observation models. Each reads columns named after species or observables."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from copy import copy
from functools import reduce
from numbers import Real
from typing import Any, ClassVar, TypeGuard

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from cmeframework.errors import ModelError
from cmeframework.inference.observation.base import ObservationModel

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class ColumnObservation(ObservationModel):
    """Independent readings of one family, each with its settings: numbers, or names.

    A name is a parameter's, or else that of a column with a value for each row.

    Its `log_likelihood` also takes arrays of readings, so that many cells are weighed in one call.
    """

    _SETTINGS: ClassVar[tuple[str, ...]]
    _RANGE: ClassVar[str] = "positive"

    def __init__(self, *settings: Mapping[str, float | str]) -> None:
        given = [self._checked(what, x) for what, x in zip(self._SETTINGS, settings, strict=True)]
        for what, other in zip(self._SETTINGS, given, strict=True):
            if other.keys() != given[0].keys():
                raise ModelError(
                    f"{type(self).__name__} needs a {what} for each of the columns {', '.join(given[0])} and "
                    f"no others, not for {', '.join(other)}."
                )
        self._adopt({column: tuple(each[column] for each in given) for column in given[0]})

    def _checked(self, what: str, settings: Mapping[str, float | str]) -> dict[str, float | str]:
        name = type(self).__name__
        if not hasattr(settings, "items") or not len(settings):
            raise ModelError(
                f"{name} needs a mapping from each column to its {what}, such as {{'mRNA': 0.5}}, "
                f"not {settings!r}."
            )
        for column, setting in settings.items():
            if not isinstance(column, str):
                raise ModelError(f"{name} needs the names of columns, not {column!r}.")
            if not isinstance(setting, str) and not (isinstance(setting, Real) and self._allows(setting)):
                raise ModelError(
                    f"{name}: the {what} of {column!r} must be {self._RANGE} or a parameter's name, "
                    f"not {setting!r}."
                )
        return {column: s if isinstance(s, str) else float(s) for column, s in settings.items()}

    def log_likelihood(
        self, reading: Mapping[str, Any], counts: Mapping[str, np.ndarray], values: Mapping[str, Any]
    ) -> np.ndarray:
        total = np.zeros(())
        for column in self.columns:
            measured, settings = np.asarray(reading[column], dtype=float), self._settings_of(column, values)
            with np.errstate(all="ignore"):
                log = self._log_density(measured, np.asarray(counts[column], dtype=float), *settings)
            # A prior may reach settings, and an observable values, for which the family has no density.
            allowed = reduce(np.logical_and, map(self._allows, settings))
            log = np.where(allowed & (log < np.inf), log, -np.inf)
            total = total + np.where(np.isnan(measured), 0.0, log)
        return total

    def sample(
        self, counts: Mapping[str, np.ndarray], values: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        self.check_settings(values)
        return {
            column: self._draw(np.asarray(counts[column]), rng, *self._settings_of(column, values))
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
        for settings in self._settings.values():
            for what, name in zip(self._SETTINGS, settings, strict=True):
                if isinstance(name, str) and name in values and not np.all(self._allows(values[name])):
                    raise ModelError(
                        f"{name} is a {what} of {type(self).__name__} and must be {self._RANGE}, "
                        f"not {values[name]}."
                    )

    def out_of_range(self, settings: np.ndarray) -> tuple[np.ndarray, str]:
        """Which of a column's values are no valid setting, and the rule that they break."""
        return ~self._allows(settings), f"a {' or '.join(self._SETTINGS)} must be {self._RANGE}"

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        """Which readings no state can produce, and the rule that they break."""
        return np.zeros(len(readings), dtype=bool), ""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._given(0)!r})"

    @abstractmethod
    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray: ...

    @abstractmethod
    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray: ...

    def _allows(self, setting: Any) -> Any:
        return (setting > 0) & (setting < np.inf)

    def _adopt(self, settings: dict[str, tuple[float | str, ...]]) -> None:
        self._settings = settings
        self.species = self.columns = tuple(settings)
        self.parameters = tuple(
            dict.fromkeys(s for each in settings.values() for s in each if isinstance(s, str))
        )

    def _given(self, position: int) -> dict[str, float | str]:
        return {column: settings[position] for column, settings in self._settings.items()}

    def _settings_of(self, column: str, values: Mapping[str, Any]) -> list[Any]:
        return [values[s] if isinstance(s, str) else s for s in self._settings[column]]


class GaussianObservation(ColumnObservation):
    """A reading is normal about the count.

    Parameters
    ----------
    sigma : mapping
        For each column, the standard deviation or the name of the parameter that holds it.
    """

    _SETTINGS = ("standard deviation",)

    def __init__(self, sigma: Mapping[str, float | str]) -> None:
        super().__init__(sigma)

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray:
        return _log_normal_density(reading - amount, *settings)

    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray:
        return rng.normal(amount, settings[0])


class LogNormalObservation(ColumnObservation):
    """The logarithm of a reading is normal about log(count + offset).

    Parameters
    ----------
    sigma : mapping
        For each column, the standard deviation of the logarithm or the name of its parameter.
    offset : float
        With an offset of 0, a count of 0 reads exactly 0. Otherwise all readings are positive.
    """

    _SETTINGS = ("standard deviation",)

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
        return f"LogNormalObservation({self._given(0)!r}, offset={self._offset!r})"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray:
        median = amount + self._offset
        log = _log_normal_density(np.log(reading) - np.log(median), *settings) - np.log(reading)
        return np.where((median == 0) & (reading == 0), 0.0, log)

    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray:
        return (amount + self._offset) * rng.lognormal(0.0, settings[0], amount.shape)


class PoissonObservation(ColumnObservation):
    """A reading is a Poisson count with mean scale × count.

    Parameters
    ----------
    scale : mapping
        For each column, the scale or the name of the parameter that holds it.
    """

    _SETTINGS = ("scale",)

    def __init__(self, scale: Mapping[str, float | str]) -> None:
        super().__init__(scale)

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings), "Poisson readings are whole and not negative"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray:
        mean = np.where(amount >= 0, settings[0] * amount, np.nan)
        return xlogy(reading, mean) - mean - gammaln(reading + 1)

    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray:
        return rng.poisson(settings[0] * amount)


class NegativeBinomialObservation(ColumnObservation):
    """A reading is a negative binomial count with mean m = scale × count and variance m + m² / size.

    Parameters
    ----------
    scale : mapping
        For each column, the scale or the name of the parameter that holds it.
    size : mapping, number or str
        Likewise, or one for all columns. The law tends to Poisson's as the size grows.
    """

    _SETTINGS = ("scale", "size")

    def __init__(
        self, scale: Mapping[str, float | str], size: Mapping[str, float | str] | float | str
    ) -> None:
        if isinstance(size, str | Real) and hasattr(scale, "items"):
            size = dict.fromkeys(scale, size)
        super().__init__(scale, size)  # type: ignore[arg-type]

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings), "negative binomial readings are whole and not negative"

    def __repr__(self) -> str:
        return f"NegativeBinomialObservation({self._given(0)!r}, size={self._given(1)!r})"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray:
        scale, size = settings
        mean = np.where(amount >= 0, scale * amount, np.nan)
        # The beta function keeps its digits at sizes where a difference of log-gammas has none left.
        ways = -betaln(size, reading + 1) - np.log(size + reading)
        return ways + xlogy(reading, mean / (size + mean)) - size * np.log1p(mean / size)

    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray:
        scale, size = settings
        return rng.poisson(rng.gamma(size, scale * amount / size))


class BinomialObservation(ColumnObservation):
    """Each molecule is detected with probability p, and the reading counts those detected.

    Parameters
    ----------
    p : mapping
        For each column, the probability or the name of the parameter that holds it.
    """

    _SETTINGS = ("detection probability",)
    _RANGE = "between 0 and 1"

    def __init__(self, p: Mapping[str, float | str]) -> None:
        super().__init__(p)

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings), "binomial readings are whole and not negative"

    def _allows(self, setting: Any) -> Any:
        return (setting >= 0) & (setting <= 1)

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray:
        missed, (p,) = self._trials(amount) - reading, settings
        choices = gammaln(amount + 1) - gammaln(reading + 1) - gammaln(missed + 1)
        return np.where(missed >= 0, choices + xlogy(reading, p) + xlog1py(missed, -p), -np.inf)

    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray:
        return rng.binomial(self._trials(amount).astype(np.int64), settings[0])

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

    _SETTINGS = ("scale",)

    def __init__(self, columns: Iterable[str]) -> None:
        names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
        if not names:
            raise ModelError("ExactObservation needs the names of the columns, such as ['S', 'I'].")
        super().__init__(dict.fromkeys(names, 1.0))

    def impossible(self, readings: np.ndarray, of_counts: bool) -> tuple[np.ndarray, str]:
        return _no_counts(readings) & of_counts, "exact counts are whole and not negative"

    def __repr__(self) -> str:
        return f"ExactObservation({list(self.columns)!r})"

    def _log_density(self, reading: np.ndarray, amount: np.ndarray, *settings: Any) -> np.ndarray:
        return np.where(np.abs(reading - amount) <= 1e-10 * np.abs(reading), 0.0, -np.inf)

    def _draw(self, amount: np.ndarray, rng: np.random.Generator, *settings: Any) -> np.ndarray:
        return amount.copy()


def is_columnwise(model: ObservationModel) -> TypeGuard[ColumnObservation]:
    """Whether a model has the built-in `log_likelihood`, which a user's subclass may have replaced."""
    return type(model).log_likelihood is ColumnObservation.log_likelihood


def _log_normal_density(deviation: np.ndarray, sigma: Any) -> np.ndarray:
    return -0.5 * (deviation / sigma) ** 2 - (np.log(sigma) + _LOG_ROOT_TWO_PI)


def _no_counts(readings: np.ndarray) -> np.ndarray:
    return (readings < 0) | (readings % 1 > 0)
