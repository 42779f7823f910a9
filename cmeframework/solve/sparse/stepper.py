"""Propagation with constant rates: the choice of steps, and of the scheme that takes them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from cmeframework.solve.sparse.atlas import Atlas, padded
from cmeframework.solve.sparse.implicit import FINEST_RELATIVE_ERROR, implicit_work, leap
from cmeframework.solve.sparse.route import Stretch
from cmeframework.solve.sparse.uniformization import MOST_TICKS, Step, spread

_WORK_PER_BYTE = 500  # jumps that a solve may follow for each byte of max_memory: by default some 20 minutes
_TRIAL_SHARE = 0.005  # of that work, spent before its pace is held against a solve
_DEEPEST_IMPLICIT_ALLOWANCE = 1e-30


@dataclass(frozen=True)
class Cloud:
    """Distinct states and their probabilities."""

    states: np.ndarray
    probabilities: np.ndarray


@dataclass
class Ledger:
    """What a propagation has lost and spent."""

    lost: float = 0.0
    boxed: float = 0.0  # the part of `lost` that left a fixed box
    missed: float = 0.0  # the rest of it, weighted by the guide
    relative_error: float = 0.0
    absolute_error: float = 0.0
    steps: int = 0
    implicit_steps: int = 0
    iterations: int = 0
    work: float = 0.0
    max_states: int = 0
    route: list = field(default_factory=list)

    def absorb(self, other: Ledger) -> None:
        for name, value in vars(other).items():
            own = getattr(self, name)
            setattr(self, name, max(own, value) if name == "max_states" else own + value)

    def check_pace(self, atlas: Atlas, work_to_come: float) -> None:
        """Refuse a solve that would take far too long."""
        limit = _WORK_PER_BYTE * atlas.max_memory
        if self.work > _TRIAL_SHARE * limit and self.work + work_to_come > limit:
            raise atlas.too_large(f"would need about {work_to_come + self.work:.0e} operations to finish")


class Stepper:
    """Carries a cloud over `duration` at the atlas's rates.

    It loses about `budget` of the probability, as weighted by the atlas. Implicit steps may also make a
    relative error of `tol`.
    """

    def __init__(self, atlas: Atlas, cloud: Cloud, duration: float, budget: float, tol: float) -> None:
        self.atlas, self.duration, self.budget, self.tol = atlas, duration, budget, tol
        self.ledger = Ledger()
        numbers = atlas.add(cloud.states)
        self._probabilities = np.zeros(len(atlas))
        self._probabilities[numbers] = cloud.probabilities
        self._left = duration
        self._speed, self._headroom, self._ticks = 0.0, 1.3, 64.0
        self._horizon, self._margin, self._patience = 0.0, 1.0, 0.0
        self._stretch = _OpenStretch()

    def run(self) -> Cloud:
        live = np.flatnonzero(self._probabilities * self.atlas.weight[: len(self.atlas)] > self.budget / 1e3)
        self.atlas.surround(live, 0)
        self._speed = self.atlas.exit[live].max(initial=0) * 1.3
        while self._left > 0 and self._probabilities.any():
            before, step = self._probabilities, None
            if self._implicit_pays():
                step = self._implicit_step()
            if step is None:
                self._record(self._explicit_step(), None)
            else:
                self._record(step, before)
        self._close_stretch()
        live = np.flatnonzero(self._probabilities)
        return Cloud(self.atlas.states.take(live, axis=0), self._probabilities[live])

    def _share(self, duration: float) -> float:
        """A step's part of the budget: half goes by time, half by count, for steps that grow geometrically."""
        count = self.ledger.steps + 20
        return min(duration / self.duration + 20 / (count * (count + 1)), 2.0) / 2

    def _explicit_step(self) -> Step:
        while True:
            speed = max(self._speed * self._headroom, 1e-3 / self._left)
            duration = (
                self._left if speed * self._left < min(1.5 * self._ticks, MOST_TICKS) else self._ticks / speed
            )
            step, fastest = spread(
                self.atlas, self._probabilities, speed, duration, self.budget * self._share(duration)
            )
            if step is not None:
                break
            self._speed, self._headroom = fastest, min(max(self._headroom, 1.15) * 1.15, 2.0)
            self._ticks = max(self._ticks * 0.7, 32)
        growth = fastest / self._speed if self._speed else 1.0
        self._speed, self._headroom = fastest, min(max(growth, 1.0) ** 1.5 * 1.04, 2.0)
        # Where the states are many, short steps keep the atlas and the uniform rate close to what is needed.
        self._ticks = min(2 * self._ticks, MOST_TICKS if len(self.atlas) < 30_000 else MOST_TICKS / 3)
        self._patience -= step.work
        return step

    def _explicit_work(self, duration: float) -> float:
        states = np.count_nonzero(self._probabilities)
        return 1.3 * self._speed * duration * (states * (self.atlas.rates.shape[1] + 2) + 500)

    def _implicit_work(self, numbers: np.ndarray) -> float:
        return implicit_work(self.atlas.states[numbers], self.atlas.jumps.dimension, self.atlas.max_memory)

    def _implicit_pays(self) -> bool:
        if self._patience > 0 or not self.ledger.steps or self._explicit_work(self._left) < 3e8:
            return False
        work = 2 * self._implicit_work(np.flatnonzero(self._probabilities))
        if not self._horizon:
            self._horizon = min(2 * work / self._explicit_work(1.0), self._left)
        if 8 * work < self._explicit_work(self._left) or (
            self.ledger.implicit_steps and work < self._explicit_work(self._left)
        ):
            return True
        self._horizon, self._patience = 0.0, min(work / 4, 3e8)
        return False

    def _implicit_step(self) -> Step | None:
        atlas, horizon = self.atlas, self._left if self._left < 1.3 * self._horizon else self._horizon
        budget = max(self.budget, _DEEPEST_IMPLICIT_ALLOWANCE)

        def allowance(duration: float) -> tuple[float, float]:
            return budget * self._share(duration) / 3, max(
                self.tol * self._share(duration), FINEST_RELATIVE_ERROR
            )

        score = self._probabilities * atlas.weight[: len(self._probabilities)]
        core = np.flatnonzero(score > allowance(0.0)[0] / np.count_nonzero(score))
        support = atlas.surround(core, int((len(core) + 50) * (1 + self._margin)), 2)
        self._probabilities = padded(self._probabilities, len(atlas))
        work = self._implicit_work(support)
        step, cramped = (
            leap(atlas, self._probabilities, support, horizon, allowance)
            if work < math.inf and len(core)
            else (None, False)
        )
        duration = step.duration if step else 0.0
        self._horizon = horizon * 3 if duration == horizon else max(1.3 * duration, horizon / 8)
        self._margin = (
            min(2 * self._margin, 16) if cramped and duration < horizon / 3 else max(0.8 * self._margin, 1.0)
        )
        if self._explicit_work(max(duration, self._horizon / 2)) < work or work == math.inf:
            self._horizon, self._patience = 0.0, min(4 * work, 1e9) + self.ledger.work / 2
        self.ledger.work += work if work < math.inf else 0
        if step:
            self._speed = atlas.exit[core].max()
            self.ledger.check_pace(
                atlas,
                work
                * min(self._left / max(duration, self._horizon), 1e3 if duration == horizon else math.inf),
            )
        return step

    def _record(self, step: Step, before_implicit: np.ndarray | None) -> None:
        atlas, ledger = self.atlas, self.ledger
        gone = np.flatnonzero(step.dropped)
        dropped = step.dropped[gone]
        ledger.lost += dropped.sum()
        ledger.boxed += dropped[atlas.jumps.outside(atlas.states.take(gone, axis=0))].sum()
        ledger.missed += dropped @ atlas.weight[gone]
        ledger.relative_error += step.relative_error
        ledger.absolute_error += step.absolute_error
        ledger.steps += 1
        ledger.iterations += step.iterations
        ledger.work += step.work
        ledger.max_states = max(ledger.max_states, np.count_nonzero(step.used))
        self._probabilities, self._left = step.probabilities, self._left - step.duration

        if before_implicit is None:
            self._stretch.extend(step)
            if not self._horizon:
                ledger.check_pace(atlas, self._pace(step))
        else:
            ledger.implicit_steps += 1
            self._close_stretch()
            weight = (padded(before_implicit, len(atlas)) + step.probabilities)[step.used]
            ledger.route.append(Stretch(atlas.states[step.used], atlas.law, step.duration, weight))
        if self._left > 0:
            self._forget_trail(step)

    def _pace(self, step: Step) -> float:
        """The work to come if explicit steps like this one must do it all."""
        work = step.work * self._left / step.duration
        if self.ledger.implicit_steps or work < _WORK_PER_BYTE * self.atlas.max_memory:
            return work
        return work if self._implicit_work(np.flatnonzero(step.probabilities)) == math.inf else 0.0

    def _forget_trail(self, step: Step) -> None:
        live = np.flatnonzero(step.probabilities + step.dropped)
        if len(self.atlas) > 1.6 * len(live) + 4000:
            self._close_stretch()
            numbers = self.atlas.keep(live)
            self._probabilities = np.zeros(len(self.atlas))
            self._probabilities[numbers] = step.probabilities[live]

    def _close_stretch(self) -> None:
        if self._stretch.duration:
            states = self.atlas.states.take(np.flatnonzero(self._stretch.used), axis=0)
            self.ledger.route.append(Stretch(states, self.atlas.law, self._stretch.duration))
        self._stretch = _OpenStretch()


class _OpenStretch:
    """The states that consecutive explicit steps have used."""

    def __init__(self) -> None:
        self.used, self.duration = np.zeros(0, dtype=bool), 0.0

    def extend(self, step: Step) -> None:
        self.used = padded(self.used, len(step.used)) | step.used
        self.duration += step.duration
