"""The sparse engine: an adaptive finite state projection behind the engine protocol."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from cmeframework.errors import CMEWarning, ModelError
from cmeframework.solve.distribution import Distribution
from cmeframework.solve.protocol import ErrorEstimate, Leg, Message, Reading, Settings
from cmeframework.solve.sparse.atlas import Atlas
from cmeframework.solve.sparse.distribution import SparseDistribution
from cmeframework.solve.sparse.guide import ReadingGuide, log_likelihoods
from cmeframework.solve.sparse.jumps import Jumps, Rates
from cmeframework.solve.sparse.ledger import Allowance, Cloud, Ledger
from cmeframework.solve.sparse.propagation import propagate
from cmeframework.solve.sparse.route import Route, SparseMessage
from cmeframework.solve.sparse.start import independent_start, listed
from cmeframework.solve.sparse.stationary import stationary_law

_LOSS_SHARE = 0.5  # of tol
_USUAL_FIT = 1e-3  # first guess of a reading's likelihood, as a fraction of the best state's
_DEEPEST_BUDGET = 1e-285


@dataclass(frozen=True)
class _Passage:
    """A propagation, the loss it was allowed, and its reading's likelihood over the best state's."""

    end: Cloud
    ledger: Ledger
    budget: float
    fit: float = 1.0


@dataclass(frozen=True)
class _Sequel:
    """What a leg that stopped short of a reading has learnt for the next, which starts from `start`."""

    reading: Reading
    start: np.ndarray
    known: _Passage
    reaches_reading: bool  # whether `known` is the whole rest of the way


class SparseEngine:
    """Solves on a list of reachable states that grows and shrinks with the probability.

    With `max_work`, the engine is for rough probes: it gives a leg up after following about that many
    jumps, and does not warn. By default, the limit follows `settings.max_memory`.
    """

    name = "sparse"

    def __init__(self, settings: Settings, max_work: float | None = None) -> None:
        self.settings, self._max_work = settings, max_work
        self._network = settings.space.network
        self._jumps, self._tol = Jumps(settings.space), settings.tol * _LOSS_SHARE
        self._sequel: _Sequel | None = None
        self._spare_atlases: list[Atlas] = []

    def start(self) -> SparseDistribution:
        initial = self.settings.initial
        if isinstance(initial, str):
            return self.stationary()
        given = initial if isinstance(initial, Distribution) else None
        cloud = independent_start(self.settings) if given is None else listed(given, self.settings)
        inside = ~self._jumps.outside(cloud.states)
        if not inside.any():
            raise ModelError("The initial distribution lies outside the box. Give larger sizes, or none.")
        cloud = Cloud(cloud.states[inside], cloud.probabilities[inside])
        lost, error = (0.0, ErrorEstimate()) if given is None else (given.lost_mass, given.error)
        cut = max(1 - cloud.probabilities.sum() - lost, 0.0)
        return self._distribution(cloud, 0.0, lost + cut, error + ErrorEstimate(truncation=cut))

    def stationary(self) -> SparseDistribution:
        cloud, error = stationary_law(self.settings)
        return self._distribution(cloud, 0.0, 0.0, error)

    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Leg:
        cloud, tol = listed(start, self.settings), self._tol
        if until == start.time:
            return Leg(start, self._distribution(cloud, until, start.lost_mass, start.error), Route((), tol))
        if ahead is not None:
            passage = self._towards(ahead, cloud, start.time, until)
        else:
            passage = self._passage(cloud, start.time, until, tol, None)
        end, ledger, fit = passage.end, passage.ledger, passage.fit
        error = ErrorEstimate(
            truncation=float(min(ledger.missed / fit, 1.0) + ledger.boxed),
            rounding=2 * math.ulp(1.0) * math.sqrt(ledger.iterations) + float(ledger.round_off),
            time=float(min(ledger.relative_error + ledger.absolute_error / fit, 1.0)),
        )
        stats = {
            name: int(getattr(ledger, name))
            for name in ("steps", "implicit_steps", "iterations", "max_states")
        }
        lost = max(start.lost_mass + ledger.lost, 1 - end.probabilities.sum())
        result = self._distribution(end, until, min(lost, 1.0), start.error + error)
        return Leg(start, result, Route(tuple(ledger.route), passage.budget, ledger.work), stats)

    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        cloud = listed(distribution, self.settings)
        return self._product(
            distribution, cloud, log_likelihoods(reading.factors, self._network, cloud.states)
        )

    def backward(self, leg: Leg, message: Message | None, reading: Reading | None = None) -> SparseMessage:
        states = listed(leg.end, self.settings).states
        logs = log_likelihoods(reading.factors if reading else (), self._network, states)
        if message is not None:
            logs += message.log_values(states)
        return leg.route.carry_back(SparseMessage.from_logs(states, logs), self._jumps, self.settings.tol)

    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        cloud = listed(distribution, self.settings)
        return self._product(distribution, cloud, message.log_values(cloud.states))[0]

    def _distribution(
        self, cloud: Cloud, time: float, lost: float, error: ErrorEstimate
    ) -> SparseDistribution:
        return SparseDistribution(self._network, time, float(lost), error, cloud.states, cloud.probabilities)

    def _take_atlas(self, guide: ReadingGuide | None) -> Atlas:
        """The atlas of the last leg, unless another thread has it."""
        try:
            atlas = self._spare_atlases.pop()
        except IndexError:
            rates = Rates.frozen(self._network, 0.0)
            atlas = Atlas(self.settings.space, rates, self.settings.max_memory, self._max_work)
        atlas.follow(guide)
        return atlas

    def _leave_atlas(self, atlas: Atlas, end: Cloud) -> None:
        """Keep the surroundings of a leg's end, where the next leg is likely to start."""
        if np.count_nonzero(atlas.exit[: len(atlas)] < np.inf) > 1.5 * len(end.states) + 2000:
            atlas.keep(atlas.add(end.states))
        self._spare_atlases[:] = [atlas]

    def _product(
        self, distribution: Distribution, cloud: Cloud, logs: np.ndarray
    ) -> tuple[Distribution, float]:
        weights, log_total = _normalised(cloud, logs)
        if log_total == -np.inf:
            return distribution, -np.inf
        kept = np.flatnonzero(weights)
        product = Cloud(cloud.states.take(kept, axis=0), weights[kept])
        return self._distribution(product, distribution.time, 0.0, distribution.error), log_total

    def _passage(
        self, cloud: Cloud, start: float, until: float, budget: float, guide: ReadingGuide | None
    ) -> _Passage:
        atlas = self._take_atlas(guide)
        end, ledger = propagate(atlas, cloud, start, until, Allowance(budget, self._tol))
        self._leave_atlas(atlas, end)
        return _Passage(end, ledger, budget)

    def _towards(self, reading: Reading, cloud: Cloud, start: float, until: float) -> _Passage:
        """Propagate with a loss that is small beside the reading's probability."""
        sequel, guide = self._sequel, ReadingGuide(self._network, reading, cloud.states)
        if not (sequel and sequel.reading is reading and sequel.start is cloud.probabilities):
            passage, rest = self._deep_enough(reading, guide, cloud, start, until)
            self._sequel = _Sequel(reading, passage.end.probabilities, rest, reaches_reading=True)
            return passage
        if sequel.reaches_reading and until == reading.time:
            return sequel.known
        passage = replace(
            self._passage(cloud, start, until, sequel.known.budget, guide), fit=sequel.known.fit
        )
        self._sequel = _Sequel(reading, passage.end.probabilities, passage, reaches_reading=False)
        return passage

    def _deep_enough(
        self, reading: Reading, guide: ReadingGuide, cloud: Cloud, start: float, until: float
    ) -> tuple[_Passage, _Passage]:
        """The ways to `until` and on to the reading, with ever smaller budgets until it is resolved."""
        atlas, tol = self._take_atlas(guide), self._tol
        budget = max(tol * _USUAL_FIT, _DEEPEST_BUDGET)
        while True:
            middle, first = propagate(atlas, cloud, start, until, Allowance(budget, tol))
            end, second = propagate(atlas, middle, until, reading.time, Allowance(budget, tol))
            log_total = _normalised(end, log_likelihoods(reading.factors, self._network, end.states))[1]
            near = np.concatenate([end.states, atlas.states[atlas.weight[: len(atlas)] > 0]])
            fit = math.exp(log_total - guide.log_peak(near)) if log_total > -np.inf else 0.0
            missed = first.missed + second.missed
            if missed <= 2 * tol * fit or budget <= _DEEPEST_BUDGET:
                break
            # While the reading is out of reach, its fit says nothing about the depth that is needed.
            budget = max(min(tol * fit, budget) / 4, min(budget, 1e-8) ** 1.7, _DEEPEST_BUDGET)
        if self._max_work is None and log_total > -np.inf and missed > fit * max(10 * tol, 1e-6):
            warnings.warn(
                f"The reading at time {reading.time:g} is too unlikely for floating-point numbers, so its "
                "likelihood is underestimated. Check that row, the noise and the rates.",
                CMEWarning,
                stacklevel=2,
            )
        self._leave_atlas(atlas, end)
        fit = max(fit, 1e-300)
        return _Passage(middle, first, budget, fit), _Passage(end, second, budget, fit)


def _normalised(cloud: Cloud, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """The cloud's probabilities times exp(logs), scaled to sum to 1, and the logarithm of their sum."""
    with np.errstate(divide="ignore"):
        product = SparseMessage.from_logs(cloud.states, logs + np.log(cloud.probabilities))
    total = product.values.sum()
    return (
        (product.values / total, product.log_scale + math.log(total)) if total else (product.values, -np.inf)
    )
