"""Independent swarms of particles, each with parameter values of its own, that move in step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.particles.guide import MOST_STEPS, GuidePlan, Outlook, look_ahead, make_plan
from cmeframework.engines.particles.linear_noise import new_steps
from cmeframework.engines.particles.propagation import Particles, propagate
from cmeframework.engines.particles.start import systematic
from cmeframework.engines.particles.targets import Target
from cmeframework.errors import SolverError
from cmeframework.model import formula
from cmeframework.simulation.lane_program import GEOMETRIC, LaneModel
from cmeframework.simulation.lane_walk import BAD_EVENT, FINISHED, OUT_OF_WORK, Block
from cmeframework.simulation.lanes import WIDTH

if TYPE_CHECKING:
    from sympy import Expr

    from cmeframework.engines.protocol import Factor, Reading
    from cmeframework.spaces import StateSpace

_WORTH_SETTLING = 0.05  # of the weight of a swarm
_HOPELESS = 10.0  # a swarm does not set out if the mean path needs this many times the work that is left


class SwarmModel:
    """What swarms of one space share: its programs, and the targets of the readings that they have met.

    If the switches are `moving` from swarm to swarm, paths do not stop at them, but cross them by thinning.
    """

    def __init__(self, space: StateSpace, moving: bool = False) -> None:
        self.space, self.network, self._moving = space, space.network, moving
        self._models: dict[tuple[Expr, ...], LaneModel] = {}
        self._stretches: dict[tuple[float, float], list[tuple[float, float, LaneModel]]] = {}
        self._targets: dict[Reading, list[Target]] = {}
        self._is_autonomous = not any(map(formula.has_time, self.network.propensities))

    def model(self, propensities: tuple[Expr, ...]) -> LaneModel:
        if propensities not in self._models:
            self._models[propensities] = LaneModel(self.space, propensities)
        return self._models[propensities]

    def stretches(self, start: float, end: float) -> list[tuple[float, float, LaneModel]]:
        """The spans between the switches, with the model of each."""
        if self._moving:
            return [(start, end, self.model(self.network.propensities))]
        if (start, end) not in self._stretches:
            spans = pairwise([start, *self.network.switches_between(start, end), end])
            self._stretches[start, end] = [
                (*x, self.model(self.network.propensities_between(*x))) for x in spans
            ]
        return self._stretches[start, end]

    def can_absorb(self, time: float) -> bool:
        """Whether a state without a reaction stays as it is from this time on."""
        return self._is_autonomous and all(reset.time <= time for reset in self.network.resets)

    def is_absorbing(self, states: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether every propensity is zero, for counts along the last axis."""
        scope = {
            **self.network.parameters,
            **values,
            **dict(zip(self.network.species, np.moveaxis(states, -1, 0), strict=True)),
        }
        still = np.ones(states.shape[:-1], dtype=bool)
        for propensity in self.network.propensities:
            if not (still := still & (formula.evaluate(propensity, scope) == 0)).any():
                break
        return still

    def targets(self, reading: Reading) -> list[Target]:
        if reading not in self._targets:
            self._targets[reading] = [
                Target(x, self.network.species) for x in reading.factors if Target.serves(x)
            ]
        return self._targets[reading]


