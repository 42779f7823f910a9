"""One point at a time, on the adaptive engine: to scout for a projection, and where none serves.

The likelihood of readings 1..n is at most that of 1..k times the peaks of the others, and that of reading k
is at most its truncated value plus the lost probability times its peak. So a hopeless point is dismissed
after its first few readings, without resolving how hopeless they are. Earlier intervals may have dropped
what later readings favour, so a dismissal, like a value, counts only when a finer filter agrees.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmeframework.engines.factors import log_factors
from cmeframework.engines.forward_backward import LostReading, Stop, forward_pass, unresolved
from cmeframework.engines.protocol import Factor, Reading, Settings
from cmeframework.engines.reachability import first_impossible
from cmeframework.engines.sparse.batched.points import settings_at
from cmeframework.engines.sparse.engine import SparseEngine
from cmeframework.errors import SolverError

ROUGH_TOL = 0.5  # enough to tell where the paths run, and the likelihood to within a few units
_FINER = 1e-8  # a filter this much finer keeps about twice the range of each count
_PEAK_SCAN = 1 << 12  # counts at which a factor's peak is sought; more while it lies in the last half
_MOST_SCANNED = 1 << 22  # states; a wider factor is taken to have no bound
_LEVEL = 1e-3  # a factor that gains less in the second half of a scan has no peak further out
_RANGE_OF_DOUBLES = 700.0


@dataclass(frozen=True)
class Filtered:
    """What is known of one point. The truth is at most `log_likelihood + error`; NaN means unknown."""

    log_likelihood: float
    error: float = 0.0
    work: float = 0.0  # of the dearest interval
    stops: Sequence[Stop] = ()  # if the filter ran to the end in doubles
    is_dismissed: bool = False
    is_rare: bool = False  # whether it takes logarithms
    failure: SolverError | None = None


class _Dismissed(Exception):
    def __init__(self, ceiling: float) -> None:
        # As a value, what is known to be negligible must not hold weight.
        self.found = Filtered(ceiling - _RANGE_OF_DOUBLES, _RANGE_OF_DOUBLES, is_dismissed=True)


class PointFilter:
    """Filters a course at single points. `settings.tol` is the error allowed in a log-likelihood.

    Its methods take `negligible`, the log-likelihood below which a bound is answer enough, and `max_work`,
    that of `SparseEngine`.
    """

    def __init__(self, settings: Settings, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self._settings, self._names, self._readings = settings, names, readings
        self._fixed_peaks: dict[int, float] = {}

    def scouted(
        self, point: np.ndarray, negligible: float, max_work: float | None, times: Sequence[float]
    ) -> Filtered:
        """A rough filter with stops at `times`, or a checked dismissal."""
        found = self.filtered(point, ROUGH_TOL, negligible, max_work, times)
        if found.stops and found.log_likelihood >= negligible:
            return found
        if found.failure and not found.is_rare:
            return found
        if found.log_likelihood == -np.inf or (found.is_dismissed and self._is_single_interval):
            return found
        return self.filtered(point, ROUGH_TOL * _FINER, negligible, max_work, times)

    def checked(
        self, point: np.ndarray, negligible: float, max_work: float | None, is_rare: bool
    ) -> Filtered:
        """The value of two filters that agree. If `is_rare`, doubles are not tried."""
        tol, before = self._settings.tol / len(self._readings) / 10, None
        while not is_rare and tol > SparseEngine.finest_tol:
            found = self.filtered(point, tol, negligible, max_work)
            if found.is_rare:
                break
            if found.failure or found.log_likelihood == -np.inf or self._is_single_interval:
                return replace(found, stops=())
            if before and before.is_dismissed and found.is_dismissed:
                return found
            if before and (change := abs(found.log_likelihood - before.log_likelihood)) < self._settings.tol:
                return replace(found, error=change, stops=())
            tol, before = tol * _FINER ** (2 if before else 0.5), found
        return self._in_logarithms(point, negligible, max_work)

    def filtered(
        self,
        point: np.ndarray,
        tol: float,
        negligible: float,
        max_work: float | None,
        times: Sequence[float] = (),
    ) -> Filtered:
        """One filter in doubles, unchecked."""
        settings, readings = settings_at(self._settings, self._names, point, tol), self._readings_at(point)
        peaks = self._peaks(readings) if negligible > -np.inf else np.full(len(readings), np.inf)
        to_come, total, passed = np.append(np.cumsum(peaks[::-1])[::-1], 0.0), 0.0, 0

        def on_shortfall(log_truncated: float, lost: float) -> None:
            reading = np.logaddexp(log_truncated, math.log(lost) + peaks[passed])
            if (ceiling := total + reading + to_come[passed + 1]) < negligible:
                raise _Dismissed(ceiling)

        stops = []
        try:
            for stop in forward_pass(SparseEngine(settings, max_work, on_shortfall), readings, times):
                stops.append(stop)
                total, passed = total + stop.log_likelihood, passed + (stop.reading is not None)
                if total + to_come[passed] < negligible:
                    raise _Dismissed(total + to_come[passed])
        except _Dismissed as dismissed:
            return dismissed.found
        except LostReading as lost:
            if first_impossible(settings, readings):
                return Filtered(-np.inf)
            return Filtered(np.nan, np.inf, is_rare=True, failure=unresolved(lost.reading, "sparse"))
        except SolverError as failure:
            return Filtered(np.nan, np.inf, failure=failure)
        work = max((stop.interval.tape.work for stop in stops if stop.interval), default=0.0)
        return Filtered(total, tol * len(readings), work, stops)

    @property
    def _is_single_interval(self) -> bool:
        """Whether nothing is dropped before the engine knows of the reading, so that its bound is strict."""
        return len(self._readings) == 1 and self._settings.initial is None

    def _in_logarithms(self, point: np.ndarray, negligible: float, max_work: float | None) -> Filtered:
        from cmeframework.engines.sparse.extended.engine import resolving_engine

        settings = settings_at(self._settings, self._names, point, self._settings.tol)
        readings = self._readings_at(point)

        def on_shortfall(log_truncated: float, depth: float) -> None:
            if log_truncated == -np.inf and first_impossible(settings, readings):
                raise _Dismissed(-np.inf)
            if (ceiling := np.logaddexp(log_truncated, self._peaks(readings).sum() - depth)) < negligible:
                raise _Dismissed(ceiling)

        try:
            _, total, work = resolving_engine(settings, readings, max_work, on_shortfall)
        except _Dismissed as dismissed:
            return dismissed.found
        except LostReading as lost:
            return Filtered(np.nan, np.inf, failure=unresolved(lost.reading, "sparse"))
        except SolverError as failure:
            return Filtered(np.nan, np.inf, failure=failure)
        return Filtered(total, settings.tol, work, is_rare=True)

    def _readings_at(self, point: np.ndarray) -> list[Reading]:
        values = dict(zip(self._names, point.tolist(), strict=True))
        return [reading.at(values) for reading in self._readings]

    def _peaks(self, readings: Sequence[Reading]) -> np.ndarray:
        """For each reading, a bound on its log-likelihood in any state."""
        peaks = np.zeros(len(readings))
        for k, (general, reading) in enumerate(zip(self._readings, readings, strict=True)):
            peaks[k] = self._fixed_peaks[k] if k in self._fixed_peaks else sum(map(_peak, reading.factors))
            if not any(factor.parameters for factor in general.factors):
                self._fixed_peaks[k] = peaks[k]
        return peaks


def _peak(factor: Factor) -> float:
    """The largest value of a factor, if a scan of counts finds it or sees it level off; else infinity."""
    dimension = len(factor.species)
    length = max(int(_PEAK_SCAN ** (1 / dimension)), 2)
    while length**dimension <= _MOST_SCANNED:
        axes = np.ix_(*[np.arange(length)] * dimension)
        logs = log_factors([factor], dict(zip(factor.species, axes, strict=True)), (length,) * dimension)
        before, peak = logs[(slice(length // 2),) * dimension].max(), logs.max()
        if before > -np.inf and peak - before < _LEVEL:
            return float(2 * peak - before)
        length *= 4 if dimension == 1 else 2
    return np.inf