class Swarms:
    """Particles at `time`. `values` hold an entry for each swarm, and `rngs` a generator."""

    def __init__(
        self,
        dynamics: SwarmModel,
        values: Mapping[str, np.ndarray],
        rngs: Sequence[np.random.Generator],
        counts: np.ndarray,
        log_weights: np.ndarray,
        time: float = 0.0,
    ) -> None:
        self._log_settled = np.full(len(log_weights), -np.inf)  # the share of the paths that have ended
        self._dynamics, self._network, self._values, self.time = dynamics, dynamics.network, values, time
        self._count, size = log_weights.shape
        streams = np.array([rng.integers(1, 2**64, size=(4, WIDTH), dtype=np.uint64) for rng in rngs])
        origins, status = np.tile(np.arange(size), (self._count, 1)), np.full(self._count, FINISHED)
        work, fault_times = np.zeros((2, self._count))
        self.particles = Particles(counts, log_weights, origins, streams, work, status, fault_times)
        self._constants: dict[LaneModel, np.ndarray] = {}
        self._steps = new_steps(MOST_STEPS, len(self._network.species), len(self._network.reactions))

    @property
    def log_means(self) -> np.ndarray:
        """The logarithm of each swarm's mean weight; NaN if it ran out of work."""
        shares, tops = self._shares()
        with np.errstate(divide="ignore"):
            logs = np.logaddexp(tops + np.log(shares.mean(axis=1)), self._log_settled)
        return np.where(self.particles.status == FINISHED, logs, np.nan)

    @property
    def are_alive(self) -> np.ndarray:
        return (self.particles.status == FINISHED) & (self.particles.log_weights.max(axis=1) > -np.inf)

    def advance(self, until: float, ahead: Reading | None, max_work: float) -> None:
        """Move on through switches and events, guided by a reading at `until` or later."""
        resets = {reset.time: reset for reset in self._network.resets if reset.time > self.time}
        for end in sorted({until, *(time for time in resets if time < until)}):
            # The guide knows nothing of events, so it starts after the last of them.
            is_guided = ahead and not any(self.time < time <= ahead.time for time in resets)
            plan = self._plan(end, ahead if is_guided else None, max_work)
            for start, stop, model in self._dynamics.stretches(self.time, end):
                block, constants = self._block(model, plan.offsets.shape[2]), self._constants_of(model)
                propagate(model.program, constants, block, self.particles, plan, start, stop, max_work)
                self._raise_faults()
            if end in resets:
                states = self.particles.counts.transpose(0, 2, 1)
                states[:] = resets[end].apply(states, self._columns())
                for name, size in self._dynamics.space.sizes.items():
                    self.particles.log_weights[
                        states[..., self._network.species.index(name)] >= size
                    ] = -np.inf
            self.time = end

    def weigh(self, reading: Reading) -> None:
        """Multiply the weights by the reading's likelihood, and restart the counters."""
        for factor in reading.factors:
            self.particles.log_weights[:] += self._log_factor(factor)
        self.particles.counts[:, len(self._network.species) - len(self._network.counters) :] = 0

    def settle_absorbed(self, later: Sequence[Reading], keep: bool = False) -> None:
        """Give the paths that can no longer move the likelihood of all later readings, and retire them.

        Otherwise a run of zeros fills a swarm with outbreaks that have died out, which the next case kills.
        With `keep`, only those go that cannot give the later readings.
        """
        if not self._dynamics.can_absorb(self.time):
            return
        counts, log_weights = self.particles.counts, self.particles.log_weights
        shares = self._shares()[0]
        states = counts.transpose(0, 2, 1)
        is_absorbed = (shares > 0) & self._dynamics.is_absorbing(states, self._columns())
        if not ((shares * is_absorbed).sum(axis=1) > _WORTH_SETTLING * shares.sum(axis=1)).any():
            return
        swarms, slots = np.nonzero(is_absorbed)
        logs = log_weights[is_absorbed]
        scope = dict(zip(self._network.species, states[swarms, slots].T.astype(np.int64), strict=True))
        scope |= {name: column[swarms] for name, column in self._values.items()}
        for factor in (factor for reading in later for factor in reading.factors):
            if (logs := logs + factor.log(scope)).max() == -np.inf:
                break
        log_weights[is_absorbed] = np.where(keep & (logs > -np.inf), log_weights[is_absorbed], -np.inf)
        if not keep:
            np.logaddexp.at(self._log_settled, swarms, logs - np.log(log_weights.shape[1]))

    def drawn(self, size: int) -> Swarms:
        """Smaller swarms of equal weights, drawn from these."""
        rngs = [np.random.default_rng(stream.ravel()) for stream in self.particles.streams]
        picks = [
            systematic(shares + 1e-300, size, rng)
            for shares, rng in zip(self._shares()[0], rngs, strict=True)
        ]
        counts = np.take_along_axis(self.particles.counts, np.array(picks)[:, None], axis=2)
        return Swarms(self._dynamics, self._values, rngs, counts, np.zeros((self._count, size)), self.time)

    def _log_factor(self, factor: Factor) -> np.ndarray:
        """A factor of one species is evaluated once for each count, if those are fewer than the particles."""
        values, species = self._columns(), self._network.species
        counts = {x: self.particles.counts[:, species.index(x)].astype(np.int64) for x in factor.species}
        if len(counts) == 1:
            ((name, column),) = counts.items()
            lows = column.min(axis=1, keepdims=True) if factor.parameters else column.min(keepdims=True)
            if (span := (column - lows).max() + 1) * len(lows) < column.size:
                table = factor.log({name: lows + np.arange(span), **values})
                return table.ravel()[column + (np.arange(len(lows))[:, None] * span - lows)]
        return factor.log(counts | values)

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: column[:, None] for name, column in self._values.items()}

    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        tops = np.nan_to_num(self.particles.log_weights.max(axis=1), neginf=0.0)
        return np.exp(self.particles.log_weights - tops[:, None]), tops

    def _constants_of(self, model: LaneModel) -> np.ndarray:
        if model not in self._constants:
            self._constants[model] = model.registers(self._values, self._count)
        return self._constants[model]

    def _block(self, model: LaneModel, residuals: int = 0) -> Block:
        reactions = len(self._network.reactions)
        rows = self._constants_of(model).shape[1], 3 + len(model.program.event_species), reactions, reactions
        return Block(*(np.zeros((count, WIDTH)) for count in (*rows, residuals)))

    def _plan(self, until: float, ahead: Reading | None, max_work: float) -> GuidePlan:
        targets = self._dynamics.targets(ahead) if ahead else []
        end = ahead.time if ahead and targets else until
        stretches, species = self._dynamics.stretches(self.time, end), len(self._network.species)
        model = stretches[0][2] if len(stretches) == 1 else self._dynamics.model(self._network.propensities)
        sums = np.array([target.weights for target in targets]).reshape(-1, species)
        shared = model.program, self._constants_of(model), self._block(model).registers, self._jumps(model)
        arguments = (*shared, sums, self.time, end, self._steps)

        outlook = self._outlook(len(targets))
        look_ahead(*arguments, outlook)
        if not (self._network.state_events or self._dynamics.space.sizes):  # which may hold the counts down
            self.particles.status[outlook.firings > _HOPELESS * max_work] = OUT_OF_WORK
        centres, widths = np.empty((2, self._count, len(targets)))
        for k, target in enumerate(targets):
            predicted = outlook.means[:, k], outlook.variances[:, k]
            centres[:, k], widths[:, k] = target.matched(*predicted, self._values)
        plan = _new_plan(self._count, len(targets), species, len(self._network.reactions))
        make_plan(*arguments, outlook, centres, widths, plan)
        return plan

    def _outlook(self, targets: int) -> Outlook:
        counts, shares = self.particles.counts, self._shares()[0]
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1.0)
        means = counts @ shares[..., None]
        centred = counts - means
        shapes = (targets,), (targets,), (targets, counts.shape[1]), (targets, targets), ()
        unknown = (np.empty((self._count, *shape)) for shape in shapes)
        return Outlook(means[..., 0].copy(), (centred * shares[:, None]) @ centred.mT, *unknown)

    def _jumps(self, model: LaneModel) -> np.ndarray:
        """For each swarm: each reaction's mean change, and the variance of its burst."""
        jumps = np.zeros((self._count, 2, *self._network.changes.shape))
        jumps[:, 0] = self._network.changes
        for reaction, (law, species, register) in enumerate(model.program.bursts.tolist()):
            if law:
                mean = self._constants_of(model)[:, register]
                jumps[:, 0, reaction, species] += mean
                jumps[:, 1, reaction, species] = mean * (1 + mean) if law == GEOMETRIC else mean
        return jumps

    def _raise_faults(self) -> None:
        """The network repeats the step at fault, and names the cause."""
        for swarm in np.flatnonzero(self.particles.status > OUT_OF_WORK):
            state, time = (
                self.particles.counts[swarm, :, :1].T.astype(np.int64),
                self.particles.fault_times[swarm],
            )
            values = {name: column[swarm] for name, column in self._values.items()}
            if self.particles.status[swarm] == BAD_EVENT:
                self._network.redirect(state, values)
            self._network.propensity_values(state, time, values)
            raise SolverError(
                f"A formula of the network is not valid at the counts {state[0].tolist()} and time {time:g}."
            )


def _new_plan(swarms: int, targets: int, species: int, reactions: int) -> GuidePlan:
    counts, tilted, looks = np.zeros((3, swarms), dtype=np.int64)
    vector, matrix = (targets,), (targets, species)
    shapes = vector, matrix, vector, vector, matrix, (reactions, targets), (reactions,), ()
    tables = (np.empty((swarms, MOST_STEPS, *shape)) for shape in shapes)
    return GuidePlan(counts, np.empty((swarms, MOST_STEPS + 1)), tilted, looks, *tables)
